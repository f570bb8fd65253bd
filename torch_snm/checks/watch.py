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
    """Each problem's ``coordinates`` ``(B, k)`` among p, and then the m other ``quantities``."""

    coordinates: Tensor
    quantities: Quantities
    p: int

    def _columns(self, others: int) -> Tensor:
        rest = torch.arange(self.p, self.p + others, device=self.coordinates.device)
        return torch.cat([self.coordinates, rest.expand(len(self.coordinates), -1)], 1)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Their values ``(B, N, k + m)`` at ``points`` ``(B, N, p)``, and their resolutions."""
        parts, each = [], torch.arange(len(points), device=points.device).unsqueeze(-1)
        for piece in points.split(max(1, PIECE // (self.p * len(points))), 1):
            values, resolution = self.quantities(piece)
            columns = self._columns(len(resolution) - self.p)
            parts.append(values.mT[each, columns])
        return (torch.cat(parts, -1) if len(parts) > 1 else parts[0]).mT, resolution[columns[0]]

    def for_all(self, watched: Errors, typical: Tensor) -> Errors:
        """``(B, p + m)`` from ``watched`` ``(B, k + m)``. The rest get the ``typical`` accuracy."""
        others = watched.accuracy.shape[1] - self.coordinates.shape[1]
        errors = Errors.of_accuracy(typical.unsqueeze(-1).repeat(1, self.p + others))
        errors.proven = 0 * errors.proven
        errors.place(self._columns(others), watched)
        return errors
