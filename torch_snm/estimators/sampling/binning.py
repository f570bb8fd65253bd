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
    numbers = np.zeros(values.shape, np.uint8)
    for edge in np.moveaxis(edges.numpy(), -1, 0):
        numbers += (values.numpy() > edge[..., None]).view(np.uint8)
    return torch.from_numpy(numbers).long()
