"""A nested fit put before the referee, and matched again to its chains if they disagree."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_snm.checks.comparison import Errors
from torch_snm.checks.flat import FamilyFit
from torch_snm.checks.nested import NestedFit, nested_quantities
from torch_snm.checks.referee import Referee
from torch_snm.checks.report import POOR, Report, loss, poor_flags
from torch_snm.distributions.conditional import Conditional
from torch_snm.distributions.nested import Nested
from torch_snm.engines.protocol import Problem
from torch_snm.engines.rematch import rematch_locals
from torch_snm.engines.shared_family import fit_shared, judged_by_draws, shared_flow
from torch_snm.estimators.batches import positions
from torch_snm.estimators.budget import Budget
from torch_snm.estimators.chains.run import spaced
from torch_snm.estimators.draws import power_of_two, stream
from torch_snm.estimators.nested.schedule import fewest_rows
from torch_snm.estimators.nested.shapes import NODES, with_shapes
from torch_snm.estimators.nested.surrogate import Rows, regress
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.sampling.pool import unweighted_sample
from torch_snm.estimators.status import Flag
from torch_snm.families.flow import LARGEST_FLOW
from torch_snm.families.table import even_draws, take_problems
from torch_snm.runtime import clock
from torch_snm.targets.description import constrained_mask

# As a share of a warning's limit, the error past which the chains' own noise is the lesser evil.
_WORTH_MENDING = 0.6
# Past this many coordinates that share rises, as the largest of their chance errors does.
_FEW = 64
# How often the shared parameters may get a flow; and the worst fault that is worth more chains.
_FLOWS, _HOPEFUL = 2, 1.5
# Values of the shared parameters for the locals' splines: what so much work buys, within bounds.
_WORK, _FEWEST_ROWS, _MOST_ROWS = 1 << 24, 16, 512


class Refereed(NamedTuple):
    """``chain_starts`` ``(1, chains, p)`` is where the chains ended, if any ran."""

    q: Nested
    shared: FamilyFit
    report: Report
    chain_starts: Tensor | None = None


class _Match(NamedTuple):
    q: Nested
    shared: FamilyFit

    def with_shared(self, shared: FamilyFit) -> "_Match":
        first = take_problems(shared.answer.distribution, 0)
        return _Match(Nested(first, self.q.conditional, self.q.order), shared)

    def with_conditional(self, conditional: Conditional) -> "_Match":
        return self._replace(q=Nested(self.q.shared, conditional, self.q.order))


def _sample(referee: Referee, points: Tensor) -> Sample:
    sample = unweighted_sample(points[None], points.new_full((1,), referee.size))
    sample.size = sample.mass_size = sample.ess
    return sample


def _needs_a_flow(fit: NestedFit, errors: Errors, limit: float = 1) -> bool:
    """Whether the fault may lie with the shared family: not with a local, that is."""
    faults = errors.faults()[0].amax(-1).index_fill(0, fit.marginal.local, 0)
    return (
        len(fit.marginal.shared) <= LARGEST_FLOW
        and bool(faults.max() > limit)
        and not clock.out_of_time()
    )


def _at_the_chains(match: _Match, fit: NestedFit, referee: Referee, rows: int) -> _Match:
    """With the polynomials fitted again, to the conditionals at ``rows`` of the chains' draws."""
    if (shared := referee.draws_of(fit.marginal.shared)) is None:
        return match
    at = fit.draws.evaluate(shared[None, spaced(len(shared), rows)])
    if len(sound := positions(at.log_density[0].isfinite())) < fewest_rows(shared.shape[1]):
        return match
    at = at.pick(sound[None])
    found = regress(Rows(at, torch.ones_like(at.log_density)), fit.marginal)
    return match.with_conditional(found.conditional.bounded_around(at.shared).take(0))


def _second_matches(
    match: _Match, fit: NestedFit, referee: Referee, errors: Errors, problem: Problem
) -> Iterator[_Match]:
    """With the locals matched to the chains; then the shared parameters too, if they are off."""
    if referee.draws is not None:
        yield (match := match._replace(q=rematch_locals(match.q, referee.draws, referee.size)))
    shared, remedy = fit.marginal.shared, problem.request.remedy
    points = referee.draws_of(shared)
    if points is not None and not errors.columns(shared).faults().max() < _WORTH_MENDING:
        yield match.with_shared(*fit_shared(_sample(referee, points), remedy, referee.seed))


def _with_shapes(fit: NestedFit, budget: Budget) -> tuple[_Match, int]:
    """With splines for independent locals of an odd shape; and the runs that this took."""
    marginal, match = fit.marginal, _Match(fit.first, fit.shared)
    if not fit.is_rough or marginal.structure.largest > 1:
        return match, 0
    rows = power_of_two(min(_MOST_ROWS, max(_FEWEST_ROWS, _WORK // (NODES * marginal.split.width))))
    if budget.allows(rows * NODES, 0.25) < rows * NODES:
        return match, 0
    shared = even_draws(match.q.shared, rows, budget.seed)
    return match.with_conditional(with_shapes(match.q.conditional, marginal, shared)), rows * NODES


def refereed(fit: NestedFit, report: Report, problem: Problem, budget: Budget) -> Refereed:
    """The best of one problem's ``fit`` and its second matches, with the chains' verdict."""
    found, p = report.diagnostics, problem.dimension
    assert found is not None
    quantities = nested_quantities(fit, problem.target, problem.description, budget.seed)
    match, spent = _with_shapes(fit, budget.less(int(found.evaluations)))
    spent += int(found.evaluations)

    # A log scale's long tail toward zero does not count, since nobody reports it.
    free = constrained_mask(problem.start[0], problem.description.blocks)[fit.marginal.shared] == 0
    long_tail = False

    def chains(q: Nested, seed: int) -> Referee | None:
        nonlocal spent, long_tail
        clock.stage("running the referee's chains")
        left = dataclasses.replace(budget.less(spent), seed=seed)
        new = Referee.start_at(q, problem.target, quantities, problem.description.blocks, left)
        if new is not None:
            spent += new.run.evaluations
            long_tail |= new.finds_a_long_tail(fit.marginal.shared[free], q.shared.stddev[free])
        return new

    if (referee := chains(match.q, budget.seed)) is None:
        return Refereed(*match, report.flagged(Flag.UNRELIABLE_MOMENTS))
    errors, flags = referee.judge(match.q), report.flags | Flag.REFEREED

    def settled() -> bool:
        return referee is not None and referee.mixed and not long_tail

    def keep_if_better(second: _Match, judge: Referee) -> None:
        nonlocal match, errors, flags
        if loss(new := judge.judge(second.q), p) < loss(errors, p):
            match, errors, flags = second, new, flags | Flag.REMATCHED

    chance = math.sqrt(max(1, math.log(p) / math.log(_FEW)))
    off = errors.faults().max() > _WORTH_MENDING * chance or poor_flags(errors, p)
    if off and settled() and not clock.out_of_time():
        clock.stage("matching again")
        basis, rows = match, 2 * fewest_rows(len(fit.marginal.shared))
        cost = rows * fit.marginal.plain.runs
        # Degenerate weights leave the polynomials with few rows, and those in the wrong places.
        if fit.draws.sample.ess < rows / 2 and budget.less(spent).allows(cost) == cost:
            basis, spent = _at_the_chains(match, fit, referee, rows), spent + cost
        for second in _second_matches(basis, fit, referee, errors, problem):
            keep_if_better(second, referee)
        if _needs_a_flow(fit, errors) and fit.draws.sample.ess > referee.size:
            shared = shared_flow(fit.draws.sample, problem.request.remedy, referee.seed)
            keep_if_better(match.with_shared(shared), referee)
    for number in range(_FLOWS):
        # Chains flatter a fit that was matched to them, so a narrow pass is not enough.
        limit = min(1, _WORTH_MENDING * chance) if flags & Flag.REMATCHED and not number else 1
        if not (_needs_a_flow(fit, errors, limit) and settled()) or referee.draws is None:
            break
        sample = _sample(referee, referee.draws[:, fit.marginal.shared])
        second = match.with_shared(shared_flow(sample, problem.request.remedy, budget.seed))
        if referee.judge(second.q).faults().max() > _HOPEFUL or clock.out_of_time():
            break
        # A flow can follow the noise of its draws, so new chains judge it.
        if (fresh := chains(second.q, stream(budget.seed, number))) is None or not fresh.mixed:
            break
        referee, match, errors = fresh, second, fresh.judge(second.q)
        flags |= Flag.REMATCHED
    # Among hundreds of quantities chance can pass a limit narrowly. More chains tell which it was.
    narrow = settled() and 1 < errors.faults().max() < _HOPEFUL and not clock.out_of_time()
    if narrow and (more := chains(match.q, stream(budget.seed, _FLOWS))) is not None:
        referee = referee.joined(more)
        errors = referee.judge(match.q)
    if flags & Flag.MODES_COVERED:
        # Chains seldom reach far mass that the fit has left out, and the weighted draws did.
        drawn = judged_by_draws(match.shared, fit.draws.sample, referee.seed)
        errors.place(fit.marginal.shared, errors.columns(fit.marginal.shared).worse(drawn))
    if settled():
        flags = flags & ~(POOR | Flag.UNRELIABLE_MOMENTS) | poor_flags(errors, p)
    else:
        # Chains that have not settled can show an error, but cannot clear the fit of one.
        errors = errors.worse(found.errors)
        flags = flags | poor_flags(errors, p) | Flag.UNRELIABLE_MOMENTS
    found = dataclasses.replace(found, errors=errors, evaluations=0 * found.evaluations + spent)
    if flags & POOR and settled() and referee.draws is not None and p <= LARGEST_FLOW:
        found = dataclasses.replace(found, chains=_sample(referee, referee.draws))
    return Refereed(*match, Report(report.status, flags, found), referee.run.last[None])
