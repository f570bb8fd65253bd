"""A sparse precision matrix, factorised in levels of coordinates that do not touch each other.

One level is one set of tensor operations, so nothing loops over coordinates. Independent groups
need a level for each effect in a group, a series of n steps needs log₂ n (this is cyclic
reduction), and what stays coupled, such as the smaller of two crossed factors, is a dense core.
A few wide rows, such as a sum to zero, are an update of low rank on top of that.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_snm.linalg.factors import diagonal, eye_like, half_log_det
from torch_snm.linalg.lookups import add_at, take
from torch_snm.linalg.skeleton import Skeleton, substitute

# A pivot this far below its row has lost nine digits.
_LEAST_PIVOT = 3e-5


class _Update(NamedTuple):
    """With x − (x Uᵀ) ``gain`` passed down the links in place of x, Q becomes Q + VᵀV.

    x + (x Uᵀ) ``back`` undoes that. U is ``lifted``, which is V passed up the links. This is the
    square-root form of a Kalman filter's update (Andrews, 1968).
    """

    lifted: Tensor
    gain: Tensor
    back: Tensor
    root: Tensor
    """The lower factor ``(B, k, k)`` of I + V Q⁻¹ Vᵀ."""


@dataclass
class SparsePrecision:
    """The precision of x, where x_j = scale_j z_j − Σ links_ji x_i and the core is A z.

    ``scale`` is ``(B, sparse)``, ``links`` is ``(B, links)`` and ``core`` is the lower triangular
    A ``(B, core, core)``. The white z are the *innovations*. The rows V of ``wide``
    ``(B, k, n)`` add VᵀV to that precision.
    """

    skeleton: Skeleton
    scale: Tensor
    links: Tensor
    core: Tensor
    definite: Tensor
    wide: Tensor | None = None

    @functools.cached_property
    def _update(self) -> _Update:
        assert self.wide is not None
        lifted = self._solve(self.wide, upward=True)
        white = self._by_parts(lifted, transposed=False)
        # Rows that are nearly parallel leave too little of this matrix for single precision.
        exact = white.double()
        gram = exact @ exact.mT
        root = torch.linalg.cholesky_ex(gram + eye_like(gram)).L
        left, right = (torch.linalg.inv_ex(v).inverse for v in (root + eye_like(root), root))
        # Such rows cancel here. That must come before the large scales multiply its rounding.
        gain, back = (self.scaled(v.to(white)) for v in (left.mT @ (right @ exact), left @ exact))
        return _Update(lifted, gain, back, root.to(white.dtype))

    @property
    def core_diagonal(self) -> Tensor:
        return diagonal(self.core)

    def times_core(self, x: Tensor, transposed: bool) -> Tensor:
        """x A, or x Aᵀ, for ``x`` ``(B, K, core)``."""
        return x @ (self.core.mT if transposed else self.core)

    @property
    def is_blurred(self) -> Tensor:
        """Where ``(B,)`` the sparse part is so near singular that rounding spoils the update."""
        if self.wide is None:
            return torch.zeros_like(self.definite)
        root = self._update.root
        return self.definite & ~(diagonal(root) > _LEAST_PIVOT * root.norm(dim=-1)).all(-1)

    def half_log_det(self) -> Tensor:
        own = -self.scale.log().sum(-1) - self.core_diagonal.log().sum(-1)
        return own if self.wide is None else own + half_log_det(self._update.root)

    def rescaled(self, factor: Tensor) -> "SparsePrecision":
        """With each innovation multiplied by ``factor`` ``(B, n)``, ahead of the wide rows."""
        own, rest = factor.split([self.skeleton.sparse, self.skeleton.core], -1)
        return replace(self, scale=self.scale * own, core=self.core * rest.unsqueeze(1))

    def spread(self, x: Tensor) -> Tensor:
        """Pass ``x`` ``(B, K, n)`` down the links, from the core to the first level."""
        if self.wide is not None:
            x = x - x @ self._update.lifted.mT @ self._update.gain
        return self._solve(x, upward=False)

    def _solve(self, x: Tensor, upward: bool) -> Tensor:
        return substitute(self.skeleton, upward, self.links, x)

    def gather(self, x: Tensor) -> Tensor:
        """The inverse of :meth:`spread`."""
        skeleton = self.skeleton
        if len(skeleton.child):
            pulls = self.links.unsqueeze(1) * take(x, skeleton.parent)
            x = x + add_at(skeleton.size, skeleton.child, pulls)
        return x if self.wide is None else x + x @ self._update.lifted.mT @ self._update.back

    def _by_parts(self, x: Tensor, transposed: bool) -> Tensor:
        if not self.skeleton.core:
            return x * self.scale.unsqueeze(1)
        own, rest = x.split([self.skeleton.sparse, self.skeleton.core], -1)
        return torch.cat([own * self.scale.unsqueeze(1), self.times_core(rest, transposed)], -1)

    def scaled(self, noise: Tensor) -> Tensor:
        """Innovations ``(B, K, n)`` in their own units, before they are spread."""
        return self._by_parts(noise, transposed=True)

    def unscaled(self, x: Tensor) -> Tensor:
        """The inverse of :meth:`scaled`."""
        own, rest = x.split([self.skeleton.sparse, self.skeleton.core], -1)
        rest = torch.linalg.solve_triangular(self.core.mT, rest, upper=True, left=False)
        return torch.cat([own / self.scale.unsqueeze(1), rest], -1)

    def colour(self, noise: Tensor) -> Tensor:
        return self.spread(self.scaled(noise))

    def pull_back(self, gradient: Tensor) -> Tensor:
        """A gradient ``(B, K, n)`` in x as one in the innovations: :meth:`colour` transposed."""
        gradient = self._solve(gradient, upward=True)
        if self.wide is not None:
            gradient = gradient - gradient @ self._update.gain.mT @ self._update.lifted
        return self._by_parts(gradient, transposed=False)
