"""Moments from Hamiltonian chains, for posteriors that defeat importance sampling.

The chains start at the last proposal. Bridge sampling between their draws and a Student t gives the
evidence (Meng and Wong, 1996).
"""

import math

import torch
from torch import Tensor

from torch_snm.estimators.chains.diagnostics import worst_mixing
from torch_snm.estimators.chains.maps import Affine
from torch_snm.estimators.chains.run import TOLERATED_LOSS, TRUSTED_FOR_EACH, Run, collect
from torch_snm.estimators.chains.sampler import NoStart, Sampler
from torch_snm.estimators.sampling.clusters import Clusters
from torch_snm.estimators.sampling.importance import finite_or_zero_density
from torch_snm.estimators.sampling.moments import Moments, Sample
from torch_snm.estimators.sampling.pool import Proposal, unweighted_sample
from torch_snm.estimators.sampling.psis import pareto_smooth
from torch_snm.estimators.status import Flag
from torch_snm.runtime.randomness import seeded
from torch_snm.targets.protocol import Target

LEAST_COST = 60_000
"""Evaluations below which chains are not worth starting."""
# There are as many chains as leave each this many gradients, up to where no more are free.
_GRADIENTS, _MOST_CHAINS = 600, 256
# The draws to keep for each effective one that is wanted, for each coordinate, and for each chain.
_FOR_EACH_WANTED, _FOR_EACH_COORDINATE, _FEWEST_MOVES = 3, 16, 16
# The start is rounded to this many binary digits of each coordinate's conditional sd.
_DIGITS = 10
_BRIDGE_DRAWS, _BRIDGE_STEPS = 2048, 30


def _bridge(target: Target, run: Run, seed: int) -> tuple[Tensor, Tensor]:
    """The log evidence ``(1,)``, and the log weights ``(1, N)`` of the t's own draws."""
    # A t would seem closer than it is to the chains that it was fitted to.
    fitted, others = (part.flatten(0, 1)[None] for part in run.draws.chunk(2))
    moments = Moments.of(fitted, torch.full_like(fitted[..., 0], 1 / fitted.shape[1]))
    t = Proposal(Clusters.single(moments.mean, moments.factor), fitted.shape[2] + 4, _BRIDGE_DRAWS)
    points = t.draws(seed)
    own = finite_or_zero_density(target.value(points)) - t.log_density(points)
    theirs = run.log_density.chunk(2)[1].flatten() - t.log_density(others)
    level = theirs.mean(1)
    for _ in range(_BRIDGE_STEPS):
        there, back = (
            torch.nn.functional.logsigmoid(gap).logsumexp(1) - math.log(gap.shape[1])
            for gap in (own - level, level - theirs)
        )
        level = level + there - back
    return level, own


def sample(
    target: Target, mean: Tensor, factor: Tensor, wanted: float, budget: int, seed: int
) -> Sample | None:
    """Draws of one problem, from ``mean`` ``(p,)`` and ``factor`` ``(p, p)``, if chains can start.

    They run to an effective size of ``wanted`` in every coordinate, or ``budget`` evaluations.
    """
    chains, p = min(_MOST_CHAINS, budget // _GRADIENTS), len(mean)
    # Chains magnify differences in the last digits, by which a batch differs from its single fits.
    unit = (factor.diagonal().log2().floor() - _DIGITS).exp2()
    mean, factor = (mean / unit).round() * unit, (factor / unit[:, None]).round() * unit[:, None]
    with seeded(seed, mean.device):
        starts = mean + torch.randn_like(mean.expand(chains, p)) @ factor.mT
        try:
            sampler = Sampler(target, [Affine(mean, factor)], starts, mean)
        except NoStart:
            return None
        wanted = max(wanted, TRUSTED_FOR_EACH * chains)
        kept = max(_FOR_EACH_WANTED * wanted, _FOR_EACH_COORDINATE * p)
        moves = max(_FEWEST_MOVES, math.ceil(kept / chains))
        run = collect(sampler, (budget - _BRIDGE_DRAWS) // chains - 1, moves, wanted)
    size = max(1, worst_mixing(run.draws)[1])
    found = unweighted_sample(run.draws.flatten(0, 1)[None], mean.new_full((1,), size))
    found.size = found.mass_size = found.ess
    found.log_evidence, found.log_weights = _bridge(target, run, seed)
    found.pareto_k = pareto_smooth(found.log_weights)[1]
    found.evaluations.fill_(run.evaluations + _BRIDGE_DRAWS)
    doubtful = size < TRUSTED_FOR_EACH * chains or run.out_of_reach > TOLERATED_LOSS
    found.flags |= Flag.TEMPERED | doubtful * Flag.UNRELIABLE_MOMENTS
    return found
