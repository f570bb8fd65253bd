"""The steps of a sparse factorisation. Each eliminates many coordinates in a few tensor calls."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_snm.linalg.factors import cholesky, diagonal, select
from torch_snm.linalg.lookups import add_at, take

LEAST_PIVOT = 1e-12
"""A curvature that keeps a zero matrix invertible."""
# A failed pivot is raised by this many of its floors, which damps the step along it.
_RAISED = 1e10


class Eliminated(NamedTuple):
    """Where a matrix is not ``sound`` ``(B,)``, the rest are those of one that is."""

    pivots: Tensor
    links: Tensor
    sound: Tensor
    change: Tensor
    """What to add to the entries at the stage's ``target``."""


class Stage(Protocol):
    target: Tensor

    def __call__(self, entries: Tensor, floor: Tensor) -> Eliminated:
        """For matrices ``(B, entries)``, whose pivots must exceed ``floor`` ``(B, sparse)``."""


@dataclass
class Level:
    """Coordinates of which no two are neighbours."""

    own: slice
    span: slice
    """Their links, among the entries."""
    child: Tensor
    """Each link's coordinate, among ``own``."""
    target: Tensor
    pairs: Tensor | None = None
    """``(2, count)``: the links whose products go to ``target``."""
    cell: Tensor | None = None
    """Or else each link's place in a matrix from ``own`` to the core, which is the target."""

    def __call__(self, entries: Tensor, floor: Tensor) -> Eliminated:
        pivot, floor, raw = entries[:, self.own], floor[:, self.own], entries[:, self.span]
        sound = pivot > floor
        pivot = pivot.where(sound, (pivot.abs() + _RAISED * floor).clamp(min=LEAST_PIVOT))
        links = raw / take(pivot, self.child)
        if self.pairs is not None:
            change = take(-raw, self.pairs[0]) * take(links, self.pairs[1])
        else:
            assert self.cell is not None
            size, core = pivot.shape[1], round(len(self.target) ** 0.5)
            matrix = add_at(size * core, self.cell, links).view(-1, size, core)
            change = (matrix.mT @ (matrix * -pivot.unsqueeze(-1))).flatten(1)
        return Eliminated(pivot, links, sound.all(-1), change)


@dataclass
class Fronts:
    """Dense blocks, each padded to k coordinates with b neighbours: the multifrontal method.

    Its pivots ``(B, blocks × k)`` and links ``(B, blocks × (k + b) × k)`` keep that padding.
    """

    cells: Tensor
    """``(blocks, k + b, k)``: the entries of each block's columns, or 0 where they are padding."""
    real: Tensor
    kept: Tensor
    """The cells of the ``(blocks, b, b)`` updates that go to ``target``."""
    target: Tensor

    def __call__(self, entries: Tensor, floor: Tensor) -> Eliminated:
        k, padding = self.cells.shape[-1], ~diagonal(self.real[:, : self.cells.shape[-1]])
        front = take(entries, self.cells.flatten()).view(-1, *self.cells.shape) * self.real
        top, below = front.tensor_split([k], 2)
        top = top + padding.to(top.dtype).diag_embed()
        root, sound = cholesky(top)
        floor = take(floor, diagonal(self.cells[:, :k]).flatten()).view(top.shape[:-1])
        sound = sound & ((diagonal(root).square() > floor) | padding).all(-1)
        root = select(sound, root, diagonal(top).abs().clamp(min=LEAST_PIVOT).sqrt().diag_embed())
        below = torch.linalg.solve_triangular(root.mT, below, upper=True, left=False)
        below = below * sound[..., None, None]
        links = torch.cat([root, below], 2) / diagonal(root).unsqueeze(-2)
        change = take((below @ below.mT).flatten(1), self.kept).neg()
        return Eliminated(
            diagonal(root).square().flatten(1), links.flatten(1), sound.all(-1), change
        )
