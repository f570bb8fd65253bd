"""A sparse precision matrix, factorised in levels of coordinates that do not touch each other.

One level is one set of tensor operations, so nothing loops over coordinates. Independent groups
need a level for each effect in a group, a series of n steps needs log₂ n (this is cyclic
reduction), and what stays coupled, such as the smaller of two crossed factors, is a dense core.
"""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.linalg.factors import half_log_det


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


@dataclass
class SparsePrecision:
    """The precision of x, where x_j = scale_j z_j − Σ links_ji x_i and the core is A z.

    ``scale`` is ``(B, sparse)``, ``links`` is ``(B, links)`` and ``core`` is the lower triangular
    A ``(B, core, core)``. The white z are the *innovations*.
    """

    skeleton: Skeleton
    scale: Tensor
    links: Tensor
    core: Tensor
    definite: Tensor

    def half_log_det(self) -> Tensor:
        return -self.scale.log().sum(-1) - half_log_det(self.core)

    def rescaled(self, factor: Tensor) -> "SparsePrecision":
        """With each innovation multiplied by ``factor`` ``(B, n)``."""
        own, rest = factor.split([self.skeleton.sparse, self.skeleton.core], -1)
        core = self.core * rest.unsqueeze(1)
        return SparsePrecision(self.skeleton, self.scale * own, self.links, core, self.definite)

    def spread(self, x: Tensor) -> Tensor:
        """Pass ``x`` ``(B, K, n)`` down the links, from the core to the first level."""
        skeleton = self.skeleton
        if not len(skeleton.child):
            return x
        # Split once: under autograd, each slice would cost as much as the whole.
        levels = skeleton.levels()
        *parts, known = x.split([*(own.stop - own.start for own, _ in levels), skeleton.core], -1)
        weights = self.links.unsqueeze(1).split([s.stop - s.start for _, s in levels], -1)
        for (own, links), part, weight in reversed([*zip(levels, parts, weights, strict=True)]):
            pulls = weight * take(known, skeleton.parent[links] - own.stop)
            total = add_at(part.shape[-1], skeleton.child[links] - own.start, pulls)
            known = torch.cat([part - total, known], -1)
        return known

    def gather(self, x: Tensor) -> Tensor:
        """The inverse of :meth:`spread`."""
        skeleton = self.skeleton
        if not len(skeleton.child):
            return x
        pulls = self.links.unsqueeze(1) * take(x, skeleton.parent)
        return x + add_at(skeleton.size, skeleton.child, pulls)

    def _by_parts(self, x: Tensor, scale: Tensor, core: Tensor) -> Tensor:
        own, rest = x.split([self.skeleton.sparse, self.skeleton.core], -1)
        if not self.skeleton.core:
            return own * scale.unsqueeze(1)
        return torch.cat([own * scale.unsqueeze(1), rest @ core], -1)

    def scaled(self, noise: Tensor) -> Tensor:
        """Innovations ``(B, K, n)`` in their own units, before they are spread."""
        return self._by_parts(noise, self.scale, self.core.mT)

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
        if len(skeleton.child):
            gradient = gradient.clone()
            for _, links in skeleton.levels():
                pulls = -self.links[:, None, links] * take(gradient, skeleton.child[links])
                gradient.scatter_add_(-1, skeleton.parent[links].expand_as(pulls), pulls)
        return self._by_parts(gradient, self.scale, self.core)
