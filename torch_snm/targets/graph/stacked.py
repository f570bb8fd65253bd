"""Replaying calls on values that have leading dimensions, without ``vmap`` where that is easy.

Most calls of a density are elementwise, or pick entries. For those ``vmap`` costs five times what a
small call does, and cannot write a result over an argument that is no longer needed.
"""

import copy
import functools
import math
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap

from torch_snm.linalg.lookups import add_at, broadcast_in_blocks, largest_at
from torch_snm.targets.graph.graph import Call, Node, Program, Step, reader
from torch_snm.targets.graph.operations import (
    LOSSES,
    SELECTIONS,
    instances,
    is_elementwise,
    names,
    substitute,
    tensors_of,
)
from torch_snm.targets.graph.packs import packed_log_sigmoid
from torch_snm.targets.pullbacks import quiet_vmap

_WITH_OUT = {
    name: getattr(torch, name) for name in names("add sub mul div pow neg exp log clamp_min")
}
_LOOKUPS = names("getitem gather index_select")
# Up to this many entries, any rearrangement may as well be a lookup.
_FEW_ENTRIES = 4096
# Entering vmap costs what it adds to this many calls.
_ENTRY = 15

Lowering = Callable[[Callable], Callable]
"""Takes a call's function to one for arguments with leading dimensions."""


def _with_rank(x: Tensor, lead: int, rank: int) -> Tensor:
    return x.view(x.shape[:lead] + (1,) * (lead + rank - x.dim()) + x.shape[lead:])


def _elementwise(call: Call, lead: int, still: Collection[Node]) -> Lowering:
    shape = call.outputs[0].shape
    nodes = {i: x for i, x in enumerate(call.args) if isinstance(x, Node)}
    short = [i for i, x in nodes.items() if len(x.shape) < len(shape)]
    moving = [i for i, x in nodes.items() if x not in still and lead > 1]
    # A result that is larger than its operands would not keep their layout.
    grown = moving[:1] if all(nodes[i].shape != shape for i in moving) else []

    def run(func: Callable, *args: Any, **kwargs: Any) -> Tensor:
        own = [_with_rank(x, lead, len(shape)) if i in short else x for i, x in enumerate(args)]
        for i in grown:
            own[i] = broadcast_in_blocks(own[i], shape)
        return func(*own, **kwargs)

    return lambda func: functools.partial(run, func) if short or grown else func


def _picking(call: Call, lead: int, device: torch.device) -> Callable | None:
    source, shape = call.inputs[0].shape, call.outputs[0].shape
    if call.name == "expand":
        return lambda x, *_, **__: _with_rank(x, lead, len(shape)).expand(x.shape[:lead] + shape)
    if source.numel() > _FEW_ENTRIES and call.name not in _LOOKUPS:
        return None
    entries = torch.arange(source.numel(), device=device).view(source)
    readers = list(map(reader, tensors_of(call.func(entries, *call.args[1:], **call.kwargs))))

    def run(x: Tensor, *_: Any, **__: Any) -> list[Tensor]:
        flat = x if len(source) == 1 else x.reshape(*x.shape[:lead], source.numel())
        return [read(flat) for read in readers]

    return run


def _product(call: Call, lead: int) -> Callable | None:
    """Of matrices and vectors. One that all K points share is not copied for each."""
    (left, right), (first, second) = call.args, (len(x.shape) for x in call.args)
    if max(first, second) > 2 or any(
        isinstance(x, Tensor) and x.layout != torch.strided for x in call.args
    ):
        return None
    if isinstance(right, Tensor):
        return torch.matmul
    if isinstance(left, Tensor):
        return (lambda a, x: x @ a.t()) if second == 1 else None
    if first == 1:
        return None

    def run(a: Tensor, x: Tensor) -> Tensor:
        columns = x.unsqueeze(-1) if second == 1 else x
        if lead > 1 and x.shape[1] == 1:
            found = (a.flatten(1, 2) @ columns[:, 0]).unflatten(1, a.shape[1:3])
        elif lead > 1 and a.shape[1] == 1:
            rows = columns.mT
            found = (rows.flatten(1, 2) @ a[:, 0].mT).unflatten(1, rows.shape[1:3]).mT
        else:
            found = (columns.mT @ a.mT).mT
        return found.squeeze(-1) if second == 1 else found

    return run


def _reduction(call: Call, lead: int) -> Callable | None:
    (node, *rest), rank = call.args, len(call.inputs[0].shape)
    if rest == [-1] and rank:
        return call.func
    return None if rest else lambda x: x.reshape(*x.shape[:lead], node.shape.numel()).sum(-1)


def _lowering(
    call: Call, lead: int, still: Collection[Node], device: torch.device
) -> Lowering | None:
    plain = sum(isinstance(x, Node) for x in call.args) == len(call.inputs)
    if is_elementwise(call.name, call.kwargs) and call.name not in LOSSES | {"masked_fill"}:
        return _elementwise(call, lead, still) if plain and len(call.outputs) == 1 else None
    if call.func in (add_at, largest_at, packed_log_sigmoid):
        return lambda func: func
    if call.sole_input and (call.name in SELECTIONS or call.name == "gather"):
        found = _picking(call, lead, device)
    elif call.name in ("sum", "matmul") and plain and not call.kwargs:
        found = (_reduction if call.name == "sum" else _product)(call, lead)
    else:
        return None
    return None if found is None else lambda _: found


@quiet_vmap()
def _mapped(
    program: Program, lead: int, still: Collection[Node], *inputs: Tensor, guarded: bool
) -> list[Tensor]:
    if lead == 1:
        return vmap(program)(*inputs, guarded=guarded)
    dims = tuple(None if node in still else 0 for node in program.inputs)
    inputs = tuple(x if dim == 0 else x.squeeze(1) for x, dim in zip(inputs, dims, strict=True))
    return vmap(vmap(program, dims))(*inputs, guarded=guarded)


def single(x: Any) -> Any:
    """A tensor, a number or a dtype, in single precision if it was in double."""
    if isinstance(x, float):
        largest = torch.finfo(torch.float32).max
        return max(-largest, min(x, largest)) if math.isfinite(x) else x
    if isinstance(x, Tensor):
        return x.float() if x.dtype == torch.float64 else x
    return torch.float32 if x == torch.float64 else x


def _over(func: Callable, place: int, *args: Any) -> Tensor:
    return func(*args, out=args[place])


class Stacked(Program):
    """A `Program` for values ``(S, ...)``; or ``(S, K, ...)``, with K = 1 for ``still`` inputs.

    It may overwrite the ``spare`` inputs.
    """

    def __init__(
        self,
        calls: list[Call],
        inputs: list[Node],
        outputs: list[Node],
        device: torch.device,
        still: Collection[Node] | None = None,
        spare: Collection[Node] = (),
    ) -> None:
        super().__init__(calls, inputs, outputs)
        self._calls, self._device, self._spare = calls, device, spare
        self._lead, self._still = 1 + (still is not None), set(still or ())
        # A value may be overwritten at its last use if it has memory of its own, with no view
        # alive. Those that are not `still` have all the leading dimensions, as a result does.
        fresh = {c.outputs[0] for c in calls if c.name in _WITH_OUT or c.name == "matmul"}
        # Any other call may return a view of its argument.
        viewed = {n for c in calls if c.name not in _WITH_OUT for n in c.inputs}
        self._writable = {*fresh, *spare} - viewed

    @functools.cached_property
    def _lowerings(self) -> dict[Call, Lowering | None]:
        return {
            call: _lowering(call, self._lead, self._still, self._device) for call in self._calls
        }

    @functools.cached_property
    def _run(self) -> Callable[..., list[Tensor]]:
        # Each call with no lowering enters vmap by itself. With many, one entry is quicker.
        if _ENTRY * (list(self._lowerings.values()).count(None) - 1) <= len(self._calls):
            return super().__call__
        whole = Program(self._calls, self.inputs, self.outputs)
        return functools.partial(_mapped, whole, self._lead, self._still)

    @functools.cached_property
    def in_single(self) -> "Stacked":
        """For inputs in single precision."""
        calls = [copy.copy(call) for call in self._calls]
        for call in calls:
            kinds = Tensor | float | torch.dtype
            call.args, call.kwargs = substitute((call.args, call.kwargs), kinds, single)
        still = self._still if self._lead > 1 else None
        return Stacked(calls, self.inputs, self.outputs, self._device, still, self._spare)

    def prepare(self) -> None:
        """Make the indices now. Made under one of torch's transforms, they would die with it."""
        _ = self._lowerings

    def __call__(self, *inputs: Tensor, guarded: bool = False) -> list[Tensor]:
        return self._run(*inputs, guarded=guarded)

    def _form(self, step: Step, differentiating: bool, guarded: bool) -> Callable:
        call, result = step.call, step.call.outputs[0]
        if (lowering := self._lowerings[call]) is None:
            nodes = list(dict.fromkeys(call.inputs))
            alone = Program([call], nodes, call.outputs)

            def run(*args: Any, **kwargs: Any) -> list[Tensor]:
                pairs = zip(
                    instances((call.args, call.kwargs), Node | Tensor),
                    instances((args, kwargs), Tensor),
                    strict=True,
                )
                values = {node: value for node, value in pairs if isinstance(node, Node)}
                return _mapped(
                    alone, self._lead, self._still, *(values[n] for n in nodes), guarded=guarded
                )

            return run
        free = [
            i
            for i, x in step.places or ()
            if x in step.expired
            and x in self._writable
            and (x.shape, x.dtype) == (result.shape, result.dtype)
        ]
        if free and not differentiating and call.name in _WITH_OUT and not call.kwargs:
            return lowering(functools.partial(_over, _WITH_OUT[call.name], free[0]))
        return lowering(super()._form(step, differentiating, guarded))
