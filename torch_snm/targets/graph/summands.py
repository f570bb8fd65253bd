"""The terms of a recorded total, found by undoing its sums.

A term that is itself a sum hides which entries read which coordinates. So this walks back from
the total through everything linear, as long as there is a sum further back to undo.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_snm.targets.graph.graph import Node, emit, needed_for
from torch_snm.targets.graph.operations import MOVES, names

_SIGNS = {"add": (1, 1), "sub": (1, -1), "rsub": (-1, 1), "neg": (-1,)}
_PRODUCTS = ("dot", "vdot", "inner", "matmul", "vecdot")
_AS_GOOD_AS_IMPOSSIBLE = -1e20
# Their result is NaN wherever an argument is.
_KEEP_NAN = names("add sub rsub neg mul div rdiv square exp log log1p log_sigmoid lgamma expand")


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
    dividing = name == "div"
    orders = [args] if dividing else [args, args[::-1]]
    for operand, scalar in sorted(orders, key=lambda pair: -hidden.get(pair[0], 0)):
        if _size(scalar) == 1 and isinstance(operand, Node):
            if isinstance(scalar, Node):
                return [_Share(operand, 1, (torch.div if dividing else torch.mul, scalar))]
            if float(scalar):
                return [_Share(operand, 1 / float(scalar) if dividing else float(scalar))]
    return None


def _unreduced(flags: Node, reduction: str) -> Node:
    """The flags of which ``flags`` are the ``all``, or the ``any``."""
    while flags.call and (flags.call.name == reduction or flags.call.name in MOVES):
        flags = flags.call.inputs[0]
    return flags


def _barrier(flags: Node, reduction: str, dtype: torch.dtype) -> Node:
    """Terms that are 0, or −∞ unless ``all`` flags hold, or if ``any`` does."""
    flags, levels = _unreduced(flags, reduction), (0.0, -torch.inf)
    levels = levels if reduction == "all" else levels[::-1]
    return emit(
        Tensor.to, flags.shape, dtype, emit(torch.where, flags.shape, dtype, flags, *levels), dtype
    )


def barriers(checks: list[Node], terms: list[Node]) -> list[Node]:
    """``checks`` as terms, entry by entry, so that they tie no coordinates together.

    A check against NaN is left out where the NaN would reach one of ``terms`` anyway.
    """
    spoiling = set(terms)
    for call in reversed(needed_for(terms)):
        squares = call.name == "pow" and isinstance(call.args[-1], int | float) and call.args[-1]
        if (call.name in _KEEP_NAN or squares) and call.outputs[0] in spoiling:
            spoiling.update(call.inputs)

    def is_implied(flags: Node) -> bool:
        call = flags.call
        return bool(
            call
            and call.name == "eq"
            and call.args[0] is call.args[-1]
            and call.inputs[0] in spoiling
        )

    kept = (check for check in checks if not is_implied(_unreduced(check, "all")))
    return [_barrier(check, "all", terms[0].dtype) for check in kept]


def _is_floor(flag: Node, total: Node) -> bool:
    """Whether ``flag`` only says that ``total`` is as good as −∞. As a term it would tie all."""
    if flag.call is None or flag.call.name != "lt" or flag.call.sole_input is not total:
        return False
    return bool(flag.call.args[-1] < _AS_GOOD_AS_IMPOSSIBLE)


def _shares(node: Node, hidden: dict[Node, int]) -> list[_Share] | None:
    """What the sum of ``node`` is a weighted sum of, if its call is linear."""
    assert node.call is not None
    name, args, kwargs = node.call.name, node.call.args, node.call.kwargs
    size = _size(node)
    if not args or not size or not node.dtype.is_floating_point:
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
    if name in ("mul", "div") and not kwargs:
        return _scaled(name, args, hidden)
    alike = name in _PRODUCTS and len(args) == 2 and args[0].shape == args[1].shape
    if alike and (len(args[0].shape) == 1 or name == "vecdot"):
        return [_Share(emit(torch.mul, args[0].shape, node.dtype, *args), 1)]
    if name == "masked_fill" and args[1].shape == () and args[2] == -torch.inf:
        if isinstance(args[1], Tensor):
            return None if args[1] else [_Share(args[0], 1)]
        if _is_floor(args[1], args[0]):
            return [_Share(args[0], 1)]
        return [_Share(args[0], 1), _Share(_barrier(args[1], "any", node.dtype), 1)]
    if kwargs.get("reduction") == "sum" and len(args) > 1:  # A loss of torch.nn.functional.
        unreduced = kwargs | {"reduction": "none"}
        return [_Share(emit(node.call.func, args[1].shape, node.dtype, *args, **unreduced), 1)]
    return None


def summands(total: Node) -> tuple[list[Node], float]:
    """Nodes whose entries, with the constant, add up to ``total``."""
    splits: dict[Node, list[_Share]] = {}
    hidden: dict[Node, int] = {}  # How many terms undoing a node's sums would reveal.
    for call in needed_for([total]):
        node = call.outputs[0]
        if len(call.outputs) == 1 and (shares := _shares(node, hidden)):
            parts = [share.operand for share in shares if isinstance(share.operand, Node)]
            merges = any(_size(part) > _size(node) or part in hidden for part in parts)
            if all(p.dtype.is_floating_point for p in parts) and (
                merges or (_size(node) == 1 < len(parts))
            ):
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
                term = emit(func, shape, total.dtype, term, scalar)
            if not isinstance(term, Node):
                constant += weight * float(term.sum() if isinstance(term, Tensor) else term)
            else:
                terms.append(
                    term if weight == 1 else emit(torch.mul, term.shape, term.dtype, term, weight)
                )
    return terms, constant
