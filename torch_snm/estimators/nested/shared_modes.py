"""The multistart over the shared coordinates.

A value of the marginal density is dear. So the joint multistart looks around with the locals held,
and the marginal is tried only on the way to what that finds, and to where the locals would differ.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_snm.estimators.batches import positions
from torch_snm.estimators.mode.multistart import NOTABLE, PURSUED, scattered_paths
from torch_snm.estimators.nested.marginal import Marginal
from torch_snm.estimators.nested.outer_mode import OuterMode, find_outer_mode
from torch_snm.linalg.factors import eye_like
from torch_snm.runtime import clock
from torch_snm.special.quadrature import constant
from torch_snm.targets.description import Block
from torch_snm.targets.graph.split import Given, tiles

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
# Elements in one temporary.
_PIECE = 1 << 19


class Modes(NamedTuple):
    """Each problem's heaviest mode, and its rivals of notable mass."""

    best: OuterMode
    several: dict[int, OuterMode]
    """For the problems that have rivals, if they seem to be all: all those modes, as a batch."""
    unknown: Tensor
    """Where ``(B,)`` there may be more. One mirror image suggests others, as two rivals do."""


@dataclass
class _Held:
    """The joint density over the shared coordinates, with the locals at ``local`` ``(B, n)``."""

    marginal: Marginal
    local: Tensor

    def _total(self, local: Tensor, given: Given) -> Tensor:
        return given.sums(local.unsqueeze(1), self.marginal.structure.term_group, 1)[:, 0, 0]

    def _pieces(self, theta: Tensor) -> Iterator[tuple[Tensor, Tensor, Callable[[Given], Tensor]]]:
        """Rows of ``theta``, whose they are, and what gives their terms' total."""
        split = self.marginal.split
        size = max(1, _PIECE // max(split.width, split.shared_width, split.data_width))
        for problems, values in tiles(theta, size):
            part = theta[problems, values]
            each = (
                v[problems].repeat_interleave(part.shape[1], 0)
                for v in (self.marginal.problems, self.local)
            )
            owner, local = each
            yield (
                part.flatten(0, 1),
                owner,
                functools.partial(self._total, local),
            )

    def value(self, theta: Tensor) -> Tensor:
        found = []
        for shared, owner, total in self._pieces(theta):
            given = self.marginal.split.given(shared, owner)
            found.append(given.offset + total(given))
        return torch.cat(found).view(theta.shape[:2])

    def value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        found = itertools.starmap(self.marginal.split.shared_slope, self._pieces(theta))
        value, gradient = map(torch.cat, zip(*found, strict=True))
        return value.view(theta.shape[:2]), gradient.view_as(theta)


def _beyond_valleys(path: Tensor) -> Tensor:
    """The heights ``(..., K)`` along paths from the mode, and −∞ before the first valley."""
    path = path.nan_to_num(-1e300, neginf=-1e300)
    crest = path.cummax(-1).values
    floor = path.where(crest - path > _RISE, math.inf).cummin(-1).values
    return path.where(path - floor > _RISE + _RISE_SHARE * (crest - floor).abs(), -math.inf)


def _at(points: Tensor, index: Tensor) -> Tensor:
    """Of ``points`` ``(..., K, d)``, those at ``index`` ``(..., k)``."""
    return points.take_along_dim(index.unsqueeze(-1), -2)


def _while_held(held: _Held, outer: OuterMode, start: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """The best few ends ``(B, K, d)`` of scattered paths and rays, and which cross a valley."""
    point, moves = outer.point, outer.axes.norm(dim=-1).diag_embed()
    ends, path = scattered_paths(held, start, point, outer.axes, seed)
    rays = torch.cat([moves, -moves], 1).unsqueeze(2) * constant(_RADII, point).unsqueeze(-1)
    rays = rays + point[:, None, None]
    along, step = _beyond_valleys(held.value(rays.flatten(1, 2)).view(rays.shape[:3])).max(-1)
    promise, best = torch.cat([_beyond_valleys(path.flip(-1)).amax(-1), along], 1).topk(PURSUED)
    tips = _at(rays, step.unsqueeze(-1)).squeeze(2)
    return _at(torch.cat([ends, tips], 1), best), promise.isfinite()


def _mirror_images(
    theta: Tensor, shared: Tensor, blocks: Sequence[Block], singly: bool
) -> tuple[Tensor, Tensor]:
    """With signs changed, and with each site reversed, as exchanging two components would.

    Returns ``(B, K, d)``, and which of those are not repeats.
    """
    same = np.arange(theta.shape[1])
    swapped, lone, free, signs = same.copy(), np.ones(len(same)), np.ones(len(same)), []
    for block in blocks:
        own = block.coordinates
        swapped[own], lone[own] = own[::-1], -1 if len(own) == 1 else 1
        # Loadings can change sign with their scores, while scales and intercepts stay.
        if not block.constrained:
            free[own] = -1
            signs += [np.where(np.isin(same, own), -1.0, 1.0)] * (len(own) > 1)
    sign = constant(np.stack([-(free**2), free**2, lone, free, *signs]), theta)[:, shared]
    source = np.stack([same, swapped, swapped, *[same] * (1 + len(signs))])
    images = sign * theta[:, torch.as_tensor(source, device=theta.device)[:, shared]]
    repeats = (images.unsqueeze(1) == images.unsqueeze(2)).all(-1).triu(1).any(1)
    if not singly:
        return images, ~repeats
    point = theta[:, None, shared]
    return torch.cat([images, point * (1 - 2 * eye_like(point))], 1), pad(
        ~repeats, (0, point.shape[-1]), value=True
    )


def _starts(
    marginal: Marginal,
    outer: OuterMode,
    start: Tensor,
    scales: Tensor,
    blocks: Sequence[Block],
) -> tuple[Tensor, Tensor, Tensor]:
    """The best few points ``(B, K, d)``, which are beyond valleys, and whether any mirror is."""
    point, along = outer.point.unsqueeze(1), eye_like(scales)[scales > 0]
    theta = outer.joint_point(marginal.order)
    held = _Held(marginal, theta[:, marginal.local])
    mirrors, distinct = _mirror_images(
        theta, marginal.shared, blocks, marginal.work * len(scales) < _CHEAP
    )
    scattered, crosses = _while_held(held, outer, start, marginal.seed)
    sd = along @ outer.axes.norm(dim=-1, keepdim=True)
    guesses = torch.cat([point, start.unsqueeze(1), point - _SWITCHED_OFF * along, mirrors], 1)
    wanted = (outer.distance(guesses) > _APART) & pad(distinct, (2 + len(along), 0), value=True)
    wanted[:, 0] = True
    top, heights = marginal.heights(guesses, outer.still, wanted).tensor_split([1], 1)
    ends = torch.cat([scattered, point + _ABOVE * sd * along, guesses[:, 1:]], 1)
    wanted = torch.cat([crosses, sd[..., 0] > _WIDE, heights > top - _HOPEFUL], 1)
    if not wanted.any():
        return scattered, crosses, crosses[:, 0]
    shares = torch.linspace(0, 1, _STEPS + 1, device=ends.device).to(ends)[1:, None]
    paths = point.unsqueeze(1).lerp(ends.unsqueeze(2), shares)
    path = marginal.heights(paths.flatten(1, 2), outer.still, wanted.repeat_interleave(_STEPS, 1))
    path = torch.cat([top.expand_as(wanted).unsqueeze(-1), path.view(paths.shape[:3])], -1)
    height, step = _beyond_valleys(path)[..., 1:].max(-1)
    # A scattered start has climbed only a little, so it may be far below the mode that it leads to.
    height[:, PURSUED:].masked_fill_(height[:, PURSUED:] < top - _HOPEFUL, -math.inf)
    mirrored = height[:, -mirrors.shape[1] :].isfinite().any(1)
    height, best = height.topk(PURSUED)
    return _at(_at(paths, step.unsqueeze(-1)).squeeze(2), best), height.isfinite(), mirrored


def _pursue(
    marginal: Marginal, outer: OuterMode, starts: Tensor, hopeful: Tensor
) -> tuple[OuterMode, Tensor]:
    """Each problem's mode and then where its ``starts`` lead, in turn; and which are distinct."""
    problems, row = torch.arange(len(starts), device=starts.device), PURSUED + 1
    every, distinct = (
        outer.take(problems.repeat_interleave(row)),
        pad(hopeful & False, (1, 0), value=True),
    )
    for k in range(1, row):
        gaps = every.distance(starts[:, k - 1, None].repeat_interleave(row, 0)).view(-1, row)
        known = (distinct & (gaps < _APART))[:, 1:].any(1)
        if not len(index := positions(hopeful[:, k - 1] & ~known)) or clock.out_of_time():
            continue
        own = marginal.take(index)
        at = own(starts[index, k - 1, None], outer.still.take(index))
        every.put(index * row + k, find_outer_mode(own, at, None))
        gaps = every.distance(every.point.view(-1, row, starts.shape[-1]).repeat_interleave(row, 0))
        gaps = gaps.view(-1, row, row)
        near = distinct & ~(gaps[:, k].maximum(gaps[..., k]) > _APART)
        distinct[index, k] = ~near[index].any(1)
    return every, distinct


def shared_modes(
    marginal: Marginal,
    outer: OuterMode,
    start: Tensor,
    blocks: Sequence[Block],
    scales: Tensor,
) -> Modes:
    """``start`` ``(B, d)`` is where the first search began, and ``scales`` marks the log scales."""
    starts, hopeful, mirrored = _starts(marginal, outer, start, scales, blocks)
    if not hopeful.any():
        return Modes(outer, {}, mirrored)
    every, distinct = _pursue(marginal, outer, starts, hopeful)
    mass, reached = every.log_mass.view_as(distinct), every.reached.view_as(distinct) & distinct
    # The bonus keeps the first mode when another is its mirror image.
    score = mass.nan_to_num(-math.inf) + constant([_RISE] + [0.0] * PURSUED, mass)
    leading = reached | distinct & ~reached.any(1, keepdim=True)
    best = score.masked_fill(~leading, -math.inf).argmax(1, keepdim=True)
    notable = distinct & (mass > mass.gather(1, best) + math.log(NOTABLE))
    complete = (distinct.sum(1) <= 2) & ~mirrored & (reached == distinct).all(1)
    places, rivalled = (
        torch.arange(mass.numel(), device=mass.device).view_as(mass),
        notable.sum(1) > 1,
    )
    several = {
        i: every.take(places[i, notable[i]]) for i in positions(rivalled & complete).tolist()
    }
    return Modes(every.take(places.gather(1, best)[:, 0]), several, rivalled & ~complete)
