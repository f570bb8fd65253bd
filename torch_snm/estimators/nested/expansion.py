"""What a skewed Gaussian misses of locals that are tied together.

Write the locals as a function of white noise ε, and let r be their log density less that of ε.
By Stein's identity, each change of a moment is an average of that innovation's own entry of ∇r.
That has the same noise for a million locals as for ten, where importance weights collapse.
"""

import functools

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torch_snm.estimators.nested.inner_mode import InnerMode
from torch_snm.estimators.nested.quadrature import Shape
from torch_snm.special.quadrature import constant
from torch_snm.special.skewing import LARGEST_SKEWNESS, skew, skew_slopes
from torch_snm.targets.graph.split import Given

PAIRS = 16
"""Mirrored pairs of points at which the gradient is averaged."""
# So many that two innovations seldom share one.
_ORDERINGS = 4096
# The most that one pass may move a rough innovation, in sds, and change the log of its sd.
_LONGEST_SHIFT, _LARGEST_GROWTH = 2.0, 0.7


@functools.cache
def _orderings() -> np.ndarray:
    """Shuffles ``(PAIRS, orderings)`` of points with a normal's second and fourth moments."""
    plain = special.ndtri(0.5 + (np.arange(PAIRS) + 0.5) / (2 * PAIRS))
    trials = plain + np.linspace(0, 0.1, 4001)[:, None] * plain**3
    trials /= np.sqrt((trials**2).mean(1, keepdims=True))
    points = trials[np.abs((trials**4).mean(1) - 3).argmin()]
    rng = np.random.default_rng(0)
    shuffled = rng.permuted(np.tile(points[:, None], _ORDERINGS), axis=0)
    return shuffled * rng.choice([-1.0, 1.0], shuffled.shape)


def stratified_noise(rows: int, like: Tensor, rng: np.random.Generator) -> Tensor:
    """``(rows, PAIRS, n)``, in which every innovation takes the same values in its own order."""
    choice = torch.as_tensor(
        rng.integers(_ORDERINGS, size=(rows, 1, like.shape[-1])), device=like.device
    )
    return (
        constant(_orderings(), like).expand(rows, -1, -1).gather(-1, choice.expand(-1, PAIRS, -1))
    )


def _remainder(given: Given, peak: InnerMode, shape: Shape, noise: Tensor) -> tuple[Tensor, Tensor]:
    """r ``(S, K)`` and its gradient ``(S, K, n)``."""
    mean, sd, skewness = (v.unsqueeze(1) for v in (shape.mean, shape.sd, shape.skewness))
    plain = not shape.skewness.any()
    points = peak.precision.colour(
        torch.addcmul(mean, sd, noise if plain else skew(noise, skewness))
    )
    values, gradient = given.value_and_gradient(points.add_(peak.point.unsqueeze(1)))
    values = values + sd.log().sum(-1) + noise.square().sum(-1) / 2
    gradient = peak.precision.pull_back(gradient).mul_(sd)
    if plain:
        return values, gradient.add_(noise)
    slope, turn = skew_slopes(noise, skewness)
    return values + slope.log().sum(-1), turn.addcmul_(gradient, slope).add_(noise)


def _typical_roughness(centred: Tensor) -> Tensor:
    """The variance ``(S, 1)`` of ∇r along the directions where it varies, whatever the axes."""
    gram = centred @ centred.mT
    first, second = torch.triu_indices(PAIRS, PAIRS, 1, device=gram.device)
    total = gram.diagonal(dim1=1, dim2=2).mean(-1, keepdim=True)
    return gram[:, first, second].var(-1, keepdim=True) / total.clamp(min=1e-12)


def by_expansion(given: Given, peak: InnerMode, shape: Shape, noise: Tensor) -> Shape:
    """Improve ``shape`` to second order in r, from ``noise`` and its mirror image."""
    values, gradient = _remainder(given, peak, shape, torch.cat([noise, -noise], 1))
    up, down = gradient.chunk(2, 1)
    even, odd = (up + down).div_(2), (up - down).div_(2)
    shift, stretch = even.mean(1), (odd * noise).mean(1)
    lean = (even * (noise.square() - 1)).mean(1)
    typical = _typical_roughness(even.sub_(shift.unsqueeze(1)))
    roughness = even.square_().mean(1)
    # Against a wall the series diverges. These forms agree with it when it is small.
    stiffness, calm = 1 - stretch.clamp(max=0), 1 / (1 + roughness.square())
    gain = (shift.square() / stiffness / 2 + calm * roughness / 6).sum(-1)
    shift = shift / stiffness
    growth = stretch.clamp(max=1) + calm * (roughness + lean * shift)
    # The skews of many groups add up to a long, straight pull on what they have in common.
    longest = _LONGEST_SHIFT * (roughness + stretch.square()).rsqrt().clamp(min=1)
    return Shape(
        values.mean(1) + gain,
        shape.mean + shape.sd * shift.clamp(-longest, longest),
        shape.sd * (growth / 2).clamp(-_LARGEST_GROWTH, _LARGEST_GROWTH).exp(),
        (shape.skewness + calm * lean).clamp(-LARGEST_SKEWNESS, LARGEST_SKEWNESS),
        torch.maximum(shape.misfit, roughness.maximum(typical) / 4),
    )
