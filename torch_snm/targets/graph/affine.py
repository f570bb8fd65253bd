"""The nodes of a graph that are affine or quadratic in some leaves, and its linear predictors."""

from collections.abc import Collection, Iterable

from torch_snm.targets.graph.graph import Call, Node, needed_for
from torch_snm.targets.graph.operations import (
    PRODUCTS,
    REARRANGEMENTS,
    SELECTIONS,
    SOLVES,
    instances,
    is_elementwise,
    is_plain,
    names,
)

_LINEAR = REARRANGEMENTS | names("add sub rsub neg pos to where masked_fill sum mean cumsum")
_SCALING_KEYWORDS = names("alpha beta value")
# A sum of one argument and the product of these two.
_FACTORS = dict.fromkeys(("addcmul", "addmm", "addmv", "baddbmm"), slice(1, 3)) | {
    "linear": slice(2)
}


def _weights(call: Call, moving: Collection[Node]) -> list[Node] | None:
    """The nodes that the call's slope depends on, if it is affine in those that are ``moving``."""
    own = [node for node in call.inputs if node in moving]
    others = [node for node in call.inputs if node not in moving]
    real = all(node.dtype.is_floating_point for node in (*own, *call.outputs))
    if not real or not is_plain(call.kwargs):
        return None
    if call.name in _LINEAR:
        return [node for node in others if not node.dtype.is_floating_point]
    if call.name in _FACTORS and len(factors := call.args[_FACTORS[call.name]]) == 2:
        return None if all(factor in own for factor in factors) else others
    if len(own) > 1:
        return None
    if call.name == "div" or call.name in SOLVES:
        dividend = 1 - SOLVES.get(call.name, 1)
        return others if len(call.args) > dividend and call.args[dividend] is own[0] else None
    return others if call.name == "mul" or call.name in PRODUCTS else None


def _factors(call: Call, moving: Collection[Node]) -> list[Node] | None:
    """The two ``moving`` nodes that the call multiplies, if it is otherwise linear."""
    own = [node for node in call.inputs if node in moving]
    real = all(node.dtype.is_floating_point for node in (*own, *call.outputs))
    if not real or not is_plain(call.kwargs):
        return None
    exponent = call.args[1] if call.name == "pow" and len(call.args) == 2 else None
    squared = call.name == "square" or (isinstance(exponent, int | float) and exponent == 2)
    if squared or (call.name == "mse_loss" and call.kwargs.get("weight") is None):
        return own
    if call.name in _FACTORS:
        own = [node for node in instances(call.args[_FACTORS[call.name]], Node) if node in moving]
    elif call.name != "mul" and call.name not in PRODUCTS:
        return None
    return own if len(own) == 2 else None


class Affine:
    """Sorts the results of ``calls``, in running order, by how they depend on ``leaves``."""

    def __init__(self, calls: Iterable[Call], leaves: Iterable[Node]) -> None:
        self.moving = set(leaves)
        """Those that depend on the leaves."""
        self.affine = set(self.moving)
        self.scaled: set[Node] = set()
        """The affine ones whose slopes depend on other nodes, as a non-centred effect's do."""
        self.quadratic = set(self.moving)
        """Those of degree one or two."""
        for call in calls:
            if own := self.moving.intersection(call.inputs):
                self.moving.update(call.outputs)
            scaling = instances([call.kwargs.get(name) for name in _SCALING_KEYWORDS], Node)
            if not own or not own <= self.quadratic or own.intersection(scaling):
                continue
            if (weights := _weights(call, own)) is not None:
                self.quadratic.update(call.outputs)
                if own <= self.affine:
                    self.affine.update(call.outputs)
                    self.scaled.update(call.outputs if weights or own & self.scaled else ())
            elif (factors := _factors(call, own)) and self.affine.issuperset(factors):
                self.quadratic.update(call.outputs)

    def _origin(self, node: Node) -> Node:
        """The earliest node from which ``node`` is made without adding two entries together."""
        while (call := node.call) is not None and len(own := self.moving & {*call.inputs}) == 1:
            copies = call.name in SELECTIONS or call.name == "gather"
            if not copies and not is_elementwise(call.name, call.kwargs):
                break
            (node,) = own
        return node

    def predictors(self, results: list[Node]) -> list[Node]:
        """The affine nodes, other than leaves, through which ``results`` depend on the leaves."""
        curved = (call for call in needed_for(results) if call.outputs[0] not in self.affine)
        last = [*results, *(node for call in curved for node in call.inputs)]
        origins = dict.fromkeys(self._origin(node) for node in last if node in self.affine)
        return [node for node in origins if node.call is not None]
