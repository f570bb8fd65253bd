"""Long tails and other modes of the marginal density, which draws around one mode would miss.

Where the data allow a variance of zero, its logarithm has a shelf that falls no faster than the
prior. The mode's curvature knows nothing of it, and it can hold a tenth of the mass.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_snm.estimators.batches import Record, true_first
from torch_snm.estimators.nested.inner_mode import Guess
from torch_snm.estimators.nested.marginal import Marginal
from torch_snm.estimators.nested.outer_mode import OuterMode
from torch_snm.estimators.sampling.clusters import Clusters
from torch_snm.estimators.sampling.shelves import Shelves, find_shelves
from torch_snm.linalg.factors import cholesky, diagonal, eye_like, lower_root

# This many sds out a Gaussian has fallen by 8 nats, and a long tail by less than the second.
_OUT, _LONG = 4.0, 5.0
# Of the draws: enough for a tail to be measured, and no more than the bulk can spare.
_LEAST_SHARE, _MOST_SHARE, _MOST_IN_ALL = 0.04, 0.25, 0.4
# Where there are several modes, no single proposal that is fitted to them deserves more draws.
_FOR_MODES = 0.7
# Locals that stay this many nats below the mode are given up.
_FAR_BELOW = 1000.0


@dataclass
class Tails(Record):
    """A component for each side of each coordinate that has one, and their share of the draws."""

    clusters: Clusters
    share: Tensor
    """``(B, 1)``, and 0 for a problem that has none."""
    squeeze: Tensor
    """The most that the log of each local's sd ``(B, n)``, given the others, falls along them."""


def long_tails(marginal: Marginal, outer: OuterMode) -> Tails | None:
    """The long tails, if any problem has some."""
    marginal = marginal.plain  # An expansion matters little beside the nats that decide here.
    covariance, point = outer.axes @ outer.axes.mT, outer.point.unsqueeze(1)
    sd = diagonal(covariance).sqrt().unsqueeze(-1)
    # The others follow a coordinate for a while, but stop once it has ceased to matter.
    ridge, alone = (torch.cat([v, -v], 1) for v in (covariance / sd, eye_like(covariance) * sd))
    near = point + (ridge + alone) * (_OUT / 2)
    heights = marginal.heights(torch.cat([point, near], 1), outer.still).nan_to_num(-math.inf)
    top, level = heights.tensor_split([1], 1)
    long = top - level < _LONG
    if not (most := int(long.sum(1).max())):
        return None
    order = true_first(long)[:, :most]
    long, level = long.gather(1, order), level.gather(1, order)
    near, alone = (v.take_along_dim(order.unsqueeze(-1), 1) for v in (near, alone))
    problem, place = long.nonzero(as_tuple=True)
    further = (near + _OUT * alone)[problem, place, None]
    far = marginal.take(problem)(further, outer.still.take(problem))
    fall, squeeze = torch.ones_like(level), torch.zeros_like(outer.at.peak).repeat(1, most, 1)
    fall[problem, place] = level[problem, place] - far.log_density[:, 0].nan_to_num(-math.inf)
    squeeze[problem, place] = (outer.at.peak_sd[problem] / far.peak_sd).log()[:, 0]
    length = _OUT / fall.clamp(1, _OUT)
    shares = (2 * (level - top).exp() * length).clamp(_LEAST_SHARE, _MOST_SHARE).where(long, 0)
    reach = length.unsqueeze(-1) * alone
    factors, _ = cholesky(covariance.unsqueeze(1) + 2 * reach.unsqueeze(-1) * reach.unsqueeze(-2))
    clusters = Clusters(shares.log().log_softmax(1), near + reach / 2, factors)
    share = shares.sum(1, keepdim=True).clamp(max=_MOST_IN_ALL)
    return Tails(clusters, share, squeeze.nan_to_num(0, 0, 0).amax(1).clamp(min=0))


@dataclass
class _Heights(Record):
    marginal: Marginal
    guess: Guess

    def value(self, theta: Tensor) -> Tensor:
        return self.marginal.heights(theta, self.guess)


def shelves_of(marginal: Marginal, outer: OuterMode) -> Shelves | None:
    """The marginal density's shelves, if any problem has some."""
    level = outer.at.log_density[:, 0]
    guess = replace(outer.still, floor=level - _FAR_BELOW)
    return find_shelves(_Heights(marginal.plain, guess), outer.point, outer.axes)


def on_modes(modes: OuterMode) -> Clusters:
    """A component for each of one problem's several ``modes``."""
    means, factors = modes.point[None], lower_root(modes.axes)[None]
    return Clusters(torch.zeros_like(means[..., 0]).log_softmax(-1), means, factors)


def with_far_mass(tails: Tails | None, clusters: Clusters, outer: OuterMode) -> Tails:
    """``tails``, and ``clusters`` on the peak and on other modes or shelves."""
    share = torch.full_like(outer.point[:, :1], _FOR_MODES)
    if tails is None:
        return Tails(clusters, share, torch.zeros_like(outer.at.peak[:, 0]))
    return Tails(clusters.joined(tails.clusters, tails.share), share, tails.squeeze)
