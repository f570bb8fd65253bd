"""A torch function mode under which users' log densities are safe to vectorise and differentiate.

It lasts for one call of the density and is local to the thread. It

- computes in one floating type, whatever the types of the tensors in the density's closure;
- keeps the tails of ``log_ndtr``, ``ndtr`` and ``Normal.cdf``;
- gives ``cdist``, ``logaddexp`` and ``eigh`` the derivatives that they lack;
- treats 0 as +0 in ``abs`` and ``clamp``, so that ``Binomial`` has its curvature at logit 0;
- records failed validation and failed Cholesky factorisations in ``checks`` instead of raising,
  so that one bad point in a batch gets density zero and the others go on;
- on request, gives each point of a batch its own copy of new tensors, so that the density can
  fill a ``torch.zeros`` in place under ``vmap``.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_snm.special.zeta import log_ndtr
from torch_snm.targets.normal_tails import NormalTails

_METADATA = frozenset({"dim", "size", "numel", "stride", "__len__", "__set__", "__hash__"})
_IN_PLACE = frozenset({"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__"})
FACTORIES = frozenset(
    {
        "empty",
        "zeros",
        "ones",
        "full",
        "eye",
        "zeros_like",
        "ones_like",
        "empty_like",
        "new_zeros",
        "new_ones",
        "new_empty",
        "new_full",
        "clone",
    }
)
_PRODUCTS = frozenset({"matmul", "__matmul__", "mv", "mm", "dot", "linear"})
_VECTOR_PRODUCTS = frozenset({"matmul", "__matmul__", "mv"})
_UNARY = frozenset(
    {"special_log_ndtr", "special_ndtr", "erf", "special_erf", "float", "double", "abs", "__abs__"}
)
_EIGEN = frozenset({"linalg_eigh", "linalg_eigvalsh"})
_REPLACED = _PRODUCTS.union(
    _UNARY,
    {"_is_all_true", "linalg_cholesky", "cholesky", "logaddexp", "clamp", "cdist", "binomial"},
    _EIGEN,
)
_FLOATS = (torch.float32, torch.float64)


@functools.cache
def _writes(name: str) -> bool:
    return name in _IN_PLACE or (name.endswith("_") and not name.endswith("__"))


def _is_masked_fill(tensor: Tensor, index: Any, value: Any) -> bool:
    mask = isinstance(index, Tensor) and index.dtype == torch.bool and index.shape == tensor.shape
    return mask and isinstance(value, int | float)


def _distances(x1: Tensor, x2: Tensor, p: float = 2.0, compute_mode: Any = None) -> Tensor:
    gaps = x1.unsqueeze(-2) - x2.unsqueeze(-3)
    if p in (0, math.inf):
        return torch.linalg.vector_norm(gaps, p, -1)
    total = (gaps.square() if p == 2 else gaps.abs().pow(p)).sum(-1)
    # The root has no slope at 0, which is where a point meets itself.
    return torch.where(total > 0, torch.where(total > 0, total, 1).pow(1 / p), 0)


class SafeMode(TorchFunctionMode):
    """See the module's description."""

    def __init__(
        self, dtype: torch.dtype, differentiating: bool, batched_zero: Tensor | None = None
    ) -> None:
        super().__init__()
        self.dtype = dtype
        self.differentiating = differentiating
        self.batched_zero = batched_zero
        self.checks: list[Tensor] = []
        self.sizes: list[int] = []
        """The size of each result that depends on a tensor that requires gradients."""
        self._tails = NormalTails()

    def _cast(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            dtype = value.dtype
            return value.to(self.dtype) if dtype != self.dtype and dtype in _FLOATS else value
        if type(value) in (list, tuple):
            return type(value)([self._cast(item) for item in value])
        return self.dtype if isinstance(value, torch.dtype) and value in _FLOATS else value

    def _replacement(self, func: Callable, name: str, args: tuple, kwargs: dict) -> Any:
        if name == "_is_all_true":
            self.checks.append(args[0].all())
            return True
        if name in ("linalg_cholesky", "cholesky") and len(args) == 1:
            factor, info = torch.linalg.cholesky_ex(*args, **kwargs)
            self.checks.append((info == 0).all())
            return factor
        if (
            name in _PRODUCTS
            and all(map(torch.is_tensor, args[:2]))
            and any(a.is_floating_point() for a in args[:2])
        ):
            args = (*(a.to(self.dtype) for a in args[:2]), *args[2:])  # An integer design matrix.
        dense = name in _VECTOR_PRODUCTS and all(a.layout == torch.strided for a in args)
        ranks = [a.dim() for a in args] if dense else None
        if ranks == [1, 1] and args[0].shape == args[1].shape:
            return (args[0] * args[1]).sum()  # Batched, it would be a product of 1 × 1 matrices.
        if ranks == [2, 1]:
            # Batched, a row times a matrix is several times faster than a matrix times a column.
            return (args[1].unsqueeze(0) @ args[0].mT).squeeze(0)
        if name == "logaddexp" and self.differentiating and len(args) == 2:
            # Its second derivative is NaN once the arguments are far apart.
            return torch.stack(torch.broadcast_tensors(*args)).logsumexp(0)
        if name == "cdist" and self.differentiating:
            return _distances(*args, **kwargs)
        if name in _EIGEN and self.differentiating and len(args) == 1:
            # The values come from one triangle, but the gradient is spread over both.
            lower = args[0] if kwargs.get("UPLO", "L") == "L" else args[0].mH
            return func(lower.tril() + lower.tril(-1).mH)
        if name == "binomial" and len(args) == 2:
            # vmap's rule for it needs both arguments batched.
            return func(args[0] + torch.zeros_like(args[1]), args[1], **kwargs)
        if len(args) != 1 or not isinstance(args[0], Tensor) or not args[0].is_floating_point():
            return func(*args, **kwargs)
        (x,) = args
        if not kwargs and name in ("special_log_ndtr", "special_ndtr"):
            return log_ndtr(x) if name == "special_log_ndtr" else self._tails.ndtr(x)
        if not kwargs and name in ("erf", "special_erf"):
            return self._tails.erf(x)
        if not kwargs and name in ("float", "double"):
            return x
        if self.differentiating and not kwargs and name in ("abs", "__abs__"):
            return torch.where(x < 0, -x, x)
        if self.differentiating and name == "clamp" and list(kwargs) == ["max"]:
            return torch.where(x >= kwargs["max"], kwargs["max"], x)
        return func(*args, **kwargs)

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name == "__get__":
            # Pyro's enumeration reads .data, which vmap forbids.
            return args[0].detach() if func == Tensor.data.__get__ else func(*args)  # type: ignore[attr-defined]
        if name in _METADATA or "out" in kwargs:
            return func(*args, **kwargs)
        if _writes(name):
            self._tails.known.clear()
            if name == "__setitem__" and _is_masked_fill(*args):
                # As in Multinomial; vmap cannot index by mask.
                return args[0].masked_fill_(*args[1:])
            return func(*args[:1], *self._cast(args[1:]), **kwargs)
        args, result = self._cast(args), None
        if kwargs:
            kwargs = {key: self._cast(value) for key, value in kwargs.items()}
        elif self._tails.known and args and id(args[0]) in self._tails.known:
            result = self._tails.follow(func, name, args)
        if result is None:
            replaced = name in _REPLACED
            result = (
                self._replacement(func, name, args, kwargs) if replaced else func(*args, **kwargs)
            )
        if not isinstance(result, Tensor):
            return result
        if self.batched_zero is not None and name in FACTORIES and result.is_floating_point():
            result = result.to(self.batched_zero.device) + self.batched_zero
        if result.requires_grad and not result._is_view():
            self.sizes.append(result.numel())
        return self._cast(result)
