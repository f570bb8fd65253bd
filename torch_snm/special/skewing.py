"""A smooth map that skews a standard normal and keeps its mean and variance.

T(ε) ∝ ε + κ (√(4 + ε²) − its mean) is a parabola near the centre, as the first correction to a
Gaussian is, and straight in both tails. Unlike a skew-normal's quantile function, it and its
inverse take a few operations and are smooth in the skewness at zero.
"""

import numpy as np
import torch
from torch import Tensor

_SOFT = 4.0
# At κ = 1 one tail would be flat, and the map would have no inverse.
_LARGEST_KAPPA = 0.96


def _constants() -> tuple[float, ...]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(81)
    weights, root = weights / weights.sum(), np.sqrt(_SOFT + nodes**2)
    gap = root - weights @ root
    return float(weights @ root), float(weights @ gap**2), float(3 * weights @ (nodes**2 * gap))


_MEAN, _VARIANCE, _SLOPE = _constants()
LARGEST_SKEWNESS = _LARGEST_KAPPA * _SLOPE
KURTOSIS_RATIO = 1.0
"""The excess kurtosis is about this times the squared skewness."""


def _shape(skewness: Tensor) -> tuple[Tensor, Tensor]:
    # The skewness is linear in κ to within a few percent, which is all that a fit can use.
    kappa = (skewness / _SLOPE).clamp(-_LARGEST_KAPPA, _LARGEST_KAPPA)
    return kappa, (1 + _VARIANCE * kappa * kappa).rsqrt()


def skew(noise: Tensor, skewness: Tensor) -> Tensor:
    """T(ε), broadcast."""
    kappa, unit = _shape(skewness)
    return torch.addcmul(noise, kappa, (noise * noise + _SOFT).sqrt() - _MEAN) * unit


def skew_slopes(noise: Tensor, skewness: Tensor) -> tuple[Tensor, Tensor]:
    """T′(ε), and T″(ε)/T′(ε)."""
    (kappa, unit), reciprocal = _shape(skewness), (noise * noise + _SOFT).rsqrt()
    slope = (kappa * noise * reciprocal).add_(1)
    return slope * unit, _SOFT * kappa * reciprocal**3 / slope


def unskew(value: Tensor, skewness: Tensor) -> Tensor:
    """The inverse of :func:`skew`."""
    kappa, unit = _shape(skewness)
    y, room = value / unit + kappa * _MEAN, 1 - kappa * kappa
    return (y - kappa * (y * y + _SOFT * room).sqrt()) / room
