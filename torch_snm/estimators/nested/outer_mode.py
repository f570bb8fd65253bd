"""The mode and curvature of the marginal density, by differences.

Each value costs a Newton search of its own, so this takes few steps and stops early: the draws
that follow mend what is left. Differences span a good part of an sd, which also averages out the
small errors of the values. Along many axes they are of the gradient, where there is one.
"""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import optimize
from torch import Tensor
from torch.nn.functional import pad

from torch_snm.estimators.batches import ActiveSet, Record, agreed, count, positions
from torch_snm.estimators.nested.conditionals import Conditionals, assembled
from torch_snm.estimators.nested.inner_mode import Drifting, Guess
from torch_snm.estimators.nested.integrators import Conjugate, Laplace, Quadrature
from torch_snm.estimators.nested.marginal import Marginal
from torch_snm.linalg.factors import diagonal, matvec, select
from torch_snm.runtime import clock
from torch_snm.special.quadrature import constant
from torch_snm.targets.differences import generic_direction
from torch_snm.targets.graph.split import tiles

# Differences span this share of an axis. The first axes are more likely too short than too long.
_SPAN, _FIRST_AXES = 0.4, 0.05
_DAMPINGS = [0.0, 0.02, 0.1, 0.4, 1.5, 6.0, 40.0]
_MOST_STEPS, _MOST_RESCALINGS = 60, 8
# A search is walled in once, this many times running, most of its trials found no inner mode.
_WALLED_IN = 3
# Curvatures along an axis that is far too long for differences, and far too short.
_STEEP, _FAINT = 400.0, 1e-3
# A faint curvature is the axis's fault only with a slope below this; else the density is a ramp.
_LEVEL = 0.05
# An axis whose curvature has a log this near to 0 is still about one sd long.
_WHITE = 0.25
# Curvatures between these are near enough to 1 for a quadratic to be trusted over one axis.
_LEAST_CURVATURE, _MOST_CURVATURE = 0.2, 5.0
# Newton decrements: one that the draws will mend, with more for each axis; and one of a few sds.
_SMALL_DECREMENT, _DECREMENT_PER_AXIS, _NEAR_DECREMENT = 0.3, 0.05, 20.0
# With less work than this a Hessian is always made whole; past this many axes, every third step.
_CHEAP_HESSIAN, _MANY_AXES = 1 << 21, 12
# With more work than this in a Hessian, quasi-Newton steps go first, until they gain so few nats.
_DEAR_HESSIAN, _LAST_GAIN, _QUASI_STEPS = 1 << 24, 0.003, 150
# A trial that stays this many nats below the start, and as many again as that has, is given up.
_FAR_BELOW = 1000.0
# Moves of all log scales together, for a start. The model's own stands unless one gains these nats.
_SHRINKINGS, _GROWTHS, _CLEAR_GAIN = [0.0, -2.0, -4.0, -7.0], [2.0, 5.0, 9.0, -11.0, -16.0], 10.0


@dataclass
class OuterMode(Record):
    """A point for each problem, with axes ``(B, d, d)`` whose columns are about one sd long."""

    at: Conditionals
    """One value for each problem."""
    axes: Tensor
    drift: Tensor
    """How the locals' peak moves with the shared coordinates, ``(B, d, n)``."""
    shift: Tensor
    """The last step ``(B, d)``, which was not worth evaluating."""
    reached: Tensor
    blocked: Tensor
    """How many steps running have mostly met points where the locals have no mode, as at kinks."""
    walled_in: Tensor
    """Whether it stopped for that reason, far from the top."""

    @property
    def point(self) -> Tensor:
        return self.at.shared[:, 0] + self.shift

    @property
    def log_mass(self) -> Tensor:
        """By Laplace's method, up to a constant."""
        return self.at.log_density[:, 0] + self.axes.slogdet().logabsdet

    def joint_point(self, order: Tensor) -> Tensor:
        """With the locals at their mode, ``(B, p)``. ``order`` lists the shared, then those."""
        local = self.linear.near((point := self.point).unsqueeze(1)).point
        return torch.cat([point, local], 1)[:, order.argsort()]

    def distance(self, shared: Tensor) -> Tensor:
        """Of ``shared`` ``(B, K, d)``, in sds."""
        inverse = torch.linalg.inv_ex(self.axes).inverse
        return ((shared - self.point.unsqueeze(1)) @ inverse.mT).norm(dim=-1)

    @property
    def still(self) -> Guess:
        """A guess at the locals that is safe far away."""
        return Guess(self.at.peak[:, 0], self.at.peak_sd[:, 0])

    @property
    def linear(self) -> Drifting:
        """A better guess nearby."""
        return Drifting(self.at.peak[:, 0], self.at.peak_sd[:, 0], self.drift, origin=self.at)


def is_cheap(marginal: Marginal) -> bool:
    """Whether whole Hessians cost little. If not, problems are searched one at a time."""
    return marginal.work * len(marginal.shared) ** 2 < _CHEAP_HESSIAN


def _uses_slopes(marginal: Marginal) -> bool:
    return len(marginal.shared) > _MANY_AXES and marginal.has_slopes


def _pairs(axes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each two axes, and the move ``(B, pairs, d)`` along both."""
    row, column = torch.triu_indices(axes.shape[1], axes.shape[2], 1, device=axes.device)
    return row, column, _SPAN * (axes.mT[:, row] + axes.mT[:, column])


def _with_mixed(second: Tensor, row: Tensor, column: Tensor, fall: Tensor) -> Tensor:
    """The matrix, from the curvature along each axis and the ``fall`` along each pair."""
    mixed = fall / _SPAN**2 - (second[:, row] + second[:, column]) / 2
    matrix = second.diag_embed()
    matrix[:, row, column] = matrix[:, column, row] = mixed.nan_to_num(0, 0, 0)
    return matrix


def _by_values(marginal: Marginal, s: OuterMode) -> tuple[Tensor, Tensor, Tensor]:
    """Along the axes: the slope ``(B, d)``, the negative Hessian, and the peak's move.

    Unless it is cheap, the Hessian has only its diagonal.
    """
    d, moves = s.axes.shape[-1], _SPAN * s.axes.mT
    if whole := is_cheap(marginal):
        row, column, both = _pairs(s.axes)
        moves = torch.cat([moves, both], 1)
    pieces = marginal.pieces(s.at.shared + torch.cat([moves, -moves], 1), s.linear)
    values, peaks = assembled(((at.log_density, at.peak) for _, at in pieces), len(moves))
    (up, down), (ahead, behind) = values.chunk(2, 1), peaks.chunk(2, 1)
    fall = s.at.log_density - (up + down) / 2
    second = fall[:, :d] * (2 / _SPAN**2)
    matrix = _with_mixed(second, row, column, fall[:, d:]) if whole else second.diag_embed()
    return (up - down)[:, :d] / (2 * _SPAN), matrix, (ahead - behind)[:, :d] / (2 * _SPAN)


def _by_slopes(marginal: Marginal, s: OuterMode) -> tuple[Tensor, Tensor, Tensor]:
    """The same, with the whole Hessian from differences of the gradient."""
    shared, found = s.at.shared + _SPAN * pad(s.axes.mT, (0, 0, 1, 0)), []
    for problems, values in tiles(shared, marginal.rows_at_once):
        at = (own := marginal.take(problems))(shared[problems, values], s.linear.take(problems))
        found.append((own.slopes(at) + 0 * at.log_density.unsqueeze(-1), at.peak))
    slopes, peaks = assembled(found, len(shared))
    slopes = slopes @ s.axes
    second = (slopes[:, :1] - slopes[:, 1:]) / _SPAN
    return slopes[:, 0], (second + second.mT) / 2, (peaks[:, 1:] - peaks[:, :1]) / _SPAN


def _along_axes(marginal: Marginal, s: OuterMode, attempt: int = 0) -> tuple[Tensor, Tensor]:
    """The slope and the curvature, once the axes are of a length that shows them; or else NaN."""
    slope, second, moves = (_by_slopes if _uses_slopes(marginal) else _by_values)(marginal, s)
    size = diagonal(second).abs().nan_to_num(math.inf, math.inf)
    faint = (size < _FAINT) & (slope.abs() < _LEVEL) & (attempt < 3)
    off = ((size > _STEEP) | faint).any(-1)
    s.update_where(~off, drift=torch.linalg.solve_ex(s.axes.mT, moves).result)
    if len(index := positions(off)):
        stretch = size.rsqrt().clamp(0.02, 30).where((size > 4) | faint, 1)
        s.update_where(off, axes=s.axes * stretch.unsqueeze(1))
        slope[index] = math.nan
        if attempt + 1 < _MOST_RESCALINGS:
            own = s.take(index)
            slope[index], second[index] = _along_axes(marginal.take(index), own, attempt + 1)
            s.put(index, own)
    return slope, second


def _approach(marginal: Marginal, s: OuterMode) -> None:
    """Move one problem toward its mode by L-BFGS, whose steps cost one gradient each."""

    def descent(point: np.ndarray) -> tuple[float, np.ndarray]:
        at = marginal(torch.as_tensor(point / scale, device=s.axes.device)[None, None], s.still)
        slope = marginal.slopes(at)[0, 0]
        if not (at.log_density + slope.sum()).isfinite():
            return 1 + abs(level) - level, 0 * point  # The line search steps back from this.
        s.at = at if at.log_density > s.at.log_density else s.at
        return -float(at.log_density), -slope.cpu().numpy() / scale

    level, scale = float(s.at.log_density), 1 / _FIRST_AXES
    options = {"maxfun": _QUASI_STEPS, "ftol": _LAST_GAIN / (1 + abs(level)), "maxcor": 30}
    start = scale * s.at.shared[0, 0].cpu().numpy()
    optimize.minimize(descent, start, jac=True, method="L-BFGS-B", options=options)


def _dear_curvature(
    marginal: Marginal, s: OuterMode, slope: Tensor, second: Tensor, step: int, settled: bool
) -> Tensor:
    """One problem's ``second`` with its cross terms, from one side only, where they repay it."""
    own, d = diagonal(second), second.shape[-1]
    # Axes that still look white probably are, and the cross terms cost d times as much.
    white = (step or settled) and bool((own.log().abs() < _WHITE).all())
    if white or d == 1 or (d > _MANY_AXES and step % 3):
        return second
    row, column, moves = _pairs(s.axes)
    level = marginal.heights(s.at.shared + moves, s.linear)
    level = level - _SPAN * (slope[:, row] + slope[:, column])
    return _with_mixed(own, row, column, s.at.log_density - level)


@dataclass
class _Quadratic(Record):
    """Along ``axes`` ``(B, d, d)`` that make the curvature diagonal: that, and the slope."""

    axes: Tensor
    spectrum: Tensor
    size: Tensor
    """The curvature as a step uses it, which is positive."""
    pull: Tensor

    @classmethod
    def of(cls, axes: Tensor, slope: Tensor, curvature: Tensor) -> "_Quadratic":
        spectrum, vectors = torch.linalg.eigh(curvature.nan_to_num(0, 0, 0))
        # Rounding could decide their signs, and with those where the next differences are taken.
        lean = generic_direction(slope[0]) @ vectors
        vectors = vectors * torch.ones_like(lean).copysign(lean).unsqueeze(1)
        return cls(
            axes @ vectors, spectrum, spectrum.abs().clamp(min=_FAINT), matvec(vectors.mT, slope)
        )

    @property
    def decrement(self) -> Tensor:
        return (self.pull.square() / self.size).sum(-1)

    @property
    def concave(self) -> Tensor:
        return self.spectrum[:, 0] > _LEAST_CURVATURE


def _step(marginal: Marginal, s: OuterMode, model: _Quadratic) -> None:
    """Take the best of some damped Newton steps."""
    pull, size, decrement = model.pull.unsqueeze(1), model.size.unsqueeze(1), model.decrement
    near = decrement < _NEAR_DECREMENT
    damping = constant(_DAMPINGS, size).unsqueeze(-1) * (1 + pull.norm(dim=-1, keepdim=True) / 100)
    steps = pull / (size + damping)
    steps = torch.cat([steps, 2 * steps[:, :1], 4 * steps[:, :1]], 1)
    if not is_cheap(marginal) and (near & model.concave).all():
        steps = steps[:, [0, 4]]
    level = s.at.log_density[:, 0]
    guess = replace(
        s.linear, drift=select(near, s.drift, 0.0), floor=level - _FAR_BELOW - level.abs()
    )
    trials = Conditionals.join([s.at, marginal(s.at.shared + steps @ model.axes.mT, guess)])
    best = trials.log_density.nan_to_num(-math.inf).argmax(1, keepdim=True)
    undefined = 2 * trials.log_density.isnan().sum(1) > steps.shape[1]
    s.blocked = (s.blocked + 1) * (undefined & ~near)
    s.at, s.walled_in, stuck = trials.pick(best), s.blocked == _WALLED_IN, best[:, 0] == 0
    s.reached = stuck & (decrement < 1 + size.shape[-1]) & (model.spectrum[:, 0] > 10 * _FAINT)
    s.update_where(stuck & ~s.reached, axes=s.axes / 4)


def _climb(active: ActiveSet[Marginal, OuterMode], max_steps: int, settled: bool) -> None:
    marginal, d = active.target, active.state.axes.shape[-1]
    if not settled and _uses_slopes(marginal) and marginal.work * d > _DEAR_HESSIAN:
        _approach(marginal, active.state)
    for step in range(max_steps):
        if not len(active) or (step > 1 and clock.out_of_time()):
            return
        marginal, s = active.target, active.state
        slope, curvature = _along_axes(marginal, s)
        measured = slope.isfinite().all(-1)
        if not (is_cheap(marginal) or _uses_slopes(marginal)) and measured.all():
            curvature = _dear_curvature(marginal, s, slope, curvature, step, settled)
        model = _Quadratic.of(s.axes, slope, curvature)
        s.update_where(measured, axes=model.axes * model.size.rsqrt().unsqueeze(1))
        small = model.decrement < _SMALL_DECREMENT + _DECREMENT_PER_AXIS * d
        s.reached = small & model.concave & (model.spectrum[:, -1] < _MOST_CURVATURE)
        s.update_where(s.reached, shift=matvec(model.axes, model.pull / model.size))
        done = s.reached | ~measured
        kept = active.retire(done, count(done)[0])
        if len(active):
            _step(active.target, active.state, model if kept is None else model.take(kept))
            done = active.state.reached | active.state.walled_in
            active.retire(done, count(done)[0])


def find_outer_mode(
    marginal: Marginal, at: Conditionals, max_steps: int | None, near: OuterMode | None = None
) -> OuterMode:
    """Search from each problem's one value in ``at``, with the axes of a mode ``near`` it if any.

    If time runs out, this is the best point so far.
    """
    point, zero = at.shared[:, 0], torch.zeros_like(marginal.problems)
    axes, drift = (
        (_FIRST_AXES + 0 * point).diag_embed(),
        at.peak.new_zeros(*point.shape, at.peak.shape[-1]),
    )
    if near is not None:
        axes, drift = near.axes, near.drift
    s = OuterMode(at, axes, drift, 0 * point, zero.bool(), zero, zero.bool())
    active = ActiveSet(marginal, s, point)
    with contextlib.suppress(clock.OutOfTime):
        _climb(active, max_steps or _MOST_STEPS, settled=near is not None)
    active.retire(torch.ones_like(active.index, dtype=torch.bool), len(active))
    return active.final


def first_conditional(
    marginal: Marginal, shared: Tensor, local: Tensor, scales: Tensor
) -> Conditionals | None:
    """Where to search from, if anywhere. It gives ``marginal`` an integrator to search with.

    A vague prior starts a scale where the locals have no mode, or one that means nothing. So the
    coordinates of ``shared`` ``(B, d)`` that ``scales`` ``(d,)`` marks are moved together.

    Raises:
        Unlike: if only some of the problems have a start.
    """
    start = Guess(local, 0.1 * (1 + local.abs()))
    if marginal.split.is_quadratic:
        marginal.integrator = Conjugate()
        return _best_start(marginal, shared, start, scales)
    # In groups of one or two a few nodes cost little, and along many axes they give slopes.
    if marginal.structure.largest < 3 or (marginal.ladder and len(scales) > _MANY_AXES):
        marginal.integrator = Quadrature(marginal.ladder[0])
    at = _best_start(marginal, shared, start, scales)
    if at is None and marginal.ladder:
        # Quadrature sees past a kink, and Laplace's method gets closer to a wall.
        rough = Quadrature(marginal.ladder[0])
        marginal.integrator = Laplace() if marginal.integrator == rough else rough
        at = _best_start(marginal, shared, start, scales)
    return at


def _best_start(
    marginal: Marginal, shared: Tensor, start: Guess, scales: Tensor
) -> Conditionals | None:
    for moves in (_SHRINKINGS, _GROWTHS) if scales.any() else ([0.0],):
        move = constant(moves, shared)
        at = marginal(shared.unsqueeze(1) + move.outer(scales), start)
        heights = at.log_density.nan_to_num(-math.inf, neginf=-math.inf)
        at = at.pick((heights + _CLEAR_GAIN * (move == 0)).argmax(1, keepdim=True))
        if agreed(at.log_density[:, 0].isfinite()):
            return at
    return None
