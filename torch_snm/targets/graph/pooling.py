"""Rows of counts as sufficient statistics, where each row reads one group's effect.

A Poisson term with a log link is c₀ + c₁u + c₂ exp(wu) in that effect u. The coefficients are added
up within each group, once for each value of the shared coordinates, and the rows drop out of every
step that moves only the locals.
"""

import functools
from collections.abc import Container, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_snm.linalg.lookups import add_at
from torch_snm.targets.graph.graph import Node, emit
from torch_snm.targets.graph.operations import SELECTIONS
from torch_snm.targets.graph.simplify import LOWEST_LOG, applied, made_by

# Adding the coefficients up costs as much as a step or two.
_FEWEST_ROWS_FOR_EACH = 3


class _Part(NamedTuple):
    """``weight`` alone; or times a ``lookup`` u, or with a ``rate`` w, times exp(wu)."""

    weight: Any
    lookup: Node | None = None
    rate: Any = None


class _NoSuchForm(Exception):
    """The term is some other function of the locals."""


def _is_one(x: Any) -> bool:
    return isinstance(x, int) and x == 1


def _times(dtype: torch.dtype, x: Any, y: Any) -> Any:
    return y if _is_one(x) else x if _is_one(y) else applied(torch.mul, dtype, x, y)


def _total(dtype: torch.dtype, summands: list) -> Any:
    return functools.reduce(functools.partial(applied, torch.add, dtype), summands)


def _parts(x: Any, local: Container[Node], dtype: torch.dtype) -> Iterator[_Part]:
    """Those that add up to ``x``."""

    def reads(y: Any) -> bool:
        return isinstance(y, Node) and y in local

    def scaled(y: Any, factor: Any) -> Iterator[_Part]:
        return (p._replace(weight=_times(dtype, p.weight, factor)) for p in _parts(y, local, dtype))

    if not reads(x):
        yield _Part(x)
    elif args := made_by(x, "add", "sub"):
        yield from _parts(args[0], local, dtype)
        yield from scaled(args[1], -1 if made_by(x, "sub") else 1)
    elif (args := made_by(x, "mul")) and not all(map(reads, args)):
        yield from scaled(*sorted(args, key=reads, reverse=True))
    elif (args := made_by(x, "clamp_min")) and isinstance(args[1], float) and args[1] == LOWEST_LOG:
        for part in _parts(args[0], local, dtype):  # The log of no exposure is among the weights.
            held = applied(torch.maximum, dtype, part.weight, LOWEST_LOG)
            yield part if part.lookup else _Part(held)
    elif args := made_by(x, "exp"):
        parts = list(_parts(args[0], local, dtype))
        (rate, lookup, inner), *others = (part for part in parts if part.lookup)
        if others or inner is not None or getattr(rate, "shape", torch.Size()).numel() > 1:
            raise _NoSuchForm
        offsets = [part.weight for part in parts if not part.lookup]
        weight = applied(torch.exp, dtype, _total(dtype, offsets)) if offsets else 1
        yield _Part(weight, lookup, rate)
    else:
        yield _Part(1, x)


def _looked_up(node: Node, device: torch.device) -> tuple[Node, Tensor]:
    """A vector, and the index at which its entries are those of ``node``."""
    if node.coordinates is not None:
        own, index = node.coordinates.unique(return_inverse=True)
        return Node(own.shape, node.dtype, coordinates=own), index
    call = node.call
    source = call.sole_input if call and call.name in SELECTIONS | {"gather"} else None
    if call is None or source is None or len(source.shape) != 1 or len(call.outputs) > 1:
        raise _NoSuchForm
    return source, call.func(
        torch.arange(source.shape[0], device=device), *call.args[1:], **call.kwargs
    )


def _by_group(weight: Any, index: Tensor, groups: int, dtype: torch.dtype) -> Node | Tensor:
    if not isinstance(weight, Node):
        rows = torch.as_tensor(weight, dtype=dtype, device=index.device).expand_as(index)
        return add_at(groups, index.flatten(), rows.flatten())
    if weight.dtype != dtype or weight.shape != index.shape:
        weight = applied(torch.mul, dtype, weight, torch.ones_like(index))
    if index.dim() > 1:
        weight = emit(Tensor.flatten, (index.numel(),), dtype, weight)
    return emit(add_at, (groups,), dtype, groups, index.flatten(), weight)


def _pooled(term: Node, local: Container[Node], device: torch.device) -> Node:
    dtype, parts = term.dtype, list(_parts(term, local, term.dtype))
    lookup, *others = {part.lookup for part in parts if part.lookup}
    if others or all(part.rate is None for part in parts):
        raise _NoSuchForm
    effect, index = _looked_up(lookup, device)
    (groups,), index = effect.shape, index.expand(term.shape)
    if len(index.unique()) < groups or index.numel() < _FEWEST_ROWS_FOR_EACH * groups:
        raise _NoSuchForm
    levels = [part.weight for part in parts if not part.lookup]
    summands = [_by_group(_total(dtype, levels), index, groups, dtype)] if levels else []
    for weight, _, rate in (part for part in parts if part.lookup):
        shape = effect if rate is None else applied(torch.exp, dtype, _times(dtype, effect, rate))
        summands.append(_times(dtype, shape, _by_group(weight, index, groups, dtype)))
    return _total(dtype, summands)


def pooled(term: Node, local: Container[Node], device: torch.device) -> Node:
    """One entry for each group if ``term`` has that form in the ``local`` nodes, or else itself."""
    try:
        return _pooled(term, local, device) if term in local else term
    except _NoSuchForm:
        return term
