"""The nested engine: shared parameters with the locals integrated out, then the locals given those.

It takes one problem at a time, since each has its own structure.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.checks.nested import NestedFit, check_nested, joint_sample
from torch_snm.checks.report import CURABLE, Report
from torch_snm.distributions.nested import Nested
from torch_snm.engines import flat
from torch_snm.engines.flat import AtMode
from torch_snm.engines.nested_fit import fit_nested, laplace_fit
from torch_snm.engines.protocol import Candidate, Declined, Problem
from torch_snm.engines.refereed import Refereed, refereed
from torch_snm.estimators.budget import Budget, Stream
from torch_snm.estimators.draws import power_of_two
from torch_snm.estimators.mode.kinks import kinked
from torch_snm.estimators.nested.field import LatentField, NestedFailure, NotNested
from torch_snm.estimators.nested.marginal import LARGEST_GROUP
from torch_snm.estimators.nested.search import find_modes
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.sampling.pool import unweighted_sample
from torch_snm.estimators.status import Flag, Status
from torch_snm.families.flow import LARGEST_FLOW
from torch_snm.families.protocol import Estimate
from torch_snm.families.table import NESTED
from torch_snm.runtime import clock

SMALL = 64
"""Up to this many coordinates, a joint fit is quick to try."""
# With more shared coordinates than this, and fewer locals for each, a joint fit is the quicker.
# Small groups are integrated exactly, and need only the third number.
_FEW_SHARED, _LOCALS_FOR_EACH, _IN_GROUPS_FOR_EACH = 32, 8, 2
# Newton steps toward the joint mode, which a flat fit only reports; four times as many if small.
_STEPS_FROM_CENTRE = 12
# Draws for a flat family, and those of the pilot that shows whether their weights hold.
_FLAT_DRAWS, _PILOT_DRAWS = 1 << 14, 512
_PILOT_EFFICIENCY, _LEAST_EFFICIENCY = 0.3, 0.25
# Enough for margins to about 5%, once time is up.
_ROUGH_DRAWS = 256


@dataclass(frozen=True)
class NestedEngine:
    """If ``only_hierarchies``, it passes over models whose locals are plain coefficients."""

    only_hierarchies: bool
    name: str = "nested fit"

    def fit(self, problem: Problem, budget: Budget) -> Iterator[Candidate | Declined]:
        plain: set[tuple] = set()
        for i, design in enumerate(_designs(problem)):
            if design in plain:
                continue
            if i and clock.out_of_time():
                raise clock.OutOfTime
            one = problem.take(slice(i, i + 1))
            try:
                if (field := self._field(one)) is None:
                    plain.add(design)
                else:
                    yield from _candidates(one, field, budget)
            except NestedFailure as failure:
                if clock.missed():  # The model may be sound, and the search only unfinished.
                    raise clock.OutOfTime from None
                failed = Candidate.without_fit(
                    one, failure.status, Flag.COLLAPSED, failure.coordinate
                )
                yield dataclasses.replace(failed, wasted=failure.evaluations)
            except NotNested as error:
                yield Declined(one.index, str(error), error.evaluations)

    def _field(self, problem: Problem) -> LatentField | None:
        """The problem's locals, or None if it is not for this engine."""
        description, request = problem.description, problem.request
        target = problem.target
        if not target.value(problem.start[None]).isfinite():
            raise NestedFailure(Status.NON_FINITE_START)
        field = LatentField.find(target, problem.start[0], description)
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
        if tied and request.may_nest and kinked(target, problem.start)[0, field.local].any():
            raise NotNested("The locals have kinks, and are tied together.")
        return field


def _designs(problem: Problem) -> list[tuple]:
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


def _needs_referee(fit: NestedFit, report: Report) -> bool:
    """Unless its integrator is exact and its own checks pass, a fit's parts cannot vouch for it."""
    if report.diagnostics is None or report.status != Status.OK:
        return False
    # Chains do not cross between modes, so they could not lift that doubt.
    doubted = report.flags & CURABLE and not report.flags & Flag.MULTIMODAL
    return bool(doubted or fit.has_heavy_weights or not fit.exact) and not clock.out_of_time()


def _candidates(problem: Problem, field: LatentField, budget: Budget) -> Iterator[Candidate]:
    request = problem.request
    own = budget if request.may_nest else budget.less(budget.evaluations // 2)
    located = find_modes(field, problem.target, problem.start[0], problem.description, own)
    mode, fit = located.outer.joint_point(located.order)[None], None
    try:
        fit = fit_nested(located, problem, own)
        fit, report, chain_starts = _checked(fit, problem, own)
        if not request.may_nest:
            yield from _flat_candidates(fit, report, problem, budget.less(own.evaluations))
            return
    except (clock.OutOfTime, NestedFailure):
        if not clock.missed():
            raise
        yield _unfinished(laplace_fit(located) if fit is None else fit.q, mode, problem)
        return
    yield Candidate(
        problem.index,
        mode,
        report.flagged((not request.must_nest) * Flag.COMPARED),
        fit.q,
        fit.shared.answer.shrinkage,
        structure=fit.structure,
        chain_starts=chain_starts,
    )


def _checked(fit: NestedFit, problem: Problem, budget: Budget) -> Refereed:
    report = check_nested(fit, problem.target, problem.description, problem.request.dtype, budget)
    if not _needs_referee(fit, report):
        return Refereed(fit, report)
    try:
        return refereed(fit, report, problem, budget)
    except clock.OutOfTime:
        return Refereed(fit, report.flagged(Flag.CUT_SHORT))


def _unfinished(q: Nested, mode: Tensor, problem: Problem) -> Candidate:
    """With no time for more: ``q`` unchecked, or for a flat family its rough margins."""
    zero, answer = 0 * problem.index, Estimate(q, torch.ones_like(mode[:, 0]))
    if not problem.request.may_nest:
        draws = NESTED.even_draws(q, _ROUGH_DRAWS, 0)
        answer = flat.as_family(problem, draws.mean(0)[None], draws.std(0).diag_embed()[None])
    report = Report(zero + Status.OK, zero + (Flag.COLLAPSED | Flag.CUT_SHORT))
    return Candidate(problem.index, mode, report, answer.distribution, answer.shrinkage)


def _flat_candidates(
    fit: NestedFit, report: Report, problem: Problem, budget: Budget
) -> Iterator[Candidate]:
    """The user named a flat family, so the nested fit only supplies its draws."""
    sample = _draws(fit, report, problem, budget.less(flat.reserve(problem, budget)))
    centred = dataclasses.replace(problem, start=sample.moments.mean)
    steps = _STEPS_FROM_CENTRE * (4 if problem.dimension <= SMALL else 1)
    yield from flat.from_draws(AtMode.search(centred, budget, steps, False), sample, budget)


def _draws(fit: NestedFit, report: Report, problem: Problem, budget: Budget) -> Sample:
    """The nested fit's draws, weighted if the weights hold."""
    found, seed = report.diagnostics, budget.stream(Stream.FLAT_FROM_NESTED)
    assert found is not None
    size, sample = max(_FLAT_DRAWS, power_of_two(4 * problem.dimension)), None
    if budget.allows(size + _PILOT_DRAWS) >= size + _PILOT_DRAWS:
        sample = joint_sample(fit, problem.target, _PILOT_DRAWS, seed)
        if sample.ess > _PILOT_EFFICIENCY * _PILOT_DRAWS:
            sample = joint_sample(fit, problem.target, size, seed)
    if sample is None or sample.ess < _LEAST_EFFICIENCY * size:
        sample = unweighted_sample(NESTED.even_draws(fit.q, size, seed)[None], found.ess)
        sample.log_evidence, sample.pareto_k = found.log_evidence, found.pareto_k
        sample.evaluations = 0 * found.evaluations
        sample.log_weights = fit.draws.sample.log_weights
    # These draws hug a funnel, so they cannot show what a flat fit puts outside it.
    sample.log_proposal = torch.full_like(sample.weights, math.nan)
    sample.evaluations = sample.evaluations + found.evaluations
    doubted = report.flags & (CURABLE & ~Flag.MULTIMODAL) != 0
    sample.flags = (
        doubted * Flag.UNRELIABLE_MOMENTS | report.flags & Flag.MULTIMODAL | Flag.COLLAPSED
    )
    return sample
