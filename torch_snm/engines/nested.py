"""The nested engine: shared parameters with the locals integrated out, then the locals given those.

Problems of one design share a plan and go through each stage together. Wherever they need unlike
treatment they part into smaller sets, so that each gets what it would get alone.
"""

import dataclasses
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.checks.nested import NestedFit, check_nested
from torch_snm.checks.report import CURABLE, Report
from torch_snm.distributions.nested import Nested
from torch_snm.engines import flat
from torch_snm.engines.flat_from_nested import flat_candidates
from torch_snm.engines.nested_fit import fit_nested, laplace_fit
from torch_snm.engines.protocol import Candidate, Declined, Problem
from torch_snm.engines.refereed import Refereed, refereed
from torch_snm.estimators.batches import Unlike, agreed, alike, positions
from torch_snm.estimators.budget import Budget
from torch_snm.estimators.mode.kinks import kinked
from torch_snm.estimators.nested.field import LatentField, NestedFailure, NotNested
from torch_snm.estimators.nested.marginal import LARGEST_GROUP
from torch_snm.estimators.nested.search import Located, find_modes
from torch_snm.estimators.status import Flag, Status
from torch_snm.families.flow import LARGEST_FLOW
from torch_snm.families.protocol import Estimate
from torch_snm.families.table import NESTED
from torch_snm.runtime import clock
from torch_snm.targets.designs import designs
from torch_snm.targets.function import FunctionTarget

# With more shared coordinates than this, and fewer locals for each, a joint fit is the quicker.
# Small groups are integrated exactly, and need only the third number.
_FEW_SHARED, _LOCALS_FOR_EACH, _IN_GROUPS_FOR_EACH = 32, 8, 2
# Enough for margins to about 5%, once time is up.
_ROUGH_DRAWS = 256
# Of the density's largest tensor, for each problem.
_COPIES_IN_A_SEARCH = 256


@dataclass(frozen=True)
class NestedEngine:
    """If ``only_hierarchies``, it passes over models whose locals are plain coefficients."""

    only_hierarchies: bool
    name: str = "nested fit"

    def fit(self, problem: Problem, budget: Budget) -> Iterator[Candidate | Declined]:
        finite = problem.target.value(problem.start.unsqueeze(1))[:, 0].isfinite()
        if len((lost := problem.where(~finite)).index):
            yield Candidate.without_fit(lost, Status.NON_FINITE_START, Flag.COLLAPSED)
        problem, plain = problem.where(finite), set[tuple]()
        outlines = _outlines(problem)
        for number, index in enumerate(_by_design(problem, budget)):
            if plain.issuperset(own := {outlines[i] for i in index.tolist()}):
                continue
            if number and clock.out_of_time():
                raise clock.OutOfTime
            some = problem if len(index) == len(outlines) else problem.take(index)
            if not (yield from self._together(some, budget)):
                plain |= own

    def _together(
        self, problem: Problem, budget: Budget
    ) -> Generator[Candidate | Declined, None, bool]:
        """For problems of one design. Returns whether any was of this engine's kind."""
        problem = dataclasses.replace(problem, target=problem.target.condensed())
        try:
            if (field := self._field(problem)) is None:
                return False
            own = _own_share(problem, budget)
            for located in find_modes(
                field, problem.target, problem.start, problem.description, own
            ):
                yield from _candidates(located, problem, budget)
        except Unlike as unlike:
            for _, index in alike(unlike.keys, problem.index.device):
                yield from self._together(problem.take(index), budget)
        except NestedFailure as failure:
            if clock.missed():  # The model may be sound, and the search only unfinished.
                raise clock.OutOfTime from None
            yield Candidate.without_fit(problem, failure.status, Flag.COLLAPSED, failure.coordinate)
        except NotNested as error:
            yield Declined(problem.index, str(error))
        return True

    def _field(self, problem: Problem) -> LatentField | None:
        """The problems' locals, or None if they are not for this engine."""
        description, request, target = problem.description, problem.request, problem.target
        field = LatentField.find(target, problem.start, description)
        if field is None and (request.must_nest or not self.only_hierarchies):
            raise NotNested(
                "There are no local sites: effects, states or other vectors. Name them with "
                "local=, or use family='auto'."
            )
        if request.must_nest or (description.local is not None and request.may_nest):
            return field
        if field is None or (self.only_hierarchies and not field.is_hierarchy(description.blocks)):
            return None
        shared, local = len(field.shared), len(field.local)
        each = _IN_GROUPS_FOR_EACH if field.largest_group <= LARGEST_GROUP else _LOCALS_FOR_EACH
        if description.local is None and shared > max(_FEW_SHARED, local // each):
            raise NotNested(f"There are {shared} shared coordinates for only {local:,} locals.")
        # Only quadrature sees past a kink, and a flow would take over in the end.
        tied = field.largest_group > LARGEST_GROUP and problem.dimension <= LARGEST_FLOW
        tied &= request.may_nest
        if tied and agreed(kinked(target, problem.start)[:, field.local].any(1)):
            raise NotNested("The locals have kinks, and are tied together.")
        return field


def _by_design(problem: Problem, budget: Budget) -> Iterator[Tensor]:
    """The positions of problems that can share a plan, in sets that fit in memory."""
    target, size = problem.target, len(problem.index)
    keys = designs(target, size) if isinstance(target, FunctionTarget) else [()] * size
    for _, index in alike(keys, problem.index.device):
        yield from index.split(max(1, budget.memory // (8 * _COPIES_IN_A_SEARCH * target.width)))


def _outlines(problem: Problem) -> list[tuple]:
    """For each problem, what in its data decides how many latents one term can read.

    That is the most nonzeros in a row and in a column of each matrix, and the number of levels of
    each index. Problems that share these need not all be traced to learn that they are flat.
    """
    counts = [torch.ones_like(problem.index)]
    for tensor in problem.target.data.values():
        if len(tensor) > 1 and tensor.dim() > 2:
            counts += [(tensor != 0).sum(axis).flatten(1).amax(1) for axis in (-1, -2)]
        elif len(tensor) > 1 and tensor.dim() == 2 and not tensor.is_floating_point():
            counts.append((tensor.long().sort().values.diff() != 0).sum(1))
    return list(map(tuple, torch.stack(counts, 1).tolist()))


def _needs_referee(fit: NestedFit, report: Report) -> Tensor:
    """Unless its integrator is exact and its own checks pass, a fit's parts cannot vouch for it."""
    # Chains do not cross between modes, so they could not lift that doubt.
    doubted = (report.flags & CURABLE != 0) & (report.flags & Flag.MULTIMODAL == 0)
    return (doubted | fit.has_heavy_weights | ~fit.exact) & (report.status == Status.OK)


def _own_share(problem: Problem, budget: Budget) -> Budget:
    """A flat family needs half of the ``budget`` for itself."""
    return budget if problem.request.may_nest else budget.less(budget.evaluations // 2)


def _candidates(
    located: Located, problem: Problem, budget: Budget
) -> Iterator[Candidate | Declined]:
    """For the ``located`` ones among ``problem``. When time is up they get what there is so far."""
    waiting, latest = torch.ones_like(problem.index, dtype=torch.bool), None
    try:
        for found in fit_nested(located, problem, _own_share(problem, budget)):
            outcomes: Iterable[Candidate | Declined]
            if isinstance(found, NestedFit):
                latest, outcomes = (
                    found,
                    _checked(found, problem.take(found.marginal.problems), budget),
                )
            elif isinstance(found, Candidate) and clock.missed():
                raise clock.OutOfTime  # The model may be sound, and the search only unfinished.
            else:
                outcomes = [found]
            for outcome in outcomes:
                waiting[torch.searchsorted(problem.index, outcome.index)] = False
                yield outcome
    except clock.OutOfTime:
        if not clock.missed():
            raise
        if latest is not None and (left := waiting[latest.marginal.problems]).any():
            waiting[latest.marginal.problems] = False
            yield _unfinished(latest.where(left).q, latest.draws.located.where(left), problem)
        if (left := waiting[located.marginal.problems]).any():
            yield _unfinished(laplace_fit(located.where(left)), located.where(left), problem)


def _candidate(fit: NestedFit, best: Refereed, problem: Problem) -> Candidate:
    return Candidate(
        problem.index,
        fit.draws.located.outer.joint_point(fit.marginal.order),
        best.report.flagged((not problem.request.must_nest) * Flag.COMPARED),
        best.q,
        best.shared.answer.shrinkage,
        structure=dataclasses.replace(fit, shared=best.shared).structure,
        chain_starts=best.chain_starts,
    )


def _checked(fit: NestedFit, problem: Problem, budget: Budget) -> Iterator[Candidate]:
    """Candidates that have the verdict of their own checks; and one by one, the referee's."""
    request, own = problem.request, _own_share(problem, budget)
    report = check_nested(fit, problem.target, problem.description, request.dtype, own)
    needy = _needs_referee(fit, report)
    if request.may_nest and not needy.all():
        yield _candidate(fit, Refereed(fit.q, fit.shared, report), problem).where(~needy)
    for i in positions(needy | (not request.may_nest)).tolist():
        one, alone, verdict = fit.take(at := slice(i, i + 1)), problem.take(at), report.take(at)
        best = Refereed(one.first, one.shared, verdict)
        try:
            best = (
                refereed(one, verdict, alone, own) if needy[i] and not clock.out_of_time() else best
            )
        except clock.OutOfTime:
            best = best._replace(report=verdict.flagged(Flag.CUT_SHORT))
        if request.may_nest:
            yield _candidate(one, best, alone)
        else:
            yield from flat_candidates(best, alone, budget.less(own.evaluations))


def _unfinished(q: Nested, located: Located, problem: Problem) -> Candidate:
    """With no time for more: ``q`` unchecked, or for a flat family its rough margins."""
    index, mode = problem.index[located.marginal.problems], located.outer.joint_point(q.order)
    answer = Estimate(q, torch.ones_like(mode[:, 0]))
    if not problem.request.may_nest:
        draws = NESTED.even_draws(q, _ROUGH_DRAWS, 0)
        answer = flat.as_family(problem, draws.mean(1), draws.std(1).diag_embed())
    report = Report(0 * index + Status.OK, 0 * index + (Flag.COLLAPSED | Flag.CUT_SHORT))
    return Candidate(index, mode, report, answer.distribution, answer.shrinkage)
