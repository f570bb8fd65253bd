"""A Gaussian whose precision matrix is mostly zeros, rewritten over its other entries.

Its terms then read two coordinates each, and no dense matrix is formed or factorised.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_snm.linalg.elimination import Elimination
from torch_snm.linalg.lookups import add_at
from torch_snm.linalg.ordering import TooDense
from torch_snm.targets.graph.graph import Node, emit, needed_for
from torch_snm.targets.graph.operations import MOVES, instances, is_elementwise, substitute
from torch_snm.targets.graph.zeros import Zeros

Value = Node | Tensor
# Up to this share of the entries may be filled. Up to this size a dense determinant is the quicker.
_SPARSE, _SMALL = 0.25, 128


def _result(func: Callable, shape: tuple, *args: Any, **kwargs: Any) -> Any:
    """The call's node, or its value if it has no node among its arguments."""
    nodes = instances(args, Node)
    return emit(func, shape, nodes[0].dtype, *args, **kwargs) if nodes else func(*args, **kwargs)


def _entries(value: Value, row: Tensor, column: Tensor, n: int) -> Value:
    """Those entries of ``value``, broadcast to ``(n, n)``, by the least arithmetic."""
    if not value.shape:
        return value
    if isinstance(value, Tensor):
        return value.expand(n, n)[row, column]
    call, own = value.call, functools.partial(_entries, row=row, column=column, n=n)
    if call and call.name == "expand":
        return own(call.args[0])
    if call and is_elementwise(call.name, call.kwargs):
        args, kwargs = substitute((call.args, call.kwargs), Value, own)
        return emit(call.func, row.shape, value.dtype, *args, **kwargs)
    plain = call and len(call.args) == 1 and not call.kwargs and len(value.shape) == 2
    if call and plain and call.name in ("diag", "diag_embed"):
        return _result(torch.mul, row.shape, own(call.args[0]), row == column)
    places = torch.arange(value.shape.numel(), device=row.device).view(value.shape)
    flat = _result(Tensor.flatten, (places.numel(),), value)
    return _result(Tensor.gather, row.shape, flat, 0, own(places))


def _half_log_det(plan: Elimination, entry: Tensor, values: Tensor) -> Tensor:
    entries = values.new_zeros(plan.entries).scatter(0, entry, values)
    return plan.half_log_det(entries.unsqueeze(0))[0]


def _row_sums(n: int, row: Tensor, column: Tensor, values: Tensor) -> Tensor:
    return add_at(n, row, values) + add_at(n, column, values * (row != column))


def single_matrix(precision: Value) -> Value:
    """``precision`` without the batch axes that only repeat it."""
    while isinstance(precision, Node) and precision.call and precision.call.name == "expand":
        precision = precision.call.args[0]
    while isinstance(precision, Tensor) and precision.dim() > 2 and not precision.stride(0):
        precision = precision[0]
    return precision


def sparse_log_prob(residual: Value, precision: Value, device: torch.device) -> Value | None:
    """Of ``residual`` ``(..., n)`` under N(0, ``precision``⁻¹), or None if that is not sparse."""
    *batch, n = residual.shape
    support = Zeros(needed_for(instances(precision, Node))).support(precision)
    if support is None or precision.shape != (n, n) or support.sum() > _SPARSE * n * n:
        return None
    upper = sparse.coo_array(np.triu(support.numpy()))  # Torch reads that triangle too.
    try:
        graph = (upper + upper.T).tocsr()
        plan = Elimination.dense(n, device) if n <= _SMALL else Elimination.plan(graph, device)
    except TooDense:
        return None
    kept = plan.entry(*np.sort(np.argsort(plan.order)[[upper.row, upper.col]], 0))
    row, column, entry = (torch.as_tensor(v, device=device).long() for v in (*upper.coords, kept))
    values = _entries(precision, row, column, n)

    def weighted_squares(x: Value, weights: Value) -> Value:
        terms = _result(torch.mul, x.shape, _result(torch.square, x.shape, x), weights)
        return _result(torch.sum, (*batch,), terms, -1)

    # xᵀQx is Σ (row sum) x² − Σ Q (x − x′)². Under an autoregression each of those terms is convex.
    shape = *batch, len(row)
    ends = (_result(torch.gather, shape, residual, -1, end.expand(shape)) for end in (row, column))
    links = weighted_squares(_result(torch.sub, shape, *ends), values)
    own = weighted_squares(
        residual, _result(functools.partial(_row_sums, n, row, column), (n,), values)
    )
    level = _result(functools.partial(_half_log_det, plan, entry), (), values)
    total = _result(torch.mul, (*batch,), _result(torch.sub, (*batch,), links, own), 0.5)
    total = _result(torch.add, (*batch,), total, level)
    return _result(torch.sub, (*batch,), total, n * math.log(2 * math.pi) / 2)


def factorised(check: Node) -> Node | None:
    """The matrix whose Cholesky factorisation ``check`` requires to succeed, if it is such."""
    node, found = check, False
    while (call := node.call) and call.name in MOVES | {"all", "eq", "cholesky_ex", "flip"}:
        node, found = call.inputs[0], found or call.name == "cholesky_ex"
    return node if found else None
