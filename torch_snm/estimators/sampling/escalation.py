"""Posterior moments at the least cost that gives them precisely.

A problem of few coordinates first gets a few hundred draws with a control variate. Any other, or
one that needs more, gets a round of plain importance sampling; then a better base, larger
re-centred rounds and, if the weights still collapse, Hamiltonian chains.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_snm.estimators.batches import Record, count, positions, true_first
from torch_snm.estimators.budget import Budget, Stream
from torch_snm.estimators.draws import power_of_two, student_draws
from torch_snm.estimators.gaussian.proposal import better_base, shifted_laplace
from torch_snm.estimators.mode.newton import Mode
from torch_snm.estimators.sampling import chained, control_variate
from torch_snm.estimators.sampling.adaptive import Assessment, sample_adaptively
from torch_snm.estimators.sampling.importance import PARETO_K_LIMIT, importance_round
from torch_snm.estimators.sampling.moments import Moments, Sample
from torch_snm.estimators.status import Flag, Status
from torch_snm.linalg.factors import half_log_det, lower_root, row_norms
from torch_snm.runtime import clock
from torch_snm.runtime.executors import spans
from torch_snm.targets.glm import GLMTarget
from torch_snm.targets.protocol import Target

# Effective size as a share of the draws, below which the next remedy is tried.
_NEEDS_BASE = 0.1
_NEEDS_CHAINS = 0.08
# Of the wanted size, for the chains' slowest coordinate: each draw costs ten times as much there.
_SHARE_FOR_CHAINS = 0.25
# How far weighted moments may lie from those of chains that confirm them.
_STANDARD_ERRORS = 3
# Below this, Monte Carlo error alone costs about two points of accuracy.
_TRUSTED_SIZE = 1000
# A control variate that makes a draw worth fewer than this fits too poorly to be relied on.
_LEAST_WORTH = 10
# Past this, a margin has a tail that a few hundred draws miss, and its error is understated.
_MOST_SKEWNESS = 0.28
# The size of a group's draws, in the target's blocks.
_DRAW_BLOCKS = 4
# The quick round does so little with each draw that a CPU's cache sets its speed.
_CACHED = 3 << 19


def round_size(p: int, number: int, budget: int) -> int:
    """Draws in round ``number``, counted from 0."""
    planned = max(2048 << min(number, 2), power_of_two(8 * p))
    return min(planned, max(power_of_two(max(32, 4 * p)), power_of_two(budget + 1) // 4))


@dataclass
class _Recentred(Record):
    """The `Proposer` of one Student t, which follows the pooled moments."""

    target: Target
    budget: Budget
    patient: bool
    index: Tensor
    start: Tensor
    mode: Mode
    mean: Tensor
    factor: Tensor
    flags: Tensor
    spent: Tensor
    moments: Moments
    size: Tensor
    ess: Tensor
    log_evidence: Tensor
    improper: Tensor
    efficiency: Tensor
    """Of the latest round: its effective size as a share of its draws."""

    @classmethod
    def at_mode(
        cls, target: Target, start: Tensor, mode: Mode, budget: Budget, patient: bool
    ) -> "_Recentred":
        mean, factor = shifted_laplace(target, mode)
        modeless = mode.status != Status.OK
        zero, blank = torch.zeros_like(mode.value), torch.zeros_like(factor)
        state = cls(
            target,
            budget,
            patient,
            index=torch.arange(len(start), device=start.device),
            start=start,
            mode=mode,
            mean=mean,
            factor=factor,
            flags=modeless * Flag.NO_MODE,
            spent=zero.long(),
            moments=Moments(start, blank, torch.zeros_like(start), blank),
            size=zero,
            ess=zero,
            log_evidence=zero,
            improper=torch.zeros_like(modeless),
            efficiency=zero,
        )
        # Without a mode the first round is a formality, so it only has to stay finite.
        state.update_where(modeless, mean=start, factor=torch.diag_embed(torch.ones_like(start)))
        return state

    @property
    def wanted(self) -> int:
        assert self.budget.ess is not None
        return self.budget.ess

    def cost(self, number: int) -> int:
        return round_size(self.mean.shape[-1], number, self.budget.evaluations)

    def draw(self, number: int) -> Sample:
        p, draws = self.mean.shape[-1], self.cost(number)
        # The first proposal is nearly Gaussian, which suits the easy posteriors that stop there.
        df, seed = p + 4 if number else 4 * p + 12, self.budget.stream(Stream.ROUNDS, number)
        sample = importance_round(self.target, self.mean, self.factor, draws, df, seed)
        self.efficiency = sample.ess / draws
        # Each round counts by its precision.
        total = self.size + sample.size
        share = (sample.size / total).nan_to_num(1.0)
        self.moments = sample.moments = self.moments.pooled(sample.moments, share)
        self.log_evidence = sample.log_evidence = torch.logaddexp(
            self.log_evidence + torch.log1p(-share), sample.log_evidence + share.log()
        )
        self.size = sample.size = total
        self.ess = sample.ess = self.ess + sample.ess
        self.spent = sample.evaluations = self.spent + sample.evaluations
        self.flags = sample.flags = self.flags | sample.flags
        return sample

    def _needs_base(self, number: int) -> Tensor:
        return ((self.efficiency < _NEEDS_BASE) | (self.mode.status != Status.OK)) & (number == 0)

    def assess(self, sample: Sample, number: int) -> Assessment:
        heavy = sample.pareto_k > PARETO_K_LIMIT
        enough = (self.size >= self.wanted) & ~heavy
        if not number:
            enough &= self.mode.status == Status.OK
        degenerate = ((self.efficiency < _NEEDS_CHAINS) | heavy) & (number >= 2)
        degenerate &= self.budget.evaluations - self.spent >= chained.LEAST_COST
        if not self.patient:
            degenerate |= self._needs_base(number)
        return Assessment(enough | self.improper, degenerate)

    def adapt(self, sample: Sample, number: int) -> None:
        self.recentre()
        if self.patient and not number and len(index := positions(self._needs_base(number))):
            self._rebase(index)

    def recentre(self) -> None:
        """Move the proposal to the pooled moments, as far as their effective size supports."""
        p = self.mean.shape[-1]
        trust = (self.ess / (self.ess + 4 * p + 4)).unsqueeze(-1)
        # Noise in p²/2 estimated covariances adds variance to the log weights. In high dimensions
        # that can dwarf the variance that there is to remove, so weigh one against the other.
        removable, added = -self.efficiency.clamp(1e-6, 0.9).log(), p * p / (2 * self.size)
        share = trust.minimum((removable / (removable + added)).unsqueeze(-1)).unsqueeze(-1)
        factor = lower_root((1 - share).sqrt() * self.factor, share.sqrt() * self.moments.factor)
        self.update_where(
            half_log_det(factor).isfinite(),
            mean=torch.lerp(self.mean, self.moments.mean, trust),
            factor=factor,
        )
        self.flags = self.flags | Flag.RECENTRED

    def _rebase(self, index: Tensor) -> None:
        """Restart the problems at ``index`` from EP or Gaussian VB."""
        clock.stage("fitting a Gaussian base")
        some, seed = self.take(index), self.budget.stream(Stream.GAUSSIAN_BASE)
        base, cost = better_base(
            some.target, some.start, some.mode, self.budget.evaluations // 4, seed
        )
        flag = Flag.EP_BASE if isinstance(self.target, GLMTarget) else Flag.VB_BASE
        self.mean = self.mean.index_copy(0, index, base.mean)
        self.factor = self.factor.index_copy(0, index, base.factor)
        self.improper = self.improper.index_copy(0, index, base.status == Status.IMPROPER)
        self.flags = self.flags.index_copy(0, index, some.flags | flag)
        self.spent = self.spent.index_add(0, index, cost)
        self.size, self.ess = self.size.index_fill(0, index, 0), self.ess.index_fill(0, index, 0)

    def groups(self, draws: int, most: float = math.inf) -> Iterator["_Recentred"]:
        """The problems in groups with room for ``draws`` draws each, in ``most`` elements."""
        (total, p), room = self.mean.shape, int(min(_DRAW_BLOCKS * self.target.block, most))
        for span in spans(total, max(1, room // (draws * (p + 2)))):
            yield self if span == slice(0, total) else self.take(span)


class Drawn(NamedTuple):
    """The ``sample`` of the problems at ``positions``; of no use if it is ``degenerate``."""

    positions: Tensor
    sample: Sample
    degenerate: bool = False


def _quick_round(state: _Recentred, draws: int) -> Generator[Drawn, None, Tensor]:
    """Yield the problems that a controlled round settles. Returns the others' positions."""
    # The control variate absorbs the cost of heavy tails, which steady its fit.
    p, left = state.mean.shape[-1], []
    df, seed = p + 4, state.budget.stream(Stream.CONTROL_VARIATE)
    variate = control_variate.ControlVariate(*student_draws(draws, p, df, seed, state.mean))
    for group in state.groups(draws, _CACHED if state.mean.is_cpu else math.inf):
        sample = importance_round(group.target, group.mean, group.factor, draws, df, seed, variate)
        clock.tick(draws)
        skewness = sample.moments.third / row_norms(sample.moments.factor) ** 3
        done = (group.mode.status == Status.OK) & (sample.pareto_k <= PARETO_K_LIMIT)
        done &= sample.size >= max(state.wanted, _LEAST_WORTH * draws)
        done &= skewness.abs().amax(-1) < _MOST_SKEWNESS
        (finished,) = count(done)
        gone, kept = true_first(done).tensor_split([finished])
        left.append(group.index[kept])
        if finished:
            yield Drawn(group.index[gone], sample if finished == len(done) else sample.take(gone))
        del sample  # The next group's draws should not be made beside these.
    return torch.cat(left)


def _confirms(chains: Sample, weighted: Sample) -> bool:
    """Whether ``weighted`` is the more precise, and has the chains' first three moments."""
    if (
        chains.flags & Flag.UNRELIABLE_MOMENTS
        or not weighted.weights.square().sum() < 1 / chains.ess
    ):
        return False
    centre, sd = chains.moments.mean, row_norms(chains.moments.factor)
    theirs, own = (
        torch.cat([((sample.points[0] - centre) / sd) ** k for k in (1, 2, 3)], -1)
        for sample in (chains, weighted)
    )
    gap = weighted.weights[0] @ own - theirs.mean(0)
    return bool((gap.abs() < _STANDARD_ERRORS * theirs.std(0) / chains.ess.sqrt()).all())


def _by_chains(state: _Recentred, weighted: Sample) -> Iterator[Drawn]:
    """One problem at a time. It keeps its ``weighted`` draws if chains confirm them or fail."""
    state.recentre()
    seed, wanted = state.budget.stream(Stream.CHAINS), _SHARE_FOR_CHAINS * state.wanted
    for i, spent in enumerate(state.spent.tolist()):
        one, left, sample = state.take(slice(i, i + 1)), state.budget.evaluations - spent, None
        if not clock.out_of_time():
            sample = chained.sample(one.target, one.mean[0], one.factor[0], wanted, left, seed)
        own = weighted.take(slice(i, i + 1))
        if sample is None:
            sample, own.flags = own, own.flags | Flag.UNRELIABLE_MOMENTS
        elif _confirms(sample, own):  # A Pareto k can be large where the weights are bounded.
            sample, own.evaluations = own, sample.evaluations + spent
        else:
            sample.flags, sample.evaluations = sample.flags | one.flags, sample.evaluations + spent
        yield Drawn(one.index, sample)


def posterior_samples(
    target: Target, start: Tensor, mode: Mode, budget: Budget, patient: bool = True
) -> Iterator[Drawn]:
    """Yield groups of problems as they reach ``budget.ess``, or the end of the budget.

    Unless ``patient``, those that need a better base or chains are given back as degenerate.
    """
    state = _Recentred.at_mode(target, start, mode, budget, patient)
    quick = control_variate.draws_needed(start.shape[-1])
    if quick < state.cost(0) and state.wanted <= control_variate.MOST_WORTH * quick:
        if not len(index := (yield from _quick_round(state, quick))):
            return
        state = state.take(index)
        state.spent = state.spent + quick
    for group in state.groups(state.cost(2)):
        for some, sample, degenerate in sample_adaptively(group, budget.evaluations):
            if degenerate and patient:
                yield from _by_chains(some, sample)
                continue
            few = sample.size < min(_TRUSTED_SIZE, state.wanted)
            doubtful = few | (sample.pareto_k > PARETO_K_LIMIT)
            sample.flags = sample.flags | doubtful * Flag.UNRELIABLE_MOMENTS
            sample.status = sample.status.masked_fill(some.improper, Status.IMPROPER)
            yield Drawn(some.index, sample, degenerate)
