"""Sorting and binning many short rows. On a CPU, NumPy's vector kernels are much faster."""

import numpy as np
import torch
from torch import Tensor


def sorted_rows(values: Tensor) -> Tensor:
    """``values`` ``(..., N)``, each row in increasing order."""
    return torch.from_numpy(np.sort(values.numpy())) if values.is_cpu else values.sort(-1).values


def bin_numbers(edges: Tensor, values: Tensor) -> Tensor:
    """How many of a few sorted ``edges`` ``(..., k)`` lie below each of ``values`` ``(..., N)``."""
    if not values.is_cpu:
        return torch.searchsorted(edges, values)
    # A binary search would spend its time on mispredicted branches.
    numbers, above = np.zeros(values.shape, np.uint8), np.empty(values.shape, bool)
    # NumPy would copy rows that are shorter than its buffer into it, at twice the cost.
    array, buffer = values.numpy(), np.setbufsize(256)
    try:
        for edge in np.moveaxis(edges.numpy(), -1, 0):
            numbers += np.greater(array, edge[..., None], out=above).view(np.uint8)
    finally:
        np.setbufsize(buffer)
    return torch.from_numpy(numbers).long()
