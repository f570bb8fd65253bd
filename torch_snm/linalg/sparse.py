"""A sparse precision matrix, factorised in levels of coordinates that do not touch each other.

One level is one set of tensor operations, so nothing loops over coordinates. Independent groups
need a level for each effect in a group, a series of n steps needs log₂ n (this is cyclic
reduction), and what stays coupled, such as the smaller of two crossed factors, is a dense core.
A few wide rows, such as a sum to zero, are an update of low rank on top of that.
"""

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_snm.linalg.factors import diagonal, eye_like, half_log_det

# A pivot this far below its row has lost nine digits.
_LEAST_PIVOT = 3e-5


def take(x: Tensor, index: Tensor) -> Tensor:
    """``x[..., index]``, several times faster."""
    return x.gather(-1, index.expand(*x.shape[:-1], -1))


def add_at(size: int, index: Tensor, x: Tensor) -> Tensor:
    """``(..., size)``: each entry of ``x`` ``(..., m)`` added at its ``index`` ``(m,)``."""
    return x.new_zeros(*x.shape[:-1], size).scatter_add_(-1, index.expand_as(x), x)


@dataclass(frozen=True)
class Skeleton:
    """Where a factor has entries. Coordinates are in order of elimination, with the core last."""

    size: int
    bounds: tuple[int, ...]
    """Level k holds the coordinates from ``bounds[k]`` up to ``bounds[k + 1]``."""
    child: Tensor
    """With ``parent``, the two ends ``(links,)`` of each link, sorted by child."""
    parent: Tensor
    link_bounds: tuple[int, ...]

    @classmethod
    def of(cls, size: int, bounds: Tensor, child: Tensor, parent: Tensor) -> "Skeleton":
        link_bounds = torch.searchsorted(child, bounds).tolist()
        return cls(size, tuple(bounds.tolist()), child, parent, tuple(link_bounds))

    @property
    def sparse(self) -> int:
        """How many coordinates come before the core."""
        return self.bounds[-1]

    @property
    def core(self) -> int:
        return self.size - self.sparse

    def levels(self) -> list[tuple[slice, slice]]:
        """Each level's coordinates and links."""
        pairs = zip(
            itertools.pairwise(self.bounds), itertools.pairwise(self.link_bounds), strict=True
        )
        return [(slice(*own), slice(*links)) for own, links in pairs]

    @functools.cached_property
    def link_counts(self) -> list[int]:
        return [end - start for start, end in itertools.pairwise(self.link_bounds)]


def _substitute(skeleton: Skeleton, upward: bool, links: Tensor, x: Tensor) -> Tensor:
    """Solve for ``x`` ``(B, K, n)`` level by level: from the core down, or transposed, upward."""
    x = x.expand(max(len(links), len(x)) if len(x) else 0, -1, -1).clone()
    ends = (end.expand(*x.shape[:2], -1) for end in (skeleton.child, skeleton.parent))
    parts = (v.split(skeleton.link_counts, -1) for v in (*ends, links.neg().unsqueeze(1)))
    for child, parent, weight in [*zip(*parts, strict=True)][:: 1 if upward else -1]:
        source, target = (child, parent) if upward else (parent, child)
        x.scatter_add_(-1, target, x.gather(-1, source).mul_(weight))
    return x


class _Substitution(torch.autograd.Function):
    """Autograd's own way back would copy the whole of x at every level."""

    @staticmethod
    def forward(skeleton: Skeleton, upward: bool, links: Tensor, x: Tensor) -> Tensor:
        return _substitute(skeleton, upward, links, x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.skeleton, ctx.upward, links, _ = inputs
        ctx.save_for_backward(links, output)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[None, None, Tensor | None, Tensor]:
        s, (links, solved) = ctx.skeleton, ctx.saved_tensors
        slope = _Substitution.apply(s, not ctx.upward, links, slope)
        if not ctx.needs_input_grad[2]:
            return None, None, None, slope
        below, above = (solved, slope) if ctx.upward else (slope, solved)
        products = take(-below, s.child) * take(above, s.parent)
        return None, None, products.squeeze(1) if slope.shape[1] == 1 else products.sum(1), slope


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
        if not len(self.skeleton.child):
            return x
        tracked = torch.is_grad_enabled() and (x.requires_grad or self.links.requires_grad)
        return (_Substitution.apply if tracked else _substitute)(
            self.skeleton, upward, self.links, x
        )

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
