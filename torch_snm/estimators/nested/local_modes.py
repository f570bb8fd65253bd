"""Dispersed restarts of the locals, whose first mode given the shared ones may not be the best."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_snm.estimators.batches import positions
from torch_snm.estimators.mode.multistart import NOTABLE
from torch_snm.estimators.nested.conditionals import Conditionals
from torch_snm.estimators.nested.inner_mode import Guess
from torch_snm.estimators.nested.marginal import Marginal
from torch_snm.linalg.factors import diagonal
from torch_snm.linalg.lookups import add_at, take
from torch_snm.special.quadrature import constant

# A local's reach is the spread of its site, or this many of its own sds if that is more.
_LEAST_REACH = 8.0
# In reaches, on either side: where the terms are tried for concavity, and where searches start.
_LINE, _STARTS = [1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0, 2.0, 4.0], [0.5, 1.0, 2.0, 4.0]
# As a share of the slope, a rise in it that is more than rounding.
_CONVEX = 1e-3
# Quadrature and chains see a second mode that is within this many sds.
_APART = 4.0
# The share by which a second mode must raise a variance to matter. That is 12% of the sd.
_WIDENING = 0.25


def _moves(marginal: Marginal, at: Conditionals) -> Tensor:
    """One reach ``(B, 1, n)`` for each local, with signs in no order."""
    site, peak = marginal.site, at.peak
    sums = add_at(int(site.max()) + 1, site, torch.stack([peak**0, peak, peak**2]))
    count, total, squares = take(sums, site)
    spread = (squares / count - (total / count).square()).clamp(min=0).sqrt()
    signs = torch.arange(1, len(site) + 1, device=peak.device).to(peak).square().sin().sign()
    return signs * spread.maximum(_LEAST_REACH * at.peak_sd)


def looks_concave(terms: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Whether ``(B,)`` all ``terms`` ``(B, K, T)`` are, in places ``(K, 1)`` on a line."""
    line = constant([-t for t in reversed(_LINE)] + [0.0] + _LINE, like).unsqueeze(-1)
    slopes = terms(line).diff(dim=1) / line.diff(dim=0)
    return ~(slopes.diff(dim=1) > _CONVEX * (1 + slopes[:, 1:].abs())).flatten(1).any(-1)


def _best_of(
    marginal: Marginal, rows: Conditionals, peaks: Tensor, of_term: Tensor, of_local: Tensor
) -> tuple[Tensor, Tensor]:
    """For parts of the locals: the heaviest of ``peaks`` ``(B, K, n)``, and where it has a rival.

    The first peak stands unless another is far from it. Both results are ``(B, 1, n)``.
    """
    parts, first = int(of_local.max()) + 2, rows.pick(slice(1))
    log_sd = torch.cat([rows.scale, diagonal(rows.core)], -1).log()
    mass = marginal.given(first.shared).sums(peaks, of_term, parts)
    mass = (mass + add_at(parts, of_local, log_sd)).nan_to_num(-math.inf, neginf=-math.inf)
    precision = first.precision(marginal.structure.plan.skeleton)

    def distance(point: Tensor) -> Tensor:
        white = precision.unscaled(precision.gather(peaks - point)).abs()
        return torch.zeros_like(mass).scatter_reduce(2, of_local.expand_as(white), white, "amax")

    same = distance(peaks[:, :1]) < _APART
    same[:, 0] = False
    top, winner = mass.masked_fill(same, -math.inf).max(1, keepdim=True)
    best = peaks.gather(1, take(winner, of_local))
    share, gap = (mass - top).sigmoid(), distance(best)
    rival = (gap > _APART) & (share > NOTABLE) & (share * gap.square() > _WIDENING)
    return best, take(rival.any(1, keepdim=True), of_local)


def _from_other_starts(marginal: Marginal, at: Conditionals, move: Tensor) -> tuple[Tensor, Tensor]:
    """The locals' heaviest peak ``(B, 1, n)``, and whether ``(B,)`` any has a rival."""
    structure, lengths = marginal.structure, constant(_STARTS, move).unsqueeze(-1)
    starts = torch.cat([at.peak + lengths * move, at.peak - lengths * move, -at.peak], 1)
    each = torch.arange(len(move), device=move.device).repeat_interleave(starts.shape[1])
    rows = marginal.take(each)(at.shared[each], Guess(starts.flatten(0, 1), at.peak_sd[each, 0]))
    rows = Conditionals.join([at, rows.map(lambda v: v[:, 0].unflatten(0, starts.shape[:2]))])
    rows = rows.among(rows.log_density.isfinite())
    best, rival = _best_of(marginal, rows, rows.peak, structure.term_group, structure.group)
    leaves = [*structure.plan.skeleton.bounds, 0][1]
    if structure.groups < leaves:
        leaf = torch.arange(structure.size, device=move.device).clamp(max=leaves)
        free = (leaf < leaves) & (best == at.peak).all(-1, keepdim=True)
        peaks = rows.peak.where(leaf < leaves, at.peak)
        other, own = _best_of(marginal, rows, peaks, structure.term_leaf, leaf)
        best, rival = other.where(free, best), rival | own & free
    return best, rival[:, 0].any(-1)


def heaviest_locals(marginal: Marginal, at: Conditionals) -> tuple[Conditionals, Tensor, Tensor]:
    """``at`` with the locals in their best modes; where ``(B,)`` those are new, or have a rival.

    Independent groups each take their own best mode, and so do the leaves of a larger group.
    """
    move, given = _moves(marginal, at), marginal.given(at.shared)
    concave = looks_concave(lambda line: given.terms(at.peak + line * move), move)
    moved, rivalled = torch.zeros_like(concave), torch.zeros_like(concave)
    if not len(index := positions(~concave)):  # There can be no other mode.
        return at, moved, rivalled
    best, rivalled[index] = _from_other_starts(marginal.take(index), at.take(index), move[index])
    if len(new := positions((best != at.peak[index])[:, 0].any(-1))):
        index, at = index[new], copy.copy(at)
        there = marginal.take(index)(at.shared[index], Guess(best[new, 0], at.peak_sd[index, 0]))
        moved[index] = sound = there.log_density[:, 0].isfinite()
        rivalled[index] |= ~sound
        at.put(index[sound], there.where(sound))
    return at, moved, rivalled
