"""The first Newton steps of a large batch, in float32 and without safeguards.

A problem stops at the first sign of trouble, so the safeguarded search takes over from a point on
the path that it would have followed itself. That search alone decides every result.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_snm.estimators.batches import count
from torch_snm.targets.protocol import Target

APPROACH_STEPS = 8
# Below these, the cost of calling torch outweighs the arithmetic that float32 saves.
_FEWEST_PROBLEMS, _FEWEST_ELEMENTS = 32, 1 << 13
# From a Newton decrement below this, one full step and two with the same Hessian reach rounding.
_CLOSE = 1e-2
# With fewer steps allowed, those taken here could leave the search short.
_FEWEST_STEPS = 100
# Up to this many coordinates, a call of LAPACK for each problem costs more than its arithmetic.
_MOST_SWEPT = 12
# A few stragglers cost less in the search than another step for all.
_STRAGGLERS = 1 / 8
# Two steps with one Hessian cut the decrement by this much, or to the floor, unless float32 lacks
# the digits that the problem needs, or the curvature is fading as it does on a plateau.
_QUICK_FALL, _FLOAT32_FLOOR = 1e-3, 1e-10
# A Newton step down an exponential wall gains 1 − 1/e of its decrement, and on a quadratic a half.
# Below the least decrement, the foot of the wall is only a few steps away.
_WALL_GAIN, _LEAST_WALL = 0.62, 100


def on_a_wall(gain: Tensor, decrement: Tensor) -> Tensor:
    """Where ``(B,)`` a Newton step gained so much that a longer stride would gain more."""
    return (gain > _WALL_GAIN * decrement) & (decrement > _LEAST_WALL)


def pays(target: Target, start: Tensor, max_steps: int) -> bool:
    """Whether :func:`approach` saves time, and leaves the search enough of ``max_steps``."""
    # A GPU may multiply float32 matrices in a shorter format, and is limited by the calls.
    large = len(start) >= _FEWEST_PROBLEMS and len(start) * target.width >= _FEWEST_ELEMENTS
    return large and start.is_cpu and start.dtype == torch.float64 and max_steps >= _FEWEST_STEPS


def _narrowed(data: Tensor) -> Tensor:
    """``data`` in float32. A matrix has its longer side innermost, for quicker products."""
    if not data.is_floating_point():
        return data
    if data.dim() != 3 or data.layout != torch.strided:
        return data.float()
    if data.shape[1] > data.shape[2]:
        return _narrowed(data.mT).mT
    return data.to(torch.float32, memory_format=torch.contiguous_format)


def _solver(matrix: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """How to solve with ``matrix`` ``(B, p, p)``, and where it is positive definite."""
    if matrix.shape[-1] > _MOST_SWEPT:
        tril, info = torch.linalg.cholesky_ex(matrix)
        return lambda v: torch.cholesky_solve(v.unsqueeze(-1), tril).squeeze(-1), info == 0
    # Gauss-Jordan steps, each one vector operation over all the problems.
    inverse, pivots = matrix.flatten(1).mT.contiguous().unflatten(0, matrix.shape[1:]), []
    for k in range(len(inverse)):
        column = inverse[:, k].clone()
        inverse[:, k], inverse[k, k] = 0, 1
        row = inverse[k] / column[k]
        inverse.addcmul_(column.unsqueeze(1), row, value=-1)[k] = row
        pivots.append(column[k])
    definite = torch.stack(pivots).amin(0) > 0
    return lambda v: (inverse * v.mT.contiguous()).sum(1).mT.contiguous(), definite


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
        solve, definite = _solver(neg_hessian)
        step = solve(gradient)
        forecast = (gradient * step).sum(-1)
        uphill = (value > level) & (forecast < decrement) | (forecast < _CLOSE)
        if number:
            uphill &= ~on_a_wall(value - level, decrement)
        going = going & definite & uphill & value.isfinite()
        point = torch.where(going.unsqueeze(-1), trial, point)
        moved = moved | going & (number > 0)
        trial = torch.where(going.unsqueeze(-1), point + step, point)
        level, decrement = value, forecast
        if count(going & (decrement > _CLOSE))[0] <= _STRAGGLERS * len(start):
            break
    close = going & (decrement < 1)
    near = trial.double()
    for surface in (rough, target):
        at = near.unsqueeze(1).to(torch.float32 if surface is rough else torch.float64)
        gradient = surface.value_and_gradient(at)[1][:, 0].float()
        step = solve(gradient)
        near = near + step
    close &= (gradient * step).sum(-1) < (_QUICK_FALL * decrement).clamp(min=_FLOAT32_FLOOR)
    fallback = torch.where((moved & (decrement > _CLOSE)).unsqueeze(-1), point.double(), start)
    return torch.where(close.unsqueeze(-1), near, fallback), close
