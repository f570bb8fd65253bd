"""The locals' sparsity, and their gradient and Hessian by a route that suits it."""

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torch_snm.estimators.nested.incidence import most_reads
from torch_snm.linalg.elimination import Elimination, TooDense
from torch_snm.linalg.sparse import add_at, take
from torch_snm.targets.graph.terms import Given

LARGEST_DENSE = 1000


def _colours(graph: sparse.csr_array) -> np.ndarray:
    """Greedy colours, in the model's own order, which is the best one for sites and series."""
    earlier = sparse.tril(graph, -1, format="csr")
    colours = [0] * graph.shape[0]
    ends = earlier.indptr.tolist()
    neighbours = earlier.indices.tolist()
    for j in np.diff(earlier.indptr).nonzero()[0].tolist():
        taken = {colours[i] for i in neighbours[ends[j] : ends[j + 1]]}
        colours[j] = next(colour for colour in itertools.count() if colour not in taken)
    return np.array(colours)


@dataclass
class Stencil:
    """Central differences of each term, along colours of which no term reads two.

    Each term is of order one, so these are good to about ten digits however many terms there are.
    Two crossed factors need seven runs, where colouring the Hessian needs one for each level of
    the smaller factor.
    """

    moves: Tensor
    """``(points, n)``: the centre, each colour and each pair of colours, and their opposites."""
    pairs: Tensor
    clique: Tensor
    """For each term ``(T,)``, which of the distinct sets of locals it reads."""
    member: Tensor
    """Each clique's local of each colour, ``(colours, C)``; n where it has none."""
    cell: Tensor
    """For each pair of colours and each clique, a position in ``ends``, or one past them."""
    ends: Tensor
    entry: Tensor
    """Where the pivots, and then the ``ends``, are kept among the matrix's entries."""

    @classmethod
    def of(
        cls, reads: sparse.csr_array, colours: np.ndarray, plan: Elimination, device: torch.device
    ) -> "Stencil":
        n, count = len(colours), colours.max() + 1
        term, local = reads.nonzero()
        member = np.full((count, reads.shape[0]), n)
        member[colours[local], term] = local
        digest = np.random.default_rng(0).integers(1 << 62, size=count) @ member
        _, first, clique = np.unique(digest, return_index=True, return_inverse=True)
        member = member[:, first]
        met = (member < n).astype(np.float32) @ (member < n).T.astype(np.float32)
        pairs = np.stack(np.triu(met, 1).nonzero())
        low, high = np.sort(member[pairs], 0)
        keys, cell = np.unique(
            np.append(np.where(high < n, low * n + high, n * n), n * n), return_inverse=True
        )
        ends = np.stack(np.divmod(keys[:-1], n))
        single = (colours == np.arange(count)[:, None]).astype(np.int8)
        moves = np.concatenate([single, single[pairs].sum(0, dtype=np.int8)])
        entry = plan.entry(*np.concatenate([[np.arange(n)] * 2, ends], 1))
        parts = np.concatenate([0 * moves[:1], moves, -moves]), pairs, clique, member, cell[:-1]
        return cls(*(torch.as_tensor(part, device=device) for part in (*parts, ends, entry)))

    def __call__(
        self, given: Given, local: Tensor, step: Tensor, entries: int
    ) -> tuple[Tensor, ...]:
        n, (colours, cliques) = local.shape[-1], self.member.shape
        step = (local + step) - local  # What the step rounds to.
        points = torch.addcmul(local.unsqueeze(1), step.unsqueeze(1), self.moves.to(local.dtype))
        values = given.sums(points, self.clique, cliques)
        centre, (up, down) = values[:, 0], values[:, 1:].chunk(2, 1)
        slopes, seconds = (up - down)[:, :colours], (up + down).sub_(centre.unsqueeze(1), alpha=2)
        gradient, own = (
            add_at(n + 1, self.member.flatten(), v.flatten(1))[:, :n]
            for v in (slopes, seconds[:, :colours])
        )
        mixed = (seconds[:, colours:] - seconds[:, self.pairs].sum(1)).flatten(1)
        mixed = add_at(self.ends.shape[1] + 1, self.cell, mixed)[:, :-1]
        mixed = mixed / (2 * take(step, self.ends[0]) * take(step, self.ends[1]))
        matrix = add_at(entries, self.entry, torch.cat([own / step.square(), mixed], 1).neg_())
        return centre.sum(-1), gradient / (2 * step), matrix


@dataclass
class Structure:
    """How n locals hang together. They are held in the plan's order."""

    plan: Elimination
    stencil: Stencil | None
    """None where they are dense, and autograd gives the Hessian."""
    groups: int
    """How many sets of locals are independent of each other, given the shared coordinates."""
    group: Tensor
    term_group: Tensor
    rank: Tensor
    """Each local's position ``(n,)`` within its group."""
    term_leaf: Tensor
    """Which local of the first level each term ``(T,)`` reads; their number where it is none."""

    @classmethod
    def of(
        cls,
        reads: sparse.csr_array | None,
        shape: tuple[int, int],
        device: torch.device,
        priority: np.ndarray | int = 0,
    ) -> "Structure":
        """For terms and locals of this ``shape``, with the pattern ``reads`` unless it is dense."""
        count, n = shape
        if reads is not None:
            reads = reads.astype(np.float32)
            graph = (reads.T @ reads).sign().tocsr()
            colours = _colours(graph)
            if colours.max() < most_reads(n):
                return cls._sparse(reads, graph, colours, Elimination.plan(graph, device, priority))
        if n > LARGEST_DENSE:
            raise TooDense(n)
        rank = torch.arange(n, device=device)
        zeros = rank.new_zeros(count)
        return cls(Elimination.dense(n, device), None, 1, 0 * rank, zeros, rank, zeros)

    @classmethod
    def _sparse(
        cls,
        reads: sparse.csr_array,
        graph: sparse.csr_array,
        colours: np.ndarray,
        plan: Elimination,
    ) -> "Structure":
        device = plan.skeleton.child.device
        groups, group = connected_components(graph, directed=False)
        reads, group = reads[:, plan.order], group[plan.order]
        term, local = reads.nonzero()
        term_group = np.zeros(reads.shape[0], int)
        term_group[term] = group[local]
        leaves = [*plan.skeleton.bounds, 0][1]
        term_leaf = np.full(reads.shape[0], leaves)
        term_leaf[term[local < leaves]] = local[local < leaves]
        by_group, rank = np.argsort(group, kind="stable"), np.empty_like(group)
        rank[by_group] = np.arange(len(group)) - np.searchsorted(group[by_group], group[by_group])
        parts = (
            torch.as_tensor(v, device=device).long() for v in (group, term_group, rank, term_leaf)
        )
        return cls(plan, Stencil.of(reads, colours[plan.order], plan, device), groups, *parts)

    @property
    def size(self) -> int:
        return len(self.group)

    @property
    def runs(self) -> int:
        """Runs of the terms that one Hessian is worth."""
        return 4 * self.size if self.stencil is None else len(self.stencil.moves)

    def derivatives(self, given: Given, local: Tensor, step: Tensor) -> tuple[Tensor, ...]:
        """The terms' total ``(S,)``, gradient ``(S, n)`` and negative Hessian ``(S, entries)``."""
        if self.stencil is not None:
            return self.stencil(given, local, step, self.plan.entries)
        value, gradient, hessian = given.derivatives(local)
        return value, gradient, hessian.flatten(1).neg_()
