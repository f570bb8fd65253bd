"""Reading and adding entries by an index along the last dimension.

A CPU does these an entry at a time, each at the cost of an exponential. If ``(S, K, n)`` has its K
points side by side in memory, it moves them as a block. Elementwise calls keep that layout.
"""

import math

from torch import Tensor

_SHORTEST_BLOCK = 16


def _in_blocks(x: Tensor) -> bool:
    return x.dim() == 3 and x.shape[1] >= _SHORTEST_BLOCK and x.stride(1) == 1 < x.shape[2]


def broadcast_in_blocks(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """``x`` ``(S, K, ...)`` copied to ``(S, K, *shape)``, if it lies in blocks."""
    if x.shape[1] < _SHORTEST_BLOCK or x.stride(1) != 1 or x.shape[2:].numel() == 1:
        return x
    return x.movedim(1, -1).expand(len(x), *shape, -1).contiguous().movedim(-1, 1)


def take(x: Tensor, index: Tensor) -> Tensor:
    """``x[..., index]``, several times faster."""
    if _in_blocks(x):
        return x.mT.index_select(1, index).mT
    return x.gather(-1, index.expand(*x.shape[:-1], -1))


def zeros_beside(x: Tensor, size: int) -> Tensor:
    """``(..., size)``, in the layout of ``x`` ``(..., m)``."""
    if _in_blocks(x):
        return x.new_zeros(len(x), size, x.shape[1]).mT
    return x.new_zeros(*x.shape[:-1], size)


def add_to(totals: Tensor, index: Tensor, x: Tensor) -> Tensor:
    """Add each entry of ``x`` ``(..., m)`` to ``totals`` at its ``index`` ``(m,)``."""
    if _in_blocks(totals):
        return totals.mT.index_add_(1, index, x.mT).mT
    return totals.scatter_add_(-1, index.expand_as(x), x)


def add_at(size: int, index: Tensor, x: Tensor) -> Tensor:
    """``(..., size)``: the same, from zero."""
    return add_to(zeros_beside(x, size), index, x)


def largest_at(size: int, index: Tensor, x: Tensor) -> Tensor:
    """``(..., size)``: the largest entry at each ``index``, with no slope. It is for a shift."""
    x = x.detach()
    return x.new_full((*x.shape[:-1], size), -math.inf).scatter_reduce(
        -1, index.expand_as(x), x, "amax"
    )
