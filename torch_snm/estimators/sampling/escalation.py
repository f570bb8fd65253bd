"""Posterior moments at the least cost that gives them precisely.

A problem of few coordinates first gets a few hundred draws with a control variate. Any other, or
one that needs more, gets a round of plain importance sampling; then a better base, larger
re-centred rounds and, if the weights still collapse, tempering.
"""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.estimators.batches import Record, count, true_first
from torch_snm.estimators.draws import power_of_two, stream
from torch_snm.estimators.gaussian.proposal import better_base, shifted_laplace
from torch_snm.estimators.mode.newton import Mode
from torch_snm.estimators.sampling import expansion, tempering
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
_NEEDS_TEMPERING = 0.08
# Below this, Monte Carlo error alone costs about two points of accuracy.
_TRUSTED_SIZE = 1000
# A control variate that makes a draw worth fewer than this fits too poorly to be relied on.
_LEAST_WORTH = 10
# Past this, a margin has a tail that a few hundred draws miss, and its error is understated.
_MOST_SKEWNESS = 0.28
# The size of a group's draws, in the target's blocks.
_DRAW_BLOCKS = 4
# The quick round does so little with each draw that a CPU's cache sets its speed.
_CACHED = 1 << 19


@dataclass(frozen=True)
class Effort:
    """How hard to try: the ``ess``, ``budget`` and ``seed`` options, and a progress callback."""

    wanted: float
    budget: int
    seed: int
    tick: Callable[[int], None]
    patient: bool = True
    """If not, a problem that needs a better base or tempering is given back with no sample."""


def round_size(p: int, number: int, budget: int) -> int:
    """Draws in round ``number``, counted from 0."""
    planned = max(2048 << min(number, 2), power_of_two(8 * p))
    return min(planned, max(power_of_two(max(32, 4 * p)), power_of_two(budget + 1) // 4))


@dataclass
class _Progress(Record):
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


def _pool(state: _Progress, sample: Sample) -> None:
    """Merge a round with the earlier ones, each weighted by its precision."""
    total = state.size + sample.size
    share = (sample.size / total).nan_to_num(1.0)
    state.moments = sample.moments = state.moments.pooled(sample.moments, share)
    state.log_evidence = sample.log_evidence = torch.logaddexp(
        state.log_evidence + torch.log1p(-share), sample.log_evidence + share.log()
    )
    state.size = sample.size = total
    state.ess = sample.ess = state.ess + sample.ess
    state.spent = sample.evaluations = state.spent + sample.evaluations
    state.flags = sample.flags = state.flags | sample.flags


def _recentre(state: _Progress, efficiency: Tensor) -> None:
    """Move the proposal to the pooled moments, as far as their effective size supports."""
    p = state.mean.shape[-1]
    trust = (state.ess / (state.ess + 4 * p + 4)).unsqueeze(-1)
    # Noise in p²/2 estimated covariances adds variance to the log weights. In high dimensions
    # that can dwarf the variance that there is to remove, so weigh one against the other.
    removable, added = -efficiency.clamp(1e-6, 0.9).log(), p * p / (2 * state.size)
    share = trust.minimum((removable / (removable + added)).unsqueeze(-1)).unsqueeze(-1)
    factor = lower_root((1 - share).sqrt() * state.factor, share.sqrt() * state.moments.factor)
    state.update_where(
        half_log_det(factor).isfinite(),
        mean=torch.lerp(state.mean, state.moments.mean, trust),
        factor=factor,
    )


def _rebase(target: Target, state: _Progress, index: Tensor, effort: Effort) -> None:
    """Restart the problems at ``index`` from EP or Gaussian VB."""
    clock.stage("fitting a Gaussian base")
    base, cost = better_base(
        target.take(index),
        state.start[index],
        state.mode.take(index),
        effort.budget // 4,
        stream(effort.seed, 1),
    )
    flag = Flag.EP_BASE if isinstance(target, GLMTarget) else Flag.VB_BASE
    state.mean = state.mean.index_copy(0, index, base.mean)
    state.factor = state.factor.index_copy(0, index, base.factor)
    state.improper = state.improper.index_copy(0, index, base.status == Status.IMPROPER)
    state.flags = state.flags.index_copy(0, index, state.flags[index] | flag)
    state.spent = state.spent.index_add(0, index, cost)
    state.size, state.ess = state.size.index_fill(0, index, 0), state.ess.index_fill(0, index, 0)


def _begin(target: Target, start: Tensor, mode: Mode) -> _Progress:
    mean, factor = shifted_laplace(target, mode)
    modeless = mode.status != Status.OK
    zero, blank = torch.zeros_like(mode.value), torch.zeros_like(factor)
    state = _Progress(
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
    )
    # Without a mode the first round is a formality, so it only has to stay finite.
    state.update_where(modeless, mean=start, factor=torch.diag_embed(torch.ones_like(start)))
    return state


def _temper(target: Target, state: _Progress, effort: Effort) -> Iterator:
    for index, sample in tempering.tempered_samples(
        target,
        state.mean,
        state.factor,
        state.spent,
        wanted=effort.wanted / 2,  # Each effective draw costs ten times as much here.
        budget=effort.budget,
        seed=stream(effort.seed, 2),
    ):
        sample.flags = sample.flags | state.flags[index]
        yield state.index[index], sample


def _groups(
    target: Target, state: _Progress, draws: int, most: float = math.inf
) -> Iterator[tuple[Target, _Progress]]:
    """The problems in groups with room for ``draws`` draws each, in ``most`` elements or less."""
    (total, p), room = state.mean.shape, int(min(_DRAW_BLOCKS * target.block, most))
    for span in spans(total, max(1, room // (draws * (p + 2)))):
        yield (target, state) if span == slice(0, total) else (target.take(span), state.take(span))


def _quick_round(
    target: Target, state: _Progress, draws: int, effort: Effort
) -> Generator[tuple[Tensor, Sample], None, Tensor]:
    """Yield the problems that a controlled round settles. Returns the others' positions."""
    # The control variate absorbs the cost of heavy tails, which steady its fit.
    df, seed = state.mean.shape[-1] + 4, stream(effort.seed, 5)
    sample = importance_round(target, state.mean, state.factor, draws, df, seed, controlled=True)
    effort.tick(draws)
    skewness = sample.moments.third / row_norms(sample.moments.factor) ** 3
    done = (state.mode.status == Status.OK) & (sample.pareto_k <= PARETO_K_LIMIT)
    done &= sample.size >= max(effort.wanted, _LEAST_WORTH * draws)
    done &= skewness.abs().amax(-1) < _MOST_SKEWNESS
    (finished,) = count(done)
    gone, kept = true_first(done).tensor_split([finished])
    if finished:
        sample = sample if finished == len(done) else sample.take(gone)
        yield state.index[gone], sample
    return state.index[kept]


def posterior_samples(
    target: Target, start: Tensor, mode: Mode, effort: Effort
) -> Iterator[tuple[Tensor, Sample | None]]:
    """Yield (positions, sample) for groups of problems as they finish."""
    state, p = _begin(target, start, mode), start.shape[-1]
    quick = expansion.draws_needed(p)
    if quick < round_size(p, 0, effort.budget) and effort.wanted <= expansion.MOST_WORTH * quick:
        left = []
        for group in _groups(target, state, quick, _CACHED if start.is_cpu else math.inf):
            left.append((yield from _quick_round(*group, quick, effort)))
        index = torch.cat(left)
        if not len(index):
            return
        target, state = target.take(index), state.take(index)
        state.spent = state.spent + quick
    for group in _groups(target, state, round_size(p, 2, effort.budget)):
        yield from _escalate(*group, effort)


def _escalate(
    target: Target, state: _Progress, effort: Effort
) -> Iterator[tuple[Tensor, Sample | None]]:
    p, number = state.mean.shape[-1], 0
    while len(state.index):
        draws = round_size(p, number, effort.budget)
        # The first proposal is nearly Gaussian, which suits the easy posteriors that stop there.
        df = p + 4 if number else 4 * p + 12
        seed = stream(effort.seed, 0, number)
        sample = importance_round(target, state.mean, state.factor, draws, df, seed)
        effort.tick(draws)
        efficiency, heavy = sample.ess / draws, sample.pareto_k > PARETO_K_LIMIT
        _pool(state, sample)

        left = effort.budget - state.spent
        done = (state.size >= effort.wanted) & ~heavy
        if not number:
            done &= state.mode.status == Status.OK
        done |= (left < round_size(p, number + 1, effort.budget)) | state.improper
        if clock.has_deadline() and count(~done) != [0] and clock.out_of_time():
            done = torch.ones_like(done)
        collapsed = (efficiency < _NEEDS_TEMPERING) | heavy
        hard = collapsed & ~done & (left >= tempering.least_cost(p, effort.budget)) & (number >= 2)
        rebase = ((efficiency < _NEEDS_BASE) | (state.mode.status != Status.OK)) & (number == 0)
        if not effort.patient:
            unwilling = (hard | rebase) & ~done
            (returned,) = count(unwilling)
            if returned:
                gone, kept = true_first(unwilling).tensor_split([returned])
                yield state.index[gone], None
                if not len(kept):
                    return
                target, state, sample = target.take(kept), state.take(kept), sample.take(kept)
                done, hard, rebase, heavy, efficiency = (
                    v[kept] for v in (done, hard, rebase, heavy, efficiency)
                )
        finished, tempered, rebased = count(done, hard, rebase & ~done)

        if finished:
            doubtful = heavy | (sample.size < min(_TRUSTED_SIZE, effort.wanted))
            sample.flags = sample.flags | doubtful * Flag.UNRELIABLE_MOMENTS
            sample.status = sample.status.masked_fill(state.improper, Status.IMPROPER)
            gone = true_first(done)[:finished]
            yield state.index[gone], sample if finished == len(done) else sample.take(gone)
        remaining = len(done) - finished - tempered
        del sample
        if finished == len(done):
            return
        _recentre(state, efficiency)
        state.flags = state.flags | Flag.RECENTRED
        if tempered:
            index = true_first(hard)[:tempered]
            yield from _temper(target.take(index), state.take(index), effort)
        if rebased:
            _rebase(target, state, true_first(rebase & ~done)[:rebased], effort)
        kept = true_first(~done & ~hard)[:remaining]
        target, state, number = target.take(kept), state.take(kept), number + 1
