"""Candidates of the flat families, from a problem's mode and whatever draws an engine has made."""

import contextlib
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.checks.flat import FamilyFit, check_flat, check_parameters, judged, most_draws
from torch_snm.checks.quantities import Quantities
from torch_snm.checks.reference import ReferenceDraws
from torch_snm.checks.report import Report
from torch_snm.engines.flow import BEFORE_A_FLOW, affords_a_flow, flow_from, misfit
from torch_snm.engines.methods import Inputs, estimate
from torch_snm.engines.protocol import Candidate, Problem
from torch_snm.engines.selection import LARGEST_MIXTURE, choose, trials_of
from torch_snm.estimators.batches import Record, positions
from torch_snm.estimators.budget import Budget, Stream
from torch_snm.estimators.mode.multistart import covering_modes, heaviest_mode
from torch_snm.estimators.mode.newton import Mode, find_mode, least_determined
from torch_snm.estimators.mode.separation import is_separated
from torch_snm.estimators.sampling.clusters import Clusters
from torch_snm.estimators.sampling.mixture_draws import mixture_draws
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.sampling.shelves import Shelves, find_shelves
from torch_snm.estimators.status import Flag, Status
from torch_snm.families.flow import LARGEST_FLOW
from torch_snm.families.protocol import Estimate, FlatFamily
from torch_snm.families.table import FLAT, FLOW
from torch_snm.linalg.factors import diagonal, select
from torch_snm.matching import schemes
from torch_snm.runtime import clock
from torch_snm.special.zeta import can_look
from torch_snm.targets.glm import GLMTarget

# The verdict evaluates a model's quantities at as many draws as this many elements of work buy.
_VERDICT_WORK, _FEWEST_JUDGED = 1 << 22, 512
# Of a strict budget, where a mixture may be tried.
_MIXTURE_SHARE = 1 / 2


@dataclass(frozen=True)
class AtMode(Record):
    """Problems with the end of their search for a joint mode."""

    problem: Problem
    mode: Mode
    multimodal: Tensor
    flags: Tensor
    culprit: Tensor | None = None
    """The coordinate to blame for any failure, where asking whether there is one means a wait."""
    shelves: Shelves | None = None

    @classmethod
    def search(cls, problem: Problem, budget: Budget, steps: int, multistart: bool) -> "AtMode":
        target, start = problem.target, problem.start
        clock.stage("finding the mode")
        mode = find_mode(target.kernel, start, budget.max_steps or steps)
        multimodal = torch.zeros_like(mode.status, dtype=torch.bool)
        if multistart and not target.log_concave and not clock.out_of_time():
            clock.stage("looking for other modes")
            mode, multimodal = heaviest_mode(target, start, mode, budget.stream(Stream.MULTISTART))
        found = mode.status == Status.OK
        flags = ~found * Flag.NO_MODE
        if isinstance(target, GLMTarget):
            separated = is_separated(target, mode.point, mode.factor)
            flags |= (found & separated) * Flag.SEPARATED
        culprit = None if can_look(start) else least_determined(mode, start)
        return cls(problem, mode, multimodal, flags, culprit)

    def with_shelves(self, sample: Sample) -> "AtMode":
        """Those that the ``sample`` has not reached."""
        target, moments = self.problem.target, sample.moments
        if target.log_concave or clock.out_of_time():
            return self
        shelves = find_shelves(target.kernel, moments.mean, moments.factor)
        return dataclasses.replace(self, shelves=shelves)

    @property
    def has_far_mass(self) -> Tensor:
        """Where ``(B,)`` draws around the mode would miss another mode, or a shelf."""
        return self.multimodal if self.shelves is None else self.multimodal | self.shelves.found

    def candidate(self, report: Report, answer: Estimate | None = None) -> Candidate:
        """With what the search found added to ``report``."""
        culprit, failed = self.culprit, report.status != Status.OK
        if culprit is None and failed.any():
            culprit = least_determined(self.mode, self.problem.start)
        return Candidate(
            self.problem.index,
            self.mode.point,
            report.flagged(self.flags),
            distribution=None if answer is None else answer.distribution,
            shrinkage=None if answer is None else answer.shrinkage,
            culprit=None if culprit is None else culprit * failed,
        )

    def by_method(self, sample: Sample | None, budget: Budget) -> Estimate:
        problem, request = self.problem, self.problem.request
        given = Inputs(
            problem.target.kernel,
            problem.start,
            problem.base_factor,
            self.mode,
            sample,
            request.remedy,
            budget,
        )
        return estimate(request.method, request.families[0], given)


def as_family(problem: Problem, mean: Tensor, factor: Tensor) -> Estimate:
    """Gaussians of ``mean`` ``(B, p)`` and ``factor`` ``(B, p, p)``, in the family asked for."""
    request, gaussian = problem.request, Estimate(*schemes.gaussian(mean, factor))
    return request.families[0].from_match(gaussian, lambda: torch.zeros_like(mean), request.remedy)


def unfinished(at: AtMode) -> Candidate:
    """With no time for more: the Gaussian at the search's last point, unchecked."""
    mode, request = at.mode, at.problem.request
    sd = diagonal(mode.neg_hessian).abs().rsqrt().nan_to_num(1, 1)
    factor = select(mode.definite, mode.factor, sd.diag_embed())
    answer = as_family(at.problem, mode.point, factor)
    status = check_parameters(request.families[0], answer, request.dtype).status
    status = status.where(mode.status != Status.NON_FINITE_START, mode.status)
    return at.candidate(Report(status, torch.full_like(status, Flag.CUT_SHORT)), answer)


def without_draws(at: AtMode, budget: Budget) -> Candidate:
    """The method's answer, unchecked."""
    request, answer = at.problem.request, at.by_method(None, budget)
    return at.candidate(check_parameters(request.families[0], answer, request.dtype), answer)


def _families(problem: Problem) -> list[FlatFamily]:
    first, *others = problem.request.families
    return [first, *(f for f in others if problem.dimension <= LARGEST_MIXTURE or not f.flexible)]


def _for_mixtures(problem: Problem, budget: Budget) -> int:
    flexible = any(family.flexible for family in _families(problem))
    return int(flexible * _MIXTURE_SHARE * budget.evaluations)


def reserve(problem: Problem, budget: Budget) -> int:
    """The part of a strict ``budget`` that :func:`from_draws` may spend."""
    return _for_mixtures(problem, budget) + most_draws(budget)


def _with_flows(
    fit: FamilyFit,
    compared: Tensor,
    at: AtMode,
    quantities: Quantities,
    farthest: list[tuple[Tensor, Sample]],
    budget: Budget,
) -> Iterator[tuple[FamilyFit, Tensor]]:
    """``fit``, or for each problem where it leaves much to gain, a flow if that is better."""
    good = BEFORE_A_FLOW.met_by(fit.errors, at.problem.dimension)
    good &= fit.sample.flags & Flag.UNRELIABLE_MOMENTS == 0
    # A flow cannot cover rival modes or shelves, nor mend draws that failed.
    wanting = ~good & ~at.has_far_mass[fit.index] & (fit.sample.status == Status.OK)
    if len(rest := positions(~wanting)):
        yield fit.where(~wanting), compared[rest]
    for i in positions(wanting).tolist():
        own, tried = fit.take(slice(i, i + 1)), compared[i : i + 1]
        left = budget.less(int(own.sample.evaluations) + most_draws(budget))
        if affords_a_flow(left):
            target = at.problem.target.take(own.index)
            # A mixture's draws have walked the ridges, so they count even if it has lost.
            others = [] if own.family.flexible else farthest
            also = [more.where(index == own.index) for index, more in others if own.index in index]
            with contextlib.suppress(clock.OutOfTime):
                flow = flow_from(own.sample, target, quantities.take(own.index), left, also)
                own.sample.evaluations, flow.index = flow.sample.evaluations, own.index
                own, tried = min(own, flow, key=misfit), tried | 1 << list(FLAT).index(FLOW.name)
        yield own, tried


def _judged_fits(
    at: AtMode, sample: Sample, budget: Budget
) -> Iterator[tuple[FamilyFit, Tensor | None]]:
    problem, request = at.problem, at.problem.request
    quantities = Quantities.of(problem.given, problem.target, problem.description, sample.moments)
    most = max(_FEWEST_JUDGED, _VERDICT_WORK // problem.target.width)
    # Uneven weights need every draw.
    every = not problem.description.reported or bool(sample.flags[0] & Flag.RECENTRED)
    reference = ReferenceDraws.of(quantities, sample, None if every else most)
    no_choice = len(request.families) == 1 and not request.families[0].flexible
    if no_choice or not request.method.calibrated:
        answer = at.by_method(sample, budget)
        yield judged(request.families[0], answer, sample, reference, budget.seed), None
        return

    farthest: list[tuple[Tensor, Sample]] = []

    def more_draws(index: Tensor) -> tuple[Sample, ReferenceDraws]:
        clock.stage("drawing for a mixture")
        own, seed = at.take(index), budget.stream(Stream.MULTISTART)
        target = own.problem.target
        *modes, covered = covering_modes(target, own.problem.start, own.mode, own.multimodal, seed)
        share = dataclasses.replace(budget, evaluations=_for_mixtures(problem, budget))
        larger, held_out = mixture_draws(
            target,
            sample.take(index),
            own.mode,
            Clusters(*modes),
            own.multimodal,
            own.shelves,
            share,
        )
        if own.shelves is not None:
            alone = own.shelves.covered & ~own.multimodal
            covered = alone.where(own.shelves.found, covered)
        larger.flags = larger.flags | covered * Flag.MODES_COVERED
        farthest.append((index, larger))
        return larger, ReferenceDraws.of(quantities.take(index), held_out)

    if request.families[0] is FLOW:
        share = dataclasses.replace(budget, evaluations=_for_mixtures(problem, budget))
        for index in torch.arange(len(at.flags), device=at.flags.device).split(1):
            own = flow_from(
                sample.take(index), problem.target.take(index), quantities.take(index), share
            )
            yield dataclasses.replace(own, index=index), None
        return
    families = _families(problem)
    for fit, compared in choose(
        trials_of(families),
        sample,
        reference,
        more_draws,
        request.remedy,
        budget.seed,
        at.has_far_mass,
    ):
        if FLOW in request.families and problem.dimension <= LARGEST_FLOW:
            yield from _with_flows(fit, compared, at, quantities, farthest, budget)
        else:
            yield fit, compared


def from_draws(at: AtMode, sample: Sample, budget: Budget) -> Iterator[Candidate]:
    """A checked candidate for each family that some of the problems get."""
    clock.stage("matching and checking")
    request = at.problem.request
    for fit, compared in _judged_fits(at, sample, budget):
        own = at if len(fit.index) == len(at.flags) else at.take(fit.index)
        report = check_flat(fit, own.problem.target, request.dtype, budget)
        uncovered = own.has_far_mass & (report.flags & Flag.MODES_COVERED == 0)
        choice = len(request.families) > 1
        flags = report.flags | uncovered * Flag.MULTIMODAL | choice * Flag.COMPARED
        # Draws that only check a method's answer cannot make it fail.
        drawn = sample.status[fit.index] * request.method.draws
        status = report.status.where(drawn == Status.OK, drawn)
        candidate = own.candidate(Report(status, flags, report.diagnostics), fit.answer)
        yield dataclasses.replace(candidate, compared=compared if choice else None)
