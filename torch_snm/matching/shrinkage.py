"""What MM and MMC do when the statistics are more skewed than any skew-normal."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.inputs.choices import require_choice
from torch_snm.special import kappa
from torch_snm.special.kappa import Curve, Kappa

DEFAULT_SLANT = 5.0
"""√(dᵀΣd) after default shrinkage: a pure number, so the rule does not depend on units."""


@dataclass(frozen=True)
class Remedy:
    """The ``infeasible`` and ``weight`` options."""

    rule: str = "shrink"
    weight: float | None = None

    def __post_init__(self) -> None:
        require_choice(self.rule, "infeasible", ("shrink", "weighted", "gaussian", "raise"))
        if self.weight is not None and not (self.rule == "weighted" and 0 < self.weight < math.inf):
            raise ValueError("weight must be positive, and goes with infeasible='weighted'.")


def covariance_stretch(log_s: Tensor) -> Tensor:
    """The fraction by which Σ exceeds the covariance along the skew."""
    explained = 2 / math.pi * torch.sigmoid(log_s)
    return explained / (1 - explained)


@functools.cache
def default_level(curve: Curve) -> float:
    """The value of ``curve`` at the default slant."""
    log_s = torch.tensor(2 * math.log(DEFAULT_SLANT), dtype=torch.float64, device="cpu")
    return curve(kappa.invert(kappa.log_s, log_s)).item()


def weighted_level(curve: Curve, level: Tensor, price: Tensor, skew_unit: Tensor) -> Tensor:
    """The value of ``curve`` that minimises the paper's loss w‖v_a − v‖ + ‖d_a‖.

    ``price`` is w‖v‖, and ``skew_unit`` is ‖d‖ for a unit skew in whitened coordinates.
    """

    def loss(log_kappa: Tensor) -> Tensor:
        k = Kappa.at(log_kappa)
        kept = torch.exp((curve(k) - level.unsqueeze(-1)) / 2)
        size = (k.log_s.exp() / (1 + covariance_stretch(k.log_s))).sqrt()
        return skew_unit.unsqueeze(-1) * size - price.unsqueeze(-1) * kept

    offsets = torch.linspace(-1, 1, 65, dtype=level.dtype, device=level.device)
    best, width = torch.full_like(level, -9.0).unsqueeze(-1), 11.0
    for _ in range(3):
        grid = best + width * offsets
        best, width = grid.gather(-1, loss(grid).argmin(-1, keepdim=True)), width / 32
    # A last parabolic step refines the minimum and carries its gradient.
    low, middle, high = loss(best + width * offsets[::32]).unbind(-1)
    step = (low - high) / (2 * (low - 2 * middle + high).clamp(min=1e-300))
    return curve(Kappa.at(best.squeeze(-1) + width * step.clamp(-1, 1)))
