"""Recognising a regression in a recorded density, however its user spelt it.

The density must be a sum of terms that are elementwise functions of a few linear predictors. A
GLM's rows are such terms, and so are most priors. Nothing is assumed of the functions themselves.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_snm.targets.graph.affine import Affine
from torch_snm.targets.graph.graph import Call, Graph, Node, Program, leaves_of, needed_for
from torch_snm.targets.graph.operations import is_elementwise, names, substitute
from torch_snm.targets.graph.summands import barriers, summands

# Past these, a backward pass for each coordinate is the cheaper way to a Hessian.
_MOST_PREDICTORS, _MOST_GROUPS = 3, 12
_RESHAPES = names(
    "reshape view flatten ravel squeeze unsqueeze contiguous clone expand broadcast_to"
)


class Group(NamedTuple):
    """Terms of ``size`` entries each, which read the same predictors."""

    size: int
    predictors: list[Node]
    constants: list[Node | Tensor]
    """Each of ``size`` entries, or of one. They do not depend on θ."""
    program: Program
    """From predictors and constants of any one shape to terms of that shape."""
    is_quadratic: bool


class Regression(NamedTuple):
    """A density as its ``groups`` of terms, plus the entries of ``rest``, which ignore θ."""

    groups: list[Group]
    rest: list[Node | Tensor]


def _only_reshapes(call: Call) -> bool:
    if call.sole_input is None or call.name in _RESHAPES:
        return call.sole_input is not None
    adds_axes = call.name == "getitem" and all(
        part is None or part is ... or (isinstance(part, slice) and part == slice(None))
        for part in (call.args[1] if isinstance(call.args[1], tuple) else call.args[1:])
    )
    keeps_all = call.inputs[0].shape.numel() == call.outputs[0].shape.numel()
    return adds_axes or (call.name in ("sum", "mean") and keeps_all)


def _row_calls(term: Node, affine: set[Node]) -> tuple[list[Call], frozenset[Node]] | None:
    """The elementwise calls behind ``term``, and the earliest predictors that they start from."""
    sizes, calls, predictors, waiting = (1, term.shape.numel()), set(), set(), [term]
    while waiting:
        call = (node := waiting.pop()).call
        moving = {n for n in call.inputs if n.moving} if call else set()
        rowwise = (
            call is not None
            and (_only_reshapes(call) or is_elementwise(call.name, call.kwargs))
            and len(call.outputs) == 1
            and all(n.shape.numel() in sizes for n in moving)
        )
        if node in affine and not (rowwise and len(moving) == 1):
            predictors.add(node)
        elif call is None or not rowwise:
            return None
        elif call not in calls:
            calls.add(call)
            waiting += moving
    return list(calls), frozenset(predictors)


def _group(terms: list[Node], calls: set[Call], predictors: list[Node]) -> Group:
    """The same calls on flat rows, with whatever does not depend on θ taken out as an input."""
    flat = {node: Node(node.shape, node.dtype) for node in predictors}
    inputs, replayed = list(flat.values()), []
    constants: list[Node | Tensor] = []

    def operand(shape: torch.Size) -> Callable[[Any], Any]:
        def of(x: Node | Tensor) -> Node | Tensor:
            if isinstance(x, Node) and x.moving:
                return flat[x]
            if isinstance(x, Node):
                constants.append(Call(Tensor.expand, (x, shape), {}).output(shape, x.dtype))
            elif x.dim():
                constants.append(x.expand(shape))
            else:
                return x
            inputs.append(Node(shape, x.dtype, moving=False))
            return inputs[-1]

        return of

    for call in sorted(calls, key=lambda call: call.serial):
        (result,) = call.outputs
        if _only_reshapes(call):
            flat[result] = flat[call.inputs[0]]
            continue
        args, kwargs = substitute((call.args, call.kwargs), Node | Tensor, operand(result.shape))
        replayed.append(Call(call.func, args, kwargs, call.name))
        flat[result] = replayed[-1].output(result.shape, result.dtype)
    program = Program(replayed, inputs, [flat[term] for term in terms])
    quadratic = Affine(replayed, inputs[: len(predictors)]).quadratic.issuperset(program.outputs)
    return Group(terms[0].shape.numel(), predictors, constants, program, quadratic)


def as_regression(graph: Graph) -> Regression | None:
    """``graph`` as terms of linear predictors, if it is that."""
    terms, constant = summands(graph.total)
    terms += barriers(graph.checks, terms)
    every = needed_for(terms)
    affine = Affine(every, leaves_of(every, terms)).affine
    found: dict[tuple, tuple[list[Node], set[Call]]] = defaultdict(lambda: ([], set()))
    for term in (term for term in terms if term.moving):
        rows = _row_calls(term, affine)
        if rows is None or len(rows[1]) > _MOST_PREDICTORS or len(found) > _MOST_GROUPS:
            return None
        own, calls = found[term.shape.numel(), rows[1]]
        own.append(term)
        calls.update(rows[0])
    groups = [_group(*parts, sorted(key[1], key=_order)) for key, parts in found.items()]
    level = torch.tensor(constant, dtype=graph.dtype, device=graph.device)
    return Regression(groups, [level, *(term for term in terms if not term.moving)])


def _order(node: Node) -> tuple:
    """A key that is the same in every run, so that sums are rounded alike."""
    if node.coordinates is not None:
        return -1, node.coordinates.flatten().tolist()
    assert node.call is not None
    return node.call.serial, node.call.outputs.index(node)
