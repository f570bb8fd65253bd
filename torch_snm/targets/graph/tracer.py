"""Recording one run of a density as a graph."""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_snm.runtime import internals
from torch_snm.targets.graph import aliases, operations, precision
from torch_snm.targets.graph.graph import Call, Graph, Node, Untraceable
from torch_snm.targets.graph.interceptor import Interceptor
from torch_snm.targets.graph.operations import (
    MOVES,
    SELECTIONS,
    instances,
    names,
    operation,
    substitute,
    tensors_of,
)
from torch_snm.targets.graph.rewrites import safe_form
from torch_snm.targets.graph.signs import fallible

_SHAPED_BY_VALUES = names("nonzero argwhere masked_select unique unique_consecutive bincount")
# These take only a shape or a type from their other arguments.
_LIKE_ANOTHER: dict[str, Callable[[Tensor], tuple]] = {
    "broadcast_tensors": lambda output: (Tensor.expand, output.shape),
    "expand_as": lambda output: (Tensor.expand, output.shape),
    "view_as": lambda output: (Tensor.reshape, output.shape),
    "reshape_as": lambda output: (Tensor.reshape, output.shape),
    "type_as": lambda output: (Tensor.to, output.dtype),
    "to": lambda output: (Tensor.to, output.device, output.dtype),
}


class Tracer(Interceptor):
    """While active, records the calls on tensors that depend on ``theta`` ``(p,)`` or ``data``.

    Run it with autograd enabled: that it is off is how a custom ``autograd.Function`` shows.
    """

    def __init__(self, theta: Tensor, data: dict[str, Tensor] | None = None) -> None:
        super().__init__(theta, differentiating=True)
        self.declined: str | None = None
        """Why the graph does not stand for the density, from the first call that shows it."""
        self.sizes: list[int] = []
        """Of each new floating tensor that depends on θ."""
        # Holding each tensor keeps its id, and its memory, from being used again.
        self._known: dict[int, tuple[Tensor, Node, int]] = {}
        self._writes: dict[int, list[aliases.Write]] = {}
        """For each storage that holds a node. A tensor is known with how many its node has seen."""
        self._captured: dict[int, list[Call]] = defaultdict(list)
        """For each storage, the calls that hold some of it as a constant."""
        self._precisions: set[Node | Tensor] = set()
        """Those that were rewritten, and now show for themselves whether they are definite."""
        self._parts: dict[str, Node] = {}
        every = torch.arange(len(theta), device=theta.device)
        self._register(theta, Node(theta.shape, theta.dtype, coordinates=every))
        self.data = {
            name: self._register(tensor, Node(tensor.shape, tensor.dtype, moving=False))
            for name, tensor in (data or {}).items()
        }
        """The node of each of ``data``, as it was given."""

    def graph(self, value: Tensor) -> Graph:
        """The graph of the run's result, or `Untraceable`."""
        total, checks = self.node(value), [self.node(check) for check in self.checks]
        if self.declined is not None:
            raise Untraceable(self.declined)
        if not isinstance(total, Node) or not total.moving:
            raise Untraceable("it does not depend on the parameters")
        if not all(check for check in checks if isinstance(check, Tensor)):
            raise Untraceable("its data fail a distribution's validation")
        nodes = fallible([check for check in checks if isinstance(check, Node)])
        nodes = [node for node in nodes if precision.factorised(node) not in self._precisions]
        return Graph(total, nodes, self.data, value.dtype, value.device, self._parts)

    def node(self, tensor: Tensor) -> Node | Tensor:
        """The node of ``tensor`` as it now is, or its values if it is a constant."""
        _, node, seen = self._known.get(id(tensor), (tensor, None, 0))
        unseen = self._writes.get(aliases.storage(tensor), [])[seen:]
        if unseen and (call := aliases.catch_up(tensor, node, unseen)):
            return self._register(tensor, call.output(tensor.shape, tensor.dtype))
        return node or (tensor.detach() if tensor.requires_grad else tensor)

    def _register(self, tensor: Tensor, node: Node) -> Node:
        storage = aliases.storage(tensor)
        if storage not in self._writes and node.moving and node.dtype.is_floating_point:
            self.sizes.append(tensor.numel())
        self._known[id(tensor)] = tensor, node, len(self._writes.setdefault(storage, []))
        return node

    def _decline(self, reason: str) -> None:
        self.declined = self.declined or reason

    def _inspect(self, call: Call, result: Any) -> None:
        """Decline a call whose replay could differ from a new run."""
        subject = "the parameters" if any(node.moving for node in call.inputs) else "the data"
        index = instances(call.args[1:2], Node) if call.name in ("getitem", "setitem") else []
        if not torch.is_grad_enabled():
            self._decline("it has a custom autograd.Function")
        elif internals.under_transforms() or call.name in ("grad", "backward"):
            self._decline("it takes derivatives or calls vmap itself")
        elif call.name == "set" or call.kwargs.get("out") is not None:
            self._decline("it assigns to .data, or writes through out=")
        elif call.name in _SHAPED_BY_VALUES or any(node.dtype == torch.bool for node in index):
            self._decline(f"the shape of one of its tensors depends on {subject}")
        elif call.name == "bool_":
            self._decline(f"it branches on {subject} in Python, not by torch.where")
        elif not isinstance(result, Tensor) and not tensors_of(result):
            self._decline(f"it calls {call.name.strip('_')} on a value that depends on {subject}")

    def read(self, func: Callable, args: tuple, kwargs: dict) -> Any:
        if isinstance(node := self.node(args[0]), Node):
            self._inspect(Call(func, (node,), {}), None)
        return super().read(func, args, kwargs)

    def apply(self, func: Callable, /, *args: Any, **kwargs: Any) -> Any:
        if isinstance(out := kwargs.get("out"), Tensor):
            self._preserve(out)
        call = Call(func, *substitute((args, kwargs), Tensor, self.node))
        name = call.name
        result = safe_form(func, name, False, False)(*args, **kwargs)
        is_factory = name.endswith("_like") or name.startswith("new_")
        if not call.inputs or (is_factory and call.sole_input):
            return result
        self._inspect(call, result)
        if name == "labelled":
            self._parts[args[1]] = call.inputs[0]
        elif name == "by_precision":
            matrix = precision.single_matrix(call.args[2])
            node = precision.sparse_log_prob(call.args[1], matrix, result.device)
            if isinstance(node, Node) and node.shape == result.shape:
                self._precisions.add(matrix)
                self._register(result := result.clone(), node)
        elif name in _LIKE_ANOTHER:
            for source, output in zip(call.args, tensors_of(result), strict=False):
                if isinstance(source, Node) and id(output) not in self._known:
                    how, *settings = _LIKE_ANOTHER[name](output)
                    self._record(Call(how, (source, *settings), {}), [output])
        elif not (args and result is args[0]):
            self._record(call, tensors_of(result))
        return result

    def _record(self, call: Call, outputs: Sequence[Tensor]) -> None:
        first = call.sole_input
        places: Sequence[Tensor] = ()
        if first and first.coordinates is not None and call.name in SELECTIONS:
            # Repeating a coordinate is free as a view, and would not be as a lookup.
            if call.name not in MOVES or outputs[0].numel() == first.shape.numel():
                places = tensors_of(call.func(first.coordinates, *call.args[1:], **call.kwargs))
        elif first and call.name == "getitem" and len(first.shape) == 1:
            index = call.args[1]
            if isinstance(index, Tensor) and index.dim() == 1 and index.dtype == torch.long:
                # Batched, this is several times faster.
                call = Call(Tensor.gather, (first, 0, index % first.shape[0]), {})
        elif call.func is Tensor.where and len(call.args) == 3:
            call = Call(torch.where, (call.args[1], call.args[0], call.args[2]), {})
        for output, place in zip(outputs, places, strict=False):
            self._register(output, Node(output.shape, output.dtype, coordinates=place))
        if not places:
            for constant in instances((call.args, call.kwargs), Tensor):
                self._captured[aliases.storage(constant)].append(call)
            for output in outputs:
                self._register(output, call.output(output.shape, output.dtype))

    def _preserve(self, target: Tensor, *calls: Call) -> None:
        """Give the graph, and ``calls``, their own copies of constants that a write will change."""
        storage = aliases.storage(target)
        for call in (*self._captured.pop(storage, ()), *calls):
            call.args, call.kwargs = substitute(
                (call.args, call.kwargs),
                Tensor,
                lambda x: x.clone() if aliases.storage(x) == storage else x,
            )

    def write(self, func: Any, args: tuple, kwargs: dict) -> Any:
        if not args:  # The initialisers of torch.nn name their tensor.
            self._preserve(kwargs["tensor"])
            return func(**kwargs)
        target, pure = args[0], operations.out_of_place(func)
        given, named = substitute((args, kwargs), Tensor, self.node)
        call = Call(
            pure or functools.partial(aliases.on_a_copy, func), given, named, operation(func)
        )
        self._preserve(target, *[call] * bool(call.inputs))
        with torch.no_grad():
            result = func(*args, **kwargs)
        storage = aliases.storage(target)
        if call.inputs:
            self._inspect(call, target)
            self._record(call, [target])
            node = self._known[id(target)][1]
            self._writes[storage].append(aliases.Write.of(target, node))
            self._register(target, node)
        elif storage in self._writes:
            self._writes[storage].append(aliases.Write.of(target, target.detach().clone()))
        return result
