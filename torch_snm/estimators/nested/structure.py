"""The locals' sparsity, and their gradient and Hessian by a route that suits it."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torch_snm.estimators.nested.incidence import most_reads
from torch_snm.linalg.elimination import Elimination, TooDense
from torch_snm.linalg.sparse import add_at, take
from torch_snm.targets.differences import generic_direction
from torch_snm.targets.graph.terms import Given

LARGEST_DENSE = 1000
_RUNS_FOR_A_WIDE_TERM = 6


class Derivatives(NamedTuple):
    """The terms' total ``(S,)``, its gradient ``(S, n)``, and its negative Hessian."""

    value: Tensor
    gradient: Tensor
    entries: Tensor
    """``(S, entries)``, as the plan keeps them."""
    wide: Tensor | None = None
    """Rows V ``(S, k, n)``, which add VᵀV to those."""


def _of_wide_terms(
    given: Given, local: Tensor, step: Tensor, terms: Tensor
) -> tuple[Tensor, Tensor]:
    """The total gradient ``(S, n)`` of ``terms`` ``(k,)``, and a root of each negative Hessian.

    A matrix of rank one is known from its product with one vector. A convex term counts as level.
    """
    direction = generic_direction(local[0]).unsqueeze(-1)
    move = (step / math.sqrt(len(direction))).unsqueeze(-1) * direction
    ends = local.unsqueeze(1) + torch.cat([move, -move], -1).mT.repeat_interleave(len(terms), 1)
    ahead, behind = given.value_and_gradient(ends, terms.repeat(2))[1].chunk(2, 1)
    product = (behind - ahead) / 2
    rows = product * (product @ move).rsqrt().nan_to_num(0, 0, 0)
    # Polynomials are fitted to these, so their signs must not depend on the steps.
    return (ahead + behind).sum(1) / 2, rows * (rows @ direction).sign()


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
    wide: Tensor
    """The terms ``(k,)`` that the stencil leaves out, each of which adds a matrix of rank one."""

    @classmethod
    def of(
        cls,
        reads: sparse.csr_array | None,
        wide: np.ndarray | None,
        shape: tuple[int, int],
        device: torch.device,
        priority: np.ndarray | int = 0,
    ) -> "Structure":
        """For terms and locals of this ``shape``, with the pattern ``reads`` unless it is dense."""
        count, n = shape
        if reads is not None and wide is not None:
            reads = reads.astype(np.float32)
            graph = (reads.T @ reads).sign().tocsr()
            colours = _colours(graph)
            if colours.max() < most_reads(n):
                plan = Elimination.plan(graph, device, priority)
                return cls._sparse(reads, np.flatnonzero(wide), graph, colours, plan)
        if n > LARGEST_DENSE:
            raise TooDense(n)
        rank = torch.arange(n, device=device)
        zeros = rank.new_zeros(count)
        return cls(Elimination.dense(n, device), None, 1, 0 * rank, zeros, rank, zeros, rank[:0])

    @classmethod
    def _sparse(
        cls,
        reads: sparse.csr_array,
        wide: np.ndarray,
        graph: sparse.csr_array,
        colours: np.ndarray,
        plan: Elimination,
    ) -> "Structure":
        device = plan.skeleton.child.device
        groups, group = connected_components(graph, directed=False)
        if len(wide):
            groups, group = 1, 0 * group
        reads, group = reads[:, plan.order], group[plan.order]
        term, local = reads.nonzero()
        term_group = np.zeros(reads.shape[0], int)
        term_group[term] = group[local]
        leaves = [*plan.skeleton.bounds, 0][1]
        term_leaf = np.full(reads.shape[0], leaves)
        term_leaf[term[local < leaves]] = local[local < leaves]
        by_group, rank = np.argsort(group, kind="stable"), np.empty_like(group)
        rank[by_group] = np.arange(len(group)) - np.searchsorted(group[by_group], group[by_group])
        indices = group, term_group, rank, term_leaf, wide
        parts = (torch.as_tensor(v, device=device).long() for v in indices)
        return cls(plan, Stencil.of(reads, colours[plan.order], plan, device), groups, *parts)

    @property
    def size(self) -> int:
        return len(self.group)

    @property
    def runs(self) -> int:
        """Runs of the terms that one Hessian is worth."""
        if self.stencil is None:
            return 4 * self.size
        return len(self.stencil.moves) + _RUNS_FOR_A_WIDE_TERM * len(self.wide)

    def derivatives(self, given: Given, local: Tensor, step: Tensor) -> Derivatives:
        """At ``local`` ``(S, n)``, by differences over ``step`` ``(S, n)`` if it is sparse."""
        if self.stencil is None:
            value, gradient, hessian = given.derivatives(local)
            return Derivatives(value, gradient, hessian.flatten(1).neg_())
        value, gradient, entries = self.stencil(given, local, step, self.plan.entries)
        if not len(self.wide):
            return Derivatives(value, gradient, entries)
        slope, rows = _of_wide_terms(given, local, step, self.wide)
        return Derivatives(value, gradient + slope, entries, rows)
