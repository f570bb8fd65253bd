"""A sparse precision matrix, factorised in levels of coordinates that do not touch each other.

One level is one set of tensor operations, so nothing loops over coordinates. Independent groups
need a level for each effect in a group, a series of n steps needs log₂ n (this is cyclic
reduction), and what stays coupled, such as the smaller of two crossed factors, is a dense core.
A few wide rows, such as a sum to zero, are an update of low rank on top of that.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_snm.linalg.factors import diagonal, eye_like, half_log_det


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


class _Update(NamedTuple):
    """x − (x Vᵀ) ``gain`` has the precision Q + VᵀV if x has Q, and x + (x Vᵀ) ``back`` undoes it.

    This is the square-root form of a Kalman filter's update (Andrews, 1968).
    """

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
        narrow = replace(self, wide=None)
        white = narrow.pull_back(self.wide)
        # Rows that are nearly parallel leave too little of this matrix for single precision.
        gram = white.double() @ white.double().mT
        root = torch.linalg.cholesky_ex(gram + eye_like(gram)).L
        left, right = (torch.linalg.inv_ex(v).inverse for v in (root + eye_like(root), root))
        covariances = narrow.colour(white)
        gain, back = (v.to(white.dtype) @ covariances for v in (left.mT @ right, left))
        return _Update(gain, back, root.to(white.dtype))

    @property
    def core_diagonal(self) -> Tensor:
        return diagonal(self.core)

    def times_core(self, x: Tensor, transposed: bool) -> Tensor:
        """x A, or x Aᵀ, for ``x`` ``(B, K, core)``."""
        return x @ (self.core.mT if transposed else self.core)

    def half_log_det(self) -> Tensor:
        own = -self.scale.log().sum(-1) - self.core_diagonal.log().sum(-1)
        return own if self.wide is None else own + half_log_det(self._update.root)

    def rescaled(self, factor: Tensor) -> "SparsePrecision":
        """With each innovation multiplied by ``factor`` ``(B, n)``, ahead of the wide rows."""
        own, rest = factor.split([self.skeleton.sparse, self.skeleton.core], -1)
        return replace(self, scale=self.scale * own, core=self.core * rest.unsqueeze(1))

    def spread(self, x: Tensor) -> Tensor:
        """Pass ``x`` ``(B, K, n)`` down the links, from the core to the first level."""
        x = self._down_the_links(x)
        return x if self.wide is None else x - x @ self.wide.mT @ self._update.gain

    def _links_by_level(self) -> Sequence[Tensor]:
        # Under autograd, each slice would cost as much as the whole.
        sizes = [end - start for start, end in itertools.pairwise(self.skeleton.link_bounds)]
        return self.links.unsqueeze(1).split(sizes, -1)

    def _down_the_links(self, x: Tensor) -> Tensor:
        skeleton = self.skeleton
        if not len(skeleton.child):
            return x
        levels, weights = skeleton.levels(), self._links_by_level()
        *parts, known = x.split([*(own.stop - own.start for own, _ in levels), skeleton.core], -1)
        for (own, links), part, weight in reversed([*zip(levels, parts, weights, strict=True)]):
            pulls = weight * take(known, skeleton.parent[links] - own.stop)
            total = add_at(part.shape[-1], skeleton.child[links] - own.start, pulls)
            known = torch.cat([part - total, known], -1)
        return known

    def gather(self, x: Tensor) -> Tensor:
        """The inverse of :meth:`spread`."""
        skeleton = self.skeleton
        if self.wide is not None:
            x = x + x @ self.wide.mT @ self._update.back
        if not len(skeleton.child):
            return x
        pulls = self.links.unsqueeze(1) * take(x, skeleton.parent)
        return x + add_at(skeleton.size, skeleton.child, pulls)

    def _by_parts(self, x: Tensor, transposed: bool) -> Tensor:
        own, rest = x.split([self.skeleton.sparse, self.skeleton.core], -1)
        own = own * self.scale.unsqueeze(1)
        return torch.cat([own, self.times_core(rest, transposed)], -1) if rest.shape[-1] else own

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
        skeleton = self.skeleton
        if self.wide is not None:
            gradient = gradient - gradient @ self._update.gain.mT @ self.wide
        if len(skeleton.child):
            gradient = gradient.clone()
            for (_, links), weight in zip(skeleton.levels(), self._links_by_level(), strict=True):
                pulls = -weight * take(gradient, skeleton.child[links])
                if pulls.requires_grad:  # Autograd needs what is about to be overwritten.
                    gradient = gradient.clone()
                gradient.scatter_add_(-1, skeleton.parent[links].expand_as(pulls), pulls)
        return self._by_parts(gradient, transposed=False)
