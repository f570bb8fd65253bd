"""Choosing among the flat families: the simplest that leaves little to gain, or else the best."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_snm.checks.comparison import Errors
from torch_snm.checks.flat import FamilyFit, judged
from torch_snm.checks.reference import ReferenceDraws
from torch_snm.checks.report import loss
from torch_snm.estimators.batches import count, positions
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.status import Flag
from torch_snm.families.protocol import FlatFamily
from torch_snm.families.table import FLOW
from torch_snm.matching.shrinkage import Remedy
from torch_snm.runtime import clock

LARGEST_MIXTURE = 16
"""Past this many coordinates, draws are too few to fit a mixture better than the other families."""
# What a richer family must gain in loss, which is less than a tenth of a point of accuracy.
_WORTHWHILE = 0.001

MoreDraws = Callable[[Tensor], tuple[Sample, ReferenceDraws]]
"""For the problems at an index: more draws to fit a flexible family to, and others held out."""


class Enough(NamedTuple):
    """A fit this good leaves a richer family too little to gain."""

    coordinates: float
    quantities: float
    """Mean accuracies, like ``coordinates``."""
    worst: float
    """As a share of a warning's limit."""

    def met_by(self, errors: Errors, p: int) -> Tensor:
        close = errors.accuracy[:, :p].mean(-1) > self.coordinates
        close &= errors.accuracy.mean(-1) > self.quantities
        return close & (errors.faults().amax((1, 2)) < self.worst)


_BEFORE_A_FREE_TRY, _BEFORE_MORE_DRAWS = Enough(0.991, 0.985, 0.7), Enough(0.988, 0.98, 0.9)


class Trial(NamedTuple):
    """A family, for the problems that are ``allowed`` it and have no fit that is ``enough``."""

    family: FlatFamily
    allowed: Tensor | bool = True
    enough: Enough = _BEFORE_A_FREE_TRY


def trials_of(families: Sequence[FlatFamily]) -> list[Trial]:
    """Where a flexible family costs more draws. The flow has rounds of its own, and is left out."""
    return [
        Trial(f, enough=_BEFORE_MORE_DRAWS if f.flexible else _BEFORE_A_FREE_TRY)
        for f in families
        if f is not FLOW
    ]


def choose(
    trials: Sequence[Trial],
    sample: Sample,
    reference: ReferenceDraws,
    more_draws: MoreDraws | None,
    remedy: Remedy,
    seed: int,
    suspect: Tensor | bool = False,
) -> Iterator[tuple[FamilyFit, Tensor]]:
    """Yield each family's winners, and a bit for each family that those problems tried.

    ``suspect`` ``(B,)`` marks draws that may have missed a mode. Without ``more_draws``, a
    flexible family makes do with the same ones.
    """
    size, p = sample.moments.mean.shape
    best, winner = torch.full_like(sample.ess, torch.inf), torch.zeros_like(sample.flags)
    depth, spent = torch.zeros_like(winner), sample.evaluations
    tried: list[FamilyFit] = []

    def record(index: Tensor, errors: Errors, drawn: Tensor, number: int) -> None:
        losses = loss(errors, p, drawn & Flag.UNRELIABLE_MOMENTS)
        better = losses < best[index] - _WORTHWHILE
        best[index] = losses.where(better, best[index])
        winner[index] = winner[index].masked_fill(better, number)

    for rank, (family, allowed, enough) in enumerate(trials):
        if isinstance(allowed, Tensor) and count(allowed) == [0]:
            continue
        wanting = torch.ones_like(best, dtype=torch.bool)
        for earlier in tried:
            wanting[earlier.index] &= ~enough.met_by(earlier.errors, p)
        wanting = (wanting | suspect) & allowed
        if not len(index := positions(wanting)) or (tried and clock.out_of_time()):
            continue
        own, judge = sample, reference
        if more_draws is not None and family.flexible:
            own, judge = more_draws(index)
            spent = spent.index_copy(0, index, own.evaluations)
            # The earlier fits are judged again on the same held-out draws.
            best[index] = torch.inf
            for number, earlier in enumerate(tried):
                again = earlier.where(wanting[earlier.index])
                errors = judge.judge(again.family, again.answer.distribution, seed)
                earlier.errors.put(torch.searchsorted(earlier.index, index), errors)
                record(index, errors, sample.flags[index], number)
        elif len(index) < size:
            own, judge = sample.take(index), reference.take(index)
        fit = judged(family, family.from_draws(own, remedy, calibrated=True), own, judge, seed)
        fit.index, depth[index] = index, depth[index] | 1 << rank
        record(index, fit.errors, own.flags, len(tried))
        tried.append(fit)
    for number, fit in enumerate(tried):
        if len((won := fit.where(winner[fit.index] == number)).index):
            if spent is not sample.evaluations:
                won.sample = dataclasses.replace(won.sample, evaluations=spent[won.index])
            yield won, depth[won.index]
