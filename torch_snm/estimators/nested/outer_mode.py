"""The mode and curvature of the marginal density, from its values alone.

Each value costs a Newton search of its own, so this takes few steps and stops early: the draws
that follow mend what is left. Differences span a good part of an sd, which also averages out the
small errors of the values.
"""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.estimators.nested.inner_mode import Guess
from torch_snm.estimators.nested.marginal import Conditionals, Marginal, Rule
from torch_snm.linalg.factors import eye_like
from torch_snm.runtime import clock
from torch_snm.special.quadrature import constant

_SPAN = 0.4
_DAMPINGS = [0.0, 0.02, 0.1, 0.4, 1.5, 6.0, 40.0]
_MOST_STEPS = 60


@dataclass
class OuterMode:
    """A point, with axes ``(d, d)`` whose columns are each about one sd long."""

    at: Conditionals
    axes: Tensor
    drift: Tensor
    """How the locals' peak moves with the shared coordinates, ``(d, n)``."""
    reached: bool = False
    shift: Tensor | float = 0.0
    """The last step, which was not worth evaluating."""

    @property
    def point(self) -> Tensor:
        return self.at.shared[0] + self.shift

    def still(self, shared: Tensor) -> Guess:
        """A guess at the locals that is safe for distant rows of ``shared``."""
        return Guess(*(v.expand(len(shared), -1) for v in (self.at.peak, self.at.peak_sd)))

    def linear(self, shared: Tensor) -> Guess:
        """A better guess for nearby ones."""
        point = torch.addmm(self.at.peak, shared - self.at.shared, self.drift)
        return Guess(point, self.still(shared).sd)


def _values(marginal: Marginal, points: Tensor, outer: OuterMode) -> Tensor:
    return torch.cat([part.log_density for part in marginal.chunks(points, outer.linear)])


def _along_axes(marginal: Marginal, s: OuterMode) -> tuple[Tensor, Tensor] | None:
    """The slope and curvature along each axis, once the axes are of a length that shows them."""
    for attempt in range(8):
        moves = _SPAN * s.axes.mT
        parts = marginal.chunks(s.at.shared + torch.cat([moves, -moves]), s.linear)
        values, peaks = map(torch.cat, zip(*((p.log_density, p.peak) for p in parts), strict=True))
        (up, down), (ahead, behind) = values.chunk(2), peaks.chunk(2)
        slope, second = (up - down) / (2 * _SPAN), (2 * s.at.log_density - up - down) / _SPAN**2
        size = second.abs().nan_to_num(math.inf, math.inf)
        faint = (size < 1e-3) & (slope.abs() < 0.05) & (attempt < 3)
        if not ((size > 400) | faint).any():
            s.drift = torch.linalg.solve(2 * moves, ahead - behind)
            return slope, second
        s.axes = s.axes * size.rsqrt().clamp(0.02, 30).where((size > 4) | faint, 1)
    return None


def _curvature(
    marginal: Marginal, s: OuterMode, slope: Tensor, second: Tensor, near: bool
) -> Tensor:
    """The negative Hessian ``(d, d)`` along the axes. Far from the top, one side is enough."""
    row, column = torch.triu_indices(len(second), len(second), 1, device=second.device)
    if not len(row):
        return second.diag_embed()
    moves = _SPAN * (s.axes.mT[row] + s.axes.mT[column])
    if near:
        up, down = _values(marginal, s.at.shared + torch.cat([moves, -moves]), s).chunk(2)
        level = (up + down) / 2
    else:
        level = _values(marginal, s.at.shared + moves, s) - _SPAN * (slope[row] + slope[column])
    mixed = (s.at.log_density - level) / _SPAN**2 - (second[row] + second[column]) / 2
    matrix = second.diag_embed()
    matrix[row, column] = matrix[column, row] = mixed.nan_to_num(0, 0, 0)
    return matrix


def find_outer_mode(
    marginal: Marginal, outer: OuterMode, max_steps: int | None, settled: bool = False
) -> OuterMode:
    """Search from ``outer``. If ``settled``, its axes already whiten the density."""
    s, d = OuterMode(outer.at, outer.axes, outer.drift), len(outer.axes)
    cheap = marginal.work * d * d < 1 << 22
    for step in range(max_steps or _MOST_STEPS):
        if (step > 1 and clock.out_of_time()) or (measured := _along_axes(marginal, s)) is None:
            break
        slope, second = measured
        # Axes that still look white probably are, and the cross terms cost d times as much.
        white = (step or settled) and bool((second.log().abs() < 0.25).all())
        whole = cheap or not (white or (d > 12 and step % 3))
        curvature = _curvature(marginal, s, slope, second, cheap) if whole else second.diag_embed()
        spectrum, vectors = torch.linalg.eigh(curvature)
        size, pull = spectrum.abs().clamp(min=1e-3), slope @ vectors
        turned, decrement = s.axes @ vectors, float((pull.square() / size).sum())
        s.axes = turned * size.rsqrt()
        if decrement < 0.3 + 0.05 * d and spectrum[0] > 0.2 and spectrum[-1] < 5:
            s.reached, s.shift = True, turned @ (pull / size)
            break
        damping = constant(_DAMPINGS, size).unsqueeze(-1) * (1 + pull.norm() / 100)
        steps = pull / (size + damping)
        steps = torch.cat([steps, 2 * steps[:1], 4 * steps[:1]])
        if not cheap and decrement < 20 and spectrum[0] > 0.2:
            steps = steps[[0, 4]]
        best = s.at
        guess = s.linear if decrement < 20 else s.still
        for part in marginal.chunks(s.at.shared + steps @ turned.mT, guess):
            value, index = part.log_density.nan_to_num(-math.inf).max(0, keepdim=True)
            best = part.take(index) if value > best.log_density else best
        if best is s.at:
            if decrement < 1 + d and spectrum[0] > 0.01:
                s.reached = True
                break
            s.axes = s.axes / 4
        s.at = best
    return s


def first_outer_mode(at: Conditionals) -> OuterMode:
    """A place to start, with axes that are more likely too short than too long."""
    point = at.shared[0]
    return OuterMode(at, eye_like(point) * 0.05, at.peak.new_zeros(len(point), at.peak.shape[1]))


def _probes(outer: OuterMode) -> Tensor:
    """The outer mode, and points two sd away in two directions that involve every axis."""
    d = len(outer.axes)
    turns = (
        torch.arange(1, 2 * d + 1, dtype=outer.axes.dtype, device=outer.axes.device).square().sin()
    )
    moves = 2 * torch.nn.functional.normalize(turns.view(2, d), dim=-1) @ outer.axes.mT
    return outer.point + torch.cat([0 * moves[:1], moves, -moves])


def ascend(
    marginal: Marginal, shared: Tensor, local: Tensor, max_steps: int | None
) -> tuple[OuterMode, Conditionals] | None:
    """The mode, and conditionals around it, with the rule chosen. None if there is no start."""
    start = Guess(local.unsqueeze(0), 0.1 * (1 + local.abs()).unsqueeze(0))
    at = marginal(shared.unsqueeze(0), lambda _: start)
    peaked = bool(at.log_density.isfinite())
    if peaked and marginal.is_gaussian(at):
        marginal.rule = Rule(gaussian=True)
    elif len(marginal.ladder) > (3 if peaked else 0):
        marginal.rule = Rule(nodes=marginal.ladder[0])
        at = marginal.at(at.shared, at.guess if peaked else start)
    if not at.log_density.isfinite():
        return None
    outer = find_outer_mode(marginal, first_outer_mode(at), max_steps)
    rough, around = marginal.rule, marginal(_probes(outer), outer.linear)
    (sound,) = around.log_density.isfinite().nonzero(as_tuple=True)
    around = around.take(sound) if len(sound) else outer.at
    if rough.gaussian and not marginal.is_gaussian(around):
        marginal.rule = Rule()
    marginal.choose_rule(around)
    # Annealing is too noisy to climb on.
    smooth = marginal.by(dataclasses.replace(marginal.rule, annealed=False))
    if smooth.rule != rough:
        change = smooth.at(around.shared, around.guess)
        gap = (change.log_density - around.log_density).nan_to_num(0, 0, 0)
        # Over four sd, this is what moving the outer mode by a quarter of one would show.
        if gap.max() - gap.min() > 0.5:
            there = dataclasses.replace(outer, at=change.take(sound[:1] * 0))
            there = find_outer_mode(smooth, there, max_steps, settled=True)
            # An expansion that diverges rises without end.
            outer = there if there.reached or not smooth.rule.expansions else outer
    return outer, around


def has_rival(marginal: Marginal, outer: OuterMode, swap: Tensor) -> bool:
    """Whether a mirror image of the outer mode, or a point far out, is high and beyond a valley.

    ``swap`` ``(d,)`` reverses each shared site, as exchanging two components would.
    """
    point, plain = outer.point, marginal.by(Rule(gaussian=marginal.rule.gaussian))
    flips, alone = 1 - 2 * eye_like(point), swap == torch.arange(len(swap), device=swap.device)
    others = [-point[None], point[None, swap], (point[swap] * (1 - 2 * alone))[None]]
    if plain.work * len(point) < 1 << 20:
        others += [flips * point, point + 7 * outer.axes.mT, point - 7 * outer.axes.mT]
    points = torch.cat(others)
    points = points[torch.linalg.solve(outer.axes, (points - point).mT).norm(dim=0) > 4]

    def values(shared: Tensor) -> Tensor:
        parts = plain.chunks(shared, outer.still)
        return torch.cat([part.log_density for part in parts]).nan_to_num(-math.inf)

    heights = values(torch.cat([point[None], points]))
    high = heights[1:] > heights[0] - 6
    return bool(high.any() and (values((points[high] + point) / 2) < heights[1:][high] - 0.5).any())
