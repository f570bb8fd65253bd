"""A few entries of a recorded tensor, computed without the others.

The verdict watches some twenty rows of a likelihood. Picking them from the data first, and not
from the result, makes its cost independent of how many rows there are.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_snm.targets.graph.graph import Call, Node, emit, replay
from torch_snm.targets.graph.operations import SELECTIONS, instances, is_elementwise
from torch_snm.targets.graph.simplify import made_by
from torch_snm.targets.graph.tracer import Tracer

# A loop that mixes rows would double the picks at each of its steps.
_MOST_CALLS = 100


def _is_strided(x: Node | Tensor) -> bool:
    return isinstance(x, Node) or x.layout == torch.strided


def places(x: Node | Tensor, device: torch.device) -> Tensor:
    """Each entry's position in ``x.flatten()``, in the shape of ``x``."""
    return torch.arange(x.shape.numel(), device=device).view(x.shape)


def gathered(x: Node | Tensor, index: Node | Tensor) -> Node | Tensor:
    """``x.flatten()[index]``, from all of ``x``."""
    if isinstance(x, Node) and len(x.shape) != 1:
        x = emit(Tensor.reshape, (x.shape.numel(),), x.dtype, x, -1)
    if isinstance(x, Tensor) and isinstance(index, Tensor):
        return x.flatten()[index]
    if len(index.shape) != 1:
        return emit(Tensor.__getitem__, index.shape, x.dtype, x, index)
    x = x if isinstance(x, Node) else x.flatten()
    return emit(Tensor.gather, index.shape, x.dtype, x, 0, index)


class _Picker:
    """Moves picks back through the calls that treat each row by itself."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.calls_left = device, _MOST_CALLS

    def _operand(self, x: Any, shape: torch.Size, index: Node | Tensor) -> Any:
        if not isinstance(x, Node | Tensor) or not x.shape:
            return x
        if x.shape != shape:
            index = gathered(places(x, self.device).expand(shape), index)
        return self(x, index)

    def __call__(self, x: Node | Tensor, index: Node | Tensor) -> Node | Tensor:
        """``x.flatten()[index]``, for ``index`` ``(m,)``."""
        if isinstance(x, Node) and x.coordinates is not None:
            own, inverse = x.coordinates.unique(return_inverse=True)
            return gathered(Node(own.shape, x.dtype, coordinates=own), gathered(inverse, index))
        call = x.call if isinstance(x, Node) and x.moving else None
        if call is None or x.shape.numel() <= index.shape[0] or not self.calls_left:
            return gathered(x, index)
        plain = not instances(call.kwargs, Node | Tensor) and all(map(_is_strided, call.operands))
        if not plain or len(call.outputs) > 1:
            return gathered(x, index)
        self.calls_left -= 1
        ranks = [len(operand.shape) for operand in call.operands]
        if call.sole_input and call.name in SELECTIONS | {"gather"}:
            sources = call.func(places(call.sole_input, self.device), *call.args[1:], **call.kwargs)
            return self(call.sole_input, gathered(sources, index))
        if is_elementwise(call.name, call.kwargs):
            args = tuple(self._operand(arg, x.shape, index) for arg in call.args)
        elif call.name == "matmul" and ranks == [2, 1] and not getattr(call.args[0], "moving", 0):
            matrix, vector = call.args
            shape = index.shape + vector.shape
            rows = Call(torch.index_select, (matrix, 0, index), {})
            args = rows.output(shape, matrix.dtype) if rows.inputs else matrix[index], vector
        else:
            return gathered(x, index)
        return Call(call.func, args, call.kwargs, call.name).output(index.shape, x.dtype)


def _with_early_picks(node: Node, device: torch.device) -> Node:
    """``node``, which may join the entries that were gathered from several vectors."""

    def early(part: Node | Tensor) -> Node | Tensor:
        args = made_by(part, "gather")
        return _Picker(device)(args[0], args[2]) if args and len(part.shape) == 1 else part

    if len(joined := made_by(node, "cat")) != 1:
        return node
    return emit(torch.cat, node.shape, node.dtype, [early(part) for part in joined[0]])


@torch.inference_mode(False)
@torch.enable_grad()
def recorded(
    function: Callable[..., Tensor], theta: Tensor, data: Sequence[Tensor], own: Sequence[bool]
) -> Callable | None:
    """``function(theta, *data)``, less whatever its result does not need; None if it cannot be.

    The record takes the same arguments, but keeps these values for the data that are not ``own``.
    """
    theta, inputs = theta.detach().clone(), [i for i, varies in enumerate(own) if varies]
    with Tracer(theta, {str(i): data[i] for i in inputs}) as tracer:
        result = function(theta, *data)
    if not isinstance(node := tracer.node(result), Node) or tracer.declined:
        return None
    run = replay([_with_early_picks(node, theta.device)], tracer.data.values())

    def record(theta: Tensor, *data: Tensor) -> Tensor:
        return run(theta, *(data[i] for i in inputs))[0]

    return record if torch.allclose(record(theta, *data), result, equal_nan=True) else None
