"""Safe forms of torch's calls. Each takes the call's function and its arguments.

None changes a value by more than its rounding. They mend what torch loses in a tail, under
``vmap``, or in a derivative.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_snm.special.zeta import log_ndtr
from torch_snm.targets.graph.guards import guard_of
from torch_snm.targets.graph.operations import has_slope


def _product(func: Callable, *args: Any, **kwargs: Any) -> Tensor:
    dense = not kwargs and all(a.layout == torch.strided for a in args)
    ranks = [a.dim() for a in args] if dense else None
    if ranks == [1, 1] and args[0].shape == args[1].shape:
        return (args[0] * args[1]).sum()  # Batched, it would be a product of 1 × 1 matrices.
    if ranks == [2, 1]:
        # Batched, a row times a matrix is several times faster than a matrix times a column.
        # The rows must also lie together, as a slice of θ's do not, so they are copied.
        return (torch.stack([args[1]]) @ args[0].mT).squeeze(0)
    return func(*args, **kwargs)


def _binomial(func: Callable, count: Tensor, prob: Tensor, **kwargs: Any) -> Tensor:
    return func(count + torch.zeros_like(prob), prob, **kwargs)  # vmap needs both batched.


def _distances(
    _: Callable, x1: Tensor, x2: Tensor, p: float = 2.0, compute_mode: Any = None
) -> Tensor:
    gaps = x1.unsqueeze(-2) - x2.unsqueeze(-3)
    if p in (0, math.inf):
        return torch.linalg.vector_norm(gaps, p, -1)
    total = (gaps.square() if p == 2 else gaps.abs().pow(p)).sum(-1)
    # The root has no slope at 0, which is where a point meets itself.
    return torch.where(total > 0, torch.where(total > 0, total, 1).pow(1 / p), 0)


def _logaddexp(_: Callable, input: Tensor, other: Tensor) -> Tensor:
    """Torch's own second derivative is NaN once the arguments are far apart."""
    return torch.stack(torch.broadcast_tensors(input, other)).logsumexp(0)


def _eigen(func: Callable, input: Tensor, UPLO: str = "L") -> Any:
    """The values come from one triangle, but torch spreads the gradient over both."""
    lower = input if UPLO == "L" else input.mH
    return func(lower.tril() + lower.tril(-1).mH)


# A smooth function may be written with kinks that cancel, as Binomial's log_prob is at logit 0. Its
# derivatives there are right only if all those kinks take one side, and torch's choices differ
# between calls and between releases. Here a tie counts as just above the kink, except that −0
# counts as just below 0, so that x and −x agree.


def _abs(_: Callable, input: Tensor) -> Tensor:
    return torch.where(input.signbit(), -input, input)


def _extreme(larger: bool, x: Tensor, bound: Tensor | float | None) -> Tensor:
    """The ``larger`` or else the smaller of the two, or NaN if either is."""
    if bound is None:
        return x
    if not isinstance(bound, Tensor):
        replaced = x < bound if larger else x >= bound
        if bound == 0:
            replaced = (x <= 0) & x.signbit() if larger else replaced & ~x.signbit()
        return torch.where(replaced, bound, x)
    if has_slope(bound) and not has_slope(x):
        x, bound = bound, x
    below = (x - bound).signbit()
    replaced = (x <= bound) & below if larger else (x >= bound) & ~below
    return torch.where(replaced | bound.isnan(), bound, x)


def _clamp(_: Callable, input: Tensor, min: Any = None, max: Any = None) -> Tensor:
    return _extreme(False, _extreme(True, input, min), max)


def _leaky_relu(
    _: Callable, input: Tensor, negative_slope: float = 0.01, inplace: bool = False
) -> Tensor:
    return torch.where(input.signbit(), negative_slope * input, input)


_FOR_VALUES: dict[str, Callable] = {
    "matmul": _product,
    "log_ndtr": lambda _, input: log_ndtr(input) if input.is_floating_point() else _(input),
    "binomial": _binomial,
}
_FOR_SLOPES: dict[str, Callable] = _FOR_VALUES | {
    "cdist": _distances,
    "logaddexp": _logaddexp,
    "eigh": _eigen,
    "eigvalsh": _eigen,
    "abs": _abs,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda _, input, max: _extreme(False, input, max),
    "maximum": lambda _, input, other: _extreme(True, input, other),
    "minimum": lambda _, input, other: _extreme(False, input, other),
    "relu": lambda _, input, inplace=False: _extreme(True, input, 0),
    "relu6": lambda _, input, inplace=False: _clamp(_, input, 0, 6),
    "hardtanh": lambda _, input, min_val=-1, max_val=1, inplace=False: _clamp(
        _, input, min_val, max_val
    ),
    "leaky_relu": _leaky_relu,
}


def safe_form(func: Callable, name: str, differentiating: bool, guarded: bool) -> Callable:
    """What to call in place of ``func``, which may be ``func`` itself."""
    if rewrite := (_FOR_SLOPES if differentiating else _FOR_VALUES).get(name):
        func = functools.partial(rewrite, func)
    guard = differentiating and guarded and guard_of(name)
    return functools.partial(guard, func) if guard else func
