"""Adaptive importance sampling: the one loop of rounds, whatever proposes the draws."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

from torch_snm.estimators.batches import count, true_first
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.runtime import clock


class Assessment(NamedTuple):
    """Where ``(B,)`` the draws are enough, and where more of the same kind would not help."""

    enough: Tensor
    degenerate: Tensor


class Proposer(Protocol):
    """A proposal for B problems, with what their draws have shown so far. Rounds count from 0."""

    def take(self, index: Tensor) -> Self: ...

    def cost(self, number: int) -> int:
        """The evaluations that round ``number`` would spend on each problem."""

    def draw(self, number: int) -> Sample:
        """Run a round. The sample, and its count of evaluations, take in the earlier ones."""

    def assess(self, sample: Sample, number: int) -> Assessment: ...

    def adapt(self, sample: Sample, number: int) -> None:
        """Move the proposal toward ``sample``, for the next round."""


_P = TypeVar("_P", bound=Proposer)


def sample_adaptively(
    proposer: _P, evaluations: int, first: int = 0
) -> Iterator[tuple[_P, Sample, bool]]:
    """Yield groups of problems as they stop, with their sample and whether that is degenerate.

    After the ``first`` round, none starts that would pass ``evaluations`` or the time limit.
    """
    for number in itertools.count(first):
        sample = proposer.draw(number)
        clock.tick(proposer.cost(number))
        done, degenerate = proposer.assess(sample, number)
        done = done | (sample.evaluations + proposer.cost(number + 1) > evaluations)
        if clock.has_deadline() and count(~done) != [0] and clock.out_of_time():
            done = torch.ones_like(done)
        groups = done, degenerate & ~done, ~degenerate & ~done
        *stopped, going = (
            _part(proposer, sample, mask, size) if size else None
            for mask, size in zip(groups, count(*groups), strict=True)
        )
        del sample  # The next round's draws should not be made beside this one's.
        for gave_up in (False, True):
            if part := stopped.pop(0):
                yield *part, gave_up
        if going is None:
            return
        proposer = going[0]
        proposer.adapt(going[1], number)
        del going, part


def _part(proposer: _P, sample: Sample, mask: Tensor, size: int) -> tuple[_P, Sample]:
    if size == len(mask):
        return proposer, sample
    index = true_first(mask)[:size]
    return proposer.take(index), sample.take(index)
