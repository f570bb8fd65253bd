"""Factorising a batch of symmetric matrices that share a sparse pattern.

SciPy plans the order once, on the CPU. The arithmetic is in torch, on the entries' device.
"""

import functools
import itertools
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_snm.linalg.factors import (
    SINGULAR,
    cholesky,
    diagonal,
    eye_like,
    half_log_det,
    inverse_cholesky,
    select,
)
from torch_snm.linalg.lookups import take
from torch_snm.linalg.ordering import LARGEST_CORE, Block, Ordering, TooDense, find_ordering
from torch_snm.linalg.skeleton import Skeleton
from torch_snm.linalg.sparse import SparsePrecision
from torch_snm.linalg.stages import LEAST_PIVOT, Fronts, Level, Stage

# A curvature that keeps a matrix with a unit diagonal invertible.
_LEAST_EIGENVALUE = 1e-8
# Blocks are padded to one size if none is smaller than this share of the largest.
_ALIKE = 0.7


def _padded(parts: list[np.ndarray]) -> np.ndarray:
    """A row for each of ``parts``, filled up with −1."""
    sizes = np.array([len(part) for part in parts])
    table = np.full((len(parts), sizes.max()), -1)
    table[np.arange(sizes.max()) < sizes[:, None]] = np.concatenate(parts)
    return table


def _classes(tier: list[Block]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For blocks of like size: their members ``(blocks, k)``, and those with their boundaries."""
    sizes, found = np.array([len(a) + len(b) for a, b, _ in tier]), []
    rank = np.log(sizes / sizes.max()) // np.log(_ALIKE)
    for blocks in (list(itertools.compress(tier, rank == each)) for each in np.unique(rank)):
        members = _padded([block.members for block in blocks])
        boundaries = _padded([block.boundary for block in blocks])
        found.append((members, np.concatenate([members, boundaries], 1)))
    return found


def _cells(members: np.ndarray, front: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's column and row ``(blocks, k + b, k)``, and whether it is a link."""
    child, parent = np.broadcast_arrays(members[:, None], front[..., None])
    return (
        child,
        parent,
        (child >= 0) & (parent >= 0) & np.tri(front.shape[1], members.shape[1], -1, dtype=bool),
    )


@dataclass
class Elimination:
    """A plan. A matrix is a vector of entries: the pivots, the links, and the core row by row."""

    order: np.ndarray
    """The original index of each coordinate."""
    skeleton: Skeleton
    stages: list[Stage] = field(default_factory=list)
    places: list[Tensor] = field(default_factory=list)
    """Where the pivots, and the links, are among the stages' own, if those are padded."""

    @classmethod
    def dense(cls, size: int, device: torch.device) -> "Elimination":
        if size > LARGEST_CORE:
            raise TooDense(size)
        none = torch.zeros(0, dtype=torch.long, device=device)
        return cls(np.arange(size), Skeleton(size, (0,), none, none, (0,)))

    @classmethod
    def plan(
        cls, graph: sparse.csr_array, device: torch.device, priority: np.ndarray | int = 0
    ) -> "Elimination":
        """For matrices with the pattern of the symmetric ``graph`` ``(n, n)``."""
        ordering = find_ordering(graph, np.broadcast_to(priority, graph.shape[0]))
        levels, ends = list(ordering.levels), [ordering.links]
        if blocks := [block for tier in ordering.tiers for block in tier]:
            members = np.concatenate([block.members for block in blocks])
            turn = np.concatenate([block.start + np.arange(len(block.members)) for block in blocks])
            levels += np.split(
                members[turn.argsort(kind="stable")], np.bincount(turn).cumsum()[:-1]
            )
        classes = [each for tier in ordering.tiers for each in _classes(tier)]
        for child, parent, is_link in itertools.starmap(_cells, classes):
            ends.append(np.stack([child[is_link], parent[is_link]]))
        order = np.concatenate([*levels, ordering.core])
        child, parent = np.argsort(order)[np.concatenate(ends, 1)]
        links = np.divmod(np.sort(child * len(order) + parent), len(order))
        bounds = np.cumsum([0, *map(len, levels)])
        parts = (torch.as_tensor(v, device=device) for v in (bounds, *links))
        plan = cls(order, Skeleton.of(len(order), *parts))
        plan._add_levels(ordering, *links)
        plan._add_fronts(classes, len(ordering.levels))
        return plan

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.skeleton.child.device)

    def _add_levels(self, ordering: Ordering, child: np.ndarray, parent: np.ndarray) -> None:
        s = self.skeleton
        for own, links in s.levels()[: len(ordering.levels)]:
            below, above, count = child[links] - own.start, parent[links], links.stop - links.start
            where = own, slice(s.sparse + links.start, s.sparse + links.stop), self._tensor(below)
            if own.stop == s.sparse and 0 < (own.stop - own.start) * s.core < 8 * count:
                target = self._tensor(np.arange(self.entries - s.core**2, self.entries))
                cell = self._tensor(below * s.core + above - s.sparse)
                self.stages.append(Level(*where, target, cell=cell))
                continue
            ends = np.searchsorted(below, below, side="right")
            partners = ends - np.arange(count)
            first = np.repeat(np.arange(count), partners)
            second = np.arange(len(first)) - np.repeat(np.cumsum(partners) - ends, partners)
            target = self._tensor(self.entry(above[first], above[second]))
            self.stages.append(Level(*where, target, self._tensor(np.stack([first, second]))))

    def _add_fronts(self, classes: list[tuple[np.ndarray, np.ndarray]], levels: int) -> None:
        s, position = self.skeleton, np.append(np.argsort(self.order), -1)
        pivots, links = [np.arange(s.bounds[levels])], [np.arange(s.link_bounds[levels])]
        for members, front in ((position[a], position[b]) for a, b in classes):
            child, parent, is_link = _cells(members, front)
            real = (child >= 0) & (parent >= 0)
            cells = self.entry(*np.sort([child, parent], 0)) * real
            boundary = front[:, members.shape[1] :]
            row, column = np.broadcast_arrays(boundary[..., None], boundary[:, None])
            kept = (row >= 0) & (row <= column)
            parts = cells, real, np.flatnonzero(kept), self.entry(row[kept], column[kept])
            self.stages.append(Fronts(*map(self._tensor, parts)))
            pivots.append(members.ravel())
            links.append(np.where(is_link, cells - s.sparse, -1).ravel())
        for held in map(np.concatenate, (pivots, links) if classes else ()):
            self.places.append(self._tensor(held.argsort()[(held < 0).sum() :]))

    @property
    def entries(self) -> int:
        return self.skeleton.sparse + len(self.skeleton.child) + self.skeleton.core**2

    @property
    def width(self) -> int:
        """Elements in the largest temporary of one factorisation."""
        return max([self.entries, *(len(stage.target) for stage in self.stages)])

    @functools.cached_property
    def _keys(self) -> np.ndarray:
        return (self.skeleton.child * self.skeleton.size + self.skeleton.parent).cpu().numpy()

    def entry(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Where the entries with ``row`` ≤ ``column`` are kept."""
        s, row = self.skeleton, row.astype(np.int64)
        link = s.sparse + np.searchsorted(self._keys, row * s.size + column)
        in_core = s.sparse + len(self._keys) + (row - s.sparse) * s.core + column - s.sparse
        return np.where(row >= s.sparse, in_core, np.where(row == column, row, link))

    def _core(self, entries: Tensor) -> Tensor:
        core = self.skeleton.core
        return entries[:, self.entries - core**2 :].view(len(entries), core, core)

    def diagonal(self, entries: Tensor) -> Tensor:
        """The diagonals ``(B, n)`` of matrices ``(B, entries)``."""
        own = entries[:, : self.skeleton.sparse]
        return torch.cat([own, diagonal(self._core(entries))], -1) if self.skeleton.core else own

    def _eliminate(self, entries: Tensor, overwrite: bool) -> tuple[Tensor, ...]:
        """The pivots, the links, the upper triangle of the core, and where they are sound."""
        floor = SINGULAR * torch.finfo(entries.dtype).eps * entries[:, : self.skeleton.sparse].abs()
        add = Tensor.scatter_add_ if overwrite else Tensor.scatter_add
        pivots, links = [entries[:, :0]], [entries[:, :0]]
        sound = torch.ones_like(entries[:, 0], dtype=torch.bool)
        for stage in self.stages:
            done = stage(entries, floor)
            entries = add(entries, -1, stage.target.expand_as(done.change), done.change)
            pivots.append(done.pivots)
            links.append(done.links)
            sound = sound & done.sound
        parts = [torch.cat(pivots, 1), torch.cat(links, 1)]
        return (
            *(map(take, parts, self.places) if self.places else parts),
            self._core(entries),
            sound,
        )

    def half_log_det(self, entries: Tensor) -> Tensor:
        """``(B,)``, or −∞ where a matrix is not positive definite. Autograd and vmap work."""
        pivots, _, core, sound = self._eliminate(entries, overwrite=False)
        root, exists = cholesky(core + core.triu(1).mT - core.tril(-1))
        return (pivots.log().sum(-1) / 2 + half_log_det(root)).where(sound & exists, -torch.inf)

    def factorise(self, entries: Tensor) -> SparsePrecision:
        """Factorise ``entries`` ``(B, entries)``, which this overwrites.

        Where a matrix is not positive definite, the result is that of one nearby that is.
        """
        if not self.skeleton.core:
            pivots, links, core, sound = self._eliminate(entries, overwrite=True)
            return SparsePrecision(self.skeleton, pivots.rsqrt(), links, core, sound)
        size = diagonal(self._core(entries)).abs()
        pivots, links, core, sound = self._eliminate(entries, overwrite=True)
        factor, definite = inverse_cholesky(core)  # It reads only the upper triangle.
        if not definite.all():
            factor = select(definite, factor, _shifted_factor(core, size))
        return SparsePrecision(self.skeleton, pivots.rsqrt(), links, factor, sound & definite)


def _shifted_factor(core: Tensor, size: Tensor) -> Tensor:
    """The covariance factor once the spectrum, in units of ``size``, is shifted above zero."""
    unit = size.nan_to_num(1, 1, 1).clamp(min=LEAST_PIVOT).rsqrt()
    matrix = (core * unit.unsqueeze(-1) * unit.unsqueeze(-2)).nan_to_num(0, 0, 0)
    lowest = torch.linalg.eigvalsh(matrix, "U")[:, :1, None].clamp(max=0)
    shifted = matrix + (_LEAST_EIGENVALUE - 2 * lowest) * eye_like(unit)
    return unit.unsqueeze(-1) * inverse_cholesky(shifted)[0]
