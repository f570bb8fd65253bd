"""More draws of a hard posterior, from mixtures that are fitted to the draws so far."""

import dataclasses
from collections.abc import Callable

from torch import Tensor

from torch_snm.estimators.draws import power_of_two, stream
from torch_snm.estimators.sampling.clusters import Clusters, fit_clusters
from torch_snm.estimators.sampling.importance import PARETO_K_LIMIT
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.sampling.pool import Pool, Proposal
from torch_snm.estimators.status import Flag
from torch_snm.targets.protocol import Target

# Draws in each of the three rounds: as many as this much work buys, within these bounds.
_WORK, _FEWEST, _MOST, _LARGEST = 1 << 25, 4096, 8192, 16384
_LEAST_ESS = 1000


def _around(sample: Sample, most: int, size: int, hard: Tensor) -> Proposal:
    """Clusters of the draws, a little widened, and a broad component for what they missed."""
    draws, p = sample.points.shape[1:]
    # One component will do where it has served well so far.
    hard = (
        (sample.weights.square().sum(-1) * draws > 2.5) | sample.log_proposal[:, 0].isnan() | hard
    )
    clusters = fit_clusters(sample.points, sample.weights, most, skewed=False, hard=hard)
    clusters = dataclasses.replace(clusters, factors=clusters.factors * (1 + 0.3 / p**0.5))
    broad = Clusters.single(sample.moments.mean, 1.5 * sample.moments.factor)
    return Proposal(clusters.joined(broad, 0.1), p + 4, size)


def enriched(
    target: Target,
    sample: Sample,
    modes: Clusters,
    multimodal: Tensor,
    seed: int,
    tick: Callable[[int], None],
) -> tuple[Sample, Sample]:
    """A larger sample to fit to, and one to hold out. ``modes`` count where ``multimodal``."""

    def draw(pool: Pool, proposal: Proposal, number: int) -> Sample:
        points = proposal.draws(stream(seed, number))
        pool.add(proposal, points, target.value(points, rough=True))
        tick(proposal.size)
        return pool.sample()

    # A component has p² numbers to estimate.
    most = max(_MOST, power_of_two(64 * sample.points.shape[-1] ** 2))
    size = max(_FEWEST, min(most, _LARGEST, power_of_two(_WORK // target.cost)))
    pool, first = Pool(), _around(sample, 4, size, multimodal)
    share = 0.7 * multimodal.unsqueeze(-1).to(sample.ess.dtype)
    first.clusters = first.clusters.joined(modes, share)
    clustered = multimodal | first.clusters.log_weights[:, 1].isfinite()
    second = _around(draw(pool, first, 0), 8, size, clustered)
    larger, held_out = draw(pool, second, 1), draw(Pool(), second, 2)
    doubtful = (larger.ess < _LEAST_ESS) | (
        larger.pareto_k.minimum(held_out.pareto_k) > PARETO_K_LIMIT
    ) & (larger.ess < size)
    larger.flags = larger.flags | doubtful * Flag.UNRELIABLE_MOMENTS | Flag.RECENTRED
    larger.evaluations = larger.evaluations + sample.evaluations + size
    return larger, held_out
