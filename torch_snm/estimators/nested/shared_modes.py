"""The multistart over the shared coordinates.

A value of the marginal density is dear. So the joint multistart looks around with the locals held,
and the marginal is tried only on the way to what that finds, and to where the locals would differ.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_snm.estimators.mode.multistart import NOTABLE, PURSUED, scattered_paths
from torch_snm.estimators.nested.marginal import Marginal
from torch_snm.estimators.nested.outer_mode import OuterMode, find_outer_mode
from torch_snm.linalg.factors import eye_like
from torch_snm.runtime import clock
from torch_snm.special.quadrature import constant
from torch_snm.targets.description import Block
from torch_snm.targets.protocol import Target

# Beyond a valley the density rises by these nats, and this share of its fall, which is no rounding.
_RISE, _RISE_SHARE = 0.3, 0.05
# A point this many nats below the mode may yet lead to a rival, once the others have followed it.
_HOPEFUL = 12.0
# This far down, a log scale has switched its effects off, and rounding has not yet set in.
_SWITCHED_OFF = 12.0
# A log scale with an sd above this may have missed the data's scale, within the second's sds.
_WIDE, _ABOVE = 1.5, 4.0
# Points on a path; and in sds, how far apart two modes must be.
_STEPS, _APART = 8, 3.0
# With less work than this, the sign of each coordinate is tried alone.
_CHEAP = 1 << 20
# In sds along each axis, from the mode to well past where heavy tails may hide another.
_RADII = [0.0] + [4 * 1.5**k for k in range(12)]
# Elements of whole points to hold at once.
_PIECE = 1 << 22


class Modes(NamedTuple):
    """Those of notable mass, with the heaviest first."""

    found: list[OuterMode]
    complete: bool
    """Whether they seem to be all. One mirror image suggests others, as two rivals do."""


@dataclass
class _Held:
    """The joint density over the ``shared`` coordinates, with the others as at ``theta``."""

    target: Target
    theta: Tensor
    shared: Tensor

    def _whole(self, points: Tensor) -> Tensor:
        return self.theta.expand(*points.shape[:2], -1).index_copy(2, self.shared, points)

    def value(self, theta: Tensor) -> Tensor:
        parts = theta.split(max(1, _PIECE // len(self.theta)), 1)
        return torch.cat([self.target.value(self._whole(part)) for part in parts], 1)

    def value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.target.value_and_gradient(self._whole(theta))
        return value, gradient[..., self.shared]


def _beyond_valleys(path: Tensor) -> Tensor:
    """The heights ``(N, K)`` along paths from the mode, and −∞ before the first valley."""
    path = path.nan_to_num(-1e300, neginf=-1e300)
    crest = path.cummax(-1).values
    floor = path.where(crest - path > _RISE, math.inf).cummin(-1).values
    return path.where(path - floor > _RISE + _RISE_SHARE * (crest - floor).abs(), -math.inf)


def _while_held(held: _Held, outer: OuterMode, start: Tensor, seed: int) -> Tensor:
    """The best few ends ``(K, d)`` of paths that cross a valley: scattered, and along each axis."""
    point, moves = outer.point, outer.axes.norm(dim=-1).diag_embed()
    ends, path = scattered_paths(held, start[None], point[None], outer.axes[None], seed)
    rays = point + torch.cat([moves, -moves]).unsqueeze(1) * constant(_RADII, point).unsqueeze(-1)
    heights = held.value(rays.flatten(0, 1)[None])
    along, step = _beyond_valleys(heights.view(rays.shape[:2])).max(-1)
    promise, best = torch.cat([_beyond_valleys(path[0].flip(-1)).amax(-1), along]).topk(PURSUED)
    tips = rays.take_along_dim(step[:, None, None], 1).squeeze(1)
    return torch.cat([ends[0], tips])[best[promise.isfinite()]]


def _mirror_images(held: _Held, blocks: Sequence[Block], singly: bool) -> Tensor:
    """With signs changed, and with each site reversed, as exchanging two components would."""
    point, swapped, lone = held.theta[held.shared], held.theta.clone(), torch.ones_like(held.theta)
    for block in blocks:
        swapped[block.coordinates] = held.theta[block.coordinates].flip(0)
        lone[block.coordinates] = -1.0 if len(block.coordinates) == 1 else 1.0
    trials, free = [-held.theta, swapped, swapped * lone], held.theta.clone()
    # Loadings can change sign with their scores, while scales and intercepts stay.
    for block in (block for block in blocks if not block.constrained):
        free[block.coordinates] *= -1
        if len(block.coordinates) > 1:
            trials.append(held.theta.clone())
            trials[-1][block.coordinates] *= -1
    images = torch.stack([*trials, free])[:, held.shared]
    images = torch.cat([images, point * (1 - 2 * eye_like(point))]) if singly else images
    return images.unique(dim=0)


def _starts(
    marginal: Marginal,
    outer: OuterMode,
    held: _Held,
    start: Tensor,
    scales: Tensor,
    mirrors: Tensor,
) -> tuple[Tensor, bool]:
    """The best few points ``(K, d)`` beyond valleys, and whether one of ``mirrors`` is too."""
    point, along = outer.point, eye_like(scales)[scales > 0]
    scattered = _while_held(held, outer, start, marginal.seed)
    sd = along @ outer.axes.norm(dim=-1, keepdim=True)
    above = (point + _ABOVE * sd * along)[sd[:, 0] > _WIDE]
    guesses = torch.cat([mirrors, start[None], point - _SWITCHED_OFF * along])
    (far,) = (outer.distance(guesses) > _APART).nonzero(as_tuple=True)
    heights = marginal.heights(torch.cat([point[None], guesses[far]]), outer.still)
    top, heights = heights.tensor_split([1])
    hopeful = far[heights > top - _HOPEFUL]
    ends = torch.cat([scattered, above, guesses[hopeful]])
    if not len(ends):
        return ends, False
    shares = torch.linspace(0, 1, _STEPS + 1, device=ends.device).to(ends)[1:, None]
    paths = point.lerp(ends.unsqueeze(1), shares)
    path = marginal.heights(paths.flatten(0, 1), outer.still).view(len(ends), -1)
    height, step = _beyond_valleys(torch.cat([top.expand(len(ends), 1), path], 1))[:, 1:].max(-1)
    # A scattered start has climbed only a little, so it may be far below the mode that it leads to.
    height[len(scattered) :].masked_fill_(height[len(scattered) :] < top - _HOPEFUL, -math.inf)
    mirrored = height[len(ends) - len(hopeful) :][hopeful < len(mirrors)].isfinite().any()
    height, best = height.topk(min(PURSUED, len(height)))
    best = best[height.isfinite()]
    return paths[best, step[best]], bool(mirrored)


def shared_modes(
    marginal: Marginal,
    outer: OuterMode,
    target: Target,
    order: Tensor,
    start: Tensor,
    blocks: Sequence[Block],
    scales: Tensor,
) -> Modes:
    """``outer`` and its rivals. ``order`` ``(p,)`` lists the shared coordinates, then the locals.

    ``start`` ``(d,)`` is where the first search began, and ``scales`` marks the log scales.
    """
    held = _Held(target, outer.joint_point(order), order[: len(start)])
    mirrors = _mirror_images(held, blocks, singly=marginal.work * len(start) < _CHEAP)
    (starts, mirrored), found = _starts(marginal, outer, held, start, scales, mirrors), [outer]
    for point in starts:
        if clock.out_of_time() or any(mode.distance(point) < _APART for mode in found[1:]):
            continue
        rival = find_outer_mode(marginal, marginal(point[None], outer.still), None)
        gaps = (max(rival.distance(mode.point), mode.distance(rival.point)) for mode in found)
        if min(gaps) > _APART:
            found.append(rival)
    # The bonus keeps the first mode when another is its mirror image.
    found.sort(key=lambda mode: (not mode.reached, -mode.log_mass - _RISE * (mode is outer)))
    notable = [mode for mode in found if mode.log_mass > found[0].log_mass + math.log(NOTABLE)]
    complete = len(found) <= 2 and not mirrored and all(mode.reached for mode in found)
    return Modes(notable or [outer], complete)
