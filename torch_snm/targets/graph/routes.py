"""For one call, which entries of its inputs each entry of its results may read.

Where that is not known, each result reads them all. So a pattern may be too dense, but never too
sparse. The work is done on the CPU.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_snm.targets.graph.graph import Call, Node
from torch_snm.targets.graph.operations import (
    PRODUCTS,
    REARRANGEMENTS,
    SELECTIONS,
    SOLVES,
    instances,
    is_elementwise,
    is_plain,
    names,
    substitute,
    tensors_of,
)
from torch_snm.targets.graph.subscripts import CLASS_LOSSES, Labels, aligned, subscripts
from torch_snm.targets.graph.zeros import Zeros, blocks_of

MOST_ENTRIES = 20_000_000
"""A pattern that would be larger is taken to be full."""
HUGE = 2.0**200
"""At inputs of this size, an affine map's constant part is lost in rounding."""
_SUMS_OF_PRODUCTS = names("addmm addmv baddbmm")
_LOOKUPS = names("getitem take bucketize searchsorted")
# A factor with more of its entries filled than this counts as full.
_NEARLY_FULL = 0.6
# Inputs this far apart are tried together. Being prime, they seldom match an axis's stride.
_STRIDES = (3, 13, 61)


class Route(NamedTuple):
    """The entries of ``sources``, laid end to end, are pooled; then each result picks one pool."""

    sources: list[Node]
    pool: sparse.csr_array | None = None
    """``(pools, entries)``. None: each entry is a pool."""
    pick: np.ndarray | None = None
    """``(results,)``, with −1 for none. None: each takes its own."""
    is_guess: bool = False
    """Whether the call's pattern is not known."""


def incidence(rows: Any, columns: Any, shape: tuple[int, int]) -> sparse.csr_array:
    """A boolean matrix with these entries."""
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def _ids(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _everything(node: Node, result: Node) -> Route:
    size = node.shape.numel()
    pool = incidence(np.zeros(size, int), np.arange(size), (1, size))
    return Route([node], pool, np.zeros(result.shape.numel(), int), is_guess=size > 1)


def _felt(call: Call, node: Node, zeros: Zeros) -> Tensor | None:
    """Where an elementwise result feels ``node``, if not everywhere."""
    name, args = call.name, call.args
    places = [i for i, arg in enumerate(args) if arg is node]
    if len(places) != 1 or call.inputs.count(node) != 1:
        return None
    (place,) = places
    if name == "mul" and len(args) == 2:
        return zeros.support(args[1 - place])
    if name == "addcmul" and place and len(args) == 3:
        return zeros.support(args[3 - place])
    if name == "where" and len(args) == 3 and isinstance(args[0], Tensor):
        return (args[0] == (place == 1)).cpu()
    if name == "masked_fill" and len(args) == 3 and isinstance(args[1], Tensor):
        return (args[1] == (place == 2)).cpu()
    return None


def _broadcast(node: Node, result: Node, felt: Tensor | None = None) -> Route:
    if felt is None and node.shape == result.shape:
        return Route([node])
    pick = _ids(node.shape) if felt is None else np.where(felt.numpy(), _ids(node.shape), -1)
    return Route([node], None, np.broadcast_to(pick, result.shape).ravel())


def _by_axes(node: Node, labels: Labels, result: Node, outer: Labels) -> Route:
    """Each result reads the entries that agree with it on the axes that both have."""
    kept = [label for label in labels if label in outer]
    pools = _ids([node.shape[labels.index(label)] for label in kept])
    own, pick = (
        np.broadcast_to(aligned(pools, kept, axes), shape).ravel()
        for axes, shape in ((labels, node.shape), (outer, result.shape))
    )
    return Route([node], incidence(own, np.arange(len(own)), (pools.size, len(own))), pick)


def _of_operand(
    call: Call, place: int, result: Node, zeros: Zeros, every: list[Labels], outer: Labels
) -> Route:
    """For the operand at ``place``. The zeros of a second one count."""
    operands = call.operands
    node, labels, other = operands[place], every[place], 1 - place
    is_pair = len(every) == 2 and call.name not in CLASS_LOSSES and call.name != "gather"
    support = zeros.support(operands[other]) if is_pair else None
    if place == SOLVES.get(call.name):
        labels, support = [*labels[:-2], "row", "column"], None
    elif call.name in SOLVES and support is not None:
        support = blocks_of(support).expand(support.shape)
    if support is None or support.count_nonzero() > _NEARLY_FULL * support.numel():
        return _by_axes(node, labels, result, outer)
    axes = list(dict.fromkeys([*outer, *labels, *every[other]]))
    rows, columns, mask = np.broadcast_arrays(
        aligned(_ids(result.shape), outer, axes),
        aligned(_ids(node.shape), labels, axes),
        aligned(support.numpy(), every[other], axes),
    )
    if int(support.count_nonzero()) * (mask.size // support.numel()) > MOST_ENTRIES:
        return _by_axes(node, labels, result, outer)
    shape = result.shape.numel(), node.shape.numel()
    return Route([node], incidence(rows[mask], columns[mask], shape))


def _run(call: Call, values: dict[Node, Tensor]) -> Sequence[Tensor]:
    """The call on the CPU. Inputs that have no ``values`` get some that will not cancel."""

    def given(value: Node | Tensor) -> Tensor:
        if isinstance(value, Tensor):
            return value.cpu()
        if value in values:
            return values[value]
        return torch.as_tensor(np.random.default_rng(1).uniform(1, 2, value.shape), device="cpu")

    args, kwargs = substitute((call.args, call.kwargs), Node | Tensor, given)
    return tensors_of(call.func(*args, **kwargs))


def _decoded(linear: Callable[[Tensor], Tensor], size: int, stride: int) -> np.ndarray | None:
    """The entries ``(2, count)`` of a matrix, if no row has two that are ``stride``s apart.

    A row's one entry is placed by the ratio of two products, and confirmed by a third.
    """
    ids, found = np.arange(size), []
    plain, other = np.random.default_rng(0).uniform(HUGE, 2 * HUGE, (2, size))
    for part in range(min(stride, size)):
        level, ranked, trial = (
            linear(torch.as_tensor(weights * (ids % stride == part), device="cpu")).numpy()
            for weights in (plain, plain * ids, other)
        )
        (row,) = (np.isfinite(level) & (abs(level) > math.sqrt(HUGE))).nonzero()
        column = (ranked[row] / level[row]).round().clip(0, size - 1).astype(int)
        if not np.allclose(trial[row] / level[row], other[column] / plain[column], 1e-11, 0):
            return None
        found.append([row, column])
    return np.concatenate(found, 1)


@torch.enable_grad()
def _of_linear(call: Call, sources: list[Node]) -> list[Route]:
    """For a call that copies entries, adds each to one result, or is banded."""
    sizes, result = [node.shape.numel() for node in sources], call.outputs[0]
    shape = result.shape.numel(), sum(sizes)

    def forward(x: Tensor) -> Tensor:
        parts = zip(sources, x.split(sizes), strict=True)
        return _run(call, {node: part.view(node.shape) for node, part in parts})[0].flatten()

    def backward(y: Tensor) -> Tensor:
        x = y.new_zeros(shape[1], requires_grad=True)
        return torch.autograd.grad(forward(x), x, y)[0]

    if (found := _decoded(forward, shape[1], 1)) is not None:
        pick = np.full(shape[0], -1)
        pick[found[0]] = found[1]
        return [Route(sources, None, pick)]
    if (found := _decoded(backward, shape[0], 1)) is not None:
        return [Route(sources, incidence(found[1], found[0], shape))]
    for stride in _STRIDES:
        if (found := _decoded(forward, shape[1], stride)) is not None:
            return [Route(sources, incidence(found[0], found[1], shape))]
    return [_everything(node, result) for node in sources]


def _is_lookup(call: Call) -> bool:
    """Whether each entry of the call's one node is looked up in a constant vector."""
    tables = instances((call.args, call.kwargs), Tensor)
    if call.name not in _LOOKUPS or not call.args or (len(call.inputs), len(tables)) != (1, 1):
        return False
    first = call.inputs[0] if call.name == "bucketize" else tables[0]
    return call.args[0] is first and tables[0].dim() == 1


def _of_result(call: Call, result: Node, zeros: Zeros) -> list[Route]:
    name, nodes = call.name, list(dict.fromkeys(call.inputs))
    if is_elementwise(name, call.kwargs):
        return [_broadcast(node, result, _felt(call, node, zeros)) for node in nodes]
    if (found := subscripts(call, result)) is not None:
        places = [i for i, operand in enumerate(call.operands) if isinstance(operand, Node)]
        if len(places) == len(call.inputs):
            return [_of_operand(call, place, result, zeros, *found) for place in places]
    real = name in ("cat", "stack") or all(n.dtype == torch.float64 for n in (*nodes, result))
    if real and is_plain(call.kwargs) and len(call.outputs) == 1 and result.shape.numel():
        if name in REARRANGEMENTS and any(node.shape.numel() for node in nodes):
            return _of_linear(call, nodes)
        distinct = len(nodes) == len(call.inputs) and all(node.shape.numel() for node in nodes)
        if distinct and name in PRODUCTS | _SUMS_OF_PRODUCTS:
            return [route for node in nodes for route in _of_linear(call, [node])]
    if _is_lookup(call) and nodes[0].shape == result.shape:
        return [Route(nodes)]
    return [_everything(node, result) for node in nodes]


def routes(call: Call, zeros: Zeros) -> list[list[Route]]:
    """For each of the call's results, the routes by which it reads its inputs."""
    if (node := call.sole_input) and (call.name in SELECTIONS or call.name == "gather"):
        ids = torch.as_tensor(_ids(node.shape), device="cpu")
        flat = functools.partial(Route, [node], None)
        return [[flat(pick.flatten().numpy())] for pick in _run(call, {node: ids})]
    return [_of_result(call, result, zeros) for result in call.outputs]
