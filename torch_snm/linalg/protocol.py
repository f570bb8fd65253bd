"""What a search or a sampler may ask of a precision matrix, however it is stored."""

from typing import Protocol

from torch import Tensor

SINGULAR = 200
"""A pivot below this many roundings of its diagonal entry is rounding error, not curvature."""


class Precision(Protocol):
    """B factorised symmetric matrices P over p coordinates."""

    @property
    def definite(self) -> Tensor:
        """Where ``(B,)`` P is positive definite beyond rounding. Elsewhere results mean nothing."""

    def half_log_det(self) -> Tensor:
        """½ log det P, ``(B,)``."""

    def solve(self, vector: Tensor) -> Tensor:
        """P⁻¹v for ``vector`` ``(B, p)``."""

    def colour(self, noise: Tensor) -> Tensor:
        """Draws ``(B, K, p)`` with covariance P⁻¹, from white ``noise`` of that shape."""
