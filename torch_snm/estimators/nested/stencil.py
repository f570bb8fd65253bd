"""The terms' slopes and curvatures in their arguments, by differences."""

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_snm.linalg.lookups import add_at, take
from torch_snm.targets.graph.split import Given


def greedy_colours(graph: sparse.csr_array) -> np.ndarray:
    """No two neighbours share one. The model's own order is the best for sites and series."""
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
    """Central differences of each term, along colours of which no term has two arguments.

    Each term is of order one, so these are good to about ten digits however many terms there are.
    Terms of one argument each need three runs.
    """

    moves: Tensor
    """``(points, n)``: the centre, each colour and each pair of colours, and their opposites."""
    pairs: Tensor
    clique: Tensor
    """For each term ``(T,)``, which of the distinct sets of arguments it has."""
    member: Tensor
    """Each clique's argument of each colour, ``(colours, C)``; n where it has none."""
    cell: Tensor
    """For each pair of colours and each clique, a position in ``ends``, or one past them."""
    ends: Tensor
    """``(2, e)``: the pairs of different arguments that meet in a term."""

    @classmethod
    def of(cls, reads: sparse.csr_array, colours: np.ndarray, device: torch.device) -> "Stencil":
        """For terms with the arguments ``reads`` ``(T, n)``, which have ``colours`` ``(n,)``."""
        n, count = len(colours), colours.max() + 1
        term, argument = reads.nonzero()
        member = np.full((count, reads.shape[0]), n)
        member[colours[argument], term] = argument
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
        parts = np.concatenate([0 * moves[:1], moves, -moves]), pairs, clique, member, cell[:-1]
        return cls(*(torch.as_tensor(part, device=device) for part in (*parts, ends)))

    def __call__(self, given: Given, point: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At ``point`` ``(S, n)``: the total, its gradient, and its negative second derivatives.

        Those are ``(S, n + e)``: in each argument, and then in each pair of ``ends``.
        """
        n, (colours, cliques) = point.shape[-1], self.member.shape
        step = ((point + step) - point).nan_to_num_(1)  # What it rounds to, unless at ±∞.
        points = torch.addcmul(point.unsqueeze(1), step.unsqueeze(1), self.moves.to(point.dtype))
        values = given.sums(points, self.clique, cliques)
        centre, (up, down) = values[:, 0], values[:, 1:].chunk(2, 1)
        slopes, seconds = (up - down)[:, :colours], (up + down).sub_(centre.unsqueeze(1), alpha=2)
        gradient, own = (
            add_at(n + 1, self.member.flatten(), v.flatten(1))[:, :n]
            for v in (slopes, seconds[:, :colours])
        )
        curvature = own / step.square()
        if self.ends.shape[1]:
            mixed = (seconds[:, colours:] - seconds[:, self.pairs].sum(1)).flatten(1)
            mixed = add_at(self.ends.shape[1] + 1, self.cell, mixed)[:, :-1]
            mixed = mixed / (2 * take(step, self.ends[0]) * take(step, self.ends[1]))
            curvature = torch.cat([curvature, mixed], 1)
        return centre.sum(-1), gradient / (2 * step), curvature.neg_()
