"""A safeguarded Newton search for the mode. It does not depend on the units of θ."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.estimators.batches import ActiveSet, Record, count, true_first
from torch_snm.estimators.mode.approach import APPROACH_STEPS, approach, pays
from torch_snm.estimators.status import Status
from torch_snm.linalg.dense import DensePrecision, FactoredPrecision
from torch_snm.linalg.factors import (
    cholesky,
    diagonal,
    eye_like,
    inverse_cholesky,
    matvec,
    select,
    solve_lower,
)
from torch_snm.runtime import clock
from torch_snm.special.quadrature import constant
from torch_snm.targets.glm import GLMTarget
from torch_snm.targets.protocol import Surface, Target

_LADDER = [4.0**k for k in range(-7, 4)] + [0.5, 2.0]
_GAIN_CAPS = [6.0**k for k in range(10)]
_ASIDE = [1e-2, -1e-2, 1e-6, -1e-6]
# A variance inflation factor that leaves the Hessian's inverse about six digits.
_COLLINEAR = 1e10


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

    @property
    def precision(self) -> FactoredPrecision:
        """The Laplace approximation's precision."""
        return FactoredPrecision(self.factor, self.definite)


@dataclass
class _Search(_Point):
    gradient: Tensor
    reach: Tensor
    """The step length, in Newton steps, around which the next line search looks."""
    struggling: Tensor
    last_log_det: Tensor
    last_decrement: Tensor


def _all_finite(value: Tensor, gradient: Tensor, neg_hessian: Tensor) -> Tensor:
    return (value + gradient.sum(-1) + neg_hessian.sum((-1, -2))).abs() < math.inf


def _shifted_step(gradient: Tensor, neg_hessian: Tensor) -> tuple[Tensor, Tensor]:
    """An ascent step where the Hessian is not negative definite, and where it curves upward."""
    size = diagonal(neg_hessian).abs()
    size = torch.where((1e8 * gradient / size * gradient).isfinite(), size, gradient.square())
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
    rising = shift[:, 0, 0] > 1e-7
    along = (escape.squeeze(-1) * gradient * unit).sum(-1)[:, None, None]
    stuck = rising & (along.square() < 0.01 * shift)[:, 0, 0]
    step = step + select(stuck, escape * shift.rsqrt().copysign(along), 0.0)
    return step.squeeze(-1) * unit, rising


def _line_search(target: Surface, s: _Search, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The best of many versions of ``step``, tried at once; its length; and whether it gains."""
    lengths = s.reach.unsqueeze(-1) * constant(_LADDER, step)
    scaled = lengths.unsqueeze(-1) * step.unsqueeze(1)
    # Where curvature vanishes, the step is absurd in that coordinate alone. Capping the gain
    # that each coordinate forecasts tames it, and lets the others take their full step.
    caps = constant(_GAIN_CAPS, step)[:, None] / s.gradient.abs().unsqueeze(1)
    steps = torch.cat([scaled, step.unsqueeze(1).clamp(-caps, caps)], 1)
    lengths = torch.nn.functional.pad(lengths, (0, len(_GAIN_CAPS)), value=1.0)
    values = target.value(s.point.unsqueeze(1) + steps)
    best, choice = values.where(values.isfinite(), -math.inf).max(-1, keepdim=True)
    chosen = steps.take_along_dim(choice.unsqueeze(-1), 1).squeeze(1)
    return chosen, lengths.gather(-1, choice).squeeze(-1), best.squeeze(-1) > s.value


def _advance(target: Surface, s: _Search, step: Tensor, search: Tensor, searches: int) -> None:
    """Try the full step, or the line search's where ``search``, and keep it if it is uphill."""
    length, useful = torch.ones_like(s.value), torch.ones_like(search)
    slope = (s.gradient * step).sum(-1)
    if searches:
        index = true_first(search)[:searches]
        found = _line_search(target.take(index), s.take(index), step[index])
        step[index], length[index], useful[index] = found
    point = s.point + step
    value, gradient, neg_hessian = target.derivatives(point)
    gain = value - s.value
    eps = torch.finfo(value.dtype).eps
    # Close to the mode the gain is below the rounding of the value, so it cannot be the judge.
    slack = 100 * eps * s.value.abs() + (slope < 1e-4) * 1e-6
    accepted = _all_finite(value, gradient, neg_hessian) & (gain > -slack) & useful
    s.update_where(accepted, point=point, value=value, gradient=gradient, neg_hessian=neg_hessian)
    # A gain well above the quadratic's forecast means an exponential wall: stride down it.
    s.struggling = ~accepted | ((gain > 0.62 * slope) & (slope > 100))
    if searches:
        reach = torch.where(search, s.reach * 1e-5, 1.0)
        s.reach = torch.where(accepted, length.clamp(min=1e-2), reach)
        stalled = search & ~accepted & ~(s.reach * (slope + 1) > eps * (1 + s.value.abs()))
        s.status = s.status.masked_fill(stalled, Status.STALLED)
    else:
        s.reach = length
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


def _climb(target: Surface, start: Tensor, max_steps: int, settled: Tensor | None = None) -> Mode:
    """The search proper. Where ``settled``, the curvature is already known to be steady."""
    value, gradient, neg_hessian = target.derivatives(start)
    finite = _all_finite(value, gradient, neg_hessian)
    status = torch.where(finite, Status.MAX_STEPS, Status.NON_FINITE_START)
    unknown = torch.full_like(value, math.inf)
    reach, struggling = torch.ones_like(value), torch.zeros_like(finite)
    state = _Search(
        start, value, neg_hessian, status, gradient, reach, struggling, unknown, unknown
    )
    kinked = ~finite & value.isfinite()
    # Another surface may hold part of its start fixed.
    if isinstance(target, Target) and (number := count(kinked)[0]):
        _step_aside(target, state, true_first(kinked)[:number])
    active, eps = ActiveSet(target, state, start), torch.finfo(start.dtype).eps
    for steps_left in clock.countdown(max_steps):
        s = active.state
        precision = DensePrecision(s.neg_hessian)
        step, log_det = precision.solve(s.gradient), precision.half_log_det()
        decrement = (s.gradient * step).sum(-1)
        definite = precision.definite & (decrement < math.inf)

        # On a plateau the decrement vanishes too, but the curvature keeps fading with it.
        steady = (log_det - s.last_log_det).abs() < 0.01
        if settled is not None and steps_left == max_steps:
            steady |= settled
        at_floor = (decrement < 1e-6) & (decrement > 0.25 * s.last_decrement)
        running = s.status == Status.MAX_STEPS
        converged = steady & ((decrement < 50 * eps) | at_floor)
        converged = definite & (converged | (decrement < 1e-6) & (s.status == Status.STALLED))
        flat = definite & ~steady & (decrement < eps**2) & (s.last_log_det < math.inf)
        s.status = s.status.masked_fill(flat & running, Status.FLAT)
        s.status = s.status.masked_fill(converged, Status.OK)
        s.update_where(converged, point=s.point + step)
        s.last_log_det, s.last_decrement = log_det, decrement

        going = (s.status == Status.MAX_STEPS) if steps_left else torch.zeros_like(running)
        done, shifted = ~going, going & ~definite
        search = (s.struggling & going) | shifted
        finished, searches, shifts = count(done, search, shifted)
        kept = active.retire(done, finished)
        if not active:
            break
        if kept is not None:
            s, step, search, definite = active.state, step[kept], search[kept], definite[kept]
        if shifts:
            index = true_first(~definite)[:shifts]
            step[index], rising = _shifted_step(s.gradient[index], s.neg_hessian[index])
            level = ~rising & ((s.gradient[index] * step[index]).sum(-1) < 1e-10)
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
    ridge = matrix * unit.unsqueeze(-1) * unit.unsqueeze(-2) + 1e-10 * eye_like(start)
    tril, usable = cholesky(ridge)
    inflation = diagonal(torch.cholesky_solve(eye_like(start), tril))
    singular = usable & (mode.status == Status.FLAT) & (inflation.amax(-1) > 1e8)
    return select(singular, inflation, (mode.point - start).abs().nan_to_num()).argmax(-1)
