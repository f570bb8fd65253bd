"""What a result may depend on, entry by entry, whatever the values of θ and of any weights.

Where a call's pattern is not known, each of its results is taken to read every entry.
"""

import functools
import math

import torch
from torch import Tensor

from torch_snm.targets.graph.graph import Call, Node, needed_for
from torch_snm.targets.graph.operations import (
    PRODUCTS,
    REARRANGEMENTS,
    SELECTIONS,
    is_elementwise,
    names,
    substitute,
    tensors_of,
)
from torch_snm.targets.graph.tracer import Tracer

# No value steers their backward pass, so a NaN that is sent back marks all that they read.
_FIXED_PATTERN = (
    REARRANGEMENTS
    | PRODUCTS
    | names(
        """where masked_fill sum mean var cumsum logsumexp logcumsumexp softmax log_softmax
        solve_triangular cholesky_solve"""
    )
)
# Each result reads one line of the argument, along ``dim``.
_ALONG_A_LINE = names(
    "all any max min amax amin argmax argmin sort argsort median cummax cummin prod cumprod std"
)


class DependenceTracer(Tracer):
    """Also follows the tensors that require grad, since training moves them. ``theta`` must too."""

    def node(self, tensor: Tensor) -> Node | Tensor:
        found = super().node(tensor)
        if isinstance(found, Node) or not tensor.requires_grad:
            return found
        if not tensor.is_leaf:
            self._decline("it runs compiled code")
        return self._register(tensor, Node(tensor.shape, tensor.dtype, moving=False))


@torch.enable_grad()
def _by_backward_pass(call: Call, wanted: list[Tensor]) -> dict[Node, Tensor]:
    ones = functools.partial(torch.ones, dtype=torch.float64, device=wanted[0].device)
    inputs = {node: ones(node.shape, requires_grad=True) for node in call.inputs}
    args, kwargs = substitute((call.args, call.kwargs), Node, inputs.__getitem__)
    marks = [flags.double().masked_fill(flags, math.nan) for flags in wanted]
    if call.name in PRODUCTS and len(call.inputs) == 1:
        # A constant's zeros count, so send weights that no constant will cancel.
        ranks = torch.ones_like(wanted[0]).flatten().cumsum(0).double().view_as(wanted[0])
        marks = [wanted[0] * (2 + ranks.square().sin())]
    outputs = tensors_of(call.func(*args, **kwargs))
    slopes = torch.autograd.grad(outputs, list(inputs.values()), marks, materialize_grads=True)
    return {node: slope != 0 for node, slope in zip(inputs, slopes, strict=True)}


def _sources(call: Call, wanted: list[Tensor]) -> dict[Node, Tensor]:
    """The entries of each input that the ``wanted`` entries of the call's results may read."""
    name, flags = call.name, wanted[0]
    real = all(node.dtype.is_floating_point for node in (*call.inputs, *call.outputs))
    if name in _FIXED_PATTERN and (real or (name in SELECTIONS and call.sole_input)):
        return _by_backward_pass(call, wanted)
    if is_elementwise(name, call.kwargs):
        for factor in call.args if name in ("mul", "and") else ():
            flags = flags if isinstance(factor, Node) else flags & (factor != 0)
        return {node: flags.sum_to_size(node.shape) > 0 for node in call.inputs}
    dim = call.kwargs.get("dim", [*call.args, None, None][1] if name != "norm" else None)
    if name in _ALONG_A_LINE | {"norm"} and (node := call.sole_input) and type(dim) is int:
        flags = torch.stack(wanted).any(0)
        flags = flags.unsqueeze(dim) if flags.dim() < len(node.shape) else flags
        return {node: flags.any(dim, keepdim=True).expand(node.shape)}
    return {node: flags.new_ones(node.shape) for node in call.inputs}


def coordinates_read(result: Node | Tensor, theta: Tensor) -> Tensor:
    """Which entries ``(p,)`` of ``theta`` may change ``result``, which was traced there."""
    read = torch.zeros_like(theta, dtype=torch.bool)
    if not isinstance(result, Node):
        return read
    wanted = {result: read.new_ones(result.shape)}
    for call in reversed(needed_for([result])):
        own = [wanted.pop(node, read.new_zeros(node.shape)) for node in call.outputs]
        if any(flags.any() for flags in own):
            for node, flags in _sources(call, own).items():
                wanted[node] = flags | wanted.get(node, False)
    for node, flags in wanted.items():
        if node.coordinates is not None:
            read[node.coordinates[flags]] = True
    return read
