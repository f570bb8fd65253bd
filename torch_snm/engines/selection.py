"""Choosing among the flat families: the simplest that leaves little to gain, or else the best."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.checks.comparison import Errors
from torch_snm.checks.reference import ReferenceDraws
from torch_snm.estimators.batches import count, true_first
from torch_snm.estimators.sampling.assessment import marginal_accuracy
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.families.protocol import Estimate, FlatFamily
from torch_snm.families.table import map_parameters
from torch_snm.matching.shrinkage import Remedy
from torch_snm.runtime import clock

# For trying a family that is nearly free, and one that needs more draws: the mean accuracy of the
# coordinates and of all quantities, and the share of a warning's limit, that make it needless.
_ENOUGH = {False: (0.991, 0.985, 0.7), True: (0.988, 0.98, 0.9)}
_WORTHWHILE = 0.001
LARGEST_MIXTURE = 16
"""Past this many coordinates, draws are too few to fit a mixture better than the other families."""

Enrich = Callable[[Tensor], tuple[Sample, ReferenceDraws]]
"""For the problems at an index: more draws to fit a flexible family to, and others held out."""


@dataclass
class Candidate:
    """One family's answer for the problems at ``index``."""

    index: Tensor
    family: FlatFamily
    answer: Estimate
    errors: Errors
    sample: Sample

    def where(self, mask: Tensor) -> "Candidate":
        kept = true_first(mask)[: count(mask)[0]]
        if len(kept) == len(mask):
            return self
        q, *rest = self.answer
        parts = (v[kept] if isinstance(v, Tensor) else v for v in rest)
        answer = Estimate(map_parameters(q, lambda v: v[kept]), *parts)  # type: ignore[arg-type]
        return Candidate(
            self.index[kept], self.family, answer, self.errors.take(kept), self.sample.take(kept)
        )


def score(errors: Errors, p: int) -> Tensor:
    """``(B,)``, for ranking fits: mostly the mean accuracy, less a charge for the worst fault."""
    mean = (errors.accuracy[:, :p].mean(-1) + errors.accuracy.mean(-1)) / 2
    worst = errors.faults().amax((1, 2))
    return (mean - 0.005 * worst.clamp(max=4) - 0.02 * (worst > 1)).nan_to_num(0)


def _is_enough(errors: Errors, p: int, dear: bool) -> Tensor:
    own, overall, slight = _ENOUGH[dear]
    close = (errors.accuracy[:, :p].mean(-1) > own) & (errors.accuracy.mean(-1) > overall)
    return close & (errors.faults().amax((1, 2)) < slight)


def judged(
    family: FlatFamily, answer: Estimate, sample: Sample, evidence: ReferenceDraws, seed: int
) -> Candidate:
    """``answer`` for all the problems of ``sample``, with its errors."""
    errors = evidence.judge(family, answer.distribution, seed)
    size, p = sample.moments.mean.shape
    sharp = (sample.mass_size > 2 * sample.points.shape[1]).unsqueeze(-1)
    if not family.flexible and count(sharp[:, 0]) != [0]:
        # A control variate knows the margins better than the draws alone do.
        own = marginal_accuracy(answer.distribution.marginals(), sample).where(
            sharp, errors.accuracy[:, :p]
        )
        errors.accuracy[:, :p] = own
        errors.proven[:, :p] = errors.proven[:, :p].minimum(1 - own)
    return Candidate(torch.arange(size, device=sharp.device), family, answer, errors, sample)


def choose(
    families: list[FlatFamily],
    sample: Sample,
    evidence: ReferenceDraws,
    enrich: Enrich | None,
    remedy: Remedy,
    seed: int,
    suspect: Tensor | bool = False,
) -> Iterator[Candidate]:
    """Yield each family's winners. ``suspect`` ``(B,)`` marks draws that may have missed a mode.

    Without ``enrich``, a flexible family makes do with the same draws.
    """
    size, p = sample.moments.mean.shape
    best, winner = torch.full_like(sample.ess, -torch.inf), torch.zeros_like(sample.flags)
    tried: list[Candidate] = []
    for family in families:
        dear = family.flexible and enrich is not None
        wanting = torch.ones_like(best, dtype=torch.bool)
        for earlier in tried:
            wanting[earlier.index] &= ~_is_enough(earlier.errors, p, dear)
        wanting |= suspect
        index = true_first(wanting)[: count(wanting)[0]]
        if not len(index) or (tried and clock.out_of_time()):
            continue
        whole = len(index) == size
        own = sample if whole else sample.take(index)
        judge = evidence if whole else evidence.take(index)
        if dear and enrich is not None:
            own, judge = enrich(index)
            # The earlier fits are judged again on the same held-out draws.
            best = best.index_fill(0, index, -torch.inf)
            for rank, earlier in enumerate(tried):
                again = earlier.where(wanting[earlier.index])
                errors = judge.judge(again.family, again.answer.distribution, seed)
                earlier.errors.put(torch.searchsorted(earlier.index, index), errors)
                _record(best, winner, index, score(errors, p), rank)
        tried.append(
            judged(family, family.from_draws(own, remedy, calibrated=True), own, judge, seed)
        )
        tried[-1].index = index
        _record(best, winner, index, score(tried[-1].errors, p), len(tried) - 1)
    for rank, candidate in enumerate(tried):
        if len((won := candidate.where(winner[candidate.index] == rank)).index):
            yield won


def _record(best: Tensor, winner: Tensor, index: Tensor, scores: Tensor, number: int) -> None:
    better = scores > best[index] + _WORTHWHILE
    best[index] = scores.where(better, best[index])
    winner[index] = winner[index].masked_fill(better, number)
