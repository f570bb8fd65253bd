"""The one torch function mode that stands between a user's density and torch.

It lasts for one run and is local to the thread. It

- computes in one floating type and on one device, whatever those of the density's closure;
- replaces calls by their safe forms;
- collects failed validations and Cholesky factorisations instead of raising, so that one bad point
  in a batch gets density zero and the others go on;
- when differentiating, ignores ``detach``, ``.data`` and ``no_grad``, which hide slopes.

``Tracer`` adds recording. Without it, this runs the densities that cannot be recorded.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor
from torch.func import debug_unwrap
from torch.overrides import TorchFunctionMode

from torch_snm.runtime import internals
from torch_snm.targets.graph import operations
from torch_snm.targets.graph.normal_tails import NormalTails
from torch_snm.targets.graph.operations import (
    METADATA,
    READS,
    SELECTIONS,
    has_slope,
    instances,
    names,
    operation,
)
from torch_snm.targets.graph.rewrites import safe_form

_FACTORIES = names(
    """empty zeros ones full eye zeros_like ones_like empty_like full_like new_zeros new_ones
    new_empty new_full clone"""
)
_VIEWS = (SELECTIONS | names("diagonal")) - names(
    "expand broadcast_to clone contiguous index_select"
)
_PRODUCTS = names("matmul dot linear")
_FLOATS = (torch.float32, torch.float64)


class Filling(IntEnum):
    """Which tensors a density may write to under ``vmap``. Each costs more than the last."""

    NONE = 0
    FACTORIES = 1
    """Those from ``torch.zeros``, ``clone`` and the like."""
    ALL = 2
    """Also those that it computes from constants."""


def _is_new(result: Tensor, args: tuple) -> bool:
    """Whether ``result`` shares no memory with an argument."""
    own, *given = map(debug_unwrap, instances((result, args), Tensor))
    dense = [x.untyped_storage() for x in (own, *given) if x.layout == torch.strided]
    return own.layout == torch.strided and dense.count(dense[0]) == 1


def _is_masked_fill(tensor: Tensor, index: Any, value: Any) -> bool:
    mask = isinstance(index, Tensor) and index.dtype == torch.bool and index.shape == tensor.shape
    return mask and isinstance(value, int | float)


class Interceptor(TorchFunctionMode):
    """See the module's description.

    Args:
        like: has the working dtype and device. Given only a dtype, tensors stay on their devices.
        differentiating: whether autograd will go through the run.
        guarded: whether, if so, to guard against derivatives that are NaN for no reason.
        filling: under ``vmap``, the tensors of which each point of ``like`` gets its own copy, so
            that the density can write to them.
    """

    def __init__(
        self,
        like: Tensor | torch.dtype,
        *,
        differentiating: bool = False,
        guarded: bool = True,
        filling: Filling = Filling.NONE,
    ) -> None:
        super().__init__()
        self.dtype = like.dtype if isinstance(like, Tensor) else like
        self.device = like.device if isinstance(like, Tensor) else None
        self.differentiating, self.guarded = differentiating, guarded
        self.checks: list[Tensor] = []
        """Boolean scalars, of which all must hold."""
        self._filling = filling
        self._zero = like.new_zeros(()) if filling and isinstance(like, Tensor) else None
        self._tails = NormalTails(self.apply)

    def valid(self) -> Tensor:
        """Whether every validation and factorisation has succeeded, as a boolean scalar."""
        if not self.checks:
            return torch.ones((), dtype=torch.bool, device=self.device)
        return torch.stack(self.checks).all()

    def apply(self, func: Callable, /, *args: Any, **kwargs: Any) -> Any:
        """Make one call, in its safe form. Every computation of the density comes through here."""
        name = operation(func)
        form = safe_form(func, name, self.differentiating, self.guarded)
        if (
            form is not func
            and self.differentiating
            and not any(map(has_slope, (*args, *kwargs.values())))
        ):
            form = safe_form(func, name, False, False)
        return form(*args, **kwargs)

    def read(self, func: Callable, args: tuple, kwargs: dict) -> Any:
        """Hand a tensor's values to Python."""
        return func(args[0].detach(), *args[1:], **kwargs)

    def write(self, func: Any, args: tuple, kwargs: dict) -> Any:
        """Make a call that changes its first argument."""
        if not self.differentiating or not args or not has_slope(target := args[0]):
            return func(*args, **kwargs)
        if target.is_leaf and target.requires_grad:  # A weight, behind the no_grad that we ignore.
            func(target.detach(), *args[1:], **kwargs)
            return target
        name, pure = operation(func), operations.out_of_place(func)
        if pure is None or (form := safe_form(pure, name, True, self.guarded)) is pure:
            return func(*args, **kwargs)
        return target.copy_(form(target.clone(), *args[1:], **kwargs))

    def _cast(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            if value.dtype != self.dtype and value.dtype in _FLOATS:
                value = self.apply(Tensor.to, value, self.dtype)
            if self.device is not None and value.device != self.device:
                value = self.apply(Tensor.to, value, self.device)
            return value
        if type(value) in (list, tuple):
            return type(value)([self._cast(item) for item in value])
        return self.dtype if isinstance(value, torch.dtype) and value in _FLOATS else value

    def _call(self, func: Callable, name: str, args: tuple, kwargs: dict) -> Any:
        """Those rewrites that reach beyond one call's result, and then the call."""
        if name == internals.VALIDATION:
            self.checks.append(self.apply(Tensor.all, args[0]))
            return True
        if name == "cholesky" and len(args) == 1:
            factor, info = self.apply(torch.linalg.cholesky_ex, *args, **kwargs)
            self.checks.append(self.apply(Tensor.all, self.apply(torch.eq, info, 0)))
            return factor
        if name in ("detach", "data"):
            # Pyro's enumeration reads .data, which vmap forbids.
            return args[0] if self.differentiating else args[0].detach()
        if name == internals.GRAD_MODE and self.differentiating and not args[0]:
            return None
        if name in ("float", "double"):
            return self.apply(Tensor.to, args[0], self.dtype)
        if name in ("max", "min") and isinstance([*args, kwargs.get("other"), None][1], Tensor):
            func = torch.maximum if name == "max" else torch.minimum
        elif name in _PRODUCTS and any(a.is_floating_point() for a in args[:2]):
            # An integer design matrix.
            args = (*(self.apply(Tensor.to, a, self.dtype) for a in args[:2]), *args[2:])
        elif not kwargs and (tail := self._tails.follow(func, name, args)) is not None:
            return tail
        return self.apply(func, *args, **kwargs)

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        name, kwargs = operation(func), kwargs or {}
        if name in METADATA:
            return func(*args, **kwargs)
        if name in READS:
            return self.read(func, args, kwargs)
        if name == "set" or kwargs.get("out") is not None:
            return self.apply(func, *args, **kwargs)
        if operations.writes(func, kwargs):
            self._tails.known.clear()
            if name == "setitem" and _is_masked_fill(*args):
                func = Tensor.masked_fill_  # As in Multinomial; vmap cannot index by mask.
            return self.write(func, (*args[:1], *self._cast(args[1:])), kwargs)
        if (
            name in _VIEWS
            and args
            and args[0].dtype != self.dtype
            and not instances(args[1:], Tensor)
        ):
            # A cast would be a copy, and a write to its view would be lost. It is cast when used.
            return self.apply(func, *args, **kwargs)
        kwargs = kwargs and {key: self._cast(value) for key, value in kwargs.items()}
        result = self._call(func, name, self._cast(args), kwargs)
        if not isinstance(result, Tensor) or name == "cpu":
            return result
        result = self._cast(result)
        if self._zero is None or not result.is_floating_point():
            return result
        if name in _FACTORIES or (self._filling is Filling.ALL and _is_new(result, args)):
            return result + self._zero
        return result
