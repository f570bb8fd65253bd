"""A flow for one problem: fitted to its draws, then judged and fitted again on the flow's own."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torch_snm.checks.comparison import Errors
from torch_snm.checks.flat import FamilyFit, check_flat, most_draws
from torch_snm.checks.quantities import Quantities
from torch_snm.checks.reference import ReferenceDraws
from torch_snm.checks.report import Diagnostics, loss
from torch_snm.distributions.flow import Flow
from torch_snm.engines.protocol import Candidate, Declined, Engine, Problem
from torch_snm.engines.selection import Enough
from torch_snm.estimators.batches import Record
from torch_snm.estimators.budget import Budget, Stream
from torch_snm.estimators.draws import power_of_two, stream
from torch_snm.estimators.sampling.adaptive import Assessment, sample_adaptively
from torch_snm.estimators.sampling.importance import PARETO_K_LIMIT
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.sampling.pool import Pool
from torch_snm.estimators.status import Flag
from torch_snm.families.protocol import Estimate
from torch_snm.families.table import FLOW
from torch_snm.matching.shrinkage import Remedy
from torch_snm.runtime import clock
from torch_snm.runtime.randomness import seeded
from torch_snm.special.zeta import log_normal_pdf
from torch_snm.targets.protocol import Target

BEFORE_A_FLOW = Enough(0.975, 0.97, 1.0)
_SETTLED = Enough(0.98, 0.975, 0.9)
_DRAWS, _LEAST_ROUND = 8192, 32
# The later rounds' fits are dear, so past this many coordinates there are only the first few.
_FEW_COORDINATES, _FEW_ROUNDS = 48, 3
# Each round's multiple of those draws, and the worst fault of a flow that still earns it.
_ROUNDS = ((1, math.inf), (1, 3.5), (2, 2.5), (2, 2.0), (2, 1.5))
# The held-out draws must be worth so many to give a verdict.
_LEAST_ESS = 1000
# What the proposal's longer tails add to the variance of the log weights.
_STRETCH = 0.2
# Of the draws that the first flow was fitted to, so many check the last.
_EARLIER_DRAWS = 4096


def _fitted(*samples: Sample) -> Estimate:
    """To all the draws, of which each sample's count by its effective size."""
    sizes = [one.ess.minimum(1 / one.weights.square().sum(-1)) for one in samples]
    weights = torch.cat([one.weights * size for one, size in zip(samples, sizes, strict=True)], 1)
    points, total = torch.cat([one.points for one in samples], 1), torch.stack(sizes).sum(0)
    joined = replace(samples[0], points=points, weights=weights / total, ess=total)
    return FLOW.from_draws(joined, Remedy(), calibrated=True)


@dataclass
class _Stretched(Record):
    """``size`` draws of ``q``, from noise that a hyperbolic sine has given longer tails."""

    q: Flow
    size: int

    @property
    def rate(self) -> float:
        return (_STRETCH / max(8, self.q.event_shape[0])) ** 0.25

    def draws(self, seed: int) -> Tensor:
        # In Sobol points some products of coordinates are far from even, and a fit would find them.
        with seeded(seed, self.q.like.device):
            noise = torch.randn_like(self.q.like.expand(self.size, 1, -1))
        return self.q.from_noise((self.rate * noise).sinh() / self.rate)[0].transpose(0, 1)

    def log_density(self, points: Tensor) -> Tensor:
        noise, volume = self.q.to_noise(points.transpose(0, 1))
        noise = self.rate * noise
        own = log_normal_pdf(noise.asinh() / self.rate) - noise.square().log1p() / 2
        return (own.sum(-1) - volume).mT


@dataclass
class _Flows:
    """The `Proposer` of flows. Each is judged on its own round, which no fit has seen."""

    target: Target
    quantities: Quantities
    earlier: Sequence[Sample]
    answer: Estimate
    size: int
    seed: int
    pool: Pool = field(default_factory=Pool)
    fits: list[FamilyFit] = field(default_factory=list)

    def take(self, index: Tensor) -> Self:
        return self

    def cost(self, number: int) -> int:
        return self.size * _ROUNDS[min(number, len(_ROUNDS) - 1)][0]

    def draw(self, number: int) -> Sample:
        proposal = _Stretched(self.answer.distribution, self.cost(number))
        points = proposal.draws(stream(self.seed, number))
        self.pool.add(proposal, points, self.target.value(points, rough=True))
        pooled, held_out = self.pool.sample(), self.pool.latest()
        heavy = pooled.pareto_k.minimum(held_out.pareto_k) > PARETO_K_LIMIT
        doubtful = (held_out.ess < _LEAST_ESS) | heavy & (pooled.ess < proposal.size)
        pooled.flags = pooled.flags | doubtful * Flag.UNRELIABLE_MOMENTS | Flag.RECENTRED
        reference = ReferenceDraws.of(self.quantities, held_out)
        reference.noise = torch.ones_like(reference.noise)
        errors = reference.judge(FLOW, proposal.q, self.seed)
        for earlier in self.earlier if errors.faults().max() <= 1 else ():
            missed = _missed(proposal.q, earlier, self.quantities, self.seed)
            (shown,) = (missed.faults()[0].amax(-1) > 1).nonzero(as_tuple=True)
            errors.place(shown, errors.worse(missed).columns(shown))
        self.fits.append(FamilyFit(0 * pooled.flags, FLOW, self.answer, errors, pooled))
        return pooled

    def assess(self, sample: Sample, number: int) -> Assessment:
        errors = self.fits[-1].errors
        settled = _SETTLED.met_by(errors, sample.points.shape[-1])
        settled &= sample.flags & Flag.UNRELIABLE_MOMENTS == 0
        hopeless = errors.faults().amax((1, 2)) > _ROUNDS[min(number + 1, len(_ROUNDS) - 1)][1]
        return Assessment(settled, hopeless)

    def adapt(self, sample: Sample, number: int) -> None:
        self.answer = _fitted(sample, self.earlier[0])


def _missed(q: Flow, earlier: Sample, quantities: Quantities, seed: int) -> Errors:
    """What the ``earlier`` draws show of ``q``, whose own are blind to mass that it misses."""
    chained = bool(earlier.log_proposal[0, 0].isnan())
    reference = ReferenceDraws.of(quantities, earlier, _EARLIER_DRAWS if chained else None)
    if chained:
        reference.noise = reference.noise.maximum(reference.points.shape[1] / earlier.ess[:, None])
    return reference.judge(FLOW, q, seed)


def misfit(fit: FamilyFit) -> Tensor:
    """The `loss` ``(B,)`` of a family's fit."""
    return loss(fit.errors, fit.sample.points.shape[-1], fit.sample.flags)


def affords_a_flow(budget: Budget) -> bool:
    """Whether there is time left, and ``budget`` buys a round that could clear one."""
    return budget.allows(_DRAWS) == _DRAWS and not clock.out_of_time()


def flow_from(
    sample: Sample,
    target: Target,
    quantities: Quantities,
    budget: Budget,
    others: Sequence[Sample] = (),
) -> FamilyFit:
    """The best of a few flows, from one problem's ``sample``. ``budget`` is for new draws alone.

    It must also agree with ``sample``, and with any ``others`` of the same problem.
    """
    clock.stage("fitting a flow")
    rounds = _ROUNDS if sample.points.shape[-1] <= _FEW_COORDINATES else _ROUNDS[:_FEW_ROUNDS]
    allowed = budget.allows(_DRAWS * sum(multiple for multiple, _ in rounds))
    size = max(_LEAST_ROUND, min(_DRAWS, power_of_two(allowed + 1) // 2))
    seed = budget.stream(Stream.FLOW)
    flows = _Flows(target, quantities, (sample, *others), _fitted(sample), size, seed)
    ((_, last, _),) = sample_adaptively(flows, allowed)
    fit = min(flows.fits, key=lambda fit: float(misfit(fit)))
    fit.sample.evaluations = sample.evaluations + last.evaluations
    inherited = sample.flags & ~Flag.UNRELIABLE_MOMENTS
    fit.sample.flags = fit.sample.flags | inherited
    return fit


def _instead_of(
    poor: Candidate, found: Diagnostics, problem: Problem, budget: Budget
) -> Iterator[Candidate]:
    draws, target = found.chains, problem.target
    left = budget.less(int(found.evaluations) + most_draws(budget))
    rival_modes = poor.report.flags & (Flag.MULTIMODAL | Flag.MODES_COVERED)
    if draws is None or problem.request.must_nest or rival_modes or not affords_a_flow(left):
        return
    draws = replace(draws, evaluations=0 * draws.evaluations, flags=draws.flags | Flag.TEMPERED)
    quantities = Quantities.of(problem.given, target, problem.description, draws.moments)
    fit = flow_from(draws, target, quantities, left)
    report = check_flat(fit, target, problem.request.dtype, budget)
    yield Candidate(
        poor.index,
        poor.mode,
        report.flagged(Flag.COMPARED | Flag.REFEREED),
        fit.answer.distribution,
        fit.answer.shrinkage,
        chain_starts=poor.chain_starts,
        name=FLOW.name,
    )


@dataclass(frozen=True)
class OrElseFlow:
    """``engine``'s fits; and after each that a referee found poor, a flow from its chains."""

    engine: Engine

    @property
    def name(self) -> str:
        return self.engine.name

    def fit(self, problem: Problem, budget: Budget) -> Iterator[Candidate | Declined]:
        for outcome in self.engine.fit(problem, budget):
            found = outcome.report.diagnostics if isinstance(outcome, Candidate) else None
            if isinstance(outcome, Declined) or found is None or found.chains is None:
                yield outcome
                continue
            report = replace(outcome.report, diagnostics=replace(found, chains=None))
            yield replace(outcome, report=report)
            own = problem.where(problem.index == outcome.index)
            yield from _instead_of(outcome, found, own, budget)
