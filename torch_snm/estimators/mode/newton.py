"""A safeguarded Newton search for the mode. It does not depend on the units of θ."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.estimators.batches import ActiveSet, Record, count, true_first
from torch_snm.estimators.mode.approach import APPROACH_STEPS, approach, on_a_wall, pays
from torch_snm.estimators.mode.rounding import least_rounding, measured_rounding, resolution
from torch_snm.estimators.status import Status
from torch_snm.linalg.factors import (
    cholesky,
    clear_of_rounding,
    diagonal,
    eye_like,
    half_log_det,
    inverse_cholesky,
    matvec,
    select,
    solve_lower,
)
from torch_snm.runtime import clock
from torch_snm.special.quadrature import constant
from torch_snm.targets.glm import GLMTarget
from torch_snm.targets.protocol import Surface, Target

# What a line search tries: multiples of the step, and caps on each coordinate's forecast gain.
_LADDER = [4.0**k for k in range(-7, 4)] + [0.5, 2.0]
_GAIN_CAPS = [6.0**k for k in range(10)]
# The next ladder hangs below one that failed, and not far below the full step after a success.
_REACH_AFTER_FAILURE, _LEAST_REACH = 1e-5, 1e-2
# Relative moves away from a start that has no derivative.
_ASIDE = [1e-2, -1e-2, 1e-6, -1e-6]
# A Newton decrement a thousandth of an sd from the mode. Rounding may allow no better.
_AT_MODE = 1e-6
# A hundredth of an sd from it, where a step may lose that much of the value and still be right.
_NEAR_MODE = 1e-4
# Decrements fall quadratically, until they meet rounding or reach this many times ε.
_SLOW_FALL, _LAST_DECREMENT = 0.25, 50
# The change in ½ log det of the Hessian, over one step, that tells a peak from a plateau.
_STEADY = 0.01
# Relative to a unit diagonal, upward curvature beyond rounding, and a forecast gain within it.
_RISING, _LEVEL = 1e-7, 1e-10
# A saddle holds the search if the gradient's squared part along the way out is below this share.
_AT_SADDLE = 0.01
# Room below overflow for the steps that a coordinate's own curvature gives.
_HEADROOM = 1e8
# Variance inflation factors: one that leaves the Hessian's inverse about six digits, and one that
# marks a coordinate as part of a flat direction.
_COLLINEAR, _UNDETERMINED = 1e10, 1e8


@dataclass
class _Point(Record):
    point: Tensor
    value: Tensor
    neg_hessian: Tensor
    status: Tensor


@dataclass
class Mode(_Point):
    """The last point of the search, with the value and negative Hessian there."""

    factor: Tensor
    """The lower factor of the Laplace covariance. It can be finer than ``neg_hessian`` shows."""
    definite: Tensor
    """Where ``neg_hessian`` is positive definite beyond rounding, and so has a ``factor``."""

    def log_mass(self) -> Tensor:
        """Laplace's log integral ``(B,)``, less a constant; −∞ where the search failed."""
        return (self.value + half_log_det(self.factor)).where(self.status == Status.OK, -math.inf)


@dataclass
class _Search(_Point):
    gradient: Tensor
    reach: Tensor
    """The step length, in Newton steps, around which the next line search looks."""
    rounding: Tensor
    """The error of the values here, once a failed line search has had it measured."""
    struggling: Tensor
    last_log_det: Tensor
    last_decrement: Tensor


def _all_finite(value: Tensor, gradient: Tensor, neg_hessian: Tensor) -> Tensor:
    return (value + gradient.sum(-1) + neg_hessian.sum((-1, -2))).abs() < math.inf


def _shifted_step(gradient: Tensor, neg_hessian: Tensor) -> tuple[Tensor, Tensor]:
    """An ascent step where the Hessian is not negative definite, and where it curves upward."""
    size = diagonal(neg_hessian).abs()
    size = torch.where((_HEADROOM * gradient / size * gradient).isfinite(), size, gradient.square())
    unit = size.masked_fill(size == 0, 1).rsqrt()
    matrix, identity = neg_hessian * unit.unsqueeze(-1) * unit.unsqueeze(-2), eye_like(gradient)
    # Bisect for the smallest shift that gives a Cholesky factor. eigh would synchronise a GPU.
    exponent, stride = torch.full_like(matrix[:, :1, :1], 21.0), 16.0
    for _ in range(8):
        _, works = cholesky(matrix + 10 ** (exponent - stride) * identity)
        exponent, stride = select(works, exponent - stride, exponent), stride / 2
    shift = 10**exponent
    tril, _ = cholesky(matrix + 2 * shift * identity)
    step = torch.cholesky_solve((gradient * unit).unsqueeze(-1), tril)
    # At a saddle the gradient is no guide, so add the direction of most upward curvature.
    escape = torch.arange(1, len(identity) + 1, dtype=step.dtype, device=step.device).sin()[:, None]
    for _ in range(8):
        escape = torch.nn.functional.normalize(torch.cholesky_solve(escape, tril), dim=-2, eps=0)
    rising = shift[:, 0, 0] > _RISING
    along = (escape.squeeze(-1) * gradient * unit).sum(-1)[:, None, None]
    stuck = rising & (along.square() < _AT_SADDLE * shift)[:, 0, 0]
    step = step + select(stuck, escape * shift.rsqrt().copysign(along), 0.0)
    return step.squeeze(-1) * unit, rising


def _line_search(target: Surface, s: _Search, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The best of many versions of ``step``, tried at once; the next reach; whether it gains."""
    lengths = s.reach.unsqueeze(-1) * constant(_LADDER, step)
    scaled = lengths.unsqueeze(-1) * step.unsqueeze(1)
    # Where curvature vanishes, the step is absurd in that coordinate alone. Capping the gain
    # that each coordinate forecasts tames it, and lets the others take their full step.
    caps = constant(_GAIN_CAPS, step)[:, None] / s.gradient.abs().unsqueeze(1)
    steps = torch.cat([scaled, step.unsqueeze(1).clamp(-caps, caps)], 1)
    lengths = torch.nn.functional.pad(lengths, (0, len(_GAIN_CAPS)), value=1.0)
    values = target.value(s.point.unsqueeze(1) + steps)
    # The last is the full step, if its gain is small. Only a loss beyond rounding rules it out.
    values[:, -1] += s.rounding
    values = values.where(values.isfinite(), -math.inf)
    best, choice = values.max(-1, keepdim=True)
    chosen = steps.take_along_dim(choice.unsqueeze(-1), 1).squeeze(1)
    # If every rung overshot, a capped step is a mere crawl, and the ladder must go lower.
    in_reach = values[:, : len(_LADDER)].amax(-1) > s.value - s.rounding
    length = lengths.gather(-1, choice).squeeze(-1).clamp(min=_LEAST_REACH)
    return chosen, length.where(in_reach, s.reach * _REACH_AFTER_FAILURE), best[:, 0] > s.value


def _advance(target: Surface, s: _Search, step: Tensor, search: Tensor, searches: int) -> None:
    """Try the full step, or the line search's where ``search``, and keep it if it is uphill."""
    reach, useful = torch.ones_like(s.value), torch.ones_like(search)
    slope = (s.gradient * step).sum(-1)
    if searches:
        index = true_first(search)[:searches]
        found = _line_search(target.take(index), s.take(index), step[index])
        step[index], reach[index], useful[index] = found
    point = s.point + step
    value, gradient, neg_hessian = target.derivatives(point)
    gain = value - s.value
    slack = least_rounding(s.value) + s.rounding + (slope < _NEAR_MODE) * _AT_MODE
    accepted = _all_finite(value, gradient, neg_hessian) & (gain > -slack) & useful
    s.update_where(accepted, point=point, value=value, gradient=gradient, neg_hessian=neg_hessian)
    s.struggling = ~accepted | on_a_wall(gain, slope)
    s.rounding = s.rounding.masked_fill(gain > s.rounding, 0)
    if searches:
        failed, measured = search & ~accepted, s.reach < _LEAST_REACH
        reach = torch.where(failed, s.reach * _REACH_AFTER_FAILURE, reach)
        s.struggling |= reach < _LEAST_REACH
        visible = reach * (slope + 1) > torch.finfo(value.dtype).eps * (1 + s.value.abs())
        s.status = s.status.masked_fill(failed & measured & ~visible, Status.STALLED)
    s.reach = reach
    s.last_decrement = s.last_decrement.masked_fill(~accepted, math.inf)


def _step_aside(target: Surface, s: _Search, index: Tensor) -> None:
    """Move the problems at ``index``, where a derivative is undefined, to a point nearby."""
    target, here = target.take(index), s.take(index)
    at_fault = ~(here.gradient + here.neg_hessian.sum(-1)).isfinite()
    # Unequal moves break ties between coordinates.
    order = torch.arange(1, at_fault.shape[-1] + 1, dtype=s.point.dtype, device=s.point.device)
    move, origin = at_fault * (1.5 + order.sin()) * (1 + here.point.abs()), here.point
    for size in _ASIDE:
        point = origin + size * move
        value, gradient, neg_hessian = target.derivatives(point)
        better = _all_finite(value, gradient, neg_hessian) & (here.status != Status.MAX_STEPS)
        here.update_where(
            better, point=point, value=value, gradient=gradient, neg_hessian=neg_hessian
        )
        here.status = here.status.masked_fill(better, Status.MAX_STEPS)
        if count(here.status != Status.MAX_STEPS) == [0]:
            break
    s.put(index, here)


def _judge(s: _Search, settled: Tensor | None) -> tuple[Tensor, Tensor]:
    """Mark the problems that have ended. Returns Newton steps, and where ``(B,)`` they exist."""
    tril, definite = cholesky(s.neg_hessian)
    step, log_det = torch.cholesky_solve(s.gradient.unsqueeze(-1), tril)[..., 0], half_log_det(tril)
    decrement, eps = (s.gradient * step).sum(-1), torch.finfo(step.dtype).eps
    definite = definite & clear_of_rounding(tril, s.neg_hessian) & (decrement < math.inf)
    # On a plateau the decrement vanishes too, but the curvature keeps fading with it.
    steady = (log_det - s.last_log_det).abs() < _STEADY
    if settled is not None:
        steady |= settled
    close = decrement < resolution(s.point * diagonal(s.neg_hessian).sqrt()).add_(_AT_MODE)
    stopped = steady & (decrement > _SLOW_FALL * s.last_decrement) | (s.status == Status.STALLED)
    converged = definite & (steady & (decrement < _LAST_DECREMENT * eps) | close & stopped)
    flat = definite & ~steady & (decrement < eps**2) & (s.last_log_det < math.inf)
    s.status = s.status.masked_fill(flat & (s.status == Status.MAX_STEPS), Status.FLAT)
    s.status = s.status.masked_fill(converged, Status.OK)
    s.update_where(converged, point=s.point + step)
    s.last_log_det, s.last_decrement = log_det, decrement
    return step, definite


def _climb(target: Surface, start: Tensor, max_steps: int, settled: Tensor | None = None) -> Mode:
    """The search proper. Where ``settled``, the curvature is already known to be steady."""
    value, gradient, neg_hessian = target.derivatives(start)
    finite = _all_finite(value, gradient, neg_hessian)
    status = torch.where(finite, Status.MAX_STEPS, Status.NON_FINITE_START)
    unknown = torch.full_like(value, math.inf)
    one, zero, no = torch.ones_like(value), torch.zeros_like(value), torch.zeros_like(finite)
    state = _Search(start, value, neg_hessian, status, gradient, one, zero, no, unknown, unknown)
    kinked = ~finite & value.isfinite()
    # Another surface may hold part of its start fixed.
    if isinstance(target, Target) and (number := count(kinked)[0]):
        _step_aside(target, state, true_first(kinked)[:number])
    active = ActiveSet(target, state, start)
    for steps_left in clock.countdown(max_steps):
        s = active.state
        step, definite = _judge(s, settled if steps_left == max_steps else None)
        going = (s.status == Status.MAX_STEPS) if steps_left else torch.zeros_like(definite)
        done, shifted = ~going, going & ~definite
        search, failed = (s.struggling & going) | shifted, going & (s.reach < _LEAST_REACH)
        finished, searches, shifts, failures = count(done, search, shifted, failed)
        if failures:
            index = true_first(failed)[:failures]
            # Behind the point, since an edge ahead may be what stopped the search.
            behind = -step[index] * s.last_decrement[index, None].rsqrt()
            found = measured_rounding(active.target.take(index), s.point[index], behind)
            s.rounding = s.rounding.index_copy(0, index, found.where(definite[index], 0))
        kept = active.retire(done, finished)
        if not active:
            break
        if kept is not None:
            s, step, search, definite = active.state, step[kept], search[kept], definite[kept]
        if shifts:
            index = true_first(~definite)[:shifts]
            step[index], rising = _shifted_step(s.gradient[index], s.neg_hessian[index])
            level = ~rising & ((s.gradient[index] * step[index]).sum(-1) < _LEVEL)
            s.status = s.status.index_copy(
                0, index, s.status[index].masked_fill(level, Status.FLAT)
            )
        _advance(active.target, s, step, search, searches)
    end = active.final
    factor, definite = inverse_cholesky(end.neg_hessian)
    return Mode(end.point, end.value, end.neg_hessian, end.status, factor, definite)


def _redo_collinear(target: GLMTarget, start: Tensor, mode: Mode, max_steps: int) -> None:
    """Search again, with orthogonal columns, where rounding took most of the Hessian's digits."""
    inflation = (diagonal(mode.neg_hessian) * mode.factor.square().sum(-1)).amax(-1)
    blurred = ~(mode.definite & (inflation < _COLLINEAR)) & start.sum(-1).isfinite()
    (number,) = count(blurred)
    if not number:
        return
    index = true_first(blurred)[:number]
    target, before = target.take(index), mode.take(index)
    basis = target.white_basis()
    found = _climb(target.in_basis(basis), solve_lower(basis, start[index]), max_steps)
    found.point, found.factor = matvec(basis, found.point), basis @ found.factor
    found.neg_hessian = target.derivatives(found.point)[2]
    before.update_where(found.status == Status.OK, **vars(found))
    mode.put(index, before)


def find_mode(target: Surface, start: Tensor, max_steps: int = 200) -> Mode:
    """Climb from ``start`` ``(B, p)``, with one device synchronisation a step."""
    if isinstance(target, Target) and pays(target, start, max_steps):
        point, settled = approach(target, start)
        mode = _climb(target, point, max_steps - APPROACH_STEPS, settled)
    else:
        mode = _climb(target, start, max_steps)
    if isinstance(target, GLMTarget):
        _redo_collinear(target, start, mode, max_steps)
    return mode


def least_determined(mode: Mode, start: Tensor) -> Tensor:
    """The coordinate ``(B,)`` most to blame for a failed search."""
    matrix = mode.neg_hessian.nan_to_num(0, 0, 0)
    size = diagonal(matrix).abs()
    unit = size.masked_fill(size == 0, 1).rsqrt()
    ridge = matrix * unit.unsqueeze(-1) * unit.unsqueeze(-2) + eye_like(start) / _COLLINEAR
    tril, usable = cholesky(ridge)
    inflation = diagonal(torch.cholesky_solve(eye_like(start), tril))
    singular = usable & (mode.status == Status.FLAT) & (inflation.amax(-1) > _UNDETERMINED)
    return select(singular, inflation, (mode.point - start).abs().nan_to_num()).argmax(-1)
