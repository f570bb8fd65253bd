"""A precision matrix with no structure."""

import functools

import torch
from torch import Tensor

from torch_snm.linalg.factors import cholesky, diagonal, half_log_det, inverse_cholesky
from torch_snm.linalg.protocol import SINGULAR


class DensePrecision:
    """The :class:`Precision` of ``matrix`` ``(B, p, p)``. Each factor is made on first use."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    @functools.cached_property
    def _cholesky(self) -> tuple[Tensor, Tensor]:
        return cholesky(self.matrix)

    @functools.cached_property
    def factor(self) -> Tensor:
        """The lower Cholesky factor ``(B, p, p)`` of the covariance."""
        return inverse_cholesky(self.matrix)[0]

    @property
    def definite(self) -> Tensor:
        tril, exists = self._cholesky
        floor = SINGULAR * torch.finfo(tril.dtype).eps * diagonal(self.matrix)
        return exists & (diagonal(tril).square() > floor).all(-1)

    def half_log_det(self) -> Tensor:
        return half_log_det(self._cholesky[0])

    def solve(self, vector: Tensor) -> Tensor:
        return torch.cholesky_solve(vector.unsqueeze(-1), self._cholesky[0]).squeeze(-1)

    def colour(self, noise: Tensor) -> Tensor:
        return noise @ self.factor.mT
