"""Checks that hold at every θ, such as that an exponential is not negative, and need no replay."""

from typing import Any

from torch import Tensor

from torch_snm.targets.graph.graph import Node, needed_for
from torch_snm.targets.graph.operations import SELECTIONS, names

_PROBABILITIES = names("sigmoid softmax")
_NOT_NEGATIVE = _PROBABILITIES | names("exp softplus square sqrt abs relu")
_COPIES = SELECTIONS | names("gather to")
_KEEP_SIGNS = names("add mul div rdiv reciprocal")


def fallible(checks: list[Node]) -> list[Node]:
    """Those ``checks`` that a point can fail other than by a NaN."""
    above_zero: set[Node] = set()
    below_one: set[Node] = set()
    certain: set[Node] = set()

    def is_above_zero(x: Any) -> bool:
        if isinstance(x, Tensor):
            return bool((x >= 0).all())
        return x in above_zero if isinstance(x, Node) else x >= 0

    for call in needed_for(checks):
        name, first = call.name, call.sole_input
        copies = name in _COPIES
        if (
            name in _NOT_NEGATIVE
            or (first in above_zero and (copies or name in ("sum", "pow")))
            or (name in _KEEP_SIGNS and not call.kwargs and all(map(is_above_zero, call.args)))
        ):
            above_zero.update(call.outputs)
        if name in _PROBABILITIES or (first in below_one and copies):
            below_one.update(call.outputs)
        bound = call.args[-1] if call.args and isinstance(call.args[-1], int | float) else None
        if (
            (name == "ge" and bound == 0 and first in above_zero)
            or (name == "le" and bound == 1 and first in below_one)
            or (name == "all" and first in certain)
        ):
            certain.update(call.outputs)
    return [check for check in checks if check not in certain]
