"""Dispersed restarts of the locals, whose first mode given the shared ones may not be the best."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_snm.estimators.mode.multistart import NOTABLE
from torch_snm.estimators.nested.inner_mode import Guess
from torch_snm.estimators.nested.marginal import Conditionals, Marginal
from torch_snm.linalg.factors import diagonal
from torch_snm.linalg.sparse import add_at, take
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
    """One reach ``(n,)`` for each local, with signs in no order."""
    site, peak = marginal.site, at.peak[0]
    sums = add_at(int(site.max()) + 1, site, torch.stack([peak**0, peak, peak**2]))
    count, total, squares = take(sums, site)
    spread = (squares / count - (total / count).square()).clamp(min=0).sqrt()
    signs = torch.arange(1, len(peak) + 1, device=peak.device).to(peak).square().sin().sign()
    return signs * spread.maximum(_LEAST_REACH * at.peak_sd[0])


def looks_concave(terms: Callable[[Tensor], Tensor], like: Tensor) -> bool:
    """Whether each of ``terms`` ``(K, T)`` is, as a function of places ``(K, 1)`` on a line."""
    line = constant([-t for t in reversed(_LINE)] + [0.0] + _LINE, like).unsqueeze(-1)
    slopes = terms(line).diff(dim=0) / line.diff(dim=0)
    return not (slopes.diff(dim=0) > _CONVEX * (1 + slopes[1:].abs())).any()


def _best_of(
    marginal: Marginal, rows: Conditionals, peaks: Tensor, of_term: Tensor, of_local: Tensor
) -> tuple[Tensor, Tensor]:
    """For parts of the locals: the heaviest of ``peaks`` ``(K, n)``, and where it has a rival.

    The first peak stands unless another is far from it. Both results are ``(n,)``.
    """
    parts, first = int(of_local.max()) + 2, rows.take(slice(1))
    log_sd = torch.cat([rows.scale, diagonal(rows.core)], 1).log()
    mass = marginal.split.given(first.shared).sums(peaks.unsqueeze(0), of_term, parts)[0]
    mass = (mass + add_at(parts, of_local, log_sd)).nan_to_num(-math.inf, neginf=-math.inf)
    precision = first.precision(marginal.structure.plan.skeleton)

    def distance(point: Tensor) -> Tensor:
        white = precision.unscaled(precision.gather((peaks - point).unsqueeze(0)))[0].abs()
        return torch.zeros_like(mass).scatter_reduce(1, of_local.expand_as(white), white, "amax")

    same = distance(peaks[0]) < _APART
    same[0] = False
    top, winner = mass.masked_fill(same, -math.inf).max(0)
    best = peaks.gather(0, winner[of_local].unsqueeze(0))[0]
    share, gap = (mass - top).sigmoid(), distance(best)
    rival = (gap > _APART) & (share > NOTABLE) & (share * gap.square() > _WIDENING)
    return best, rival.any(0)[of_local]


def heaviest_locals(marginal: Marginal, at: Conditionals) -> tuple[Conditionals, bool]:
    """The one row ``at``, or another with the locals in better modes; and whether any has a rival.

    Independent groups each take their own best mode, and so do the leaves of a larger group.
    """
    structure, move = marginal.structure, _moves(marginal, at)
    given = marginal.split.given(at.shared)
    if looks_concave(lambda line: given.terms((at.peak + line * move)[None])[0], move):
        return at, False  # There can be no other mode.
    lengths = constant(_STARTS, move)
    starts = torch.cat([at.peak + torch.cat([lengths, -lengths]).outer(move), -at.peak])
    parts = [at]
    for part in starts.split(marginal.rows_at_once):
        guess = Guess(part, at.peak_sd.expand_as(part))
        parts.append(marginal.at(at.shared.expand(len(part), -1), guess))
    rows = Conditionals.join(parts)
    rows = rows.where(rows.log_density.isfinite())
    best, rival = _best_of(marginal, rows, rows.peak, structure.term_group, structure.group)
    leaves = [*structure.plan.skeleton.bounds, 0][1]
    if structure.groups < leaves and torch.equal(best, at.peak[0]):
        leaf = torch.arange(structure.size, device=move.device).clamp(max=leaves)
        peaks = rows.peak.where(leaf < leaves, at.peak)
        best, own = _best_of(marginal, rows, peaks, structure.term_leaf, leaf)
        best, rival = best.where(leaf < leaves, at.peak[0]), rival | own & (leaf < leaves)
    if torch.equal(best, at.peak[0]):
        return at, bool(rival.any())
    moved = marginal.at(at.shared, Guess(best.unsqueeze(0), at.peak_sd))
    return (moved, bool(rival.any())) if moved.log_density.isfinite() else (at, True)
