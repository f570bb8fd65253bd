"""Ways off a plateau, as of a ceiling or a change point that a vague prior starts beyond the data.

There a coordinate follows its prior and is tied to no other, so no slope leads away. What the data
want lies just past the plateau's edge, in a sliver that a grid or a scattered start would miss.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_snm.estimators.batches import Record, positions
from torch_snm.runtime.executors import spans
from torch_snm.special.quadrature import constant
from torch_snm.targets.differences import generic_direction
from torch_snm.targets.protocol import Target

# A relative move that shows ties; and a tie this much weaker than a coordinate's own curvature,
# or an interaction of so few nats, is none.
_NUDGE, _NO_TIE, _NO_INTERACTION = 1e-3, 1e-6, 1e-6
# Halvings of the coordinates. Any two of the first 2⁶ are parted by one of them.
_HALVINGS = 6
# In sds of the plateau: where to look for an edge, and how far past it to look for a peak.
_RADII, _DEPTHS = [0.01, 3.0, 6.0, 12.0, 24.0], [2 ** (-k / 2) for k in range(-8, 26)]
_POINTS, _ZOOMS = 8, 5
# Nats below a Gaussian of twice the curvature that show an edge, where nothing is there to tie to.
_CLIFF = 30.0
# The other loose coordinates are tried at this share of their sds, as a change of slope must be.
_COMPANY = 0.1
# A gain of fewer nats is no sign of another mode.
_GAIN = 2.0
_PIECE = 1 << 15


@dataclass
class _Rays(Record):
    """R rays from ``origin`` ``(R, p)``, each one ``unit`` long along one ``coordinate``."""

    target: Target
    problem: Tensor
    coordinate: Tensor
    unit: Tensor
    origin: Tensor

    def points(self, places: Tensor, move: Tensor | float = 0.0) -> Tensor:
        """At ``places`` ``(R, K)``, with the other coordinates moved by ``move`` ``(R, K, p)``."""
        index = self.coordinate[:, None, None].expand(*places.shape, 1)
        origin = self.origin.unsqueeze(1).expand(-1, places.shape[1], -1)
        own = origin.gather(2, index) + (places * self.unit.unsqueeze(1)).unsqueeze(-1)
        return (origin + move).scatter(2, index, own)

    def heights(self, places: Tensor, move: Tensor | float = 0.0) -> Tensor:
        return self.target.value(self.points(places, move)).nan_to_num(-math.inf, neginf=-math.inf)

    def is_past_the_edge(self, places: Tensor) -> Tensor:
        """Where ``(R, K)`` a nudge to the others has another effect than at the origin."""
        places = torch.nn.functional.pad(places, (1, 0))
        level = self.heights(places)
        effect = self.heights(places, _nudge(self.origin).unsqueeze(1)) - level
        apart = (effect - effect[:, :1]).abs() < _NO_INTERACTION + 1e-12 * level.abs()
        return ~(apart & (level > level[:, :1] - _CLIFF - places.square()))[:, 1:]


def _nudge(point: Tensor) -> Tensor:
    return _NUDGE * (1 + point.abs()) * generic_direction(point[0]).sign()


def _loose(target: Target, point: Tensor) -> Tensor:
    """The sds ``(B, p)`` of the coordinates that are tied to no other, and 0 for the rest."""
    halves = np.arange(point.shape[1]) >> np.arange(_HALVINGS)[:, None] & 1
    moved = point.new_tensor(np.concatenate([0 * halves[:1], halves, 1 - halves]))
    nudge = _nudge(point)
    slopes = target.value_and_gradient(point.unsqueeze(1) + moved * nudge.unsqueeze(1))[1]
    change = slopes - slopes[:, :1]
    own, others = (change * moved).sum(1) / _HALVINGS, (change * (1 - moved)).abs().amax(1)
    sd = (-nudge / own).sqrt()
    return sd.where(sd.isfinite(), 1 + point.abs()) * (others <= _NO_TIE * own.abs())


def _edges(rays: _Rays) -> tuple[_Rays, Tensor]:
    """The rays that leave a plateau, and where ``(R, 1)`` they do."""
    radii = constant(_RADII, rays.origin)
    past = rays.is_past_the_edge(radii.expand(len(rays.unit), -1))
    index = positions(past.any(1) & ~past[:, 0])
    rays, width = rays.take(index), radii[past[index].long().argmax(1, keepdim=True)]
    edge, steps = 0 * width, constant(list(range(1, _POINTS)), width)
    for _ in range(_ZOOMS if len(index) else 0):
        width = width / _POINTS
        edge = edge + width * (~rays.is_past_the_edge(edge + width * steps)).cumprod(1).sum(1, True)
    return rays, edge


def _peaks(rays: _Rays, edge: Tensor, company: Tensor) -> tuple[Tensor, Tensor]:
    """The gain ``(R,)`` at the highest point ``(R, p)`` past each edge.

    At each place, the other loose coordinates go to the top of a parabola along ``company``.
    """
    places = torch.cat([0 * edge, edge + constant(_DEPTHS, edge)], 1)
    down, level, up = (rays.heights(places, t * company.unsqueeze(1)) for t in (-1, 0, 1))
    share = ((up - down) / (4 * level - 2 * (up + down))).nan_to_num(0, 0, 0)
    move = share.unsqueeze(-1) * company.unsqueeze(1)
    there = rays.heights(places, move)
    heights, points = there.maximum(level), rays.points(places, move * (there > level)[..., None])
    top, best = heights[:, 1:].max(1)
    return top - heights[:, 0], points[torch.arange(len(best), device=best.device), 1 + best]


def off_plateaus(target: Target, mode: Tensor) -> tuple[Tensor, Tensor]:
    """The problems whose ``mode`` ``(B, p)`` is on a plateau by higher ground, and starts there."""
    sd = _loose(target, mode)
    problem, coordinate = sd.nonzero().repeat_interleave(2, 0).unbind(1)
    unit = sd[problem, coordinate] * constant([1.0, -1.0], sd).repeat(len(problem) // 2)
    company = _COMPANY * sd * generic_direction(mode[0])
    found: dict[int, list[tuple[float, int, Tensor]]] = {}
    for some in spans(len(problem), max(1, _PIECE // mode.shape[1])) if len(problem) else ():
        own = problem[some]
        rays, edge = _edges(_Rays(target.take(own), own, coordinate[some], unit[some], mode[own]))
        if not len(edge):
            continue
        gain, points = _peaks(rays, edge, company[rays.problem])
        facts = (v.tolist() for v in (rays.problem, gain, rays.coordinate))
        for i, nats, j, point in zip(*facts, points, strict=True):
            if nats > _GAIN:
                found.setdefault(i, []).append((nats, j, point))
    starts = mode.clone()
    for i, peaks in found.items():
        # Only the best coordinate moves; or all do, as the ceilings of several groups can.
        peaks.sort(key=lambda peak: peak[0])
        both = torch.stack([peaks[-1][2]] * 2)
        for _, j, point in peaks:
            both[1, j] = point[j]
        heights = target.take(slice(i, i + 1)).value(both[None])[0]
        starts[i] = both[heights.nan_to_num(-math.inf).argmax()]
    index = torch.tensor(sorted(found), dtype=torch.long, device=mode.device)
    return index, starts[index]
