"""Delta-method variational Bayes, by batched BFGS.

With the log density f expanded to second order about the mean m, the best covariance is J(m)⁻¹,
which leaves f(m) − ½ log det J(m) to maximise. The second term can be far stiffer than the
first, so a step preconditioned by J alone crawls.
"""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.estimators.batches import ActiveSet, count
from torch_snm.estimators.gaussian.variational import LEAST_STEP, NEAR_TOP, Gaussian, in_white_basis
from torch_snm.estimators.mode.rounding import least_rounding, measured_rounding, resolution
from torch_snm.estimators.status import Status
from torch_snm.linalg.factors import diagonal, eye_like, half_log_det, inverse_cholesky, matvec
from torch_snm.runtime import clock
from torch_snm.targets.glm import GLMTarget
from torch_snm.targets.protocol import Target

# The decrement at which the mean is right to a few millionths of an sd.
_TOLERANCE = 1e-11
# Armijo's rule: the share of its forecast that a step must gain.
_SUFFICIENT = 1e-4


@dataclass
class _Search(Gaussian):
    objective: Tensor
    gradient: Tensor
    inverse_hessian: Tensor
    rate: Tensor
    rounding: Tensor


def _evaluate(target: Target, mean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    value, gradient, neg_hessian = target.derivatives(mean)
    factor, definite = inverse_cholesky(neg_hessian)
    gradient = gradient + target.third_trace(mean, factor) / 2
    usable = definite & (value + gradient.sum(-1)).isfinite()
    return (value + half_log_det(factor)).where(usable, -math.inf), gradient, factor


def _step(target: Target, s: _Search, direction: Tensor) -> None:
    move = s.rate.unsqueeze(-1) * direction
    objective, gradient, factor = _evaluate(target, s.mean + move)
    slack = least_rounding(s.objective) + s.rounding
    accepted = objective > s.objective + _SUFFICIENT * (move * s.gradient).sum(-1) - slack
    change = s.gradient - gradient
    curvature = (move * change).sum(-1)
    scaled = (move / curvature.unsqueeze(-1)).unsqueeze(-1)
    sweep = eye_like(move) - scaled * change.unsqueeze(-2)
    updated = sweep @ s.inverse_hessian @ sweep.mT + scaled * move.unsqueeze(-2)
    s.update_where(accepted & (curvature > 0), inverse_hessian=updated)
    s.update_where(
        accepted, mean=s.mean + move, factor=factor, objective=objective, gradient=gradient
    )
    # Where the objective curves upward there is no update to lengthen the step, so the rate must.
    faster = torch.where(curvature > 0, (s.rate * 4).clamp(max=1), s.rate * 2)
    s.rate, s.steps = torch.where(accepted, faster, s.rate / 3), s.steps + 1


def delta_method_vb(target: Target, mode: Tensor, max_steps: int) -> Gaussian:
    """The nearest maximum to ``mode`` ``(B, p)``."""
    if isinstance(target, GLMTarget):
        return in_white_basis(functools.partial(_maximise, max_steps=max_steps), target, mode)
    return _maximise(target, mode, max_steps)


def _maximise(target: Target, mode: Tensor, max_steps: int) -> Gaussian:
    objective, gradient, factor = _evaluate(target, mode)
    steps, rate = torch.zeros_like(objective, dtype=torch.long), torch.full_like(objective, 0.5)
    status, rounding = steps + Status.MAX_STEPS, measured_rounding(target, mode, factor.sum(-1))
    state = _Search(
        mode, factor, status, steps, objective, gradient, factor @ factor.mT, rate, rounding
    )
    active = ActiveSet(target, state, mode)
    for steps_left in clock.countdown(max_steps):
        s = active.state
        direction = matvec(s.inverse_hessian, s.gradient)
        decrement = (direction * s.gradient).sum(-1).abs() - resolution(s.mean / diagonal(s.factor))
        s.status = s.status.masked_fill(~(s.rate > LEAST_STEP), Status.STALLED)
        ending = (s.status == Status.STALLED) | (steps_left == 0)
        close = (decrement < _TOLERANCE) | (ending & (decrement < NEAR_TOP))
        s.status = s.status.masked_fill(close, Status.OK)
        done = (s.status != Status.MAX_STEPS) | (steps_left == 0)
        kept = active.retire(done, *count(done))
        if not active:
            break
        _step(active.target, active.state, direction if kept is None else direction[kept])
    end = active.final
    return Gaussian(end.mean, end.factor, end.status, end.steps)
