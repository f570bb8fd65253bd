"""Reverse-mode derivatives of a batch of densities, written once for any ``vjp``.

Forward mode is never used: nested, it is wrong through ``slogdet`` and ``solve``.
"""

import contextlib
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

Staged = Callable[[Tensor], tuple[Tensor, tuple[Tensor, ...]]]
"""Takes points to a quantity, and to those that it was derived from."""

_SLOW_RULE = ("ignore", re.compile("There is a performance drop"), UserWarning, None, 0)


@contextlib.contextmanager
def quiet_vmap() -> Iterator[None]:
    """Hide torch's notes on the operations that ``vmap`` loops over, which no user can act on."""
    # catch_warnings would swap the whole list, which is unsafe among threads.
    filters: Any = warnings.filters
    filters.insert(0, _SLOW_RULE)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            filters.remove(_SLOW_RULE)


def transform_vjp(function: Staged, x: Tensor) -> tuple:
    """``function``'s quantity at ``x``, its pullback, and the earlier quantities."""
    return torch.func.vjp(function, x, has_aux=True)


def autograd_vjp(function: Staged, x: Tensor) -> tuple:
    """:func:`transform_vjp` by plain autograd, for densities that the transforms cannot take."""
    x = x if x.requires_grad else x.clone().requires_grad_()
    with torch.enable_grad():
        output, earlier = function(x)

    def pullback(weights: Tensor) -> tuple[Tensor]:
        result = None
        if output.requires_grad:
            nested = torch.is_grad_enabled()
            (result,) = torch.autograd.grad(output, x, weights, True, nested, allow_unused=True)
        return (torch.zeros_like(x) if result is None else result,)

    return output.detach(), pullback, tuple(value.detach() for value in earlier)


def pulled_back(vjp: Callable, function: Staged, weights: Tensor | None = None) -> Staged:
    """The gradient of ``function``'s quantity, summed with ``weights`` or else plainly."""

    def derivative(x: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        output, pullback, earlier = vjp(function, x)
        (result,) = pullback(torch.ones_like(output) if weights is None else weights)
        return result, (*earlier, output)

    return derivative
