"""Detecting separated data, which leaves only the prior to bound some coefficients."""

import torch
from torch import Tensor

from torch_snm.linalg.factors import matvec
from torch_snm.targets.glm import GLMTarget

# The prior is wide when one of its standard deviations moves a linear predictor by this much.
_WIDE = 8.0
# The directions are only near a separating one, so a row may lose this share of the largest move.
_HARMLESS = 0.02


def is_separated(target: GLMTarget, mode: Tensor, factor: Tensor) -> Tensor:
    """Where ``(B,)`` some direction worsens the fit of no row, and the prior is wide along it.

    Two directions are tried. The mode itself shows complete separation. The way the mode would
    move if the prior were widened shows the quasi-complete kind.
    """
    drift = matvec(factor, matvec(factor.mT, -target.prior(mode.unsqueeze(1))[1][:, 0]))
    directions = torch.stack([mode, drift], 1)
    moves = target.project(directions)
    if "down" in target.data:
        up, down = (target.data[name].unsqueeze(1) > 0 for name in ("up", "down"))
        harm = torch.maximum(-moves * up, moves * down).amax(-1)
    else:
        harm = -moves.amin(-1)
    largest = moves.abs_().amax(-1)
    prior_size = (directions * (directions @ target.data["prior_precision"])).sum(-1).sqrt()
    return ((harm < _HARMLESS * largest) & (largest > _WIDE * prior_size)).any(-1)
