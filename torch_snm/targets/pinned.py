"""A target with one coordinate of each problem held still."""

from typing import Self

import torch
from torch import Tensor

from torch_snm.targets.protocol import Surface


class PinnedTarget:
    """Newton steps on this leave coordinate ``pinned[b]`` of problem b where it starts."""

    def __init__(self, target: Surface, pinned: Tensor) -> None:
        self.target, self.pinned = target, pinned

    def take(self, index: Tensor) -> Self:
        return type(self)(self.target.take(index), self.pinned[index])

    def value(self, theta: Tensor) -> Tensor:
        return self.target.value(theta)

    def derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value, gradient, neg_hessian = self.target.derivatives(theta)
        held = torch.arange(theta.shape[-1], device=theta.device) == self.pinned.unsqueeze(-1)
        neg_hessian = neg_hessian.masked_fill(held.unsqueeze(-1) | held.unsqueeze(-2), 0)
        return value, gradient.masked_fill(held, 0), neg_hessian + torch.diag_embed(held)
