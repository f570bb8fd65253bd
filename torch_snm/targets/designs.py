"""Which problems of a batch have the same design, so that one plan serves them all.

A plan follows from which terms read which coordinates. That depends on the data only through the
indices of lookups, and through the zeros of sparse matrices.
"""

import torch
from torch import Tensor

from torch_snm.targets.function import FunctionTarget
from torch_snm.targets.graph.graph import Call, Graph, needed_for
from torch_snm.targets.graph.operations import PRODUCTS, is_elementwise, names
from torch_snm.targets.graph.subscripts import subscripts

# A matrix is sparse with at least so many rows and columns, and at most this share filled.
_SMALLEST, _FILLED = 4, 0.3
_ONE_HOT = names("eq one_hot scatter setitem")


def _looks_up(call: Call) -> bool:
    """Whether the call may pick among all of its input, and not only within each row."""
    rowwise = is_elementwise(call.name, call.kwargs) or subscripts(call, call.outputs[0])
    return call.outputs[0].moving and not rowwise


def _indices(graph: Graph) -> set[str]:
    """The names of the data from which lookups take their indices, or one-hot matrices are made."""
    indices = []
    for call in needed_for([graph.total, *graph.checks]):
        fixed = [node for node in call.inputs if not node.moving]
        if fixed and call.outputs[0].moving and call.name in PRODUCTS:
            indices += [made.outputs[0] for made in needed_for(fixed) if made.name in _ONE_HOT]
        elif fixed and _looks_up(call):
            indices += [node for node in fixed if not node.dtype.is_floating_point]
    sources = {*indices, *(node for call in needed_for(indices) for node in call.inputs)}
    return {name for name, node in graph.data.items() if node in sources}


def _labels(values: Tensor, among: Tensor) -> list[int]:
    """Numbers that equal rows of ``values`` share; −1 for those that are not ``among`` them."""
    labels = torch.full_like(among, -1, dtype=torch.long)
    if among.any():
        labels[among] = values[among].flatten(1).unique(dim=0, return_inverse=True)[1]
    return labels.tolist()


def designs(target: FunctionTarget, problems: int) -> list[tuple[int, ...]]:
    """A key for each problem. Without a graph nothing is known, and all differ."""
    if target.graph is None or problems < 2:
        return [(i,) for i in range(problems)]
    indices, keys = _indices(target.graph), [[0] * problems]
    for name, values in target.data.items():
        if name in indices and len(values) > 1:
            every = values.new_ones(problems, dtype=torch.bool)
            keys.append(_labels(values.reshape(problems, -1), every))
        elif len(values) > 1 and values.dim() > 2 and min(values.shape[-2:]) >= _SMALLEST:
            filled = values.flatten(1).count_nonzero(1)
            keys.append(_labels(values, filled <= _FILLED * values[0].numel()))
    return list(zip(*keys, strict=True))
