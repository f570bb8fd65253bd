"""Mass that lies far along a curved ridge, where the density is low but the ridge has widened.

No search for modes stops there, and no draw around the mode gets there. So each coordinate is
pushed outward while the others follow, and Laplace's method weighs each slice on the way.
"""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_snm.estimators.batches import positions
from torch_snm.estimators.mode.means import marginal_axes
from torch_snm.estimators.mode.newton import Mode, find_mode
from torch_snm.estimators.sampling.clusters import Clusters
from torch_snm.estimators.sampling.pool import Proposal
from torch_snm.estimators.sampling.shelves import NOTABLE_MASS
from torch_snm.estimators.status import Status
from torch_snm.linalg.factors import eye_like, half_log_det, lower_root, row_norms
from torch_snm.runtime import clock
from torch_snm.special.zeta import LOG_SQRT_2PI
from torch_snm.targets.pinned import PinnedTarget
from torch_snm.targets.protocol import Target

# In sds from the mode.
_DISTANCES = [0.0, 3.0, 4.25, 5.5, 7.0, 9.0, 12.0, 16.0]
# The log of a slice's share of the mode's mass that ends a walk.
_SPENT = math.log(1e-5)
# The log of the importance weight, over the mean one, past which a slice is seldom drawn from.
_HEAVY = 2.0
# Each slice starts near its peak, and need only be weighed roughly.
_NEWTON_STEPS = 3
_MOST_KEPT = 8


def _slices(target: Target, mode: Mode) -> Iterator[tuple[Tensor, ...]]:
    """At each distance, for B × 2p walks: the log share of mass, peak, height and factor."""
    size, p = mode.point.shape
    problem = torch.arange(size, device=mode.point.device).repeat_interleave(2 * p)
    normals, axes = eye_like(mode.point).repeat(2 * size, 1), marginal_axes(mode.factor)
    tangent = torch.cat([axes, -axes], 1).flatten(0, 1)
    level = row_norms(mode.factor).repeat(1, 2).flatten().log() - mode.log_mass()[problem]
    point, height, factor = mode.point[problem], mode.value[problem], mode.factor[problem]
    going = (mode.status == Status.OK)[problem] & (not target.log_concave)
    for near, far in itertools.pairwise(_DISTANCES):
        mass, step, at = torch.full_like(level, -math.inf), far - near, positions(going)
        if moving := len(at) and not clock.out_of_time():
            pinned = PinnedTarget(target.take(problem[at]), normals[at])
            peak = find_mode(pinned, point[at] + step * tangent[at], _NEWTON_STEPS)
            tangent[at] = (peak.point - point[at]) / step
            across = peak.factor * (1 - normals[at]).unsqueeze(-1)
            own = peak.point, peak.value, lower_root(across, tangent[at, :, None] * step / 2)
            point, height, factor = (
                old.index_copy(0, at, new)
                for old, new in zip((point, height, factor), own, strict=True)
            )
            volume = half_log_det(peak.factor).where(peak.definite, -math.inf)
            mass[at] = peak.value + volume + level[at] + math.log(step) - LOG_SQRT_2PI
        yield mass.nan_to_num(-math.inf, neginf=-math.inf), point, height, factor
        going = mass > _SPENT
        if not moving:
            return


def missed_slices(target: Target, mode: Mode, proposal: Proposal) -> tuple[Clusters, Tensor]:
    """Gaussians on the slices that ``proposal`` misses most, and where ``(B,)`` it does."""
    size, p = mode.point.shape
    mass, points, heights, factors = (
        torch.cat([v.unflatten(0, (size, -1)) for v in part], 1)
        for part in zip(*_slices(target, mode), strict=True)
    )
    evidence = mode.log_mass().unsqueeze(-1) + p * LOG_SQRT_2PI
    log_weights = heights - evidence - proposal.log_density(points)
    missed = (log_weights > _HEAVY) & (mass > NOTABLE_MASS)
    # Mass times weight is what a slice adds to the variance of importance sampling.
    harm, best = (mass + log_weights).where(missed, -math.inf).topk(min(_MOST_KEPT, mass.shape[1]))
    notable = harm > -math.inf
    points = points.take_along_dim(best[..., None], 1).where(notable[..., None], 0)
    factors = factors.take_along_dim(best[..., None, None], 1)
    factors = factors.where(notable[..., None, None], eye_like(mode.point))
    weights = (notable | ~notable[:, :1]).to(mass.dtype)
    return Clusters(weights.log().log_softmax(-1), points, factors), notable[:, 0]
