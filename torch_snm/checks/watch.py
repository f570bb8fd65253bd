"""Some coordinates that stand for all in a large fit, with the other quantities."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.checks.comparison import Errors
from torch_snm.checks.quantities import Quantities

PIECE = 1 << 22
"""The most elements of draws to hold at once."""


@dataclass(frozen=True)
class Watch:
    """The ``coordinates`` ``(k,)`` among p, and then the m other ``quantities``."""

    coordinates: Tensor
    quantities: Quantities
    p: int

    def _columns(self, others: int) -> Tensor:
        rest = torch.arange(self.p, self.p + others, device=self.coordinates.device)
        return torch.cat([self.coordinates, rest])

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Their values ``(N, k + m)`` at ``points`` ``(N, p)``, and their resolutions."""
        parts = []
        for piece in points.split(max(1, PIECE // self.p)):
            values, resolution = self.quantities(piece[None])
            columns = self._columns(len(resolution) - self.p)
            parts.append(values[0][:, columns])
        return torch.cat(parts), resolution[columns]

    def for_all(self, watched: Errors, typical: Tensor) -> Errors:
        """``(1, p + m)`` from ``watched`` ``(1, k + m)``. The rest get the ``typical`` accuracy."""
        others = watched.accuracy.shape[1] - len(self.coordinates)
        errors = Errors.of_accuracy(typical.repeat(1, self.p + others))
        errors.proven = 0 * errors.proven
        errors.place(self._columns(others), watched)
        return errors
