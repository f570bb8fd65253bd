"""A function of θ recorded once as a list of torch calls, and replayed without its Python.

Replaying skips Pyro's handlers, the construction of distributions, whatever does not depend on θ
and whatever the result does not need.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_READS = frozenset(
    ["item", "tolist", "numpy", "equal", "allclose", "nonzero"]
    + [f"__{kind}__" for kind in ("bool", "int", "float", "index", "array")]
)
_AUGMENTED = {
    f"__i{name}__": f"__{name}__" for name in ("add", "sub", "mul", "truediv", "and", "or")
}
MOVES = frozenset(
    [
        "reshape",
        "view",
        "flatten",
        "unflatten",
        "squeeze",
        "unsqueeze",
        "contiguous",
        "clone",
        "permute",
        "transpose",
        "t",
        "movedim",
        "expand",
        "expand_as",
        "broadcast_to",
    ]
)
"""Calls that only rearrange or repeat the entries of their first argument."""
_SELECTS = MOVES | {"__getitem__", "split", "chunk", "unbind", "narrow", "select", "index_select"}


class Untraceable(Exception):
    """The function is not a fixed sequence of torch calls."""


@dataclass(eq=False, slots=True)
class Node:
    """A tensor that depends on θ."""

    shape: torch.Size
    call: "Call | None" = None
    coordinates: Tensor | None = None
    """If its entries are just entries of θ: which. It then needs no call."""
    floating: bool = True


@dataclass(eq=False, slots=True)
class Call:
    """``func(*args, **kwargs)``, with nodes standing for the tensors that depend on θ."""

    func: Callable
    args: tuple
    kwargs: dict
    inputs: list[Node]
    outputs: list[Node]

    @property
    def name(self) -> str:
        return getattr(self.func, "__name__", "")


def _substitute(value: Any, kind: type, change: Callable) -> Any:
    if isinstance(value, kind):
        return change(value)
    if type(value) in (tuple, list):
        return type(value)([_substitute(item, kind, change) for item in value])
    if type(value) is dict:
        return {key: _substitute(item, kind, change) for key, item in value.items()}
    return value


def _tensors(result: Any) -> Sequence[Tensor]:
    if isinstance(result, tuple | list):
        return [item for item in result if isinstance(item, Tensor)]
    return (result,) if isinstance(result, Tensor) else ()


def _on_a_copy(func: Callable, target: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    # Under vmap, the copy must be batched wherever what is written to it is.
    zeros = (a.new_zeros((), dtype=target.dtype) for a in args if isinstance(a, Tensor))
    copy = sum(zeros, target.clone())
    func(copy, *args, **kwargs)
    return copy


def _gather(source: Tensor, index: Tensor) -> Tensor:
    """``source[index]`` for a vector. Batched, this is several times faster."""
    return source.gather(0, index)


def _inverse_of(matrix: Tensor, **kwargs: Any) -> Tensor:
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.solve_triangular(matrix.reshape(identity.shape), identity, **kwargs)


def _times(inverse: Tensor, columns: Tensor) -> Tensor:
    return (columns.mT @ inverse.mT).mT


class Tape(TorchFunctionMode):
    """While active, records the calls on tensors that depend on ``theta`` ``(p,)``."""

    def __init__(self, theta: Tensor) -> None:
        super().__init__()
        self.calls: list[Call] = []
        root = Node(theta.shape, coordinates=torch.arange(len(theta), device=theta.device))
        # Holding each tensor keeps its id from being used again.
        self._known: dict[int, tuple[Tensor, Node]] = {id(theta): (theta, root)}

    def node(self, tensor: Tensor) -> Node | Tensor:
        """The node of ``tensor``, or the tensor itself if it is a constant."""
        return self._known[id(tensor)][1] if id(tensor) in self._known else tensor

    def emit(self, func: Callable, shape: torch.Size, *args: Any, **kwargs: Any) -> Node:
        """Add a call that the function did not make."""
        inputs: list[Node] = []
        _substitute(args, Node, inputs.append)
        self.calls.append(call := Call(func, args, kwargs, inputs, []))
        call.outputs.append(Node(shape, call))
        return call.outputs[0]

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        name, kwargs, inputs = getattr(func, "__name__", ""), kwargs or {}, []

        def look_up(tensor: Tensor) -> Node | Tensor:
            if isinstance(found := self.node(tensor), Node):
                inputs.append(found)
                return found
            return tensor.detach() if tensor.requires_grad else tensor

        given, named = _substitute((args, kwargs), Tensor, look_up)
        if not inputs:
            return func(*args, **kwargs)
        if name in _READS or "out" in kwargs:
            raise Untraceable(f"it calls {name} on a value that depends on the parameters")
        writes = name in _AUGMENTED or name == "__setitem__" or (name[-1:] == "_" != name[-2:-1])
        if writes and isinstance(given[0], Tensor):
            given = (given[0].clone(), *given[1:])
        result = func(*args, **kwargs)
        outputs = args[:1] if writes else _tensors(result)
        if not outputs or name.endswith("_like") or name.startswith("new_"):
            return result
        if not writes and len(outputs) == 1 and args and outputs[0] is args[0]:
            return result
        if name in ("broadcast_tensors", "expand_as", "type_as"):
            self._record_casts(name, given, args, outputs)
            return result
        if writes:
            pure = getattr(Tensor, _AUGMENTED.get(name, name[:-1]), None)
            func = pure or functools.partial(_on_a_copy, func)
        self._record(func, given, named, inputs, outputs)
        return result

    def _record_casts(
        self, name: str, given: tuple, args: tuple, outputs: Sequence[Tensor]
    ) -> None:
        """These read only the shape or type of other arguments, so each result has its call."""
        for source, original, output in zip(given, args, outputs, strict=False):
            if isinstance(source, Node) and output is not original:
                how = (
                    (Tensor.to, output.dtype)
                    if name == "type_as"
                    else (Tensor.expand, output.shape)
                )
                self._record(how[0], (source, how[1]), {}, [source], [output])

    def _record(
        self, func: Callable, args: tuple, kwargs: dict, inputs: list[Node], outputs: Sequence
    ) -> None:
        call = Call(func, args, kwargs, inputs, [])
        first = args[0] if args and len(inputs) == 1 and args[0] is inputs[0] else None
        places: Sequence[Tensor | None] = [None] * len(outputs)
        # Repeating a coordinate is free as a view, and would not be as a lookup.
        if first and first.coordinates is not None and call.name in _SELECTS:
            if call.name not in MOVES or outputs[0].numel() == first.shape.numel():
                places = _tensors(func(first.coordinates, *args[1:], **kwargs))
        elif first and call.name == "__getitem__" and len(first.shape) == 1:
            index = args[1]
            if isinstance(index, Tensor) and index.dim() == 1 and index.dtype == torch.long:
                call.func, call.args = _gather, (first, index % first.shape[0])
        if call.name == "linalg_solve_triangular" and set(kwargs) == {"upper"}:
            # vmap would copy one large factor for each right-hand side.
            matrix, columns = args
            size = matrix.shape[-1]
            if (
                isinstance(columns, Node)
                and matrix.shape.numel() == size**2 > 64
                and columns.shape == outputs[0].shape
            ):
                if isinstance(matrix, Node):
                    inverse = self.emit(_inverse_of, torch.Size([size, size]), matrix, **kwargs)
                    call = Call(_times, (inverse, columns), {}, [inverse, columns], [])
                else:
                    call = Call(_times, (_inverse_of(matrix, **kwargs), columns), {}, [columns], [])
        for output, place in zip(outputs, places, strict=True):
            node = Node(output.shape, call if place is None else None, place)
            node.floating = output.is_floating_point()
            call.outputs.append(node)
            self._known[id(output)] = output, node
        if places[0] is None:
            self.calls.append(call)

    def needed_for(self, nodes: Iterable[Node]) -> list[Call]:
        """The calls that ``nodes`` depend on, in order."""
        wanted, calls = {node.call for node in nodes}, []
        for call in reversed(self.calls):
            if call in wanted:
                calls.append(call)
                wanted.update(node.call for node in call.inputs)
        return calls[::-1]

    def forget(self) -> None:
        """Release the tensors of the recorded run."""
        self._known.clear()


class Program:
    """Calls to replay, from the values of ``inputs`` to those of ``outputs``."""

    def __init__(self, calls: list[Call], inputs: list[Node], outputs: list[Node]) -> None:
        self.calls, self.inputs, self.outputs = calls, inputs, outputs
        last = {node: i for i, call in enumerate(calls) for node in call.inputs}
        self._expired: list[list[Node]] = [[] for _ in calls]
        for node in last.keys() - set(outputs):
            self._expired[last[node]].append(node)
        self.width = max((n.shape.numel() for c in calls for n in c.outputs), default=1)
        """Elements in the largest temporary."""

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        values = dict(zip(self.inputs, inputs, strict=True))
        for call, expired in zip(self.calls, self._expired, strict=True):
            args = _substitute(call.args, Node, values.__getitem__)
            kwargs = call.kwargs and _substitute(call.kwargs, Node, values.__getitem__)
            values.update(zip(call.outputs, _tensors(call.func(*args, **kwargs)), strict=True))
            for node in expired:
                del values[node]
        return [values[node] for node in self.outputs]
