"""Long tails and other modes of the marginal density, which draws around one mode would miss.

Where the data allow a variance of zero, its logarithm has a shelf that falls no faster than the
prior. The mode's curvature knows nothing of it, and it can hold a tenth of the mass.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_snm.estimators.nested.marginal import Marginal
from torch_snm.estimators.nested.outer_mode import OuterMode
from torch_snm.estimators.sampling.clusters import Clusters
from torch_snm.linalg.factors import cholesky, diagonal, eye_like, lower_root

# This many sds out a Gaussian has fallen by 8 nats, and a long tail by less than the second.
_OUT, _LONG = 4.0, 5.0
# Of the draws: enough for a tail to be measured, and no more than the bulk can spare.
_LEAST_SHARE, _MOST_SHARE, _MOST_IN_ALL = 0.04, 0.25, 0.4
# Where there are several modes, no single proposal that is fitted to them deserves more draws.
_FOR_MODES = 0.7


class Tails(NamedTuple):
    """A component for each side of each coordinate that has one, and their share of the draws."""

    clusters: Clusters
    share: float
    squeeze: Tensor
    """The most that the log of each local's sd ``(n,)``, given the others, falls along them."""


def long_tails(marginal: Marginal, outer: OuterMode) -> Tails | None:
    """The long tails, if there are any."""
    marginal = marginal.plain  # An expansion matters little beside the nats that decide here.
    covariance = outer.axes @ outer.axes.mT
    sd = diagonal(covariance).sqrt().unsqueeze(-1)
    # The others follow a coordinate for a while, but stop once it has ceased to matter.
    ridge, alone = (torch.cat([v, -v]) for v in (covariance / sd, eye_like(covariance) * sd))
    near = outer.point + (ridge + alone) * (_OUT / 2)
    heights = marginal.heights(torch.cat([outer.point[None], near]), outer.still).nan_to_num(
        -math.inf
    )
    top, level = heights.tensor_split([1])
    (long,) = (top - level < _LONG).nonzero(as_tuple=True)
    if not len(long):
        return None
    near, alone, level = near[long], alone[long], level[long]
    far = marginal(near + _OUT * alone, outer.still)
    fall = level - far.log_density.nan_to_num(-math.inf)
    length = (_OUT / fall.clamp(1, _OUT)).unsqueeze(-1)
    shares = (2 * (level - top).exp() * length[:, 0]).clamp(_LEAST_SHARE, _MOST_SHARE)
    reach = length * alone
    factors, _ = cholesky(covariance + 2 * reach.unsqueeze(-1) * reach.unsqueeze(-2))
    clusters = Clusters(shares.log().log_softmax(0)[None], (near + reach / 2)[None], factors[None])
    squeeze = (outer.at.peak_sd / far.peak_sd).log().nan_to_num(0, 0, 0).amax(0).clamp(min=0)
    return Tails(clusters, min(float(shares.sum()), _MOST_IN_ALL), squeeze)


def with_modes(tails: Tails | None, modes: list[OuterMode]) -> Tails:
    """``tails``, and a component for each of several ``modes``."""
    means = torch.stack([mode.point for mode in modes])[None]
    factors = lower_root(torch.stack([mode.axes for mode in modes]))[None]
    clusters = Clusters(torch.zeros_like(means[..., 0]).log_softmax(-1), means, factors)
    if tails is None:
        return Tails(clusters, _FOR_MODES, torch.zeros_like(modes[0].at.peak[0]))
    return Tails(clusters.joined(tails.clusters, tails.share), _FOR_MODES, tails.squeeze)
