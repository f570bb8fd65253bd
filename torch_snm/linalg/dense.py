"""A precision matrix with no structure."""

import functools

import torch
from torch import Tensor

from torch_snm.linalg.factors import (
    cholesky,
    clear_of_rounding,
    half_log_det,
    inverse_cholesky,
    matvec,
)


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
        return exists & clear_of_rounding(tril, self.matrix)

    def half_log_det(self) -> Tensor:
        return half_log_det(self._cholesky[0])

    def solve(self, vector: Tensor) -> Tensor:
        return torch.cholesky_solve(vector.unsqueeze(-1), self._cholesky[0]).squeeze(-1)

    def colour(self, noise: Tensor) -> Tensor:
        return noise @ self.factor.mT


class FactoredPrecision:
    """The :class:`Precision` whose inverse has the lower Cholesky ``factor`` ``(B, p, p)``."""

    def __init__(self, factor: Tensor, definite: Tensor) -> None:
        self.factor, self.definite = factor, definite

    def half_log_det(self) -> Tensor:
        return -half_log_det(self.factor)

    def solve(self, vector: Tensor) -> Tensor:
        return matvec(self.factor, matvec(self.factor.mT, vector))

    def colour(self, noise: Tensor) -> Tensor:
        return noise @ self.factor.mT
