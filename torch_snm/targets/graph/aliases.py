"""Writes in place as calls that return new tensors, also for other views of the same memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_snm.runtime import internals
from torch_snm.targets.graph.graph import Call, Node
from torch_snm.targets.graph.operations import instances


class Write(NamedTuple):
    """The ``view`` of a storage that was written, and what it then held."""

    view: Tensor
    value: Node | Tensor
    span: range

    @classmethod
    def of(cls, view: Tensor, value: Node | Tensor) -> "Write":
        return cls(view.detach(), value, _span(view))


def storage(tensor: Tensor) -> int:
    """A number that tensors share if they share memory."""
    has_memory = tensor.layout == torch.strided and not internals.under_transforms()
    return (has_memory and tensor.untyped_storage().data_ptr()) or id(tensor)


def on_a_copy(func: Callable, target: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """What the write ``func`` would make of ``target``."""
    # Under vmap, the copy must be batched wherever what is written to it is.
    zeros = (a.new_zeros((), dtype=target.dtype) for a in instances((args, kwargs), Tensor))
    copy = sum(zeros, target.clone())
    func(copy, *args, **kwargs)
    return copy


def picked(parts: list[Tensor], index: Tensor) -> Tensor:
    """The entries at ``index`` of all ``parts``, laid end to end."""
    return torch.cat([part.reshape(-1) for part in parts])[index]


def _span(view: Tensor) -> range:
    """The stretch of its storage within which ``view`` lies."""
    reach = sum((size - 1) * step for size, step in zip(view.shape, view.stride(), strict=True))
    first = int(view.storage_offset())
    return range(first, first + (reach + 1) * bool(view.numel()))


def _positions(view: Tensor) -> Tensor:
    """Where in its storage each entry of ``view`` lies."""
    positions = torch.full((), int(view.storage_offset()), device=view.device)
    for size, stride in zip(view.shape, view.stride(), strict=True):
        positions = positions.unsqueeze(-1) + stride * torch.arange(size, device=view.device)
    return positions


def catch_up(tensor: Tensor, before: Node | None, writes: list[Write]) -> Call | None:
    """A call for ``tensor``, which was ``before`` or a constant, unless ``writes`` all miss it."""
    own = _span(tensor)
    writes = [w for w in writes if max(w.span.start, own.start) < min(w.span.stop, own.stop)]
    if not writes:
        return None
    positions = _positions(tensor)
    index, size = torch.full_like(positions, -1), 0
    parts: list[Node | Tensor] = []
    for view, value, _ in reversed(writes):
        written, entry = _positions(view).flatten().sort()
        nearest = torch.searchsorted(written, positions).clamp(max=len(written) - 1)
        if (hit := (written[nearest] == positions) & (index < 0)).any():
            index = torch.where(hit, size + entry[nearest], index)
            parts, size = [*parts, value], size + len(written)
            if (index >= 0).all():
                break
    else:
        if not parts or not any(isinstance(part, Node) for part in (before, *parts)):
            return None
        kept = torch.arange(tensor.numel(), device=tensor.device).view(tensor.shape)
        index = torch.where(index < 0, size + kept, index)
        parts.append(before or tensor.detach().clone())
    return Call(picked, (parts, index), {})
