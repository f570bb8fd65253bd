"""A function of θ as a graph of torch calls, which can be replayed without its Python.

Replaying skips Pyro's handlers, the construction of distributions, whatever does not depend on θ
and whatever the result does not need.
"""

import functools
import itertools
import math
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_snm.linalg.lookups import take
from torch_snm.targets.graph.operations import (
    SELECTIONS,
    has_slope,
    instances,
    names,
    operation,
    substitute,
    tensors_of,
)
from torch_snm.targets.graph.rewrites import safe_form

_SERIAL = itertools.count()
_KINKED = names(
    """lt le gt ge eq ne sign sgn signbit copysign heaviside floor ceil round trunc frac remainder
    fmod mod floor_divide floordiv long int bool fmax fmin max min amax amin argmax argmin sort
    argsort topk median cummax cummin searchsorted bucketize threshold prelu hardsigmoid hardswish
    elu selu norm l1_loss abs clamp clamp_min clamp_max maximum minimum relu relu6 hardtanh
    leaky_relu"""
)
_SATURATING = names("sigmoid log_sigmoid tanh softplus logaddexp erf erfc ndtr expm1 gelu silu")
# Torch's own formulas for these can be differentiated again and again.
_ORDINARY = SELECTIONS | names(
    """add sub rsub neg mul div rdiv addcmul square sqrt exp expm1 log log1p lgamma xlogy
    sigmoid log_sigmoid softplus tanh log_ndtr sum mean cumsum cumprod matmul gather stack cat pad
    setitem diagonal where masked_fill clamp lt le gt ge eq ne"""
)


class Untraceable(Exception):
    """The function is not a fixed sequence of torch calls."""


@dataclass(eq=False, slots=True)
class Node:
    """A tensor that depends on θ, or on a batch's data."""

    shape: torch.Size
    dtype: torch.dtype
    call: "Call | None" = None
    coordinates: Tensor | None = None
    """If its entries are just entries of θ: which. It then needs no call."""
    moving: bool = True
    """Whether it depends on θ."""


class Call:
    """``func(*args, **kwargs)``, with nodes standing for the tensors that are not constant."""

    __slots__ = ("args", "func", "inputs", "kwargs", "name", "outputs", "serial")

    def __init__(self, func: Callable, args: tuple, kwargs: dict, name: str = "") -> None:
        self.func, self.args, self.kwargs, self.name = func, args, kwargs, name or operation(func)
        self.inputs: list[Node] = instances((args, kwargs), Node)
        self.outputs: list[Node] = []
        self.serial = next(_SERIAL)

    @property
    def sole_input(self) -> Node | None:
        """The first argument, if it is the only node."""
        alone = len(self.inputs) == 1 and self.args and self.args[0] is self.inputs[0]
        return self.inputs[0] if alone else None

    @property
    def operands(self) -> list[Any]:
        """The nodes and constant tensors among the positional arguments."""
        return instances(self.args, Node | Tensor)

    def output(self, shape: Sequence[int], dtype: torch.dtype) -> Node:
        """A node for the call's next result."""
        moving = any(node.moving for node in self.inputs)
        self.outputs.append(Node(torch.Size(shape), dtype, self, moving=moving))
        return self.outputs[-1]


def emit(
    func: Callable, shape: Sequence[int], dtype: torch.dtype, *args: Any, **kwargs: Any
) -> Node:
    """The result of a call that the density did not make."""
    return Call(func, args, kwargs).output(shape, dtype)


def needed_for(nodes: Iterable[Node], known: Container[Node] = ()) -> list[Call]:
    """The calls that make ``nodes`` from those ``known``, in an order in which they can run."""
    calls, waiting = set(), list(nodes)
    while waiting:
        node = waiting.pop()
        if (call := node.call) is not None and call not in calls and node not in known:
            calls.add(call)
            waiting += call.inputs
    return sorted(calls, key=lambda call: call.serial)


def width_of(calls: Iterable[Call]) -> int:
    """Elements in the largest tensor that they make. A pack's call makes one for all its rows."""
    made = (c.operands if c.name == "packed_log_sigmoid" else c.outputs for c in calls)
    return max((x.shape.numel() for each in made for x in each), default=1)


def leaves_of(calls: Iterable[Call], outputs: Iterable[Node]) -> list[Node]:
    """Those inputs of ``calls``, and those ``outputs``, whose entries are entries of θ."""
    used = dict.fromkeys([*(node for call in calls for node in call.inputs), *outputs])
    return [node for node in used if node.coordinates is not None]


def reader(index: Tensor) -> Callable[[Tensor], Tensor]:
    """How to take the entries at ``index``, in its shape, from vectors ``(..., m)``."""
    flat = index.flatten()
    first = int(flat[0]) if len(flat) else 0
    consecutive = len(flat) < 2 or bool((flat.diff() == 1).all())

    def read(x: Tensor) -> Tensor:
        if not index.dim():
            return x.select(-1, first)
        if not consecutive:
            x = take(x, flat)
        elif len(flat) < x.shape[-1]:
            x = x.narrow(-1, first, len(flat))
        return x if index.dim() == 1 else x.reshape(x.shape[:-1] + index.shape)

    return read


def _inverse_of(matrix: Tensor, **kwargs: Any) -> Tensor:
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.solve_triangular(matrix.reshape(identity.shape), identity, **kwargs)


def _times(inverse: Tensor, columns: Tensor) -> Tensor:
    return (columns.mT @ inverse.mT).mT


def by_inverse(call: Call, varying: Container[Node]) -> Call:
    """A solve with one large factor that is not ``varying``, as a product with its inverse.

    vmap would copy the factor for each right-hand side. Other calls are returned as they are.
    """
    if call.name != "solve_triangular" or set(call.kwargs) != {"upper"}:
        return call
    (matrix, columns), size = call.args, call.args[0].shape[-1]
    one_large = matrix.shape.numel() == size**2 > 64 and columns.shape == call.outputs[0].shape
    if matrix in varying or not one_large:
        return call
    if isinstance(matrix, Node):
        inverse: Any = Call(_inverse_of, (matrix,), call.kwargs).output((size, size), matrix.dtype)
    else:
        inverse = _inverse_of(matrix, **call.kwargs)
    product = Call(_times, (inverse, columns), {})
    product.outputs = call.outputs
    return product


class Step(NamedTuple):
    call: Call
    places: list[tuple[int, Node]] | None
    """The positions of the nodes among the arguments, unless some lie deeper."""
    expired: list[Node]


class Program:
    """Calls to replay, from the values of ``inputs`` to those of ``outputs``."""

    def __init__(self, calls: list[Call], inputs: list[Node], outputs: list[Node]) -> None:
        self.inputs, self.outputs = inputs, outputs
        self._steps: list[Step] = []
        for call in calls:
            places = [(i, arg) for i, arg in enumerate(call.args) if isinstance(arg, Node)]
            self._steps.append(Step(call, places if len(places) == len(call.inputs) else None, []))
        last = {node: step for step in self._steps for node in step.call.inputs}
        for node in last.keys() - set(outputs):
            last[node].expired.append(node)
        self._forms: dict[tuple[bool, bool], list[Callable]] = {}

    def _form(self, step: Step, differentiating: bool, guarded: bool) -> Callable:
        call = step.call
        sloped = any(node.moving and node.dtype.is_floating_point for node in call.inputs)
        return safe_form(call.func, call.name, differentiating and sloped, guarded)

    def _functions(self, differentiating: bool, guarded: bool) -> list[Callable]:
        if (key := (differentiating, guarded)) not in self._forms:
            self._forms[key] = [self._form(step, *key) for step in self._steps]
        return self._forms[key]

    def __call__(self, *inputs: Tensor, guarded: bool = False) -> list[Tensor]:
        values = dict(zip(self.inputs, inputs, strict=True))
        functions = self._functions(any(map(has_slope, inputs)), guarded)
        for func, (call, places, expired) in zip(functions, self._steps, strict=True):
            if places is None:
                args, kwargs = substitute((call.args, call.kwargs), Node, values.__getitem__)
            else:
                args, kwargs = list(call.args), call.kwargs
                for position, node in places:
                    args[position] = values[node]
            values.update(zip(call.outputs, tensors_of(func(*args, **kwargs)), strict=True))
            for node in expired:
                del values[node]
        return [values[node] for node in self.outputs]


def replay(outputs: list[Node], data: Iterable[Node] = ()) -> Callable[..., list[Tensor]]:
    """A function that gives ``outputs``, from θ ``(p,)`` and the values of ``data``."""
    calls = [by_inverse(call, set(call.inputs)) for call in needed_for(outputs)]
    leaves = leaves_of(calls, outputs)
    readers = [reader(node.coordinates) for node in leaves if node.coordinates is not None]
    program = Program(calls, [*leaves, *data], outputs)

    def run(theta: Tensor, *tensors: Tensor, guarded: bool = False) -> list[Tensor]:
        return program(*(read(theta) for read in readers), *tensors, guarded=guarded)

    return run


def _is_ordinary(call: Call) -> bool:
    if call.name == "pow":  # Another power may have a slope at 0, and no curvature.
        return isinstance(power := call.args[-1], int | float) and power % 1 == 0
    dense = all(x.layout == torch.strided for x in instances(call.args, Tensor))
    return dense and call.name in _ORDINARY


def _is_level(x: Tensor) -> bool:
    return x.numel() < 2 or (x.layout == torch.strided and not any(x.stride()))


@dataclass(eq=False)
class Graph:
    """A log density, for points of one dtype on one device."""

    total: Node
    checks: list[Node]
    """Validations and factorisations that must succeed, as boolean scalars."""
    data: dict[str, Node]
    """The tensors that differ between problems. The others are among its constants."""
    dtype: torch.dtype
    device: torch.device
    parts: dict[str, Node]
    """Those parts of the total that the density labelled, such as a Pyro model's sites."""

    def __reduce__(self) -> tuple:
        # Its functions cannot be pickled. It arrives as None, and the worker traces again.
        return type(None), ()

    def serves(self, theta: Tensor) -> bool:
        return theta.dtype == self.dtype and theta.device == self.device

    @property
    def has_kinks(self) -> bool:
        """Whether its slope may jump somewhere."""
        calls = needed_for([self.total])
        return any(call.name in _KINKED and call.outputs[0].moving for call in calls)

    @property
    def is_ordinary(self) -> bool:
        """Whether a right gradient vouches for its higher derivatives."""
        calls = (call for call in needed_for([self.total]) if call.outputs[0].moving)
        return all(map(_is_ordinary, calls))

    @property
    def may_level_off(self) -> bool:
        """Whether some call that has a flat stretch acts on anything but a latent alone."""
        alone: set[Node] = set()
        for call in needed_for([self.total]):
            own = {n for n in call.inputs if n.coordinates is not None or n in alone}
            tensors = instances((call.args, call.kwargs), Tensor)
            if len(own) == len(set(call.inputs)) == 1 and all(map(_is_level, tensors)):
                alone.update(call.outputs)  # As in a support's bijection, or a prior's bounds.
            elif call.name in _KINKED | _SATURATING and call.outputs[0].moving:
                return True
        return False

    @property
    def sizes(self) -> list[int]:
        """Of each tensor that a replay computes."""
        calls = needed_for([self.total, *self.checks])
        return [node.shape.numel() for call in calls for node in call.outputs]

    @functools.cached_property
    def _replay(self) -> Callable[..., list[Tensor]]:
        return replay([self.total, *self.checks], self.data.values())

    def __call__(self, theta: Tensor, data: dict[str, Any], guarded: bool) -> Tensor:
        """The log density at ``theta`` ``(p,)``, for one problem's ``data``."""
        value, *checks = self._replay(theta, *(data[name] for name in self.data), guarded=guarded)
        value = value.reshape(()) if value.dim() else value
        return value.where(torch.stack(checks).all(), -math.inf) if checks else value
