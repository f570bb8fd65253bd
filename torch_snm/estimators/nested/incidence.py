"""Which terms read which local coordinates, found by moving the locals and watching the terms."""

import math

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_snm.targets.graph.terms import Given

# Elements of terms that are worth computing to move each local alone, and the most to compute.
_CHEAP, _MOST_WORK = 1 << 21, 4e9
_SAMPLED = 16


def most_reads(n: int) -> int:
    """A term that reads more of n locals than this makes them dense.

    A sparse Hessian takes about the square of that in runs of the model, and a dense one 4n.
    """
    return max(12, min(32, math.isqrt(2 * n)))


class Probe:
    """Moves locals by ``steps`` ``(S, n)`` away from ``points`` ``(S, n)``.

    A term that is level at one point, by chance or by saturation, is unlikely to be at all S.
    """

    def __init__(self, given: Given, points: Tensor, steps: Tensor) -> None:
        self.given, self.points, self.steps = given, points.unsqueeze(1), steps.unsqueeze(1)
        self.level = given.terms(self.points)
        self.size, self.count, self.work = points.shape[-1], self.level.shape[-1], 0.0

    def changed(self, members: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Which terms ``(K, T)`` change when ``moves`` ``(K, m)`` picks among ``members``."""
        rows, found = max(1, 8 * _CHEAP // (self.size + self.count)), []
        self.work += len(moves) * self.given.split.width
        for first in range(0, len(moves), rows):
            mask = np.zeros((len(moves[first : first + rows]), self.size), bool)
            mask[:, members] = moves[first : first + rows]
            moved = self.points + self.steps * torch.as_tensor(mask, device=self.steps.device)
            gap = (self.given.terms(moved) - self.level).abs_().nan_to_num_(torch.inf)
            # Rounding differs between the rows of a batch.
            found.append((gap > 1e-10 * (1e-2 + self.level.abs())).any(0).cpu().numpy())
        return np.concatenate(found)

    def crowding(self, members: np.ndarray) -> float:
        """The largest share of ``members`` that one term reads, judged on a sample of them."""
        sample = members[np.unique(np.linspace(0, len(members) - 1, _SAMPLED).astype(int))]
        return self.changed(sample, np.eye(len(sample), dtype=bool)).sum(0).max() / len(sample)

    def _decode(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Reads as (terms, locals), and the parts of ``members`` that need a closer look.

        Moving the members whose rank has bit j set, and then the others, spells out the rank of
        the one that a term reads. A term that answers to both reads several.
        """
        bits = max(1, (len(members) - 1).bit_length())
        if len(members) <= max(2 * bits + 8, _CHEAP // self.given.split.width):
            local, term = self.changed(members, np.eye(len(members), dtype=bool)).nonzero()
            return term, members[local], []
        has_bit = (np.arange(len(members)) >> np.arange(bits)[:, None]) % 2 == 1
        on, off = self.changed(members, has_bit), self.changed(members, ~has_bit)
        (term,) = (on ^ off).all(0).nonzero()
        rank = np.minimum((1 << np.arange(bits)) @ on[:, term], len(members) - 1)
        clashes = (on & off).sum(1)
        side = has_bit[clashes.argmax()]
        return term, members[rank], [members[side], members[~side]] if clashes.any() else []

    def reads(self, groups: list[np.ndarray]) -> sparse.csr_array | None:
        """The pattern ``(T, n)``, or None if it is dense. Few terms read two of one group."""
        most = most_reads(self.size)
        if any(len(g) > 2 * most and self.crowding(g) > 0.6 for g in groups):
            return None
        pattern, waiting = sparse.csr_array((self.count, self.size), dtype=bool), list(groups)
        while waiting:
            term, local, parts = self._decode(waiting.pop())
            found = sparse.coo_array((np.ones(len(term), bool), (term, local)), pattern.shape)
            pattern, waiting = pattern + found.tocsr(), waiting + parts
            if np.diff(pattern.indptr).max() > most or self.work > _MOST_WORK:
                return None
        return pattern

    def is_quadratic(self) -> bool:
        """Whether every term is a quadratic along the steps."""
        line = torch.arange(-1, 3, dtype=self.steps.dtype, device=self.steps.device).unsqueeze(-1)
        values = self.given.terms(self.points + line * self.steps)
        return bool(
            (values.diff(n=3, dim=1).abs() <= 1e-9 * (1 + values.abs().amax(1, keepdim=True))).all()
        )

    def confirms(self, pattern: sparse.csr_array) -> bool:
        """Whether no term changes unless a local that it is said to read has moved."""
        moves = np.random.default_rng(0).random((4, self.size)) < 1 / (1 + pattern.sum(1).max())
        moves = np.concatenate([moves, ~moves.any(0, keepdims=True)])
        excused = (pattern.astype(np.float32) @ moves.T.astype(np.float32)).T > 0
        return not (self.changed(np.arange(self.size), moves) & ~excused).any()


def scattered(start: Tensor) -> tuple[Tensor, Tensor]:
    """Points ``(3, p)`` ever further from ``start`` ``(p,)``, and a step from each."""
    rng, shape = np.random.default_rng(0), (3, len(start))
    offsets = rng.uniform(0.5, 1, shape) * rng.choice([-1, 1], shape) * [[0.01], [0.4], [2.0]]
    steps = rng.uniform(0.5, 1, shape) * [[0.01], [0.4], [0.4]]
    offsets, steps = torch.as_tensor(np.stack([offsets, steps]), device=start.device).to(
        start.dtype
    )
    return start + offsets, steps
