"""Increasing functions of κ = dᵀ(mode − μ), and their inverses.

At the mode of a skew-normal, s = dᵀΣd equals κ/ζ₁(κ). The mode itself and three of the
matching schemes each come down to inverting one fixed function of κ. All work in logs,
because s grows like exp(κ²/2).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_snm.special.quadrature import constant
from torch_snm.special.roots import solve_increasing
from torch_snm.special.zeta import SQRT_2_OVER_PI, log_ndtr, log_normal_pdf

_B = SQRT_2_OVER_PI
# Taylor coefficients at 0 of log(−ζ₂(κ) / (2/π)).
_C1 = (1 - 2 * _B**2) / _B
_C2 = (3 * _B**2 - 2 - ((1 - _B**2) / _B) ** 2) / 2
# Below this κ, the direct form cancels to more than the series leaves out.
_SERIES_BELOW = 1e-5
# In log κ, where a central difference has its least error.
_STEP = 1e-5
# With so fine a table, two Newton steps reach rounding.
_CELLS = 1 << 11


class Kappa(NamedTuple):
    """κ and the quantities that every scheme derives from it."""

    kappa: Tensor
    log_zeta1: Tensor
    gap: Tensor
    """κ + ζ₁(κ), which equals −ζ₂/ζ₁."""
    log_s: Tensor

    @classmethod
    def at(cls, log_kappa: Tensor) -> "Kappa":
        kappa = log_kappa.exp()
        log_zeta1 = log_normal_pdf(kappa) - log_ndtr(kappa)
        return cls(kappa, log_zeta1, kappa + log_zeta1.exp(), log_kappa - log_zeta1)

    @property
    def stretch(self) -> Tensor:
        """−ζ₂ s: Σ exceeds the inverse negative Hessian by this fraction along the skew."""
        return self.kappa * self.gap

    @property
    def log_offset(self) -> Tensor:
        """log(λ² s), the squared distance from mode to mean in the metric of Σ."""
        ratio = self.log_zeta1 + self.gap.log() - 2 * math.log(_B)
        series = self.kappa * (_C1 + _C2 * self.kappa)
        ratio = torch.where(self.kappa < _SERIES_BELOW, series, ratio)
        return torch.log(_B**2 * self.kappa / self.gap) + 2 * torch.log(-torch.expm1(ratio / 2))


def log_s(k: Kappa) -> Tensor:
    """log dᵀΣd, whose inverse gives the mode."""
    return k.log_s


def log_m(k: Kappa) -> Tensor:
    """log δᵀC⁻¹δ of moment matching."""
    return k.log_s - torch.log1p((1 - _B**2) * k.log_s.exp())


def log_r(k: Kappa) -> Tensor:
    """log R of derivative matching."""
    log_zeta3 = k.log_zeta1 + torch.log(k.gap * (2 * k.gap - k.kappa) - 1)
    return 2 / 3 * log_zeta3 + k.log_s - torch.log1p(k.stretch)


def log_q(k: Kappa) -> Tensor:
    """log Q of mean-mode-Hessian matching."""
    return k.log_offset + torch.log1p(k.stretch)


def log_g(k: Kappa) -> Tensor:
    """log G of mean-mode-covariance matching."""
    return k.log_offset - torch.log1p(-(_B**2) * torch.sigmoid(k.log_s))


Curve = Callable[[Kappa], Tensor]


@functools.cache
def _table(curve: Curve) -> np.ndarray:
    # G is within rounding of its supremum soon after κ = 11.
    top = math.log(11.0 if curve is log_g else 1e4)
    cpu = {"dtype": torch.float64, "device": "cpu"}
    grid = torch.cat([torch.arange(-80, -16, 2, **cpu), torch.linspace(-16, top, _CELLS, **cpu)])  # type: ignore[call-overload]
    return np.array([grid.tolist(), curve(Kappa.at(grid)).tolist()])


def invert(curve: Curve, level: Tensor) -> Kappa:
    """The κ at which ``curve`` equals ``level``, elementwise and differentiably."""
    grid, levels = constant(_table(curve), level)
    level = level.clamp(*levels.aminmax())
    fixed = level.detach()

    def residual(y: Tensor) -> tuple[Tensor, Tensor]:
        low, middle, high = curve(Kappa.at(torch.stack([y - _STEP, y, y + _STEP])))
        return middle - fixed, ((high - low) / (2 * _STEP)).clamp(min=1e-12)

    cell = torch.searchsorted(levels, fixed.contiguous()).clamp(1, len(grid) - 1)
    lower, upper = grid.take(cell - 1), grid.take(cell)
    share = (fixed - levels.take(cell - 1)) / (levels.take(cell) - levels.take(cell - 1))
    y = solve_increasing(residual, torch.lerp(lower, upper, share), lower, upper, steps=2)
    if level.requires_grad:
        # Each chord step from the root leaves it in place and makes one more derivative exact.
        slope = residual(y)[1]
        for _ in range(2):
            y = y - (curve(Kappa.at(y)) - level) / slope
    return Kappa.at(y)
