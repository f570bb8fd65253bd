"""The terms of a recorded total, found by undoing its sums.

A term that is itself a sum hides which entries read which coordinates. So this walks back from
the total through everything linear, as long as there is a sum further back to undo.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_snm.targets.tape import MOVES, Node, Tape

_SIGNS = {"add": (1, 1), "radd": (1, 1), "sub": (1, -1), "rsub": (-1, 1), "neg": (-1,)}
_PRODUCTS = ("dot", "vdot", "inner", "matmul", "linalg_vecdot")


class _Share(NamedTuple):
    """An operand, all of whose entries count ``factor`` times, and times or over ``by``."""

    operand: Any
    factor: float
    by: tuple[Any, Node] | None = None


def _size(value: Any) -> int:
    return value.shape.numel() if isinstance(value, Node | Tensor) else 1


def _adds_axes(index: Any) -> bool:
    parts = index if isinstance(index, tuple) else (index,)
    return all(p is None or p is ... or (isinstance(p, slice) and p == slice(None)) for p in parts)


def _scaled(name: str, args: tuple, hidden: dict[Node, int]) -> list[_Share] | None:
    dividing = name in ("div", "truediv")
    orders = [args] if dividing else [args, args[::-1]]
    for operand, scalar in sorted(orders, key=lambda pair: -hidden.get(pair[0], 0)):
        if _size(scalar) == 1 and isinstance(operand, Node):
            if isinstance(scalar, Node):
                return [_Share(operand, 1, (torch.div if dividing else torch.mul, scalar))]
            if float(scalar):
                return [_Share(operand, 1 / float(scalar) if dividing else float(scalar))]
    return None


def _shares(tape: Tape, node: Node, hidden: dict[Node, int]) -> list[_Share] | None:
    """What the sum of ``node`` is a weighted sum of, if its call is linear."""
    assert node.call is not None
    name, args, kwargs = node.call.name.strip("_"), node.call.args, node.call.kwargs
    size = _size(node)
    if not args or not size or not node.floating:
        return None
    if name == "sum":
        return [_Share(args[0], 1)]
    if name in MOVES or name in ("mean", "to") or (name == "getitem" and _adds_axes(args[1])):
        return [_Share(args[0], size / _size(args[0]))]
    if name in ("stack", "cat"):
        return [_Share(part, 1) for part in args[0]]
    if name in _SIGNS and set(kwargs) <= {"alpha"} and len(args) == len(_SIGNS[name]):
        signs = [*_SIGNS[name][:-1], _SIGNS[name][-1] * kwargs.get("alpha", 1)]
        return [_Share(a, sign * size / _size(a)) for a, sign in zip(args, signs, strict=True)]
    if name in ("mul", "rmul", "div", "truediv") and not kwargs:
        return _scaled(name, args, hidden)
    alike = name in _PRODUCTS and len(args) == 2 and args[0].shape == args[1].shape
    if alike and (len(args[0].shape) == 1 or name == "linalg_vecdot"):
        return [_Share(tape.emit(torch.mul, args[0].shape, *args), 1)]
    if name == "masked_fill" and args[1].shape == () and args[2] == -torch.inf:
        if isinstance(args[1], Tensor):
            return None if args[1] else [_Share(args[0], 1)]
        guard = tape.emit(torch.where, torch.Size(), args[1], -torch.inf, 0.0)
        return [_Share(args[0], 1), _Share(guard, 1)]
    if kwargs.get("reduction") == "sum" and len(args) > 1:  # A loss of torch.nn.functional.
        unreduced = kwargs | {"reduction": "none"}
        return [_Share(tape.emit(node.call.func, args[1].shape, *args, **unreduced), 1)]
    return None


def summands(tape: Tape, total: Node) -> tuple[list[Node], float]:
    """Nodes whose entries, with the constant, add up to ``total``."""
    splits: dict[Node, list[_Share]] = {}
    hidden: dict[Node, int] = {}  # How many terms undoing a node's sums would reveal.
    for call in tape.needed_for([total]):
        node = call.outputs[0]
        if len(call.outputs) == 1 and (shares := _shares(tape, node, hidden)):
            parts = [share.operand for share in shares if isinstance(share.operand, Node)]
            merges = any(_size(part) > _size(node) or part in hidden for part in parts)
            if all(p.floating for p in parts) and (merges or (_size(node) == 1 < len(parts))):
                splits[node] = shares
                hidden[node] = sum(hidden.get(part, _size(part)) for part in parts)

    # Latest first, so that a node used twice is expanded once.
    weights: dict[Any, dict[tuple, float]] = {total: {(): 1.0}}
    for node in reversed(splits):
        for chain, weight in weights.pop(node, {}).items():
            for operand, factor, by in splits[node]:
                own, longer = weights.setdefault(operand, {}), (*chain, by) if by else chain
                own[longer] = own.get(longer, 0.0) + weight * factor
    terms, constant = [], 0.0
    for operand, chains in weights.items():
        for chain, weight in chains.items():
            term = operand
            for func, scalar in chain:
                shape = torch.broadcast_shapes(getattr(term, "shape", ()), scalar.shape)
                term = tape.emit(func, shape, term, scalar)
            if not isinstance(term, Node):
                constant += weight * float(term.sum() if isinstance(term, Tensor) else term)
            else:
                terms.append(
                    term if weight == 1 else tape.emit(torch.mul, term.shape, term, weight)
                )
    return terms, constant
