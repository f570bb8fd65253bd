"""Rows of counts as sufficient statistics, where each row reads one group's effect.

A Poisson term with a log link is c₀ + c₁u + c₂ exp(wu) in that effect u. The coefficients are added
up within each group, once for each value of the shared coordinates, and the rows drop out of every
step that moves only the locals.
"""

import functools
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_snm.linalg.lookups import add_at, largest_at
from torch_snm.targets.graph.graph import Node, emit
from torch_snm.targets.graph.operations import SELECTIONS
from torch_snm.targets.graph.simplify import LOWEST_LOG, applied, made_by

# Adding the coefficients up costs as much as a step or two.
_FEWEST_ROWS_FOR_EACH = 3


class _Part(NamedTuple):
    """``weight`` alone; or times a ``lookup`` u, or with a ``rate``, exp(rate u + offset)."""

    weight: Any
    lookup: Node | None = None
    rate: Any = None
    offset: Any = None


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
        (rate, lookup, inner, _), *others = (part for part in parts if part.lookup)
        if others or inner is not None or getattr(rate, "shape", torch.Size()).numel() > 1:
            raise _NoSuchForm
        offsets = [part.weight for part in parts if not part.lookup]
        yield _Part(1, lookup, rate, _total(dtype, offsets) if offsets else None)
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


@dataclass(frozen=True)
class _Groups:
    """``count`` groups, and the group that each row is of."""

    count: int
    index: Tensor
    dtype: torch.dtype

    def _over_rows(self, func: Callable, x: Any) -> Node | Tensor:
        count, index, dtype = self.count, self.index, self.dtype
        if not isinstance(x, Node):
            rows = torch.as_tensor(x, dtype=dtype, device=index.device).expand_as(index)
            return func(count, index.flatten(), rows.flatten())
        if x.dtype != dtype or x.shape != index.shape:
            x = applied(torch.mul, dtype, x, torch.ones_like(index))
        if index.dim() > 1:
            x = emit(Tensor.flatten, (index.numel(),), dtype, x)
        return emit(func, (count,), dtype, count, index.flatten(), x)

    def sums(self, x: Any) -> Node | Tensor:
        return self._over_rows(add_at, x)

    def part(self, effect: Node, part: _Part) -> Node:
        """Each group's total of a ``part`` that reads its ``effect``."""
        (weight, _, rate, offset), dtype = part, self.dtype
        if rate is None:
            return _times(dtype, effect, self.sums(weight))
        exponent = _times(dtype, effect, rate)
        if offset is not None:
            # Beside a covariate such as the year, offset and effect are huge and cancel.
            top = applied(torch.maximum, dtype, self._over_rows(largest_at, offset), LOWEST_LOG)
            if isinstance(top, Node):
                own = emit(Tensor.__getitem__, self.index.shape, dtype, top, self.index)
            else:
                own = top[self.index]
            relative = applied(torch.exp, dtype, applied(torch.sub, dtype, offset, own))
            weight, exponent = _times(dtype, weight, relative), _total(dtype, [exponent, top])
        return _times(dtype, applied(torch.exp, dtype, exponent), self.sums(weight))


def _pooled(term: Node, local: Container[Node], device: torch.device) -> Node:
    dtype, parts = term.dtype, list(_parts(term, local, term.dtype))
    lookup, *others = {part.lookup for part in parts if part.lookup}
    if others or all(part.rate is None for part in parts):
        raise _NoSuchForm
    effect, index = _looked_up(lookup, device)
    (count,), index = effect.shape, index.expand(term.shape)
    if len(index.unique()) < count or index.numel() < _FEWEST_ROWS_FOR_EACH * count:
        raise _NoSuchForm
    groups, levels = _Groups(count, index, dtype), [p.weight for p in parts if not p.lookup]
    summands = [groups.sums(_total(dtype, levels))] if levels else []
    return _total(dtype, summands + [groups.part(effect, part) for part in parts if part.lookup])


def pooled(term: Node, local: Container[Node], device: torch.device) -> Node:
    """One entry for each group if ``term`` has that form in the ``local`` nodes, or else itself."""
    try:
        return _pooled(term, local, device) if term in local else term
    except _NoSuchForm:
        return term
