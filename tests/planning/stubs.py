"""Engines that answer from a script, and problems that need no density."""

from dataclasses import dataclass, field

import torch

from torch_snm.checks.comparison import Errors
from torch_snm.checks.report import Diagnostics, Report, poor_flags
from torch_snm.engines.protocol import Candidate, Declined, Problem
from torch_snm.estimators.status import Flag, Status
from torch_snm.fitting.job import Job
from torch_snm.fitting.options import Options
from torch_snm.targets.description import Description

GOOD, POOR, BAD = {"accuracy": 0.99}, {"accuracy": 0.93}, {"accuracy": 0.7}
UNRELIABLE = {"accuracy": 0.99, "flags": Flag.UNRELIABLE_MOMENTS}
FAILED = {"status": Status.STALLED}
DECLINED, PASSED = "It has no wheels. Add some.", None


def problems(count=1, p=3, blocks=(), local=None, **options):
    start = torch.zeros(count, p)
    request = Job(None, start).request(Options(**{"family": "auto"} | options))
    return Problem(torch.arange(count), None, None, start, Description(blocks, local), request)


@dataclass(eq=False)
class Stub:
    """Gives problem i the answer ``script[i]``, or raises it. Its modes hold its ``mark``."""

    name: str
    script: list
    mark: float = 0.0
    cost: int = 100
    calls: list = field(default_factory=list)

    def fit(self, problem, budget):
        self.calls.append((problem.index.tolist(), budget.evaluations))
        for index in problem.index.split(1):
            answer = self.script[int(index)]
            if isinstance(answer, type):
                raise answer
            if isinstance(answer, str):
                yield Declined(index, answer, self.cost)
            elif answer is not None:
                mode = torch.full((1, problem.dimension), self.mark)
                yield Candidate(index, mode, self._report(problem.dimension, **answer))

    def _report(self, p, accuracy=0.0, flags=0, status=Status.OK):
        errors, zero = Errors.of_accuracy(torch.full((1, p), accuracy)), torch.zeros(1)
        diagnostics = Diagnostics(errors, zero, zero, zero, zero, zero.long() + self.cost)
        return Report(zero.long() + status, poor_flags(errors, p) | flags, diagnostics)
