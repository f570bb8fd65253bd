"""Derivatives that are NaN although the value is fine.

Autograd multiplies slopes along each path, and 0 × ∞ is NaN. That happens at 0 ** shape, at the log
of a zero dose inside a sigmoid, and in a branch that ``where`` hides. A guard gives such entries no
slope, by a ``where`` on each side of the call.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.func import debug_unwrap

from torch_snm.special.zeta import can_look
from torch_snm.targets.differences import generic_direction
from torch_snm.targets.graph.operations import has_slope, is_elementwise, names

# Their slopes are constants, so they make no NaN; and some are finite with an infinite argument.
_PIECEWISE_LINEAR = names(
    """add sub rsub neg pos to type clone where masked_fill nan_to_num abs clamp clamp_min clamp_max
    maximum minimum fmax fmin relu without_slope eq ne lt le gt ge isnan isinf isfinite"""
)
# After this many guarded evaluations, see whether the points have left the region that needed it.
_GUARDED_RUN = 50
_NUDGE = 1e-6


def _power_pole(base: Any, exponent: Any) -> Any:
    # A fixed whole power is smooth at 0.
    return (base == 0) & (has_slope(exponent) or exponent % 1 != 0)


_POLES: dict[str, Callable] = {
    "sqrt": lambda x: x == 0,
    "entr": lambda x: x == 0,
    "pow": _power_pole,
    "rpow": lambda exponent, base: _power_pole(base, exponent),
    "xlogy": lambda _, y: y == 0,
    "xlog1py": lambda _, y: y == -1,
    "acos": lambda x: x.abs() == 1,
    "asin": lambda x: x.abs() == 1,
    "acosh": lambda x: x == 1,
    "hypot": lambda x, y: (x == 0) & (y == 0),
    "atan2": lambda x, y: (x == 0) & (y == 0),
    "gammainc": lambda _, x: x == 0,
    "gammaincc": lambda _, x: x == 0,
}
"""Where a call has a finite value and an infinite slope."""


def _all_finite(tensors: Sequence[Any]) -> bool:
    """Whether they are known to be finite, at all points of a batch."""
    plain = [debug_unwrap(x) for x in tensors if isinstance(x, Tensor)]
    return all(can_look(x) and x.layout == torch.strided and x.sum().isfinite() for x in plain)


def _nowhere(mask: Tensor | bool) -> bool:
    if not isinstance(mask, Tensor):
        return not mask
    return can_look(mask) and not debug_unwrap(mask).any()


def _held(x: Any, mask: Tensor) -> Any:
    return torch.where(mask, x.detach(), x) if has_slope(x) else x


def _elementwise(name: str, func: Callable, *args: Any, **kwargs: Any) -> Tensor:
    args += tuple(kwargs.pop(key) for key in ("input", "other", "exponent") if key in kwargs)
    value = func(*args, **kwargs)
    if not has_slope(value) or not is_elementwise(name, kwargs):
        return value
    pole = _POLES[name](*args) if name in _POLES and not kwargs else False
    if _nowhere(pole) and _all_finite([value, *args]):
        return value
    singular = ~value.isfinite() | pole
    for x in args:
        singular = singular | ~x.isfinite() if isinstance(x, Tensor) else singular
    return _held(func(*(_held(x, singular) for x in args), **kwargs), singular)


def _of_finite_entries(func: Callable, *args: Any, **kwargs: Any) -> Tensor:
    """For sums in logs, where an entry at −∞ counts for nothing."""
    if _all_finite(args):
        return func(*args, **kwargs)
    value = func(*(_held(x, ~x.isfinite()) if has_slope(x) else x for x in args), **kwargs)
    return _held(value, ~value.isfinite())


def _product(func: Callable, *args: Any, **kwargs: Any) -> Tensor:
    """An entry of a product that is finite has read only finite entries."""
    value = func(*args, **kwargs)
    if _all_finite([value]):
        return value
    dense = (isinstance(x, Tensor) and x.layout == torch.strided for x in args)
    finite = (x.where(x.isfinite(), 0) if ok else x for x, ok in zip(args, dense, strict=True))
    return torch.where(value.isfinite(), func(*finite, **kwargs), value.detach())


def _norm(func: Callable, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    value = func(x, *args, **kwargs)
    if _nowhere(value == 0):
        return value
    kept = func(x.detach(), *args[:2], **kwargs | {"keepdim": True})
    return _held(func(_held(x, kept == 0), *args, **kwargs), value == 0)


def _deviation(_: Callable, *args: Any, **kwargs: Any) -> Tensor:
    return _elementwise("sqrt", torch.sqrt, torch.var(*args, **kwargs))


_GUARDS: dict[str, Callable] = {
    "logsumexp": _of_finite_entries,
    "logaddexp": _of_finite_entries,
    "logcumsumexp": _of_finite_entries,
    "matmul": _product,
    "linear": _product,
    "einsum": _product,
    "norm": _norm,
    "std": _deviation,
}


@functools.cache
def guard_of(name: str) -> Callable | None:
    """The guard for an operation, if it can need one. On a CPU it acts only where it must."""
    if name not in _GUARDS and name not in _PIECEWISE_LINEAR:
        applies = is_elementwise(name, {"reduction": "none"})
        return functools.partial(_elementwise, name) if applies else None
    return _GUARDS.get(name)


def _lacks_slopes(value: Tensor, *derivatives: Tensor) -> bool:
    """Whether some point has a finite ``value`` and a derivative that is not."""
    if all(part.sum().isfinite() for part in derivatives):
        return False
    totals = sum(part.reshape(*value.shape, -1).sum(-1) for part in derivatives)
    return bool((value.isfinite() & ~torch.as_tensor(totals).isfinite()).any())


class GuardSwitch:
    """Switches the guards on while a density needs them, since they cost time.

    Copies of a target share one. It affects only how soon a result comes.
    """

    def __init__(self) -> None:
        self._runs_left = 0

    def run(
        self,
        compute: Callable[[Tensor, bool], Sequence[Tensor]],
        points: Tensor,
        wait: bool = False,
    ) -> Any:
        """``compute(points, guarded)``, which gives values and then derivatives.

        Off the CPU, looking at the result makes the host wait. So unless told to ``wait``, the
        switch stays there as it is.
        """
        looks = wait or can_look(points)
        if self._runs_left > 0:
            self._runs_left -= looks and not wait
            return compute(points, True)
        found = compute(points, False)
        if not looks or not _lacks_slopes(*found):
            return found
        # At a lone point, such as the tip of a cone, a slope of 0 would be false.
        step = _NUDGE * (1 + points.abs()) * generic_direction(points.flatten(0, -2)[0])
        if not _lacks_slopes(*compute(points + step, False)):
            return found
        self._runs_left = _GUARDED_RUN
        return compute(points, True)
