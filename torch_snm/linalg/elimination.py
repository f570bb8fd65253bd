"""Factorising a batch of symmetric matrices that share a sparse pattern.

SciPy plans the order once, on the CPU. The arithmetic is in torch, on the entries' device.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_snm.linalg.factors import SINGULAR, diagonal, eye_like, inverse_cholesky, select
from torch_snm.linalg.sparse import Skeleton, SparsePrecision, add_at, take

LARGEST_CORE = 2500
_MOST_PAIRS = 20_000_000
# A core this small is eliminated like the rest, which follows a funnel more faithfully.
_SMALLEST_CORE = 13
# Where each coordinate touches this share of the rest, dense algebra is quicker than more levels.
# In a large graph, it is enough that they do so on average.
_CROWDED, _LARGE_GRAPH = 0.25, 300
# A failed pivot is raised by this many of its floors, which damps the step along it.
_RAISED = 1e10
# Curvatures that keep a zero matrix invertible: absolute, and relative to a unit diagonal.
_LEAST_PIVOT, _LEAST_EIGENVALUE = 1e-12, 1e-8


class TooDense(Exception):
    """The factor would not fit in memory."""


def _independent_set(graph: sparse.csr_array, priority: np.ndarray) -> np.ndarray:
    """Coordinates of low degree of which no two are neighbours, by Luby's rounds."""
    size, degree = graph.shape[0], np.diff(graph.indptr)
    position = np.arange(size)
    rank = np.empty(size)
    keys = position * 2654435761 % (1 << 32), position % 2, -priority, degree
    rank[np.lexsort(keys)] = size - position
    free = degree <= max(2 * degree.min() + 2, np.quantile(degree, 0.75))
    chosen, linked = np.zeros(size, bool), degree > 0
    while free.any():
        rival = np.zeros(size)
        if linked.any():
            offers = (rank * free)[graph.indices]
            rival[linked] = np.maximum.reduceat(offers, graph.indptr[:-1][linked])
        winners = free & (rank > rival)
        chosen |= winners
        free &= ~winners & (graph @ winners == 0)
    return chosen


def _levels(
    graph: sparse.csr_array, priority: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The coordinates of each level and then of the core, and the two ends of each link."""
    left, none = np.arange(graph.shape[0]), np.zeros(0, int)
    levels: list[np.ndarray] = []
    children, parents, pairs = [none], [none], 0
    while len(left):
        graph = sparse.csr_array(sparse.triu(graph, 1) + sparse.tril(graph, -1))
        size = len(left)
        degree = np.diff(graph.indptr) / max(1, size - 1)
        crowded = (degree.mean() if size > _LARGE_GRAPH else degree.min()) > _CROWDED
        if (size >= _SMALLEST_CORE and crowded) or (not levels and size > 3 and degree.min() == 1):
            break
        chosen = _independent_set(graph, priority[left])
        links = graph[chosen][:, ~chosen]
        pairs += int((np.diff(links.indptr).astype(float) ** 2).sum()) // 2
        if pairs > _MOST_PAIRS:
            break
        levels.append(left[chosen])
        child, parent = links.nonzero()
        children.append(left[chosen][child])
        parents.append(left[~chosen][parent])
        graph, left = (graph[~chosen][:, ~chosen] + links.T @ links).sign(), left[~chosen]
    if len(left) > LARGEST_CORE:
        raise TooDense(len(left))
    return [*levels, left], np.concatenate(children), np.concatenate(parents)


@dataclass
class Elimination:
    """A plan. A matrix is a vector of entries: the pivots, the links, and the core row by row."""

    order: np.ndarray
    """The original index of each coordinate."""
    skeleton: Skeleton
    updates: list[tuple[Tensor, ...] | None]
    """For each level, pairs of links and the entry that each pair updates. None: use a product."""

    @classmethod
    def dense(cls, size: int, device: torch.device) -> "Elimination":
        if size > LARGEST_CORE:
            raise TooDense(size)
        none = torch.zeros(0, dtype=torch.long, device=device)
        return cls(np.arange(size), Skeleton(size, (0,), none, none, (0,)), [])

    @classmethod
    def plan(
        cls, graph: sparse.csr_array, device: torch.device, priority: np.ndarray | int = 0
    ) -> "Elimination":
        """For matrices with the pattern of the symmetric ``graph`` ``(n, n)``.

        Among coordinates with equally many neighbours, those of more ``priority`` go first.
        """
        levels, child, parent = _levels(graph, np.broadcast_to(priority, graph.shape[0]))
        order = np.concatenate(levels)
        position = np.argsort(order)
        child, parent = np.divmod(
            np.sort(position[child] * len(order) + position[parent]), len(order)
        )
        bounds = np.cumsum([0, *map(len, levels[:-1])])
        parts = (torch.as_tensor(v, device=device) for v in (bounds, child, parent))
        plan = cls(order, Skeleton.of(len(order), *parts), [])
        for own, links in plan.skeleton.levels():
            last, count = own.stop == plan.skeleton.sparse, links.stop - links.start
            if last and 0 < (own.stop - own.start) * plan.skeleton.core < 8 * count:
                plan.updates.append(None)
                continue
            ends = np.searchsorted(child[links], child[links], side="right")
            partners = ends - np.arange(count)
            first = np.repeat(np.arange(count), partners)
            second = np.arange(len(first)) - np.repeat(np.cumsum(partners) - ends, partners)
            entry = plan.entry(parent[links][first], parent[links][second])
            plan.updates.append(
                tuple(torch.as_tensor(v, device=device) for v in (first, second, entry))
            )
        return plan

    @property
    def entries(self) -> int:
        return self.skeleton.sparse + len(self.skeleton.child) + self.skeleton.core**2

    @property
    def width(self) -> int:
        """Elements in the largest temporary of one factorisation."""
        return max([self.entries, *(len(update[0]) for update in self.updates if update)])

    def entry(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Where the entries with ``row`` ≤ ``column`` are kept."""
        s = self.skeleton
        keys = (s.child * s.size + s.parent).cpu().numpy()
        link = s.sparse + np.searchsorted(keys, row * s.size + column)
        in_core = s.sparse + len(keys) + (row - s.sparse) * s.core + column - s.sparse
        return np.where(row >= s.sparse, in_core, np.where(row == column, row, link))

    def _parts(self, entries: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        s = self.skeleton
        pivots, links, core = entries.split([s.sparse, len(s.child), s.core**2], -1)
        return pivots, links, core.view(len(entries), s.core, s.core)

    def diagonal(self, entries: Tensor) -> Tensor:
        """The diagonals ``(B, n)`` of matrices ``(B, entries)``."""
        pivots, _, core = self._parts(entries)
        return torch.cat([pivots, diagonal(core)], -1)

    def factorise(self, entries: Tensor) -> SparsePrecision:
        """Factorise ``entries`` ``(B, entries)``, which this overwrites.

        Where a matrix is not positive definite, the result is that of one nearby that is.
        """
        s, (pivots, links, core) = self.skeleton, self._parts(entries)
        floor = SINGULAR * torch.finfo(entries.dtype).eps * pivots.abs()
        sound = torch.ones_like(pivots, dtype=torch.bool)
        size = diagonal(core).abs()
        for (own, span), update in zip(s.levels(), self.updates, strict=True):
            pivot = pivots[:, own]
            sound[:, own] = pivot > floor[:, own]
            raised = (pivot.abs() + _RAISED * floor[:, own]).clamp(min=_LEAST_PIVOT)
            pivot.copy_(pivot.where(sound[:, own], raised))
            raw = links[:, span].clone()
            links[:, span] = ratio = raw / take(pivots, s.child[span])
            if update is None:
                cell = (s.child[span] - own.start) * s.core + s.parent[span] - s.sparse
                matrix = add_at(pivot.shape[1] * s.core, cell, ratio).view(len(pivot), -1, s.core)
                core -= matrix.mT @ (matrix * pivot.unsqueeze(-1))
            else:
                change = take(raw, update[0]).mul_(take(ratio, update[1])).neg_()
                entries.scatter_add_(-1, update[2].expand_as(change), change)
        factor, definite = inverse_cholesky(core)  # It reads only the upper triangle.
        if not definite.all():
            factor = select(definite, factor, _shifted_factor(core, size))
        return SparsePrecision(s, pivots.rsqrt(), links, factor, sound.all(-1) & definite)


def _shifted_factor(core: Tensor, size: Tensor) -> Tensor:
    """The covariance factor once the spectrum, in units of ``size``, is shifted above zero."""
    unit = size.nan_to_num(1, 1, 1).clamp(min=_LEAST_PIVOT).rsqrt()
    matrix = (core * unit.unsqueeze(-1) * unit.unsqueeze(-2)).nan_to_num(0, 0, 0)
    lowest = torch.linalg.eigvalsh(matrix, "U")[:, :1, None].clamp(max=0)
    shifted = matrix + (_LEAST_EIGENVALUE - 2 * lowest) * eye_like(unit)
    return unit.unsqueeze(-1) * inverse_cholesky(shifted)[0]
