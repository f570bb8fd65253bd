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
_ALIASES = {"radd": "add", "rmul": "mul", "truediv": "div"}


class _Form(NamedTuple):
    """shift + factor · erfc(u)."""

    shift: float
    factor: float
    u: Tensor

    def tail(self) -> tuple[float, Tensor] | None:
        """The form as a plain multiple of erfc at some point, if it is one."""
        if self.shift == 0:
            return self.factor, self.u
        return (-self.factor, -self.u) if self.shift == -2 * self.factor else None


class NormalTails:
    """Follows results of ``erf`` and ``ndtr`` through arithmetic with numbers, up to a log."""

    def __init__(self) -> None:
        # Each tensor is held so that its id stays its own.
        self.known: dict[int, tuple[Tensor, _Form]] = {}

    def _keep(self, value: Tensor, form: _Form) -> Tensor:
        self.known[id(value)] = value, form
        return value

    def erf(self, x: Tensor) -> Tensor:
        return self._keep(x.erf(), _Form(1, -1, x))

    def ndtr(self, x: Tensor) -> Tensor:
        u = x * -SQRT_HALF
        return self._keep(0.5 * u.erfc(), _Form(0, 0.5, u))

    def follow(self, func: Callable, name: str, args: tuple) -> Tensor | None:
        """The result of an operation on a known tensor, or None to compute it as written."""
        form, name = self.known[id(args[0])][1], name.strip("_")
        name = _ALIASES.get(name, name)
        if name in ("log", "log1p"):
            tail = form._replace(shift=form.shift + (name == "log1p")).tail()
            if tail is None or tail[0] <= 0:
                return None
            return log_ndtr(tail[1] / -SQRT_HALF) + math.log(2 * tail[0])
        other = -1 if name == "neg" else args[-1]
        if name == "sub" and id(other) in self.known:
            return _between(form, self.known[id(other)][1])
        rule = _WITH_NUMBER.get("mul" if name == "neg" else name)
        if rule is None or len(args) > 2 or not isinstance(other, int | float) or not other:
            return None
        form = _Form(*rule(form.shift, form.factor, other), form.u)
        # Only a sum can cancel.
        tail = form.tail() if name in ("add", "sub", "rsub") else None
        if tail is None:
            return self._keep(func(*args), form)
        return self._keep(tail[1].erfc() if tail[0] == 1 else tail[0] * tail[1].erfc(), form)


def _between(upper: _Form, lower: _Form) -> Tensor | None:
    """The mass of an interval, taken from the nearer tail."""
    if upper[:2] != lower[:2]:
        return None
    side = torch.where(upper.u + lower.u < 0, -1, 1)
    return upper.factor * side * ((side * upper.u).erfc() - (side * lower.u).erfc())
