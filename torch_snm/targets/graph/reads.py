"""Which coordinates each entry of a graph's nodes may read, carried forward through its calls."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torch_snm.runtime import clock
from torch_snm.targets.graph.graph import Call, Node, needed_for
from torch_snm.targets.graph.routes import MOST_ENTRIES, Route, incidence, routes
from torch_snm.targets.graph.zeros import Zeros

# Sets that are this large on average are worth sharing among the entries that have them.
_LARGE_SETS = 8


class Reads(NamedTuple):
    """Each entry's ``row`` of ``sets`` ``(count, columns)``, whose last row is empty."""

    row: np.ndarray
    sets: sparse.csr_array

    @property
    def counts(self) -> np.ndarray:
        """How many columns each entry reads."""
        return self.sets.indptr[1:][self.row] - self.sets.indptr[:-1][self.row]

    @property
    def is_small(self) -> bool:
        """Whether :meth:`matrix` may be formed."""
        return self.counts.sum(dtype=np.int64) <= MOST_ENTRIES

    def matrix(self) -> sparse.csr_array:
        """``(entries, columns)``."""
        return self.sets[self.row]


def _full(parts: Sequence[Reads], size: int) -> Reads:
    """For ``size`` entries that each read whatever any entry of ``parts`` does."""
    columns = np.unique(np.concatenate([part.sets[np.unique(part.row)].indices for part in parts]))
    return Reads(np.zeros(size, int), incidence(0 * columns, columns, (2, parts[0].sets.shape[1])))


def _stacked(parts: Sequence[Reads]) -> Reads:
    """``parts`` end to end."""
    distinct = {id(part.sets): part.sets for part in parts}
    if len(distinct) == 1:
        return Reads(np.concatenate([part.row for part in parts]), parts[0].sets)
    ends = np.cumsum([0, *(sets.shape[0] for sets in distinct.values())])
    offsets = dict(zip(distinct, ends, strict=False))
    rows = [part.row % part.sets.shape[0] + offsets[id(part.sets)] for part in parts]
    return Reads(np.concatenate(rows), sparse.vstack(list(distinct.values()), format="csr"))


def _union(first: Reads, second: Reads) -> Reads:
    if first.sets is second.sets and np.array_equal(first.row, second.row):
        return first
    pairs, row = np.stack([first.row, second.row]), np.arange(len(first.row))
    if (first.counts + second.counts).sum(dtype=np.int64) > _LARGE_SETS * len(row):
        keys = pairs[0] * (second.sets.shape[0] + 1) + pairs[1]
        _, some, row = np.unique(keys, return_index=True, return_inverse=True)
        pairs = pairs[:, some]
    left, right = (
        Reads(np.append(pairs[0], -1), first.sets),
        Reads(np.append(pairs[1], -1), second.sets),
    )
    if not (left.is_small and right.is_small):
        return _full([first, second], len(row))
    both = Reads(row, left.matrix() + right.matrix())
    # Once a loop's state reads everything, this makes its later steps free.
    return next((part for part in (first, second) if (part.counts == both.counts).all()), both)


def _along(route: Route, reads: Reads, size: int) -> Reads:
    """For the ``size`` results of ``route``, whose sources have ``reads``."""
    if (pool := route.pool) is not None:
        count = reads.sets.shape[0]
        parts = pool.data.copy(), reads.row[pool.indices] % count, np.append(pool.indptr, pool.nnz)
        pool = sparse.csr_array(parts, (pool.shape[0] + 1, count))
        pool.sum_duplicates()
        if not Reads(pool.indices, reads.sets).is_small:
            return _full([reads], size)
        reads = Reads(np.arange(pool.shape[0] - 1), pool @ reads.sets)
    if route.pick is None:
        return reads
    return Reads(np.append(reads.row, -1)[route.pick], reads.sets)


class Patterns:
    """Of whatever the nodes ``results`` are computed from."""

    def __init__(self, results: list[Node]) -> None:
        self._calls = needed_for(results)
        self.guessed: set[str] = set()
        """The calls that were followed without their pattern being known."""
        self._routes: dict[Call, list[list[Route]]] = {}

    @functools.cached_property
    def _zeros(self) -> Zeros:
        return Zeros(self._calls)

    def reads(self, nodes: list[Node], columns: dict[Node, np.ndarray], size: int) -> Reads:
        """What the entries of ``nodes``, end to end, read among ``size`` columns.

        ``columns`` gives the column of each entry of some nodes, or −1. Nothing is followed past
        those nodes.
        """
        identity = sparse.eye_array(size + 1, size, dtype=bool, format="csr")
        known = {node: Reads(own.ravel(), identity) for node, own in columns.items()}

        def of(sources: list[Node]) -> Reads:
            parts = [known.get(n) or Reads(np.full(n.shape.numel(), -1), identity) for n in sources]
            return parts[0] if len(parts) == 1 else _stacked(parts)

        for call in needed_for(nodes, columns):
            if known.keys().isdisjoint(call.inputs):
                continue
            clock.heartbeat()
            if call not in self._routes:
                self._routes[call] = routes(call, self._zeros)
            for result, ways in zip(call.outputs, self._routes[call], strict=True):
                live = [way for way in ways if not known.keys().isdisjoint(way.sources)]
                self.guessed.update(call.name for way in live if way.is_guess)
                parts = (_along(way, of(way.sources), result.shape.numel()) for way in live)
                if result not in columns:
                    known[result] = functools.reduce(_union, parts)
        return of(nodes)
