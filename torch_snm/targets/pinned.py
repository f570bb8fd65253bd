"""A target with one linear function of each problem's coordinates held still."""

from typing import Self

from torch import Tensor

from torch_snm.linalg.factors import eye_like, matvec
from torch_snm.targets.protocol import Surface


class PinnedTarget:
    """Newton steps on this keep nᵀθ as it starts, for the unit ``normals`` n ``(B, p)``."""

    def __init__(self, target: Surface, normals: Tensor) -> None:
        self.target, self.normals = target, normals

    def take(self, index: Tensor) -> Self:
        return type(self)(self.target.take(index), self.normals[index])

    def value(self, theta: Tensor) -> Tensor:
        return self.target.value(theta)

    def derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value, gradient, neg_hessian = self.target.derivatives(theta)
        held = self.normals.unsqueeze(-1) * self.normals.unsqueeze(-2)
        free = eye_like(theta) - held
        return value, matvec(free, gradient), free @ neg_hessian @ free + held
