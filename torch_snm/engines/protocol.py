"""What an engine is given, and what it gives back."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torch_snm.checks.report import Report
from torch_snm.distributions.joint import Joint
from torch_snm.engines.methods import Method
from torch_snm.estimators.batches import Record
from torch_snm.estimators.budget import Budget
from torch_snm.estimators.status import Status
from torch_snm.families.protocol import FlatFamily
from torch_snm.families.table import take_problems
from torch_snm.matching.shrinkage import Remedy
from torch_snm.targets.description import Description
from torch_snm.targets.protocol import Target


@dataclass(frozen=True)
class Request:
    """The kind of answer that the user wants."""

    method: Method
    families: tuple[FlatFamily, ...]
    """The flat families to try, simplest first."""
    may_nest: bool
    """Whether the answer may be of the nested family."""
    must_nest: bool
    remedy: Remedy
    draws: bool
    """Whether the method takes draws, or is to be checked by some."""
    dtype: torch.dtype


@dataclass(frozen=True)
class Problem(Record):
    """B posteriors over p coordinates, in float64."""

    index: Tensor
    """Their positions in the chunk."""
    target: Target
    given: Target
    """The target before it was prepared, with a regression's rows as the user gave them."""
    start: Tensor
    description: Description
    request: Request
    base_factor: Tensor | None = None
    """For an adjustment, the covariance factor of the Gaussian at ``start``."""

    @property
    def dimension(self) -> int:
        return self.start.shape[-1]


@dataclass(frozen=True)
class Candidate(Record):
    """An engine's answer for the problems at ``index``, and the verdict on it."""

    index: Tensor
    mode: Tensor
    report: Report
    distribution: Joint | None = None
    """A batch, or one refereed nested fit. None stands for unit Gaussians at ``mode``."""
    shrinkage: Tensor | None = None
    culprit: Tensor | None = None
    """The coordinate most to blame, where the status is a failure."""
    compared: Tensor | None = None
    """A bit for each flat family that was tried, where there was a choice."""
    structure: str = ""
    chain_starts: Tensor | None = None
    """Where the referee's chains ended, ``(1, chains, p)``."""
    name: str = ""
    """What a summary calls it, if not by its engine's name."""
    wasted: Tensor | int = 0
    """The evaluations behind a failure, which has no diagnostics to count them."""

    @classmethod
    def without_fit(
        cls, problem: Problem, status: Tensor | Status, flags: int = 0, culprit: Tensor | int = 0
    ) -> "Candidate":
        """For problems that got no further than their start."""
        zero = torch.zeros_like(problem.index)
        report = Report(zero + status, zero + flags)
        return cls(problem.index, problem.start, report, culprit=zero + culprit)

    def flagged(self, flags: Tensor | int) -> "Candidate":
        return replace(self, report=self.report.flagged(flags))

    def take(self, index: Tensor | slice) -> "Candidate":
        other, q = super().take(index), self.distribution
        if q is not None and q.batch_shape:
            vars(other)["distribution"] = take_problems(q, index)
        return other


@dataclass(frozen=True)
class Declined:
    """An engine cannot take the problems at ``index``, or has given up on them."""

    index: Tensor
    reason: str
    """For the summary. It is the user's error if no other engine takes them."""
    evaluations: Tensor | int = 0


class Engine(Protocol):
    """A way to fit. It has nothing to say of problems that are not of its kind."""

    @property
    def name(self) -> str: ...

    def fit(self, problem: Problem, budget: Budget) -> Iterator[Candidate | Declined]: ...
