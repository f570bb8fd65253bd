"""The arrays among a model's arguments, and knowing them again without keeping them."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_snm.inputs.arrays import as_tensor, is_array
from torch_snm.pyro.layout import Column
from torch_snm.pyro.model.density import Arguments, ModelDensity
from torch_snm.pyro.model.execution import without_handlers
from torch_snm.runtime.internals import pytree

# In units of rounding. A grid that is computed anew for a longer range differs by one or two.
_SLACK = 8
# Stands for NaN and ±∞ in a sum.
_NOT_FINITE = -7.389


def arrays(density: ModelDensity) -> dict[str, Tensor]:
    """The numeric arguments by name, however they were passed. A frame's columns come singly."""
    model, (args, kwargs) = without_handlers(density.model, object), density.arguments
    named = density.arguments.named()
    with contextlib.suppress(TypeError, ValueError):
        named = inspect.signature(getattr(model, "forward", model)).bind(*args, **kwargs).arguments
    found = {}
    for path, leaf in pytree.tree_flatten_with_path(dict(named))[0]:
        name = pytree.keystr(path[:1]).strip("[']") + pytree.keystr(path[1:])
        for label, array in leaf.items() if hasattr(leaf, "columns") else [("", leaf)]:
            with contextlib.suppress(ValueError):  # Text and dates.
                if is_array(array) and (tensor := as_tensor(array, name)).layout == torch.strided:
                    found[f"{name} {label}".strip()] = tensor
    return {name: tensor for name, tensor in found.items() if tensor.dim()}


def column(name: str, array: Tensor) -> Column:
    """``array`` as two weighted sums, with weights that follow no pattern of real data."""
    values = array.detach().cpu().double().flatten().nan_to_num(*[_NOT_FINITE] * 3)
    phase = torch.arange(1, len(values) + 1, dtype=values.dtype, device="cpu").square()
    sums = (float(phase.sin() @ values), float(phase.cos() @ values))
    eps = torch.finfo(array.dtype if array.is_floating_point() else values.dtype).eps
    return Column(name, tuple(array.shape), sums, _SLACK * eps * float(values.norm()))


def starts_with(array: Tensor, matched: Column) -> bool:
    """Whether ``array`` begins, along every axis, with the values that ``matched`` stands for."""
    if array.dim() != len(matched.shape):
        return False
    start = column(matched.name, array[tuple(map(slice, matched.shape))])
    gap = max(abs(new - old) for new, old in zip(start.sums, matched.sums, strict=True))
    return start.shape == matched.shape and gap <= max(start.rounding, matched.rounding)


def with_rows(
    density: ModelDensity, length: int, rows: Callable[[Tensor], Tensor], counts: bool = False
) -> ModelDensity:
    """``density`` with the first axis of this ``length`` in each argument indexed anew.

    ``rows`` makes the index from 0, 1, …. If ``counts``, integers that equal ``length`` follow.
    """
    index = rows(torch.arange(length, device="cpu"))

    def change(leaf: Any) -> Any:
        if isinstance(leaf, Tensor) and length in leaf.shape:
            return leaf.index_select(leaf.shape.index(length), index.to(leaf.device))
        if hasattr(leaf, "take") and leaf.shape[:1] == (length,):  # An array or a frame.
            return leaf.take(index.numpy(), axis=0)
        return len(index) if counts and isinstance(leaf, int) and leaf == length else leaf

    arguments = Arguments(*pytree.tree_map(change, tuple(density.arguments)))
    return dataclasses.replace(density, arguments=arguments)
