"""Keeps both tails of ``Normal.cdf``, which torch computes as (1 + erf) / 2 and rounds away."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_snm.special.zeta import SQRT_HALF, log_ndtr

# What each operation with a number c makes of shift + factor · erfc(u).
_WITH_NUMBER: dict[str, Callable[[float, float, float], tuple[float, float]]] = {
    "add": lambda shift, factor, c: (shift + c, factor),
    "sub": lambda shift, factor, c: (shift - c, factor),
    "rsub": lambda shift, factor, c: (c - shift, -factor),
    "mul": lambda shift, factor, c: (shift * c, factor * c),
    "div": lambda shift, factor, c: (shift / c, factor / c),
}


class _Form(NamedTuple):
    """shift + factor · erfc(u)."""

    shift: float
    factor: float
    u: Tensor

    def tail(self) -> tuple[float, int] | None:
        """The multiple of erfc(sign · u) that the form is, and that sign, if it is one."""
        if self.shift == 0:
            return self.factor, 1
        return (-self.factor, -1) if self.shift == -2 * self.factor else None


class NormalTails:
    """A rewrite that follows ``erf`` and ``ndtr`` through arithmetic with numbers, up to a log.

    It computes by ``emit(func, *args)``, so that its forms are recorded.
    """

    def __init__(self, emit: Callable[..., Tensor]) -> None:
        self.emit = emit
        # Each tensor is held so that its id stays its own.
        self.known: dict[int, tuple[Tensor, _Form]] = {}

    def _keep(self, value: Tensor, form: _Form) -> Tensor:
        self.known[id(value)] = value, form
        return value

    def _times(self, x: Tensor, number: float) -> Tensor:
        return x if number == 1 else self.emit(torch.mul, x, number)

    def _erfc(self, u: Tensor, factor: float, sign: int) -> Tensor:
        return self._times(self.emit(torch.erfc, self._times(u, sign)), factor)

    def follow(self, func: Callable, name: str, args: tuple) -> Tensor | None:
        """The result of a call, or None to compute it as written."""
        if name == "erf":
            return self._keep(self.emit(func, *args), _Form(1, -1, args[0]))
        if name == "ndtr":
            u = self._times(args[0], -SQRT_HALF)
            return self._keep(self._erfc(u, 0.5, 1), _Form(0, 0.5, u))
        if not args or id(args[0]) not in self.known:
            return None
        form = self.known[id(args[0])][1]
        if name in ("log", "log1p"):
            tail = form._replace(shift=form.shift + (name == "log1p")).tail()
            if tail is None or tail[0] <= 0:
                return None
            log_tail = self.emit(log_ndtr, self._times(form.u, tail[1] / -SQRT_HALF))
            return self.emit(torch.add, log_tail, math.log(2 * tail[0]))
        other = -1 if name == "neg" else args[-1]
        if name == "sub" and id(other) in self.known:
            lower = self.known[id(other)][1]
            if form[:2] != lower[:2]:
                return None
            return self._times(self.emit(erfc_difference, form.u, lower.u), form.factor)
        rule = _WITH_NUMBER.get("mul" if name == "neg" else name)
        if rule is None or len(args) > 2 or not isinstance(other, int | float) or not other:
            return None
        form = _Form(*rule(form.shift, form.factor, other), form.u)
        # Only a sum can cancel.
        tail = form.tail() if name in ("add", "sub", "rsub") else None
        return self._keep(self._erfc(form.u, *tail) if tail else self.emit(func, *args), form)


def erfc_difference(upper: Tensor, lower: Tensor) -> Tensor:
    """erfc(upper) − erfc(lower), taken from the nearer tail."""
    side = torch.where(upper + lower < 0, -1, 1)
    return side * ((side * upper).erfc() - (side * lower).erfc())
