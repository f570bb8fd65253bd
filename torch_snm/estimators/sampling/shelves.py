"""Mass on a shelf: a plateau beside the peak, which a vague prior makes very wide.

A rate may be so high that a curve is level, or a log scale so low that its effects vanish. The
density there is a few nats down, with no valley for a search to cross. But the mass in each
doubling of the distance holds up until the prior ends it, where even a Cauchy tail's would halve.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Protocol, Self

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torch_snm.estimators.batches import Record, positions
from torch_snm.estimators.sampling.clusters import Clusters
from torch_snm.linalg.factors import cholesky, diagonal, eye_like
from torch_snm.special.quadrature import constant
from torch_snm.special.zeta import LOG_SQRT_2PI

NOTABLE_MASS = math.log(1e-3)
"""The log of the least share of the peak's mass that is worth drawing from."""
# In sds: how far the other coordinates follow, where to look first, and the whole walk.
_FOLLOWED, _LOOK, _RADII = 2.0, 24.0, [4 * 2 ** (k / 2) for k in range(24)]
# In nats: the deepest shelf that the others' moves could make notable; the most that one falls
# over the second half of the look; and the most that its mass falls in a doubling.
_DEEPEST, _LEVEL, _FADING = 30.0, 1.7, 0.2
# The deepest that is followed without a value at the look.
_SHALLOW = 8.0
# A shelf is cut short if its last slice that has a value holds this share of it.
_UNFINISHED = 0.05
_CLIMBS, _LENGTHS = 3, [0.0, 0.25, 0.5, 1.0, 2.0]
_MOST_COVERED = 3


class Landscape(Protocol):
    """The log densities ``(B, K)`` of B problems at ``(B, K, d)``."""

    def take(self, index: Tensor) -> Self: ...

    def value(self, theta: Tensor) -> Tensor: ...


@dataclass
class Shelves(Record):
    """Components on the peak, on each shelf and on each set of shelves."""

    clusters: Clusters
    found: Tensor
    """Where ``(B,)`` there are any."""
    covered: Tensor
    """Where there are some, the components cover them all, and each has values to its end."""


@dataclass
class _Rays(Record):
    """R rays, each from ``origin`` ``(R, d)`` along one coordinate, by a ``unit`` of one sd."""

    problem: Tensor
    side: Tensor
    origin: Tensor
    unit: Tensor
    top: Tensor

    def at(self, radii: Tensor) -> Tensor:
        return self.origin.unsqueeze(1) + (radii.unsqueeze(-1) - _FOLLOWED) * self.unit.unsqueeze(1)


def _heights(landscape: Landscape, points: Tensor) -> Tensor:
    return landscape.value(points).nan_to_num(-math.inf, -math.inf, -math.inf)


def _level_rays(landscape: Landscape, point: Tensor, covariance: Tensor) -> _Rays:
    sd = diagonal(covariance).sqrt().unsqueeze(-1)
    ridge, unit = (torch.cat([v, -v], 1) for v in (covariance / sd, eye_like(covariance) * sd))
    origin = point.unsqueeze(1) + _FOLLOWED * ridge
    ends = torch.cat([point.unsqueeze(1), origin + (_LOOK - _FOLLOWED) * unit], 1)
    top, far = landscape.value(ends).tensor_split([1], 1)
    unknown = ~(far < top + _LEVEL)  # It is NaN, or most likely rounding.
    problem, side = at = (((far > top - _DEEPEST) | unknown) & top.isfinite()).nonzero(
        as_tuple=True
    )
    rays = _Rays(problem, side, origin[at], unit[at], top[problem])
    if not len(problem):
        return rays
    near = _heights(landscape.take(problem), rays.at(constant([_LOOK / 2], point)))[:, 0]
    return rays.where(
        torch.where(unknown[at], near > rays.top[:, 0] - _SHALLOW, near - far[at] < _LEVEL)
    )


def _uphill(landscape: Landscape, point: Tensor, axes: Tensor) -> Tensor:
    """A move ``(R, d)`` along the columns of ``axes``, which are about one sd long."""
    start, lengths = point, constant(_LENGTHS, point)
    for _ in range(_CLIMBS):
        around = point.unsqueeze(1) + torch.cat([axes.mT, -axes.mT], 1) / 2
        slope = torch.sub(*_heights(landscape, around).chunk(2, 1)).nan_to_num(0, 0, 0)
        step = slope.unsqueeze(1) @ axes.mT
        heights = _heights(landscape, point.unsqueeze(1) + lengths.unsqueeze(-1) * step)
        point = point + lengths[heights.argmax(1), None] * step[:, 0]
    return point - start


def _weighed(landscape: Landscape, rays: _Rays, factor: Tensor) -> tuple[Tensor, ...]:
    """Each shelf's log share of mass and whether it is cut short, ``(R,)``; its mean and spread."""
    radii, held = constant(_RADII, factor), normalize(rays.unit.unsqueeze(1) @ factor, dim=-1)
    on_it = rays.at(constant([_LOOK], factor))[:, 0]
    move, walk = _uphill(landscape, on_it, factor - factor @ held.mT @ held), rays.at(radii)
    both = landscape.value(torch.cat([walk, walk + move.unsqueeze(1)], 1))
    heights = torch.fmax(*both.chunk(2, 1)) - rays.top
    # Far out, a rise is most likely rounding. A higher peak is for the search for modes to find.
    heights = heights.masked_fill(unknown := ~(heights < _LEVEL), -math.inf)
    lowest = heights.where(radii > _LOOK, math.inf).cummin(1).values
    masses = heights.minimum(lowest) + (radii * math.log(2) / 2).log() - LOG_SQRT_2PI
    lasting = (masses[:, 1:-2] - masses[:, 3:] < _FADING).any(1, keepdim=True)
    masses = masses.where(lasting & (radii > _LOOK / 4), -math.inf)
    shares = masses.softmax(1).nan_to_num(0)
    centre = (shares @ radii).unsqueeze(-1)
    spread = (shares * (radii - centre).square()).sum(1, keepdim=True).sqrt()
    cut = (unknown[:, 1:] & (shares[:, :-1] > _UNFINISHED)).any(1)
    return masses.logsumexp(1), cut, rays.at(centre)[:, 0] + move, spread * rays.unit


def find_shelves(landscape: Landscape, point: Tensor, factor: Tensor) -> Shelves | None:
    """Around peaks at ``point`` ``(B, d)`` with covariance factors ``factor``, if any has one."""
    rays = _level_rays(landscape, point, covariance := factor @ factor.mT)
    if not len(rays.problem):
        return None
    mass, cut, mean, spread = _weighed(landscape.take(rays.problem), rays, factor[rays.problem])
    if not len(notable := positions(mass > NOTABLE_MASS)):
        return None
    # Each problem's rays, heaviest first. The last stands for none.
    table = rays.problem.new_full((len(point), 2 * point.shape[1] + _MOST_COVERED), len(mass))
    table[rays.problem[notable], rays.side[notable]] = notable
    mass = pad(mass, (0, 1), value=-1e4)
    table = table.gather(1, mass[table].topk(_MOST_COVERED + 1).indices)
    real, table = table < len(mean), table[:, :-1]
    covered = real[:, 0] & ~real[:, -1] & ~pad(cut, (0, 1))[table].any(1)
    moves, spreads = (pad(v, (0, 0, 0, 1))[table] for v in (mean - point[rays.problem], spread))
    sets = constant(list(itertools.product([0, 1], repeat=_MOST_COVERED)), point)
    factors, _ = cholesky(covariance.unsqueeze(1) + (sets @ spreads.square()).diag_embed())
    # The square root gives a light shelf more than its share, and a heavy one leaves the peak some.
    log_weights = (mass[table].clamp(max=0) @ sets.mT / 2).log_softmax(-1)
    clusters = Clusters(log_weights, point.unsqueeze(1) + sets @ moves, factors)
    return Shelves(clusters, real[:, 0], covered)
