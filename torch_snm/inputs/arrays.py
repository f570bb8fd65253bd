"""Arrays, lists and data frames as tensors, with errors that name the row and column."""

import decimal
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_snm.inputs.labels import require_quantities


def is_array(value: Any) -> bool:
    """Whether ``value`` has a dtype of its own: a tensor, array, frame or SciPy sparse matrix."""
    return hasattr(value, "__array__") or hasattr(value, "toarray")


def column_names(value: Any) -> list[str] | None:
    """The column labels of a data frame, or None for anything else."""
    return [str(label) for label in value.columns] if hasattr(value, "columns") else None


def locate(index: Sequence[int], axes: int, columns: Sequence[str] | None = None) -> str:
    """Words for a position whose last ``axes`` entries are a row, or a row and a column."""
    axes = min(axes, len(index))
    batch, inner = index[: len(index) - axes], index[len(index) - axes :]
    words = [f"problem {', '.join(map(str, batch))}"] if batch else []
    if inner:
        words.append(f"row {inner[0]}")
    if len(inner) == 2:
        words.append(f"column {columns[inner[1]] if columns else inner[1]!r}")
    return ", ".join(words) or "its only entry"


def _numbers(array: np.ndarray, name: str, columns: list[str] | None) -> np.ndarray:
    """An array of objects or text as floats, with NaN for missing entries."""
    numbers = np.empty(array.shape)
    for index, entry in np.ndenumerate(array):
        if entry is None or type(entry).__name__ == "NAType":
            numbers[index] = np.nan
        elif isinstance(entry, int | float | decimal.Decimal | np.integer | np.floating | np.bool_):
            numbers[index] = entry
        else:
            raise ValueError(
                f"{name} holds {str(entry)!r} at {locate(index, 2, columns)}, which is not a real "
                "number. Encode text as numbers: 0 and 1 for labels, pandas.get_dummies for "
                "categories."
            )
    return numbers


def as_tensor(value: Any, name: str) -> Tensor:
    """``value`` as a tensor. Tensors pass through; Python floats take the default dtype."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    if hasattr(value, "toarray"):
        value = value.toarray()
    plain = not hasattr(value, "__array__")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged. Pad its rows to one length.") from error
    if array.dtype.kind in "mM":
        raise ValueError(f"{name} holds dates or durations. Convert them to a unit, such as days.")
    if array.dtype.kind not in "biuf":
        array = _numbers(np.asarray(value, dtype=object), name, column_names(value))
    if array.dtype.kind in "iu":  # Small integers overflow, and torch cannot index with them.
        array = array.astype(np.int64)
    tensor = torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))
    return tensor.to(torch.get_default_dtype()) if plain and tensor.is_floating_point() else tensor


def as_precise_tensor(value: Any, name: str) -> Tensor:
    """Like :func:`as_tensor`, but Python floats keep all their digits."""
    tensor = as_tensor(value, name)
    if tensor.layout != torch.strided:
        return tensor.to_dense()
    if is_array(value) or not tensor.is_floating_point():
        return tensor
    return torch.from_numpy(np.array(np.asarray(value, dtype=object), dtype=float))


def convert_arrays(value: Any, name: str, precise: bool = False) -> Any:
    """A model's argument as a tensor if it is an array, a frame or lists of numbers."""
    first = value
    while isinstance(first, list) and first:
        first = first[0]
    if isinstance(value, list) and isinstance(first, int | float):
        return as_precise_tensor(value, name) if precise else as_tensor(value, name)
    if isinstance(value, np.generic) or not is_array(value):
        return value
    if isinstance(value, Tensor) and value.dtype in (torch.int8, torch.int16):
        return value.long()
    require_quantities(value, name, allow_codes=True)
    return as_tensor(value, name)


def result_dtype(tensors: Iterable[Tensor]) -> torch.dtype:
    """The widest floating type among ``tensors``, or the default if none is floating."""
    floating = [t.dtype for t in tensors if t.is_floating_point()] or [torch.get_default_dtype()]
    return functools.reduce(torch.promote_types, floating, torch.float32)


def first_true(mask: Tensor) -> list[int]:
    """The index of the first true entry of ``mask``."""
    return mask.nonzero()[0].tolist()


def require_finite(tensor: Tensor, name: str) -> None:
    """Raise unless every entry is finite."""
    if not tensor.isfinite().all():
        where = first_true(~tensor.isfinite())
        raise ValueError(f"{name} is {tensor[tuple(where)]} at index {where}. Pass finite values.")
