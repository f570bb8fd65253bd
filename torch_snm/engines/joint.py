"""The joint engine: a mode of all the coordinates together, draws around it, and a flat family."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import torch

from torch_snm.checks.report import Report
from torch_snm.engines import flat
from torch_snm.engines.flat import AtMode
from torch_snm.engines.protocol import Candidate, Declined, Problem
from torch_snm.estimators.batches import count
from torch_snm.estimators.budget import Budget
from torch_snm.estimators.mode.kinks import kinked
from torch_snm.estimators.sampling.escalation import posterior_samples
from torch_snm.estimators.status import Status
from torch_snm.runtime import clock

# Newton steps. A search that needs more than the second number is probably in a funnel.
_STEPS, _QUICK_STEPS = 200, 25


@dataclass(frozen=True)
class JointEngine:
    """Unless ``patient``, it declines problems that would need a Gaussian base or chains."""

    name: str
    patient: bool

    def fit(self, problem: Problem, budget: Budget) -> Iterator[Candidate | Declined]:
        # With several sites, the patient engine only gets problems that the others have left.
        if not (self.patient and problem.request.may_nest and len(problem.description.blocks) > 1):
            yield from self._fit(problem, budget, _STEPS if self.patient else _QUICK_STEPS)
            return
        # Newton's method never settles among kinks, and the draws need no mode.
        rough = kinked(problem.target, problem.start).any(-1)
        for some, steps in (~rough, _STEPS), (rough, _QUICK_STEPS):
            if count(some) != [0]:
                yield from self._fit(problem.where(some), budget, steps)

    def _fit(self, problem: Problem, budget: Budget, steps: int) -> Iterator[Candidate | Declined]:
        request = problem.request
        at = AtMode.search(problem, budget, steps, multistart=request.draws)
        status = at.mode.status
        if (request.draws or count(status == Status.MAX_STEPS) != [0]) and clock.out_of_time():
            yield flat.unfinished(at)
            return
        usable = status == Status.OK
        if not request.method.needs_mode:
            usable = status != Status.NON_FINITE_START
            if budget.max_steps is not None:
                usable &= status != Status.MAX_STEPS
        if (failures := count(~usable)[0]) > 0:
            failed = at.where(~usable)
            yield failed.candidate(Report(failed.mode.status, torch.zeros_like(failed.flags)))
            if failures == len(usable):
                return
            at = at.where(usable)
        try:
            yield from (
                self._sample(at, budget) if request.draws else [flat.without_draws(at, budget)]
            )
        except clock.OutOfTime:
            yield flat.unfinished(at)

    def _sample(self, at: AtMode, budget: Budget) -> Iterator[Candidate | Declined]:
        clock.stage("drawing")
        problem, target = at.problem, at.problem.target
        own = budget.less(flat.reserve(problem, budget)).at_cost(target.cost, problem.dimension)
        own = dataclasses.replace(own, ess=budget.ess or problem.request.families[0].wanted_size)
        for index, sample, degenerate in posterior_samples(
            target, problem.start, at.mode, own, self.patient
        ):
            if degenerate:
                reason = "It found no mode, or its weights were degenerate."
                yield Declined(problem.index[index], reason, sample.evaluations)
            else:
                yield from flat.from_draws(at.take(index).with_shelves(sample), sample, budget)
