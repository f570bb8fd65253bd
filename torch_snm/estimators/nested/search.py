"""From a start to the marginal density's heaviest mode, with an integrator that suits it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_snm.estimators.budget import DEFAULT_MEMORY, Budget
from torch_snm.estimators.nested.field import LatentField, NestedFailure, NotNested
from torch_snm.estimators.nested.inner_mode import Guess
from torch_snm.estimators.nested.local_modes import heaviest_locals
from torch_snm.estimators.nested.marginal import Conditionals, Marginal
from torch_snm.estimators.nested.outer_mode import (
    OuterMode,
    find_outer_mode,
    first_conditional,
    settle_integrator,
)
from torch_snm.estimators.nested.shared_draws import fewest_rows
from torch_snm.estimators.nested.shared_modes import shared_modes
from torch_snm.estimators.nested.tails import Tails, long_tails, with_modes
from torch_snm.estimators.status import Flag, Status
from torch_snm.runtime import clock
from torch_snm.targets.description import Block, Description
from torch_snm.targets.protocol import Target

# Each changes the mode, which may call for another. Few models need a second.
_MOST_RESTARTS = 3
# How far below zero the log density is at a hopeless start, for each element of the model's terms.
_ABSURD = 100.0


class Located(NamedTuple):
    """A field's marginal density, with its mode and its long tails."""

    field: LatentField
    marginal: Marginal
    local: Tensor
    """Which coordinate ``(n,)`` each of the marginal's locals is."""
    outer: OuterMode
    tails: Tails | None
    flags: int
    """What became of other modes."""

    @property
    def order(self) -> Tensor:
        """The shared coordinates and then the locals, ``(p,)``."""
        return torch.cat([self.field.shared, self.local])


def _require_memory(least: int, budget: Budget) -> None:
    """Refuse a ``memory`` that is too small. The default gives way to the model's size."""
    if DEFAULT_MEMORY != budget.memory < least:
        raise NotNested(
            f"The nested fit needs about {least / 2**20:,.1f} MB of working memory, and memory "
            f"allows {budget.memory / 2**20:,.1f} MB. Pass memory={least:_} or more."
        )


def _scales(start: Tensor, blocks: Sequence[Block]) -> Tensor:
    """``(p,)``: 1 at constrained coordinates, and else 0."""
    scales = torch.zeros_like(start)
    for block in blocks:
        scales[block.coordinates] = float(block.constrained)
    return scales


def _restarted(
    marginal: Marginal, outer: OuterMode, max_steps: int | None
) -> tuple[OuterMode, bool]:
    """The mode with the locals in their heaviest ones, and whether any of those has a rival."""
    for _ in range(_MOST_RESTARTS):
        at, rivalled = heaviest_locals(marginal, outer.at)
        if at is outer.at:
            return outer, rivalled
        outer = find_outer_mode(marginal, at, max_steps, near=outer)
    return outer, True


def _rescaled(target: Target, start: Tensor, scales: Tensor) -> Tensor:
    """``start``, with the shared ``scales`` raised together if the data are absurd under them.

    So far out, the marginal density's rounding would drown its differences.
    """

    def level(point: Tensor) -> float:
        return float(target.value(point[None, None]).nan_to_num(-torch.inf))

    best = level(start)
    while best < -_ABSURD * target.width and (trial := level(start + scales)) > best / 2:
        start, best = start + scales, trial
    return start


def _begin(
    field: LatentField, start: Tensor, scales: Tensor, budget: Budget
) -> tuple[LatentField, Marginal, Tensor, Conditionals]:
    """The field, anchored if it must be; its marginal and locals; and where to search from."""
    (marginal, local), shared = field.marginal(budget), field.shared
    _require_memory(8 * marginal.row_memory * fewest_rows(len(shared)), budget)
    at = first_conditional(marginal, start[shared], start[local], scales[shared])
    if (at is None or marginal.leans_on_wide_terms(at)) and (other := field.anchored(start)):
        return _begin(other, start, scales, budget)
    if at is None:
        raise NestedFailure(Status.NO_CONDITIONAL, int(local[0]))
    return field, marginal, local, at


def _reordered(found: Located, budget: Budget) -> Located:
    """In an order of elimination that suits the funnels along the long tails."""
    field, before, old, outer, tails, flags = found
    if tails is None or (other := field.reordered(tails.squeeze, before.structure.plan)) is None:
        return found
    marginal, local = other.marginal(budget)
    marginal.integrator, place = before.integrator, old.argsort()[local.argsort().argsort()]
    at = marginal.at(outer.at.shared, Guess(outer.at.peak[:, place], outer.at.peak_sd[:, place]))
    outer = replace(outer, at=at, drift=outer.drift[:, place])
    return Located(other, marginal, local, outer, tails, flags)


def find_modes(
    field: LatentField, target: Target, start: Tensor, description: Description, budget: Budget
) -> Located:
    """Settle the locals and their order of elimination, and find the marginal's modes."""
    blocks = description.blocks
    scales = _scales(start, blocks).index_fill(0, field.local, 0)
    start = _rescaled(target, start, scales)
    if description.local is None:
        field = field.with_locations(start, blocks)
    clock.stage("finding the shared mode")
    field, marginal, local, at = _begin(field, start, scales, budget)
    outer, shared, flags = find_outer_mode(marginal, at, budget.max_steps), field.shared, 0
    try:
        order = torch.cat([shared, local])
        (outer, *rivals), complete = shared_modes(
            marginal, outer, target, order, start[shared], blocks, scales[shared]
        )
        outer, rivalled = _restarted(marginal, outer, budget.max_steps)
        outer = settle_integrator(marginal, outer, budget.max_steps)
        if outer.walled_in:
            raise NestedFailure(Status.NO_CONDITIONAL, int(local[0]))
        tails = long_tails(marginal, outer)
        if rivalled or (rivals and not complete):
            flags = Flag.MULTIMODAL
        elif rivals:
            tails, flags = with_modes(tails, [outer, *rivals]), Flag.MODES_COVERED
        return _reordered(Located(field, marginal, local, outer, tails, flags), budget)
    except clock.OutOfTime:
        return Located(field, marginal, local, outer, None, flags)  # The mode is worth returning.
