"""The mode of the locals, for many values of the shared coordinates at once."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_snm.estimators.batches import Record
from torch_snm.estimators.nested.conditionals import Conditionals
from torch_snm.estimators.nested.structure import Structure
from torch_snm.linalg.factors import select
from torch_snm.linalg.lookups import take
from torch_snm.linalg.sparse import SparsePrecision
from torch_snm.special.quadrature import constant
from torch_snm.targets.graph.split import Given

LADDER = [0.0, 1.0, 0.4, 0.1, 0.01, 3.0]
"""The multiples of a Newton step that a line search tries."""
# Past the first count a rough search settles for less, and past the second every step is searched.
_PATIENT_STEPS, _BOLD_STEPS, _MOST_STEPS = 8, 10, 40
# In conditional sds: a step that is safe without a line search, a first one that is worth the risk,
# and what a rough search settles for.
_SAFE_STEP, _FIRST_STEP, _SETTLED_STEP = 0.8, 2.5, 2.0
# A failed line search, or differences on a wrong scale, change a length by at most this factor.
_JUMP = 1e3
# A group whose steps have been cut to this share has no way up.
_NO_REACH = 1e-14
# A Hessian is dear past this much work, and this many runs of the terms. Cheaper steps go first.
_DEAR_WORK, _DEAR_RUNS, _CHORD_STEPS = 1 << 18, 16, 8


class Differences(NamedTuple):
    """They ``span`` a share of each local's sd given all the others.

    For them to be sound, the sd that they find must be from ``low`` to ``high`` times that.
    """

    span: float
    low: float
    high: float


FINE = Differences(2e-3, 0.1, 30.0)
ROUGH = Differences(0.4, 0.3, 5.0)
"""These see past a kink, as at the centre of a Laplace prior."""
OF_A_QUADRATIC = Differences(0.4, 2e-3, 500.0)
"""Only rounding limits these."""


@dataclass
class Guess(Record):
    """Where each local ``(S, n)`` is, and its sd given all the others."""

    point: Tensor
    sd: Tensor
    floor: Tensor | None = field(default=None, kw_only=True)
    """A log density ``(S,)`` below which a row is of no interest, after a patient search."""
    origin: Conditionals | None = field(default=None, kw_only=True)
    """For each problem, one conditional nearby, whose curvature may serve."""

    def near(self, shared: Tensor) -> "Guess":
        """From one row for each of B problems, a row for each of ``shared`` ``(B, K, d)``."""
        point, sd, floor = (
            v if v is None or shared.shape[1] == 1 else v.repeat_interleave(shared.shape[1], 0)
            for v in (self.point, self.sd, self.floor)
        )
        return Guess(point, sd, floor=floor, origin=self.origin)  # type: ignore[arg-type]


@dataclass
class Drifting(Guess):
    """A guess that moves by ``drift`` ``(B, d, n)`` as the shared coordinates leave its origin."""

    drift: Tensor

    def near(self, shared: Tensor) -> Guess:
        assert self.origin is not None
        point = torch.baddbmm(self.point.unsqueeze(1), shared - self.origin.shared, self.drift)
        return replace(super().near(shared), point=point.flatten(0, 1))


@dataclass
class InnerMode(Guess):
    """The conditional modes. ``precision.definite`` is false where one was not found."""

    value: Tensor
    """The total ``(S,)`` of the terms that read a local."""
    precision: SparsePrecision


def _line_search(
    structure: Structure, given: Given, point: Tensor, step: Tensor, reach: Tensor
) -> tuple[Tensor, Tensor]:
    """Each group's best multiple of ``step``, and where ``(S, groups)`` to look next time."""
    ladder = constant(LADDER, step)
    step = step * take(reach, structure.group)
    trials = torch.addcmul(point.unsqueeze(1), step.unsqueeze(1), ladder.unsqueeze(-1))
    values = given.sums(trials, structure.term_group, structure.groups)
    values = values.nan_to_num_(-math.inf, -math.inf, -math.inf)
    # A group that is already at its mode differs only by rounding, and should take its step.
    values[:, 1] += 1e-12 * values[:, 0].abs().nan_to_num(0, 0)
    length = ladder[values.max(1).indices]  # Several times quicker than argmax.
    following = (reach * torch.where(length > 0, 10 * length, 1 / _JUMP)).clamp(max=1)
    return step * take(length, structure.group), following


def _chord_steps(given: Given, point: Tensor, nearby: SparsePrecision, tolerance: float) -> Tensor:
    """Newton steps with each problem's ``nearby`` curvature, while each halves the last."""
    point = trial = point.unflatten(0, (len(nearby.scale), -1))
    last = torch.full_like(point[..., 0], math.inf)
    for _ in range(_CHORD_STEPS):
        gradient = given.value_and_gradient(trial.flatten(0, 1).unsqueeze(1))[1]
        white = nearby.pull_back(gradient.view_as(trial))
        largest = white.abs().amax(-1)
        point = select(better := largest < last / 2, trial, point)
        last = largest.where(better & (largest > tolerance / 2), 0)
        if not last.any():
            break
        trial = point + nearby.colour(white)
    return point.flatten(0, 1)


def find_inner_modes(
    structure: Structure, given: Given, guess: Guess, tolerance: float, how: Differences
) -> InnerMode:
    """Newton's method, until no local's step is above ``tolerance`` of its conditional sd."""
    plan, point, sd = structure.plan, guess.point, guess.sd
    dear = structure.work(given.split) > max(_DEAR_WORK, _DEAR_RUNS * given.split.width)
    if dear and guess.origin is not None and tolerance < _SAFE_STEP:
        point = _chord_steps(given, point, guess.origin.precision(plan.skeleton), tolerance)
    rows = torch.arange(len(point), device=point.device)
    reach, final = point.new_ones(len(point), structure.groups), None
    maps, (least, low, high) = structure.maps(given), how
    span = point.new_full((len(point), 1), least)
    for number in range(_MOST_STEPS + 1):
        settling = how == ROUGH and number > _PATIENT_STEPS
        value, gradient, entries, wide = structure.derivatives(given, maps, point, span * sd)
        # Far from the posterior the terms are so large that short differences are all rounding.
        span = (1e-6 * value.abs().sqrt()).nan_to_num(0, 0).clamp(min=least).unsqueeze(-1)
        diagonal = plan.diagonal(entries)
        finite = (value + gradient.sum(-1) + diagonal.sum(-1)).isfinite()
        # Differences over a wrong scale are worthless, but tell which way the right one lies.
        ratio = (diagonal.abs().rsqrt() / sd).nan_to_num(1 / _JUMP).clamp(1 / _JUMP, _JUMP)
        scaled = (ratio.amin(-1) > low) & (ratio.amax(-1) < high) | (structure.assembly is None)
        ratio = ratio.sqrt() if settling else ratio  # A wall makes them overshoot.
        sd = torch.maximum(sd * ratio, 1e-11 * point.abs())
        precision = plan.factorise(entries)
        precision.wide = wide
        white = precision.pull_back(gradient.unsqueeze(1)).nan_to_num_(0, 0, 0)
        step, largest = precision.colour(white).squeeze(1), white.abs().amax((1, 2))
        still = largest < (_SETTLED_STEP if settling else tolerance)
        blurred = scaled & precision.is_blurred
        found = finite & scaled & precision.definite & still & ~blurred
        parts = [point + step, sd, value + white.square().sum((1, 2)) / 2, found]
        parts += [precision.scale, precision.links, precision.core]
        parts += [] if wide is None else [wide]
        if final is None:
            final = parts
        else:
            for whole, part in zip(final, parts, strict=True):
                whole[rows] = part
        hopeless = blurred | ~value.isfinite() | (reach.amin(-1) < _NO_REACH)
        if guess.floor is not None and number >= _PATIENT_STEPS:
            lost = ~found & (value + given.offset < guess.floor[rows])
            final[2][rows], hopeless = parts[2].masked_fill(lost, -math.inf), hopeless | lost
        (going,) = (~found & ~hopeless).nonzero(as_tuple=True)
        if not len(going) or number == _MOST_STEPS:
            break
        safe = _FIRST_STEP if not number else _SAFE_STEP if number <= _BOLD_STEPS else -1
        wary = (largest > safe) | ~precision.definite
        (wary,) = wary[going].nonzero(as_tuple=True)
        if len(going) < len(rows):
            given, rows, point = given.take(going), rows[going], point[going]
            maps = maps and maps.take(going)
            sd, step, reach, span = sd[going], step[going], reach[going], span[going]
        if len(wary) == len(rows):
            step, reach = _line_search(structure, given, point, step, reach)
        elif len(wary):
            some = given.take(wary), point[wary], step[wary], reach[wary]
            step[wary], reach[wary] = _line_search(structure, *some)
        point = point + step
    assert final is not None
    point, sd, value, found, scale, links, core, *rest = final
    precision = SparsePrecision(plan.skeleton, scale, links, core, found, *rest)
    return InnerMode(point, sd, value, precision)
