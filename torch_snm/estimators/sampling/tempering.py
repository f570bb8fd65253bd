"""Sequential Monte Carlo with Hamiltonian moves, for posteriors that defeat importance sampling.

Particles start at a Student t and are tempered to the posterior. They then keep moving, and each
sweep adds to the moments, until the particles' own averages agree closely enough.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.estimators.batches import ActiveSet, Record, count, true_first
from torch_snm.estimators.draws import power_of_two, stream, student_draws
from torch_snm.estimators.sampling.moments import EDGES, Moments, Sample, histogram
from torch_snm.estimators.sampling.particles import LEAPFROGS, Cloud, sweep
from torch_snm.estimators.sampling.psis import pareto_smooth
from torch_snm.estimators.status import Flag, Status
from torch_snm.linalg.factors import cholesky, diagonal, half_log_det, row_norms, select
from torch_snm.runtime import clock
from torch_snm.special.quadrature import constant
from torch_snm.targets.protocol import Target

_UNITS = 1 << 52
_BURN_IN = 5
# Below this budget, fewer particles leave room for enough sweeps.
_AMPLE = 250_000
_KEPT_SWEEPS = 8
_FEWEST_SWEEPS = _BURN_IN + _KEPT_SWEEPS


def particle_count(p: int, budget: int) -> int:
    """Particles for each problem."""
    return max(
        1024 if budget >= _AMPLE else 384,
        power_of_two(2 * p) if budget < _AMPLE else power_of_two(4 * p),
    )


def least_cost(p: int, budget: int) -> int:
    """Evaluations below which tempering is not worth starting."""
    return (_FEWEST_SWEEPS + 8) * particle_count(p, budget) * LEAPFROGS


def _next_power(cloud: Cloud, log_ratio: Tensor) -> Tensor:
    """The highest temperature that keeps half of the live particles effective."""
    rises = (1 - cloud.power).unsqueeze(-1) * constant([0.7**k for k in range(40)], log_ratio)
    weights = (rises.unsqueeze(-1) * log_ratio.unsqueeze(1)).softmax(-1)
    enough = 2 / weights.square().sum(-1) >= log_ratio.isfinite().sum(-1, keepdim=True)
    power = cloud.power + torch.maximum((rises * enough).amax(-1), rises[:, -1])
    return power.masked_fill(enough[:, 0], 1)


def _refit_metric(cloud: Cloud) -> None:
    """Move the preconditioner toward the particles' covariance, the less the higher p is."""
    size, p = cloud.points.shape[1:]
    centred = cloud.points - cloud.points.mean(1, keepdim=True)
    covariance = centred.mT @ centred / size
    blend = torch.lerp(cloud.metric @ cloud.metric.mT, covariance, size / (size + 8 * p + 256))
    metric, exists = cholesky(blend)
    cloud.update_where(exists, metric=metric)


def _anneal(target: Target, cloud: Cloud, sweeps: int, seed: int) -> Cloud:
    active, size = ActiveSet(target, cloud, cloud.power), cloud.points.shape[1]
    strata = (2 * torch.arange(size, device=cloud.power.device) + 1) * (_UNITS // (2 * size))
    for number in range(sweeps):
        c = active.state
        log_ratio = c.values - c.reference(c.points)[0]
        power = _next_power(c, log_ratio)
        c.log_weights = (power - c.power).unsqueeze(-1) * log_ratio
        c.log_evidence = c.log_evidence + c.log_weights.logsumexp(-1) - math.log(size)
        # Whole numbers add up alike in any order, so CUDA allows this in its deterministic mode.
        cumulative = (c.log_weights.softmax(-1).nan_to_num(0) * _UNITS).long().cumsum(-1)
        parents = torch.searchsorted(cumulative, strata.expand_as(cumulative).contiguous())
        c.resample(parents.clamp(max=size - 1))
        c.power = power
        _refit_metric(c)
        sweep(active.target, c, stream(seed, 0, number), tempered=True)
        clock.tick(size * LEAPFROGS)
        done = (
            (c.power == 1)
            | ~c.log_evidence.isfinite()
            | (number == sweeps - 1 or clock.out_of_time())
        )
        active.retire(done, *count(done))
        if not active:
            break
    return active.final


@dataclass
class _Tally(Record):
    cloud: Cloud
    moments: Moments
    centre: Tensor
    sd: Tensor
    masses: Tensor
    sums: Tensor
    """Each particle's running total of its standardised position and its square, (B, N, 2p)."""
    squares: Tensor
    points: Tensor
    spent: Tensor


def _add_sweep(t: _Tally, sweeps: int) -> Tensor:
    """Count the particles' positions as sweep number ``sweeps``. Returns the effective size."""
    points = t.cloud.points
    size = points.shape[1]
    weights = torch.full_like(t.cloud.values, 1 / size)
    t.moments = t.moments.pooled(
        Moments.of(points, weights), torch.full_like(t.sd[:, 0], 1 / sweeps)
    )
    x = (points - t.centre.unsqueeze(1)) / t.sd.unsqueeze(1)
    t.masses = t.masses + histogram(x, weights)
    features = torch.cat([x, x * x], -1)
    t.sums, t.squares = t.sums + features, t.squares + features.square().mean(1)
    t.points = torch.cat([t.points[:, -(_KEPT_SWEEPS - 1) * size :], points], 1)
    averages = t.sums / sweeps
    variance = t.squares / sweeps - averages.mean(1).square()
    return size / (averages.var(1) / variance).nan_to_num(1.0).square().mean(-1).sqrt()


def _as_sample(t: _Tally, sweeps: int, ess: Tensor) -> Sample:
    weights = torch.full_like(t.points[..., 0], 1 / t.points.shape[1])
    size = t.cloud.points.shape[1]
    # Particles that never mix score an effective size of about their number.
    trusted = (t.cloud.power == 1) & (ess > 2.5 * size)
    finite = (t.cloud.log_evidence + diagonal(t.moments.covariance).sum(-1)).isfinite()
    return Sample(
        moments=t.moments,
        points=t.points,
        weights=weights,
        log_weights=t.cloud.log_weights,
        log_proposal=torch.full_like(weights, math.nan),
        edges=t.centre.unsqueeze(-1) + t.sd.unsqueeze(-1) * constant(EDGES, t.sd),
        masses=t.masses / sweeps,
        mass_size=torch.full_like(ess, size * sweeps),
        size=ess,
        ess=ess,
        pareto_k=pareto_smooth(t.cloud.log_weights)[1],
        log_evidence=t.cloud.log_evidence,
        evaluations=t.spent + t.cloud.sweeps * size * LEAPFROGS,
        flags=~trusted * Flag.UNRELIABLE_MOMENTS | Flag.TEMPERED,
        status=torch.where(finite, Status.OK, Status.NON_FINITE),
    )


def tempered_samples(
    target: Target,
    mean: Tensor,
    factor: Tensor,
    spent: Tensor,
    *,
    wanted: float,
    budget: int,
    seed: int,
) -> Iterator[tuple[Tensor, Sample]]:
    """Yield (positions, sample) as problems reach an effective size of ``wanted`` or the budget.

    ``mean`` ``(B, p)`` and ``factor`` ``(B, p, p)`` place the start, and ``spent`` ``(B,)``
    counts the evaluations already used.
    """
    clock.stage("tempering")
    p = mean.shape[-1]
    size, df = particle_count(p, budget), p + 4
    cost = size * LEAPFROGS
    z, log_density = student_draws(size, p, df, seed, mean)
    normaliser = log_density[0] + (df + p) / 2 * torch.log1p(z[0].square().sum() / (df - 2))
    cloud = Cloud.start(target, z, mean, factor, normaliser - half_log_det(factor))
    cloud = _anneal(target, cloud, max(1, budget // (3 * cost)), seed)
    for number in range(_BURN_IN):
        if clock.out_of_time():
            break
        _refit_metric(cloud)
        sweep(target, cloud, stream(seed, 1, number))
        clock.tick(cost)

    moments = Moments.of(cloud.points, torch.full_like(cloud.values, 1 / size))
    sd = select(
        diagonal(moments.covariance) > 0, diagonal(moments.covariance).sqrt(), row_norms(factor)
    )
    sums = cloud.points.new_zeros(len(mean), size, 2 * p)
    masses = mean.new_zeros(*mean.shape, len(EDGES) + 1)
    tally = _Tally(cloud, moments, moments.mean, sd, masses, sums, sums[:, 0], cloud.points, spent)
    index, sweeps = torch.arange(len(mean), device=mean.device), 0
    while len(index):
        sweeps += 1
        sweep(target, tally.cloud, stream(seed, 2, sweeps))
        clock.tick(cost)
        ess = _add_sweep(tally, sweeps)
        done = tally.spent + (tally.cloud.sweeps + 1) * cost > budget
        done |= (ess >= wanted) & (sweeps >= _KEPT_SWEEPS)
        done |= clock.out_of_time()
        (finished,) = count(done)
        if finished:
            gone, kept = true_first(done).tensor_split([finished])
            yield index[gone], _as_sample(tally.take(gone), sweeps, ess[gone])
            index, target, tally = index[kept], target.take(kept), tally.take(kept)
