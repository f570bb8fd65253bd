"""From a start to the marginal density's heaviest mode, with an integrator that suits it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_snm.estimators.batches import Record, agreed, alike, positions
from torch_snm.estimators.budget import DEFAULT_MEMORY, Budget
from torch_snm.estimators.nested.conditionals import Conditionals
from torch_snm.estimators.nested.field import LatentField, NestedFailure, NotNested
from torch_snm.estimators.nested.inner_mode import Guess
from torch_snm.estimators.nested.local_modes import heaviest_locals
from torch_snm.estimators.nested.marginal import Marginal
from torch_snm.estimators.nested.outer_mode import (
    OuterMode,
    find_outer_mode,
    first_conditional,
    is_cheap,
)
from torch_snm.estimators.nested.schedule import fewest_rows
from torch_snm.estimators.nested.settling import settle_integrator
from torch_snm.estimators.nested.shared_modes import shared_modes
from torch_snm.estimators.nested.tails import Tails, long_tails, on_modes, shelves_of, with_far_mass
from torch_snm.estimators.status import Flag, Status
from torch_snm.runtime import clock
from torch_snm.runtime.executors import spans
from torch_snm.targets.description import Block, Description, constrained_mask
from torch_snm.targets.protocol import Target

# Each changes the mode, which may call for another. Few models need a second.
_MOST_RESTARTS = 3
# How far below zero the log density is at a hopeless start, for each element of the model's terms.
_ABSURD = 100.0


@dataclass
class Located(Record):
    """The marginal density of B problems, with their modes and long tails."""

    blocks: Sequence[Block]
    """The local sites."""
    marginal: Marginal
    outer: OuterMode
    tails: Tails | None
    """Either all have some, or none has."""
    flags: Tensor
    """What became of other modes."""


def _require_memory(least: int, budget: Budget) -> None:
    """Refuse a ``memory`` that is too small. The default gives way to the model's size."""
    if DEFAULT_MEMORY != budget.memory < least:
        raise NotNested(
            f"The nested fit needs about {least / 2**20:,.1f} MB of working memory, and memory "
            f"allows {budget.memory / 2**20:,.1f} MB. Pass memory={least:_} or more."
        )


def _restarted(
    marginal: Marginal, outer: OuterMode, max_steps: int | None, left: int = _MOST_RESTARTS
) -> Tensor:
    """Move ``outer`` to the locals' heaviest modes. Returns where one of those has a rival."""
    if not left:
        return torch.ones_like(outer.reached)
    at, moved, rivalled = heaviest_locals(marginal, outer.at)
    if len(index := positions(moved)):
        own = marginal.take(index)
        there = find_outer_mode(own, at.take(index), max_steps, near=outer.take(index))
        rivalled[index] = _restarted(own, there, max_steps, left - 1)
        outer.put(index, there)
    return rivalled


def _rescaled(target: Target, start: Tensor, scales: Tensor) -> Tensor:
    """``start``, with the shared ``scales`` raised together if the data are absurd under them.

    So far out, the marginal density's rounding would drown its differences.
    """

    def level(point: Tensor) -> Tensor:
        return target.value(point.unsqueeze(1)).nan_to_num(-torch.inf)

    best = level(start)
    while (going := best < -_ABSURD * target.width).any():
        trial = level(start + scales)
        going &= trial > best / 2
        start, best = start + going * scales, trial.where(going, 0)
    return start


def _begin(
    field: LatentField, start: Tensor, scales: Tensor, budget: Budget
) -> tuple[LatentField, Marginal, Conditionals]:
    """The field, anchored if it must be; its marginal; and where to search from."""
    marginal, shared = field.marginal(budget), field.shared
    _require_memory(8 * marginal.row_memory * fewest_rows(len(shared)), budget)
    at = first_conditional(marginal, start[:, shared], start[:, marginal.local], scales[shared])
    loose = at is None or agreed(marginal.leans_on_wide_terms(at))
    if loose and (other := field.anchored(start[0])):
        return _begin(other, start, scales, budget)
    if at is None:
        raise NestedFailure(Status.NO_CONDITIONAL, int(marginal.local[0]))
    return field, marginal, at


def _reordered(found: Located, field: LatentField, budget: Budget) -> Iterator[Located]:
    """In orders of elimination that suit the funnels along the long tails."""
    assert found.tails is not None
    before = found.marginal
    for other, index in field.reordered(found.tails.squeeze, before.structure.plan):
        part = found.take(index)
        if other is not field:
            part.marginal = replace(
                other.marginal(budget),
                problems=part.marginal.problems,
                integrator=before.integrator,
            )
            place, outer = (
                before.local.argsort()[part.marginal.local.argsort().argsort()],
                part.outer,
            )
            guess = Guess(outer.at.peak[:, 0, place], outer.at.peak_sd[:, 0, place])
            outer.at, outer.drift = part.marginal(outer.at.shared, guess), outer.drift[..., place]
        yield part


def _with_tails(
    found: Located, several: dict[int, OuterMode], field: LatentField, budget: Budget
) -> Iterator[Located]:
    """Sets of problems with the same kinds of tails. One that has ``several`` modes goes alone."""
    tails = shelves = None
    if not found.outer.walled_in.all():
        tails = long_tails(found.marginal, found.outer)
        shelves = shelves_of(found.marginal, found.outer)
    none = torch.zeros_like(found.flags, dtype=torch.bool)
    long = none if tails is None else tails.share[:, 0] > 0
    shelved = none if shelves is None else shelves.found
    alone = [i if i in several else -1 for i in found.marginal.problems.tolist()]
    kinds = zip(long.tolist(), shelved.tolist(), alone, strict=True)
    for (is_long, is_shelved, problem), index in alike(kinds, none.device):
        part = replace(found, tails=tails if is_long else None).take(index)
        if problem in several and not part.flags:
            part.tails = with_far_mass(part.tails, on_modes(several[problem]), part.outer)
            part.flags = part.flags | (Flag.MULTIMODAL if is_shelved else Flag.MODES_COVERED)
        elif shelves is not None and is_shelved:
            own = shelves.take(index)
            part.tails = with_far_mass(part.tails, own.clusters, part.outer)
            part.flags = part.flags | torch.where(own.covered, Flag.MODES_COVERED, Flag.MULTIMODAL)
        yield from [part] if part.tails is None else _reordered(part, field, budget)


def _search(
    field: LatentField,
    marginal: Marginal,
    at: Conditionals,
    start: Tensor,
    scales: Tensor,
    blocks: Sequence[Block],
    budget: Budget,
) -> list[Located]:
    outer, shared = find_outer_mode(marginal, at, budget.max_steps), field.shared
    flags = marginal.problems.new_zeros(len(field.terms.constant))
    try:
        outer, several, unknown = shared_modes(
            marginal, outer, start[:, shared], blocks, scales[shared]
        )
        unknown = unknown | _restarted(marginal, outer, budget.max_steps)
        flags[marginal.problems] = unknown * Flag.MULTIMODAL
        several = {int(marginal.problems[i]): modes for i, modes in several.items()}
        return [
            part
            for own, mode in settle_integrator(marginal, outer, budget.max_steps)
            for part in _with_tails(
                Located(field.blocks, own, mode, None, flags[own.problems]), several, field, budget
            )
        ]
    except clock.OutOfTime:  # The mode is worth returning.
        return [Located(field.blocks, marginal, outer, None, flags[marginal.problems])]


def find_modes(
    field: LatentField, target: Target, start: Tensor, description: Description, budget: Budget
) -> Iterator[Located]:
    """Settle the locals, and find the modes of sets of problems that can go on together.

    Raises:
        Unlike: if the problems of ``start`` ``(B, p)`` cannot share their locals.
    """
    blocks = description.blocks
    scales = constrained_mask(start[0], blocks).index_fill(0, field.local, 0)
    raised = _rescaled(target, start, scales)
    if description.local is None:
        agreed((raised - start).amax(1).round())  # The locals are chosen near one start.
        field = field.with_locations(raised[0], blocks)
    clock.stage("finding the shared mode")
    field, marginal, at = _begin(field.with_rows_pooled(raised[0]), raised, scales, budget)
    size = len(start) if is_cheap(marginal) else 1
    for some in spans(len(start), size):
        own = marginal.take(some), at.take(some), raised[some]
        yield from _search(field, *own, scales, blocks, budget)
