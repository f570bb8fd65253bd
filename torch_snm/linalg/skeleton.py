"""Where a sparse factor has entries, and solving with its links."""

import functools
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_snm.linalg.lookups import take
from torch_snm.runtime import internals

# Past this many levels, and products for each factor, a compiled loop is the quicker on a CPU.
_FEW_LEVELS, _FEW_PRODUCTS = 8, 1500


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

    @functools.cached_property
    def compressed(self) -> dict[bool, tuple[np.ndarray, np.ndarray]]:
        """Pointers and parents for each child: for the way upward, and reversed for downward."""
        child, parent = self.child.numpy(), self.parent.numpy()
        # SciPy checks no index, and these may be from a file.
        if not ((np.diff(child, prepend=0) >= 0) & (child < parent) & (parent < self.size)).all():
            raise ValueError("The nested fit's links are damaged. Fit the model again.")
        pointers = np.searchsorted(child, np.arange(self.size + 1))
        ways = {
            True: (pointers, parent),
            False: (len(child) - pointers[::-1], self.size - 1 - parent[::-1]),
        }
        return {way: (a.astype(np.int32), b.astype(np.int32)) for way, (a, b) in ways.items()}


@functools.cache
def _scipy_substitutes() -> bool:
    """Whether this SciPy's products work in order, which its documents do not promise."""
    for layout, count in itertools.product(("csr", "csc"), (1, 2)):
        pointers, indices = ([0, 0, 1, 2], [0, 1]) if layout == "csr" else ([0, 1, 2, 2], [1, 2])
        x = np.ones((3, count))
        try:
            internals.add_product(layout, (np.array(pointers), np.array(indices), np.ones(2)), x)
        except (AttributeError, TypeError, ValueError):
            return False
        if (x.T != [1, 2, 3]).any():
            return False
    return True


def _by_scipy(skeleton: Skeleton, upward: bool, links: Tensor, x: Tensor) -> Tensor:
    size = max(len(links), len(x))
    # The vectors of one factor lie side by side, and go through it together.
    rows = x.flatten(0, 1)[None] if len(links) == 1 else x.expand(size, -1, -1)
    if upward:
        columns, weights = rows.mT.clone(memory_format=torch.contiguous_format), -links
    else:
        columns, weights = rows.mT.flip(1).contiguous(), links.flip(1).neg_()
    for own, part in zip(weights.contiguous().numpy(), columns.numpy(), strict=True):
        internals.add_product("csc" if upward else "csr", (*skeleton.compressed[upward], own), part)
    return (columns if upward else columns.flip(1)).mT.reshape(size, *x.shape[1:]).contiguous()


def _suits_scipy(skeleton: Skeleton, links: Tensor, x: Tensor) -> bool:
    if len(skeleton.bounds) <= _FEW_LEVELS or not x.numel() or not len(links):
        return False
    products = len(skeleton.child) * x.shape[1] * max(1, len(x) // len(links))
    plain = all(type(v) is Tensor and v.is_cpu for v in (links, x)) and not internals.is_watched()
    plain &= links.dtype == x.dtype in (torch.float32, torch.float64)
    return plain and products > _FEW_PRODUCTS and _scipy_substitutes()


def _substitute(skeleton: Skeleton, upward: bool, links: Tensor, x: Tensor) -> Tensor:
    """Solve for ``x`` ``(B, K, n)`` level by level: from the core down, or transposed, upward."""
    if _suits_scipy(skeleton, links, x):
        return _by_scipy(skeleton, upward, links.detach(), x.detach())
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


def substitute(skeleton: Skeleton, upward: bool, links: Tensor, x: Tensor) -> Tensor:
    """Pass ``x`` ``(B, K, n)`` down ``links`` ``(B, links)`` from the core, or transposed, up."""
    if not len(skeleton.child):
        return x
    tracked = torch.is_grad_enabled() and (x.requires_grad or links.requires_grad)
    return (_Substitution.apply if tracked else _substitute)(skeleton, upward, links, x)
