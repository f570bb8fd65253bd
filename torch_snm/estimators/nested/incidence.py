"""Which terms read which local coordinates, found by moving the locals and watching the terms."""

import math

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_snm.targets.differences import generic_direction
from torch_snm.targets.graph.terms import Given

# Elements of terms that are worth computing to move each local alone, and the most to compute.
_CHEAP, _MOST_WORK = 1 << 21, 4e9
_SAMPLED = 16
# Wide terms are set apart if there are this few, among at least this many locals for each.
_MOST_WIDE, _LOCALS_FOR_EACH, _FEWEST_LOCALS = 16, 8, 64
# Two gradients are parallel if the square of their cosine is this near to 1.
_PARALLEL = 1e-9


def most_reads(n: int) -> int:
    """A term that reads more of n locals than this is *wide*. Many such make them dense.

    A sparse Hessian takes about the square of that in runs of the model, and a dense one 4n.
    """
    return max(12, min(32, math.isqrt(2 * n)))


def without_rows(pattern: sparse.csr_array, rows: np.ndarray) -> sparse.csr_array:
    """``pattern`` ``(T, n)``, emptied where ``rows`` ``(T,)`` is true."""
    if rows.any():
        pattern = sparse.csr_array(pattern.multiply(~rows[:, None]))
        pattern.eliminate_zeros()
    return pattern


class Probe:
    """Moves locals by ``steps`` ``(S, n)`` away from ``points`` ``(S, n)``.

    A term that is level at one point, by chance or by saturation, is unlikely to be at all S.
    """

    def __init__(
        self, given: Given, points: Tensor, steps: Tensor, wide: np.ndarray | None = None
    ) -> None:
        self.given, self.points, self.steps = given, points.unsqueeze(1), steps.unsqueeze(1)
        self.level = given.terms(self.points)
        self.size, self.count, self.work = points.shape[-1], self.level.shape[-1], 0.0
        self.wide = np.zeros(self.count, bool) if wide is None else wide.copy()
        """The terms ``(T,)`` that are known to be wide, and are no longer watched."""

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
        return np.concatenate(found) & ~self.wide

    def crowding(self, members: np.ndarray) -> np.ndarray:
        """The share ``(T,)`` of ``members`` that each term reads, judged on a sample of them."""
        sample = members[np.unique(np.linspace(0, len(members) - 1, _SAMPLED).astype(int))]
        return self.changed(sample, np.eye(len(sample), dtype=bool)).sum(0) / len(sample)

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
        """The pattern ``(T, n)``, or None if it is dense. Few terms read two of one group.

        Terms that prove to be wide are marked in ``wide``, and their rows are left empty.
        """
        most = most_reads(self.size)
        room = min(_MOST_WIDE, self.size // _LOCALS_FOR_EACH) * (self.size >= _FEWEST_LOCALS)
        for group in groups:
            if len(group) > 2 * most:
                self.wide |= self.crowding(group) > 0.6
        pattern, waiting = sparse.csr_array((self.count, self.size), dtype=bool), list(groups)
        while waiting and self.wide.sum() <= room and self.work <= _MOST_WORK:
            term, local, parts = self._decode(waiting.pop())
            found = sparse.coo_array((np.ones(len(term), bool), (term, local)), pattern.shape)
            pattern, waiting = pattern + found.tocsr(), waiting + parts
            self.wide |= np.diff(pattern.indptr) > most
        if waiting or self.wide.sum() > room or not self._have_rank_one():
            return None
        return without_rows(pattern, self.wide)

    def _have_rank_one(self) -> bool:
        """Whether each wide term is a function of one weighted sum, as its gradients then show."""
        if not self.wide.any():
            return True
        terms = torch.as_tensor(self.wide.nonzero()[0], device=self.points.device)
        moved = self.points + self.steps * (generic_direction(self.steps[0, 0]) - 0.3)
        here, there = (
            self.given.value_and_gradient(at.expand(-1, len(terms), -1), terms)[1]
            for at in (self.points, moved)
        )
        cosines = torch.linalg.vecdot(here, there) / here.norm(dim=-1) / there.norm(dim=-1)
        # A term that is level or overflows at one of the points shows nothing there.
        return bool(cosines.isfinite().any(0).all() & ~(1 - cosines.square() > _PARALLEL).any())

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
