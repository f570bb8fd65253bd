"""Nested fits, from the mode of the marginal density to the distribution."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torch_snm.checks.flat import FamilyFit
from torch_snm.checks.nested import NestedFit
from torch_snm.distributions.multivariate_skew_normal import MultivariateSkewNormal
from torch_snm.distributions.nested import Nested
from torch_snm.engines.protocol import Candidate, Declined, Problem
from torch_snm.engines.selection import LARGEST_MIXTURE
from torch_snm.engines.shared_family import fit_shared
from torch_snm.estimators.batches import positions, true_first
from torch_snm.estimators.budget import Budget
from torch_snm.estimators.nested.schedule import footprint, least_budget, trial_draws
from torch_snm.estimators.nested.search import Located
from torch_snm.estimators.nested.shared_draws import Draws, SharedProposer
from torch_snm.estimators.nested.surrogate import PASSES, Rows, fit_conditional, regress
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.status import Flag, Status
from torch_snm.families.table import take_problems
from torch_snm.linalg.factors import lower_root
from torch_snm.runtime import clock
from torch_snm.runtime.executors import spans

# One pair of conditionals in this many is held out, for the checks.
_HELD_OUT = 8
# No proper posterior has an sd above the first, and a search that ends below the second is stuck.
_IMPROPER, _STUCK = 1e8, 1e-12
# In sds, how far out the locals follow the shared coordinates in a fit that was cut short.
_LAPLACE_REACH = 4.0
# Up to this many coordinates, a joint fit's chains can take over from degenerate weights.
_JOINT_CHAINS = 256
# Memory for a problem, in footprints of its draws. Those stay while its polynomials are checked.
_FOR_THE_DRAWS, _FOR_THE_FIT = 2, 8

Outcome = NestedFit | Candidate | Declined
"""For some of the problems. A candidate is a failure."""


def laplace_fit(located: Located) -> Nested:
    """Gaussians at the outer modes, which need no run of the model. They serve when time is up."""
    outer = located.outer
    moves = _LAPLACE_REACH * outer.axes.mT
    shared = outer.point.unsqueeze(1) + torch.cat([moves, -moves], 1)
    at = outer.at.pick(torch.zeros_like(shared[..., 0], dtype=torch.long))
    at.shared, at.peak = shared, outer.linear.near(shared).point.view_as(at.peak)
    found = regress(Rows(at, torch.ones_like(at.log_density)), located.marginal)
    factor = lower_root(outer.axes)
    gaussian = MultivariateSkewNormal(outer.point, 0 * outer.point, None, factor, False)
    return Nested(gaussian, found.conditional, located.marginal.order)


def _failed(
    located: Located, problem: Problem, status: Tensor | Status, culprit: Tensor
) -> Candidate:
    own = problem.take(located.marginal.problems)
    return Candidate.without_fit(own, status, Flag.COLLAPSED, culprit)


def _without_a_mode(located: Located, budget: Budget) -> tuple[Tensor, Tensor]:
    """The status ``(B,)`` that the search earns, and the coordinate to blame."""
    marginal, outer = located.marginal, located.outer
    widest, culprit = outer.axes.norm(dim=-1).max(-1)
    stopped = Status.OK if budget.max_steps is None or clock.missed() else Status.MAX_STEPS
    status = torch.where(widest > _IMPROPER, Status.IMPROPER, stopped) * ~outer.reached
    culprit = marginal.shared[culprit].where(~outer.walled_in, marginal.local[0])
    return status.masked_fill(outer.walled_in, Status.NO_CONDITIONAL), culprit


def _rows(draws: Draws) -> tuple[Rows, Rows]:
    """The conditionals to fit to, and those to hold out. Mirrored pairs stay together."""
    at, weights = draws.conditionals, draws.weights
    every = torch.arange(weights.shape[1], device=weights.device)
    held = every // 2 % _HELD_OUT == _HELD_OUT - 1
    used = (weights > 0) & ~held
    order = true_first(used)[:, : int(used.sum(1).max())]
    fitted = Rows.of(at.pick(order), (weights * used).gather(1, order))
    order = every[held].expand(len(weights), -1)
    return fitted, Rows(at.pick(order), weights.gather(1, order))


def _with_locals(shared: FamilyFit, draws: Draws, budget: Budget) -> Iterator[NestedFit]:
    marginal, spent, (rows, held_out) = (
        draws.evaluate.marginal,
        draws.sample.evaluations,
        _rows(draws),
    )
    cost = PASSES * marginal.runs
    extra = budget.less(int(spent[0])).allows(draws.extra * cost) // cost

    def sample(index: Tensor) -> Tensor:
        q = take_problems(shared.answer.distribution, index)
        return shared.family.quasi_points(q, trial_draws(draws.located.marginal), marginal.seed)

    for mask, conditional, far, tried in fit_conditional(rows, sample, draws.evaluate, extra):
        own = draws.where(mask)
        spent = own.sample.evaluations + tried * marginal.runs
        yield NestedFit(shared.where(mask), conditional, own, held_out.where(mask), far, spent)


def _from_draws(
    draws: Draws, close: Tensor, problem: Problem, budget: Budget, wanting: Tensor
) -> Iterator[Outcome]:
    """Fits whose worst shared margin is as accurate as ``close``. It marks the rest ``wanting``."""
    marginal, outer, d = draws.located.marginal, draws.located.outer, draws.sample.points.shape[-1]
    useless = ~outer.reached & (outer.axes.norm(dim=-1).amin(-1) < _STUCK)
    useless |= ~(draws.sample.ess > 2) | ((draws.weights > 0).sum(1) < 2 * d + _HELD_OUT)
    if useless.any():
        lost = draws.where(useless)
        failure = _failed(lost.located, problem, Status.NO_CONDITIONAL, marginal.local[0])
        yield replace(failure, wasted=lost.sample.evaluations)
    if not len(usable := positions(~useless)):
        return
    clock.stage("matching and checking")
    for shared in fit_shared(draws.sample.where(~useless), problem.request.remedy, budget.seed):
        index = usable[shared.index]
        poor = shared.errors.accuracy[:, :d].amin(1) < close[index]
        wanting[index] = poor = poor & (bool(poor.any()) and not clock.out_of_time())
        if not poor.all():
            done = torch.zeros_like(useless).index_copy(0, index, ~poor)
            yield from _with_locals(shared.where(~poor), draws.where(done), budget)


def _drawn(
    proposer: SharedProposer, after: Sample | None, problem: Problem, budget: Budget
) -> Iterator[Outcome]:
    """Draw and fit, and go on drawing for the problems where no family follows the draws well."""
    clock.stage("drawing the shared parameters")
    for part, sample, degenerate in proposer.rounds(after):
        marginal = part.located.marginal
        if degenerate:
            reason = "The shared parameters' weights were degenerate. Use family='auto'."
            yield Declined(problem.index[marginal.problems], reason, sample.evaluations)
            continue
        # With many coordinates, more draws would not buy a richer shape.
        close = ~part.spent * sample.ess.new_tensor(
            part.schedule.close * (len(marginal.shared) <= LARGEST_MIXTURE)
        )
        draws, wanting = part.finish(sample), torch.zeros_like(part.spent)
        each = _FOR_THE_FIT * footprint(marginal, sample.points.shape[1])
        for some in spans(len(close), max(1, marginal.memory // each)):
            yield from _from_draws(draws.take(some), close[some], problem, budget, wanting[some])
        if wanting.any():
            yield from _drawn(part.where(wanting), sample.where(wanting), problem, budget)


def fit_nested(located: Located, problem: Problem, budget: Budget) -> Iterator[Outcome]:
    """What becomes of the ``located`` ones among ``problem``."""
    status, culprit = _without_a_mode(located, budget)
    if (failed := status != Status.OK).any():
        yield _failed(located.where(failed), problem, status[failed], culprit[failed])
    if not (size := len((located := located.where(~failed)).flags)):
        return
    marginal, must_nest = located.marginal, problem.request.must_nest
    if budget.allows(least := least_budget(marginal)) < least and not must_nest:
        reason = f"It needs {least:,} runs of the model, and budget leaves {budget.evaluations:,}."
        yield Declined(problem.index[marginal.problems], f"{reason} Raise budget.")
        return
    patient = problem.dimension > _JOINT_CHAINS or must_nest
    for some in spans(size, max(1, marginal.memory // (_FOR_THE_DRAWS * footprint(marginal)))):
        proposer = SharedProposer.at(located.take(some), budget, patient)
        yield from _drawn(proposer, None, problem, budget)
