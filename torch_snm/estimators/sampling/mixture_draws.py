"""More draws of a hard posterior, from mixtures that are fitted to the draws so far."""

import dataclasses
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_snm.estimators.batches import Record, count
from torch_snm.estimators.budget import Budget, Stream
from torch_snm.estimators.draws import power_of_two, stream
from torch_snm.estimators.mode.newton import Mode
from torch_snm.estimators.sampling.adaptive import Assessment, sample_adaptively
from torch_snm.estimators.sampling.clusters import MOST_COMPONENTS, Clusters, fit_clusters
from torch_snm.estimators.sampling.importance import PARETO_K_LIMIT
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.sampling.pool import Pool, Proposal
from torch_snm.estimators.sampling.ridges import missed_slices
from torch_snm.estimators.sampling.shelves import Shelves
from torch_snm.estimators.status import Flag
from torch_snm.targets.protocol import Target

# Rounds to fit to. One more is held out.
_ROUNDS = 2
# Draws in each round: as many as this much work buys, within these bounds.
_WORK, _FEWEST, _MOST, _LARGEST = 1 << 25, 4096, 8192, 16384
# Under a small budget too, a round needs this many draws for the tail of its weights.
_LEAST_ROUND = 32
# Below this, a mixture follows the noise of the draws.
_LEAST_ESS = 1000
# Of the first round's draws, where there are several modes; and of every round's, for shelves.
_SHARE_OF_MODES = 0.7
# Of every round's draws, where a ridge leads to more mass.
_SHARE_OF_RIDGES = 0.2
# Above this efficiency, one component has served well enough to go on with.
_ONE_WILL_DO = 0.4
# The share and the width of a broad component, for what the draws so far have missed.
_BROAD_SHARE, _BROAD_WIDTH = 0.1, 1.5


def _around(sample: Sample, most: int, size: int, hard: Tensor) -> Proposal:
    """Clusters of the draws, a little widened, and a broad component."""
    draws, p = sample.points.shape[1:]
    efficiency = 1 / (draws * sample.weights.square().sum(-1))
    hard = hard | (efficiency < _ONE_WILL_DO) | sample.log_proposal[:, 0].isnan()
    clusters = fit_clusters(sample.points, sample.weights, most, skewed=False, hard=hard)
    clusters = dataclasses.replace(clusters, factors=clusters.factors * (1 + 0.3 / p**0.5))
    broad = Clusters.single(sample.moments.mean, _BROAD_WIDTH * sample.moments.factor)
    return Proposal(clusters.joined(broad, _BROAD_SHARE), p + 4, size)


@dataclass
class _Mixtures(Record):
    """The `Proposer` of mixtures of Student t's, whose draws are all kept and weighed together."""

    target: Target
    proposal: Proposal
    clustered: Tensor
    seed: int
    far: Clusters | None
    share_of_far: Tensor
    pool: Pool = field(default_factory=Pool)

    def cost(self, number: int) -> int:
        return self.proposal.size

    def draw(self, number: int) -> Sample:
        proposal = self.proposal
        if self.far is not None:  # In every round, since clusters may drop a thin ridge.
            proposal = proposal.joined(self.far, self.share_of_far)
        points = proposal.draws(stream(self.seed, number))
        self.pool.add(proposal, points, self.target.value(points, rough=True))
        return self.pool.sample()

    def assess(self, sample: Sample, number: int) -> Assessment:
        # The problems stop together, since the pool cannot be split.
        never = torch.zeros_like(self.clustered)
        return Assessment(never | (number + 1 >= _ROUNDS), never)

    def adapt(self, sample: Sample, number: int) -> None:
        self.proposal = _around(sample, MOST_COMPONENTS, self.proposal.size, self.clustered)


def mixture_draws(
    target: Target,
    sample: Sample,
    mode: Mode,
    modes: Clusters,
    multimodal: Tensor,
    shelves: Shelves | None,
    budget: Budget,
) -> tuple[Sample, Sample]:
    """A larger sample to fit to, and one to hold out. ``modes`` count where ``multimodal``."""
    # A component has p² numbers to estimate.
    most = max(_MOST, power_of_two(64 * sample.points.shape[-1] ** 2))
    size = max(_FEWEST, min(most, _LARGEST, power_of_two(_WORK // target.cost)))
    size = max(_LEAST_ROUND, power_of_two(budget.allows(size, 1 / (_ROUNDS + 1)) + 1) // 2)
    first = _around(sample, MOST_COMPONENTS // 2, size, multimodal)
    share = _SHARE_OF_MODES * multimodal.unsqueeze(-1).to(sample.ess.dtype)
    first = first.joined(modes, share)
    clustered = multimodal | first.clusters.log_weights[:, 1].isfinite()
    far, ridged = missed_slices(target, mode, first)
    share = _SHARE_OF_RIDGES * ridged.unsqueeze(-1).to(share)
    if shelves is not None:
        found = shelves.found.unsqueeze(-1).to(share)
        far, ridged = far.joined(shelves.clusters, found / (1 + share)), ridged | shelves.found
        share = share.maximum(_SHARE_OF_MODES * found)
    proposer = _Mixtures(
        target,
        first,
        clustered | ridged,
        budget.stream(Stream.MIXTURE),
        far if count(ridged) != [0] else None,
        share,
    )
    ((_, larger, _),) = sample_adaptively(proposer, _ROUNDS * size)
    held_out = dataclasses.replace(proposer, pool=Pool()).draw(_ROUNDS)
    heavy = larger.pareto_k.minimum(held_out.pareto_k) > PARETO_K_LIMIT
    doubtful = (larger.ess < _LEAST_ESS) | heavy & (larger.ess < size)
    larger.flags = larger.flags | doubtful * Flag.UNRELIABLE_MOMENTS | Flag.RECENTRED
    larger.evaluations = larger.evaluations + sample.evaluations + size
    return larger, held_out
