"""In what order to eliminate a graph's coordinates, so that the factor stays sparse.

Sets of coordinates with few neighbours go first, which settles groups, series and crossed factors.
What is left of a map is cut up by nested dissection (George, 1973).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

LARGEST_CORE = 2500
_MOST_PAIRS = 20_000_000
# A core this small is eliminated like the rest, which follows a funnel more faithfully. Where one
# is known, so is a core up to the second size.
_SMALLEST_CORE, LARGEST_LINKED = 13, 160
# Where each coordinate touches this share of the rest, dense algebra is quicker than more levels.
# In a large graph, it is enough that they do so on average.
_CROWDED, _LARGE_GRAPH = 0.25, 300
# Dissection is tried once a level would take less than this share, and must cut by less than that.
_SLOW_PROGRESS, _THIN_CUT = 0.25, 0.125
# A hub has this many times the median coordinate's neighbours. It would spoil any cut.
_HUB = 6
# A part this small is not cut; and each side of a cut gets at least this share.
_LEAF, _BALANCE = 6, 0.3


class TooDense(Exception):
    """The factor would not fit in memory."""


class Block(NamedTuple):
    """Coordinates that are eliminated together, and the later ones that this ties together."""

    members: np.ndarray
    boundary: np.ndarray
    start: int = 0
    """The longest chain of coordinates in earlier blocks that it must wait for."""


class Ordering(NamedTuple):
    """All in the graph's own numbering."""

    levels: list[np.ndarray]
    """Sets of which no two are neighbours, in turn."""
    links: np.ndarray
    """``(2, count)``: each of those coordinates, with each of its neighbours at that time."""
    tiers: list[list[Block]]
    """Then sets of blocks, of which no two are neighbours."""
    core: np.ndarray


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


def _separator(graph: sparse.csr_array) -> np.ndarray:
    """Which coordinates cut a connected graph: the fewest at one distance from a far corner."""
    size, corner = graph.shape[0], 0
    best = np.ones(size, bool)
    for _ in range(3):
        depth = dijkstra(graph, indices=corner, unweighted=True).astype(int)
        corner, counts = depth.argmax(), np.bincount(depth)
        deeper = np.maximum.reduceat(depth[graph.indices], graph.indptr[:-1]) > depth
        after = size - counts.cumsum()
        (even,) = (np.minimum(size - after, after + counts) >= _BALANCE * size).nonzero()
        for level in even:
            if 0 < (cut := deeper & (depth == level)).sum() < best.sum():
                best = cut
    return best


class _Dissection:
    def __init__(self, graph: sparse.csr_array) -> None:
        self.graph, self.gone = graph, np.zeros(graph.shape[0], bool)
        self.tiers: list[list[Block]] = []

    def eliminate(self, part: sparse.csr_array, members: np.ndarray) -> list[tuple[int, Block]]:
        """Plan ``members``, whose graph is ``part``. Returns each piece's last tier and block."""
        (count, label), tops = connected_components(part, directed=False), []
        for own in np.split(label.argsort(kind="stable"), np.bincount(label).cumsum()[:-1]):
            below, cut = [], np.ones(len(own), bool)
            if len(own) > _LEAF:
                piece = part[own][:, own] if count > 1 else part
                if not (cut := _separator(piece)).all():
                    below = self.eliminate(piece[~cut][:, ~cut], members[own[~cut]])
            tops.append(self._add(members[own[cut]], below))
        return tops

    def _add(self, members: np.ndarray, below: list[tuple[int, Block]]) -> tuple[int, Block]:
        self.gone[members], ends = True, self.graph.indptr
        near = [self.graph.indices[ends[j] : ends[j + 1]] for j in members]
        boundary = np.unique(np.concatenate(near + [block.boundary for _, block in below]))
        tier = max((1 + tier for tier, _ in below), default=0)
        start = max((block.start + len(block.members) for _, block in below), default=0)
        self.tiers += [[]] * (tier == len(self.tiers))
        self.tiers[tier].append(Block(members, boundary[~self.gone[boundary]], start))
        return tier, self.tiers[tier][-1]


def _dissected(graph: sparse.csr_array) -> tuple[list[list[Block]], np.ndarray] | None:
    """The tiers and the core, if thin cuts make the factor much smaller than a dense one."""
    degree = np.diff(graph.indptr)
    is_hub = degree > _HUB * np.median(degree)
    part = graph[~is_hub][:, ~is_hub]
    label = connected_components(part, directed=False)[1]
    largest = label == np.bincount(label).argmax()
    if largest.sum() <= _LARGE_GRAPH or _separator(part[largest][:, largest]).mean() > _THIN_CUT:
        return None
    dissection = _Dissection(graph)
    dissection.eliminate(part, np.flatnonzero(~is_hub))
    *tiers, top = dissection.tiers
    core = np.concatenate([*(block.members for block in top), np.flatnonzero(is_hub)])
    sizes = np.array([(len(b.members), len(b.boundary)) for tier in tiers for b in tier])
    entries = sizes[:, 0] @ (sizes[:, 0] / 2 + sizes[:, 1]) + len(core) ** 2
    return (tiers, core) if entries < _THIN_CUT * len(degree) ** 2 else None


def find_ordering(graph: sparse.csr_array, priority: np.ndarray) -> Ordering:
    """Of the symmetric ``graph`` ``(n, n)``, or `TooDense`.

    ``priority`` ``(n,)`` marks the coordinates that a funnel squeezes. They go first among equals.
    """
    left, pairs, may_dissect = np.arange(graph.shape[0]), 0, True
    levels: list[np.ndarray] = []
    tiers: list[list[Block]] = []
    ends = [np.zeros((2, 0), int)]
    while len(left):
        graph = sparse.csr_array(sparse.triu(graph, 1) + sparse.tril(graph, -1), dtype=bool)
        size = len(left)
        degree = np.diff(graph.indptr) / max(1, size - 1)
        crowded = (degree.mean() if size > _LARGE_GRAPH else degree.min()) > _CROWDED
        chosen = _independent_set(graph, priority[left])
        complete = not levels and size > 3 and degree.min() == 1
        if complete or (size >= _SMALLEST_CORE and crowded and chosen.mean() < _SLOW_PROGRESS):
            break
        if may_dissect and size > _LARGE_GRAPH and chosen.mean() < _SLOW_PROGRESS:
            if found := _dissected(graph):
                tiers = [[Block(left[a], left[b], at) for a, b, at in tier] for tier in found[0]]
                left = left[found[1]]
                break
            may_dissect = False
        links = graph[chosen][:, ~chosen]
        pairs += int((np.diff(links.indptr).astype(float) ** 2).sum()) // 2
        if pairs > _MOST_PAIRS:
            break
        levels.append(left[chosen])
        child, parent = links.nonzero()
        ends.append(np.stack([left[chosen][child], left[~chosen][parent]]))
        graph, left = graph[~chosen][:, ~chosen] + links.T @ links, left[~chosen]
    if len(left) > LARGEST_CORE:
        raise TooDense(len(left))
    if priority[left].any() and len(left) <= LARGEST_LINKED:
        start = max((b.start + len(b.members) for tier in tiers for b in tier), default=0)
        tiers.append([Block(left[np.argsort(-priority[left], kind="stable")], left[:0], start)])
        left = left[:0]
    return Ordering(levels, np.concatenate(ends, 1), tiers, left)
