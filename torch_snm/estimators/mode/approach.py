"""The first Newton steps of a large batch, in float32 and without safeguards.

A problem stops at the first sign of trouble, so the safeguarded search takes over from a point on
the path that it would have followed itself. That search alone decides every result.
"""

import math

import torch
from torch import Tensor

from torch_snm.estimators.batches import count
from torch_snm.targets.protocol import Target

APPROACH_STEPS = 8
# Below these, the cost of calling torch outweighs the arithmetic that float32 saves.
_FEWEST_PROBLEMS, _FEWEST_ELEMENTS = 32, 1 << 13
# From a Newton decrement below this, one full step and two with the same Hessian reach rounding.
_CLOSE = 1e-2


def pays(target: Target, start: Tensor, max_steps: int) -> bool:
    """Whether :func:`approach` saves time, and leaves the search enough of ``max_steps``."""
    # A GPU may multiply float32 matrices in a shorter format, and is limited by the calls.
    large = len(start) >= _FEWEST_PROBLEMS and len(start) * target.width >= _FEWEST_ELEMENTS
    return large and start.is_cpu and start.dtype == torch.float64 and max_steps >= 100


def _narrowed(data: Tensor) -> Tensor:
    """``data`` in float32. A matrix has its longer side innermost, for quicker products."""
    if not data.is_floating_point():
        return data
    if data.dim() != 3 or data.layout != torch.strided:
        return data.float()
    if data.shape[1] > data.shape[2]:
        return _narrowed(data.mT).mT
    return data.to(torch.float32, memory_format=torch.contiguous_format)


def _solve(tril: Tensor, gradient: Tensor) -> Tensor:
    return torch.cholesky_solve(gradient.unsqueeze(-1), tril).squeeze(-1)


def approach(target: Target, start: Tensor) -> tuple[Tensor, Tensor]:
    """Points ``(B, p)`` nearer the modes, and where ``(B,)`` the curvature is seen to be steady."""
    point = trial = start.float()
    rough, going = target.map_data(_narrowed), torch.ones_like(start[:, 0], dtype=torch.bool)
    level = torch.full_like(point[:, 0], -math.inf)
    decrement, moved = -level, ~going
    for number in range(APPROACH_STEPS):
        try:
            value, gradient, neg_hessian = rough.derivatives(trial)
        except (RuntimeError, TypeError, ValueError):
            # Not every density runs in float32. A fault of its own comes up again in the search.
            return start, torch.zeros_like(going)
        tril, info = torch.linalg.cholesky_ex(neg_hessian)
        step = _solve(tril, gradient)
        forecast = (gradient * step).sum(-1)
        uphill = (value > level) & (forecast < decrement) | (forecast < _CLOSE)
        # After a gain far above the forecast, the search would stride ahead along the line.
        uphill &= (value - level <= 0.62 * decrement) | (decrement <= 100) | (number == 0)
        going = going & (info == 0) & uphill & value.isfinite()
        point = torch.where(going.unsqueeze(-1), trial, point)
        moved = moved | going & (number > 0)
        trial = torch.where(going.unsqueeze(-1), point + step, point)
        level, decrement = value, forecast
        # A few stragglers cost less in the search than another step for all.
        if 8 * count(going & (decrement > _CLOSE))[0] <= len(start):
            break
    close = going & (decrement < 1)
    near, tril = trial.double(), tril.double()
    for surface in (rough, target):
        at = near.unsqueeze(1).to(torch.float32 if surface is rough else torch.float64)
        gradient = surface.value_and_gradient(at)[1][:, 0].double()
        step = _solve(tril, gradient)
        near = near + step
    # The true gradient shows whether float32 had the digits that this problem needs. A quick
    # fall also shows that the curvature is steady, as it is not on a plateau.
    close &= (gradient * step).sum(-1) < (1e-3 * decrement).clamp(min=1e-10)
    fallback = torch.where((moved & (decrement > _CLOSE)).unsqueeze(-1), point.double(), start)
    points = torch.where(close.unsqueeze(-1), near, fallback)
    return points, close
