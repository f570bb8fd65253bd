"""Rows taken together, where each reads one group's effect.

A Poisson term with a log link is c₀ + c₁u + c₂ exp(wu) in that effect u. The coefficients are added
up within each group, once for each value of the shared coordinates, and the rows drop out of every
step that moves only the locals. Binary rows have no such statistics, and go into packs.
"""

import functools
from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_snm.linalg.lookups import add_at, largest_at
from torch_snm.targets.graph.graph import Node, emit
from torch_snm.targets.graph.operations import SELECTIONS
from torch_snm.targets.graph.packs import pack_rows, packed_log_sigmoid
from torch_snm.targets.graph.picking import gathered, places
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


def _signed(logit: Any, data: Mapping[Node, Tensor]) -> tuple[Any, Any]:
    """``logit`` as a sign, which may be each row's own, times the rest."""
    factors = made_by(logit, "mul")
    for sign, rest in (factors, factors[::-1]) if factors else ():
        values = data.get(sign) if isinstance(sign, Node) else sign
        if isinstance(values, Tensor) and (values.abs() == 1).all():
            return sign, rest
    return 1, logit


def _packed(
    logit: Node, local: Container[Node], data: Mapping[Node, Tensor], device: torch.device
) -> Node:
    """For the term log σ(``logit``)."""
    dtype, (sign, eta) = logit.dtype, _signed(logit, data)
    parts = list(_parts(eta, local, dtype))
    (weight, lookup, rate, _), *others = (part for part in parts if part.lookup)
    if (
        not lookup
        or others
        or rate is not None
        or getattr(weight, "shape", torch.Size()).numel() > 1
    ):
        raise _NoSuchForm
    effect, index = _looked_up(lookup, device)
    index = index.expand(logit.shape).flatten()
    if len(index) < _FEWEST_ROWS_FOR_EACH * len(index.unique()):
        raise _NoSuchForm
    rows, real = (torch.as_tensor(v, device=device) for v in pack_rows(index.cpu().numpy()))

    def picked(x: Any) -> Node | Tensor:
        x = x if isinstance(x, Node) else torch.as_tensor(x, dtype=dtype, device=device)
        return gathered(x, places(x, device).expand(logit.shape).flatten()[rows])

    offset = _total(dtype, [part.weight for part in parts if not part.lookup] or [0])
    sign = _times(dtype, picked(sign), real)
    offset = _times(dtype, picked(offset), sign)
    odds = applied(torch.exp, dtype, applied(torch.neg, dtype, offset))
    signs = sign, applied(torch.neg, dtype, sign)
    sides = (_times(dtype, odds, applied(torch.relu, dtype, side)) for side in signs)
    own = gathered(_times(dtype, effect, weight), index[rows[0]])
    return emit(packed_log_sigmoid, own.shape, dtype, own, offset, sign, *sides)


def pooled(
    term: Node, local: Container[Node], data: Mapping[Node, Tensor], device: torch.device
) -> Node:
    """One entry for each group or pack, if ``term`` has that form in the ``local`` nodes.

    ``data`` holds the values ``(B, ...)`` of the nodes that differ between problems.
    """
    if term not in local:
        return term
    try:
        logit = made_by(term, "log_sigmoid")
        return _packed(logit[0], local, data, device) if logit else _pooled(term, local, device)
    except _NoSuchForm:
        return term
