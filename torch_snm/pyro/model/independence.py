"""Whether the latents of different rows bear on each other, given the rest.

Each test moves the latents from ``theta`` by part of ``step``, both ``(p,)``. ``rows`` ``(p,)``
has each coordinate's row, or −1 where it has none.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_snm.pyro.layout import Layout, series_name
from torch_snm.targets.graph.interceptor import Interceptor

# Well above rounding in float64, and well below any dependence that would matter.
_SAME = 1e-8


def differ(a: Tensor, b: Tensor) -> bool:
    """Whether any entries differ by more than rounding."""
    size = float(a.abs().nan_to_num(0, 0).sum()) / max(1, a.numel())
    return not torch.allclose(a, b, _SAME, _SAME * size, equal_nan=True)


def rows_of(layout: Layout, axes: dict[str, int], like: Tensor) -> Tensor:
    """``rows``, for sites whose ``axes`` run over them. With −1, the sites themselves do."""
    parts, count = [], dict.fromkeys(map(series_name, axes), 0)
    for site, free in layout.split(like):
        rows = torch.full_like(free, -1, dtype=torch.long)
        if (axis := axes.get(site.name, free.dim())) < 0:
            rows[...] = count[series_name(site.name)]
            count[series_name(site.name)] += 1
        elif axis < free.dim():
            rows.movedim(axis, -1)[:] = torch.arange(free.shape[axis], device=like.device)
        parts.append(site.pack(rows.flatten()))
    return torch.cat(parts)


def slope(log_density: Callable[[Tensor], Tensor], theta: Tensor) -> Tensor:
    """The gradient ``(p,)``."""
    theta = theta.clone().requires_grad_()
    with torch.enable_grad(), Interceptor(theta, differentiating=True):
        total = log_density(theta) + 0 * theta.sum()
    return torch.autograd.grad(total, theta)[0]


def are_coupled(
    log_density: Callable[[Tensor], Tensor], theta: Tensor, step: Tensor, rows: Tensor
) -> bool:
    """Whether moving some rows changes the gradient of the others."""
    before = slope(log_density, theta)
    for some in (2 * rows < rows.max(), rows % 2 == 0):
        moved, others = (rows >= 0) & some, (rows >= 0) & ~some
        if differ(before[others], slope(log_density, theta + step * moved)[others]):
            return True
    return False
