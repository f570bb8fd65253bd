"""A conditional that applies a large core's factor to noise without forming it for each draw.

The factor is a sum of fixed matrices, weighted by the monomials. Entries that are never formed
cannot be bounded, so this serves as the chains' map, and not as a fit.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_snm.distributions.conditional import Conditional
from torch_snm.linalg.sparse import SparsePrecision


@dataclass(kw_only=True)
class _LazyPrecision(SparsePrecision):
    """Its ``core`` ``(B, c)`` is the diagonal. The rest is ``below`` weighted by ``features``."""

    features: Tensor
    below: Tensor

    @property
    def core_diagonal(self) -> Tensor:
        return self.core

    def times_core(self, x: Tensor, transposed: bool) -> Tensor:
        matrices, weights = self.below.flatten(0, 1), self.features[:, None, None]
        if transposed:
            rest = (weights @ (x @ matrices.mT).unflatten(-1, self.below.shape[:2])).squeeze(2)
        else:
            rest = (weights.mT * x.unsqueeze(2)).flatten(2) @ matrices
        return torch.addcmul(rest, x, self.core.unsqueeze(1))


@dataclass(kw_only=True)
class _LazyConditional(Conditional):
    below: Tensor
    """``(monomials, c, c)``: the coefficients below the core's diagonal."""

    @property
    def _core_outputs(self) -> int:
        return self.skeleton.core

    def _precision(
        self, features: Tensor, scale: Tensor, links: Tensor, core: Tensor
    ) -> SparsePrecision:
        definite = torch.ones_like(features[:, 0], dtype=torch.bool)
        return _LazyPrecision(
            self.skeleton, scale, links, core.exp(), definite, features=features, below=self.below
        )


def gains_by_laziness(c: Conditional) -> bool:
    """Whether a product with each monomial's matrix is smaller than the factor itself."""
    return c.skeleton.core > len(c.coefficients)


def with_lazy_core(c: Conditional) -> tuple[Conditional, Conditional]:
    """One map in two forms: the first is quick to apply, and only the second can be inverted."""
    if not gains_by_laziness(c):
        return c, c
    s = c.skeleton
    place = torch.arange(c.coefficients.shape[1], device=c.base.device)
    place = place - (s.size + s.sparse + len(s.child))
    in_core = (place >= 0) & (place < s.core**2)
    off_diagonal = in_core & (place % (s.core + 1) != 0)
    core = c.coefficients[:, in_core].unflatten(1, (s.core, s.core))
    kept: dict[str, Any] = vars(c) | {"coefficients": c.coefficients[:, ~off_diagonal]}
    if c.limits is not None:
        kept["limits"] = c.limits[:, ~off_diagonal]
        endless = c.limits.new_tensor([[-math.inf], [math.inf]])
        c = replace(c, limits=endless.where(off_diagonal, c.limits))
    return _LazyConditional(**kept, below=core.tril(-1)), c
