"""How the locals are tied together, as the recorded graph shows it.

Most terms meet the locals x only through linear predictors η = Ax, such as a row's sum of effects.
The terms' *arguments* are the locals and then those predictors.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from torch_snm.targets.graph.graph import Node
from torch_snm.targets.graph.split import Split
from torch_snm.targets.graph.terms import Terms

LARGEST_DENSE = 1000
"""The most locals that one term may read, other than through a wide predictor."""
# A predictor is wide if it reads this many times the locals that all but a few others do.
_WIDER, _MOST_WIDE = 4, 16
# With fewer locals than these, in all and for each wide predictor, dense algebra is as quick.
_FEWEST_LOCALS, _LOCALS_FOR_EACH = 64, 8
# A local is a dense column if this share of the predictors read it, and if multiplying it by each
# of its companions there would take this many products for each argument.
_OFTEN, _PRODUCTS = 0.2, 3
_MOST_PAIRS = 20_000_000


def most_reads(n: int) -> int:
    """Differences of a term take the square of its arguments in runs, and autograd takes 4n."""
    return max(12, min(32, math.isqrt(2 * n)))


def row_counts(matrix: sparse.csr_array) -> np.ndarray:
    return np.diff(matrix.indptr).astype(np.int64)


def _only(
    matrix: sparse.csr_array, rows: np.ndarray | bool, columns: np.ndarray | bool
) -> sparse.csr_array:
    """``matrix`` with its entries outside these masks dropped."""
    rows, columns = map(np.broadcast_to, (rows, columns), matrix.shape)
    kept = matrix.copy()
    kept.data = np.repeat(rows, row_counts(matrix)) & columns[matrix.indices]
    kept.eliminate_zeros()
    return kept


@dataclass
class Sparsity:
    """For T terms, n locals and m predictors."""

    predictors: list[Node]
    reads: sparse.csr_array
    """``(T, n + m)``: each term's arguments."""
    maps: sparse.csr_array
    """``(n + m, n)``: each argument's locals, or none if it is wide."""
    wide: np.ndarray
    """``(k,)``: the arguments that sum many locals, as under a sum to zero."""
    wide_maps: sparse.csr_array
    """``(k, n)``: their locals."""
    most: int
    """The most locals that a term reads, unless through a wide argument."""

    @classmethod
    def of(cls, terms: Terms, split: Split, local: np.ndarray) -> "Sparsity | None":
        """For the coordinates ``local`` ``(n,)``. None if terms have too many arguments."""
        n, direct = len(local), terms.reads(local, split.varying)
        most, found = int(direct.counts.max()), None
        if most > 1 and (direct.counts > LARGEST_DENSE).sum() <= _MOST_WIDE:
            found = cls._by_predictors(terms, split, local, direct.counts)
        if found is not None and row_counts(found.reads).max() < min(most, most_reads(n) + 1):
            return found
        if most > most_reads(n) or not direct.is_small:
            return None
        maps = sparse.eye_array(n, dtype=bool, format="csr")
        return cls([], direct.matrix(), maps, local[:0], maps[:0], most)

    @classmethod
    def _by_predictors(
        cls, terms: Terms, split: Split, local: np.ndarray, counts: np.ndarray
    ) -> "Sparsity | None":
        if not (predictors := split.kinds.predictors(split.varying)):
            return None
        n, columns = len(local), terms.columns(local)
        ends = np.cumsum([n, *(node.shape.numel() for node in predictors)])
        columns |= dict(zip(predictors, map(np.arange, ends, ends[1:]), strict=False))
        outer, inner = (
            terms.patterns.reads(split.varying, columns, ends[-1]),
            terms.reads(local, predictors),
        )
        if not (outer.is_small and inner.is_small):
            return None
        maps = sparse.vstack([sparse.eye_array(n, dtype=bool), inner.matrix()], format="csr")
        reads = _only(outer.matrix(), True, row_counts(maps) > 0)
        maps = _only(maps, np.bincount(reads.indices, minlength=ends[-1]) > 0, True)

        sizes, room = row_counts(maps), min(_MOST_WIDE, n // _LOCALS_FOR_EACH)
        usual = np.sort(sizes)[-1 - room]
        is_wide = (sizes > max(most_reads(n), _WIDER * usual)) & (n >= _FEWEST_LOCALS)
        # A term with other arguments beside a wide one adds more than a matrix of rank one.
        is_wide[reads[row_counts(reads) > 1].indices] = False
        most = int(counts[~(reads @ is_wide)].max(initial=0))
        wide = np.flatnonzero(is_wide)
        found = cls(predictors, reads, _only(maps, ~is_wide, True), wide, maps[wide], most)
        pairs = found.ties.astype(float) @ row_counts(found.scattered) @ row_counts(found.scattered)
        return found if most <= LARGEST_DENSE and pairs <= _MOST_PAIRS else None

    def in_order(self, order: np.ndarray) -> "Sparsity":
        """With the locals at the positions ``order`` ``(n,)``, in turn."""
        arguments = np.append(order, np.arange(len(order), self.maps.shape[0]))
        maps, wide_maps = self.maps[arguments][:, order], self.wide_maps[:, order]
        return replace(self, reads=self.reads[:, arguments], maps=maps, wide_maps=wide_maps)

    @functools.cached_property
    def ties(self) -> sparse.csr_array:
        """``(n + m, n + m)``: the pairs of arguments that meet in a term."""
        return (self.reads.T @ self.reads).tocsr()

    @functools.cached_property
    def dense(self) -> np.ndarray:
        """``(n,)``: the locals that are read so often that matrix products serve them best."""
        (size, n), sizes = self.maps.shape, row_counts(self.maps)
        often = np.bincount(self.maps.indices, minlength=n) > _OFTEN * (size - n)
        return often & (sizes @ self.maps > _PRODUCTS * size)

    @functools.cached_property
    def scattered(self) -> sparse.csr_array:
        """``maps`` without its dense columns."""
        return _only(self.maps, True, ~self.dense)

    def meetings(self, sets: sparse.csr_array | None = None) -> sparse.csr_array:
        """``(n, n)``: the pairs of locals that meet in an argument, or in ``sets`` of those."""
        (columns,) = self.dense.nonzero()
        rest, full = self.scattered, self.maps[:, columns].toarray().astype(np.float32)
        if sets is not None:
            rest, full = sets @ rest, sets @ full
        if not len(columns):
            return (rest.T @ rest).tocsr()
        beside = rest.T @ full
        beside[columns] = full.T @ full
        row, column = beside.nonzero()
        shape = 2 * self.dense.shape
        beside = sparse.csr_array((np.ones(len(row), bool), (row, columns[column])), shape)
        return (rest.T @ rest + beside + beside.T).tocsr()

    @functools.cached_property
    def graph(self) -> sparse.csr_array:
        """``(n, n)``: the pattern of the Hessian, less what wide arguments add."""
        return self.meetings(self.reads)

    @functools.cached_property
    def group(self) -> np.ndarray:
        """``(n,)``: a label for each set of locals that is independent of the others."""
        return connected_components(self.graph, directed=False)[1] * (not len(self.wide))

    def first_locals(self) -> np.ndarray:
        """``(T,)``: the first local that each term reads, or n."""
        first = np.arange(n := self.maps.shape[1])
        for matrix in (self.maps, self.reads):
            least = np.minimum.reduceat(np.append(first[matrix.indices], n), matrix.indptr[:-1])
            first = np.where(row_counts(matrix) > 0, least, n)
        return first
