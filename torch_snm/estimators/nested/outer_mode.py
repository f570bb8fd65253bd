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

from torch_snm.estimators.nested.inner_mode import Guess
from torch_snm.estimators.nested.integrators import Conjugate, Laplace, Quadrature
from torch_snm.estimators.nested.marginal import Conditionals, Marginal
from torch_snm.linalg.factors import diagonal, eye_like
from torch_snm.runtime import clock
from torch_snm.special.quadrature import constant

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
_CHEAP_HESSIAN, _MANY_AXES = 1 << 22, 12
# With more work than this in a Hessian, quasi-Newton steps go first, until they gain so few nats.
_DEAR_HESSIAN, _LAST_GAIN, _QUASI_STEPS = 1 << 24, 0.003, 150
# Nats over four sd, which is what moving the mode by a quarter of one would show.
_TILT = 0.5
# Moves of all log scales together, for a start. The model's own stands unless one gains these nats.
_SHRINKINGS, _GROWTHS, _CLEAR_GAIN = [0.0, -2.0, -4.0, -7.0], [2.0, 5.0, 9.0, -11.0, -16.0], 10.0


@dataclass
class OuterMode:
    """A point, with axes ``(d, d)`` whose columns are each about one sd long."""

    at: Conditionals
    axes: Tensor
    drift: Tensor
    """How the locals' peak moves with the shared coordinates, ``(d, n)``."""
    reached: bool = False
    shift: Tensor | float = 0.0
    """The last step, which was not worth evaluating."""
    walled_in: bool = False
    """Whether it stopped far from the top, where the locals cease to have a mode, as at kinks."""

    @property
    def point(self) -> Tensor:
        return self.at.shared[0] + self.shift

    @property
    def log_mass(self) -> float:
        """By Laplace's method, up to a constant."""
        return float(self.at.log_density + self.axes.slogdet().logabsdet)

    def joint_point(self, order: Tensor) -> Tensor:
        """With the locals at their mode, ``(p,)``. ``order`` lists the shared, then those."""
        return torch.cat([self.point, self.linear(self.point[None]).point[0]])[order.argsort()]

    def distance(self, shared: Tensor) -> Tensor:
        """Of ``shared`` ``(..., d)``, in sds."""
        return ((shared - self.point) @ torch.linalg.inv_ex(self.axes).inverse.mT).norm(dim=-1)

    def still(self, shared: Tensor) -> Guess:
        """A guess at the locals that is safe for distant rows of ``shared``."""
        return self.at.guess.repeated(shared)

    def linear(self, shared: Tensor) -> Guess:
        """A better guess for nearby ones."""
        point = torch.addmm(self.at.peak, shared - self.at.shared, self.drift)
        return Guess(point, self.still(shared).sd)


def _by_values(marginal: Marginal, s: OuterMode) -> tuple[Tensor, Tensor, Tensor]:
    """Along each axis: the slope and the curvature ``(d,)``, and the peak's move ``(d, n)``."""
    moves = _SPAN * s.axes.mT
    parts = marginal.chunks(s.at.shared + torch.cat([moves, -moves]), s.linear)
    values, peaks = map(torch.cat, zip(*((p.log_density, p.peak) for p in parts), strict=True))
    (up, down), (ahead, behind) = values.chunk(2), peaks.chunk(2)
    second = (2 * s.at.log_density - up - down) / _SPAN**2
    return (up - down) / (2 * _SPAN), second, (ahead - behind) / (2 * _SPAN)


def _by_slopes(marginal: Marginal, s: OuterMode) -> tuple[Tensor, Tensor, Tensor]:
    """The same, with the whole negative Hessian ``(d, d)`` for the curvature."""
    parts = marginal.chunks(s.at.shared + _SPAN * pad(s.axes.mT, (0, 0, 1, 0)), s.linear)
    found = ((marginal.slopes(p) + 0 * p.log_density[:, None], p.peak) for p in parts)
    slopes, peaks = map(torch.cat, zip(*found, strict=True))
    slopes = slopes @ s.axes
    return slopes[0], (slopes[:1] - slopes[1:]) / _SPAN, (peaks[1:] - peaks[:1]) / _SPAN


def _uses_slopes(marginal: Marginal, s: OuterMode) -> bool:
    return len(s.axes) > _MANY_AXES and marginal.has_slopes


def _along_axes(marginal: Marginal, s: OuterMode) -> tuple[Tensor, Tensor] | None:
    """The slope and the curvature, once the axes are of a length that shows them."""
    for attempt in range(_MOST_RESCALINGS):
        slope, second, moves = (_by_slopes if _uses_slopes(marginal, s) else _by_values)(
            marginal, s
        )
        size = (diagonal(second) if second.dim() == 2 else second).abs()
        size = size.nan_to_num(math.inf, math.inf)
        faint = (size < _FAINT) & (slope.abs() < _LEVEL) & (attempt < 3)
        if not ((size > _STEEP) | faint).any():
            s.drift = torch.linalg.solve(s.axes.mT, moves)
            return slope, second
        s.axes = s.axes * size.rsqrt().clamp(0.02, 30).where((size > 4) | faint, 1)
    return None


def _approach(marginal: Marginal, s: OuterMode) -> None:
    """Move toward the mode by L-BFGS, whose steps cost one gradient each."""

    def descent(point: np.ndarray) -> tuple[float, np.ndarray]:
        shared = torch.as_tensor(point / scale, device=s.axes.device)[None]
        at = marginal.at(shared, s.still(shared))
        slope = marginal.slopes(at)[0]
        if not (at.log_density + slope.sum()).isfinite():
            return 1 + abs(level) - level, 0 * point  # The line search steps back from this.
        s.at = at if at.log_density > s.at.log_density else s.at
        return -float(at.log_density), -slope.cpu().numpy() / scale

    level, scale = float(s.at.log_density), 1 / _FIRST_AXES
    options = {"maxfun": _QUASI_STEPS, "ftol": _LAST_GAIN / (1 + abs(level)), "maxcor": 30}
    start = scale * s.at.shared[0].cpu().numpy()
    optimize.minimize(descent, start, jac=True, method="L-BFGS-B", options=options)


def _curvature(
    marginal: Marginal, s: OuterMode, slope: Tensor, second: Tensor, near: bool
) -> Tensor:
    """The negative Hessian ``(d, d)`` along the axes. Far from the top, one side is enough."""
    row, column = torch.triu_indices(len(second), len(second), 1, device=second.device)
    if not len(row):
        return second.diag_embed()
    moves = _SPAN * (s.axes.mT[row] + s.axes.mT[column])
    if near:
        up, down = marginal.heights(s.at.shared + torch.cat([moves, -moves]), s.linear).chunk(2)
        level = (up + down) / 2
    else:
        level = marginal.heights(s.at.shared + moves, s.linear)
        level = level - _SPAN * (slope[row] + slope[column])
    mixed = (s.at.log_density - level) / _SPAN**2 - (second[row] + second[column]) / 2
    matrix = second.diag_embed()
    matrix[row, column] = matrix[column, row] = mixed.nan_to_num(0, 0, 0)
    return matrix


def _climb(marginal: Marginal, s: OuterMode, max_steps: int, settled: bool) -> None:
    d, blocked = len(s.axes), 0
    cheap = marginal.work * d * d < _CHEAP_HESSIAN
    if not settled and _uses_slopes(marginal, s) and marginal.work * d > _DEAR_HESSIAN:
        _approach(marginal, s)
    for step in range(max_steps):
        if (step > 1 and clock.out_of_time()) or (measured := _along_axes(marginal, s)) is None:
            return
        slope, second = measured
        if second.dim() == 2:
            curvature = (second + second.mT) / 2
        else:
            # Axes that still look white probably are, and the cross terms cost d times as much.
            white = (step or settled) and bool((second.log().abs() < _WHITE).all())
            whole = cheap or not (white or (d > _MANY_AXES and step % 3))
            curvature = (
                _curvature(marginal, s, slope, second, cheap) if whole else second.diag_embed()
            )
        spectrum, vectors = torch.linalg.eigh(curvature)
        size, pull = spectrum.abs().clamp(min=_FAINT), slope @ vectors
        turned, decrement = s.axes @ vectors, float((pull.square() / size).sum())
        s.axes = turned * size.rsqrt()
        concave, near = spectrum[0] > _LEAST_CURVATURE, decrement < _NEAR_DECREMENT
        small = decrement < _SMALL_DECREMENT + _DECREMENT_PER_AXIS * d
        if small and concave and spectrum[-1] < _MOST_CURVATURE:
            s.reached, s.shift = True, turned @ (pull / size)
            return
        damping = constant(_DAMPINGS, size).unsqueeze(-1) * (1 + pull.norm() / 100)
        steps = pull / (size + damping)
        steps = torch.cat([steps, 2 * steps[:1], 4 * steps[:1]])
        if not cheap and near and concave:
            steps = steps[[0, 4]]
        best, undefined = s.at, 0
        for part in marginal.chunks(s.at.shared + steps @ turned.mT, s.linear if near else s.still):
            value, index = part.log_density.nan_to_num(-math.inf).max(0, keepdim=True)
            best = part.take(index) if value > best.log_density else best
            undefined += int(part.log_density.isnan().sum())
        blocked = blocked + 1 if 2 * undefined > len(steps) and not near else 0
        if blocked == _WALLED_IN:
            s.walled_in = True
            return
        if best is s.at:
            if decrement < 1 + d and spectrum[0] > 10 * _FAINT:
                s.reached = True
                return
            s.axes = s.axes / 4
        s.at = best


def find_outer_mode(
    marginal: Marginal, at: Conditionals, max_steps: int | None, near: OuterMode | None = None
) -> OuterMode:
    """Search from the one row of ``at``, with the axes of a mode ``near`` it if there is one.

    If time runs out, this is the best point so far.
    """
    point = at.shared[0]
    s = OuterMode(
        at, eye_like(point) * _FIRST_AXES, at.peak.new_zeros(len(point), at.peak.shape[1])
    )
    if near is not None:
        s.axes, s.drift = near.axes, near.drift
    with contextlib.suppress(clock.OutOfTime):
        _climb(marginal, s, max_steps or _MOST_STEPS, settled=near is not None)
    return s


def first_conditional(
    marginal: Marginal, shared: Tensor, local: Tensor, scales: Tensor
) -> Conditionals | None:
    """Where to search from, if anywhere. It gives ``marginal`` an integrator to search with.

    A vague prior starts a scale where the locals have no mode, or one that means nothing. So the
    coordinates that ``scales`` ``(d,)`` marks are moved together.
    """
    start = Guess(local.unsqueeze(0), 0.1 * (1 + local.abs()).unsqueeze(0))
    # In groups of one or two a few nodes cost little, and along many axes they give slopes.
    if marginal.structure.rank.max() < 2 or (marginal.ladder and len(shared) > _MANY_AXES):
        marginal.integrator = Quadrature(marginal.ladder[0])
    at = _best_start(marginal, shared, start, scales)
    if at is None and marginal.ladder:
        # Quadrature sees past a kink, and Laplace's method gets closer to a wall.
        rough = Quadrature(marginal.ladder[0])
        marginal.integrator = Laplace() if marginal.integrator == rough else rough
        at = _best_start(marginal, shared, start, scales)
    if at is not None and marginal.is_gaussian(at):
        marginal.integrator = Conjugate()
    return at


def _best_start(
    marginal: Marginal, shared: Tensor, start: Guess, scales: Tensor
) -> Conditionals | None:
    for moves in (_SHRINKINGS, _GROWTHS) if scales.any() else ([0.0],):
        move = constant(moves, shared)
        at = marginal(shared + move.outer(scales), start.repeated)
        heights = at.log_density.nan_to_num(-math.inf, neginf=-math.inf)
        best = (heights + _CLEAR_GAIN * (move == 0)).argmax(0, keepdim=True)
        if at.log_density[best].isfinite():
            return at.take(best)
    return None


def _probes(outer: OuterMode) -> Tensor:
    """The outer mode, and points two sd away in two directions that involve every axis."""
    d = len(outer.axes)
    turns = (
        torch.arange(1, 2 * d + 1, dtype=outer.axes.dtype, device=outer.axes.device).square().sin()
    )
    moves = 2 * torch.nn.functional.normalize(turns.view(2, d), dim=-1) @ outer.axes.mT
    return outer.point + torch.cat([0 * moves[:1], moves, -moves])


def settle_integrator(marginal: Marginal, outer: OuterMode, max_steps: int | None) -> OuterMode:
    """Give ``marginal`` its final integrator. Returns the mode under that."""
    rough, around = marginal.integrator, marginal(_probes(outer), outer.linear)
    (sound,) = around.log_density.isfinite().nonzero(as_tuple=True)
    around = around.take(sound) if len(sound) else outer.at
    if rough == Conjugate() and marginal.is_gaussian(around):
        return outer
    marginal.integrator = marginal.cheapest_integrator(around)
    if marginal.runs != rough.runs(marginal.structure):  # Else it is the same quadrature.
        change = marginal.at(around.shared, around.guess)
        if change.log_density.isnan().all() and not outer.reached:
            return replace(outer, walled_in=True)
        gap = (change.log_density - around.log_density).nan_to_num(0, 0, 0)
        if gap.max() - gap.min() > _TILT:
            there = find_outer_mode(marginal, change.take(slice(1)), max_steps, near=outer)
            # An expansion that diverges rises without end.
            outer = there if there.reached or not marginal.integrator.noisy else outer
    return outer
