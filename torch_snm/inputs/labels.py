"""pandas labels, which say what a position in an array cannot."""

from collections.abc import Mapping
from typing import Any

_ALIGN = (
    "Select the same rows of both, as in y.loc[X.index], or pass .to_numpy() to pair by position."
)


def is_labelled(value: Any) -> bool:
    """Whether ``value`` is a pandas frame or series."""
    return hasattr(value, "iloc") and hasattr(value, "index")


def _is_default(index: Any) -> bool:
    return index.equals(type(index)(range(len(index)))) if index.dtype.kind in "iu" else False


def compare_rows(named: Mapping[str, Any], one_table: bool) -> str | None:
    """Refuse arguments of one length whose row labels conflict. Returns any lesser doubt.

    Labels 0, 1, … may be no more than pandas' default, so a conflict with them is only a doubt.
    Unless the arguments are ``one_table``, their lengths may agree by chance.
    """
    leaders: dict[int, str] = {}
    doubt = None
    for name, value in named.items():
        if not is_labelled(value):
            continue
        leader = leaders.setdefault(len(value), name)
        first, second = named[leader].index, value.index
        if first.equals(second):
            continue
        shared = second.isin(first) if first.nlevels == second.nlevels else None
        if shared is not None and shared.all() and first.isin(second).all():
            raise ValueError(f"{leader} and {name} list their rows in different orders. {_ALIGN}")
        unlabelled = _is_default(first) or _is_default(second)
        if (shared is None or not shared.any()) and not one_table:
            continue
        if unlabelled and not (first.dtype.kind in "iu" and second.dtype.kind in "iu"):
            continue
        row = next(i for i, (a, b) in enumerate(zip(first, second, strict=True)) if a != b)
        conflict = (
            f"{leader} and {name} have different indexes: row {row} is labelled {first[row]} in "
            f"one and {second[row]} in the other."
        )
        if not unlabelled:
            raise ValueError(f"{conflict} {_ALIGN}")
        doubt = doubt or f"{conflict} Their rows are paired by position. {_ALIGN}"
    return doubt


def missing_codes(named: Mapping[str, Any]) -> str | None:
    """A doubt about what looks like ``cat.codes`` of a column with missing values."""
    for name, value in named.items():
        small = is_labelled(value) and value.ndim == 1 and str(value.dtype) in ("int8", "int16")
        if small and value.min() == -1 and (value == 0).any():
            return (
                f"There is a −1 in {name}, which is pandas' code for a missing category. As an "
                "index it picks the last group, so drop those rows; if it is a quantity, convert "
                "it with .astype(int)."
            )
    return None


def require_quantities(frame: Any, name: str, allow_codes: bool = False) -> None:
    """Refuse a frame's categorical columns, but for indicators and, if allowed, codes 0, 1, …"""
    for column, dtype in frame.dtypes.items() if is_labelled(frame) and frame.ndim == 2 else ():
        levels = set(getattr(dtype, "categories", ()))
        if not levels <= set(range(max(2, len(levels) * allow_codes))):
            raise ValueError(
                f"Column {column!r} of {name} is categorical, so its values are not quantities. "
                "Make indicators with pandas.get_dummies, or convert it with .astype(float)."
            )


def in_column_order(value: Any, name: str, columns: list[str] | None, intercept: bool) -> Any:
    """``value``, with one entry for each coefficient, put in the order of X's ``columns``."""
    if not is_labelled(value) or columns is None or _is_default(value.index):
        return value
    labels = [str(label) for label in value.index]
    wanted = [label for label in labels if intercept and label not in columns][:1] + columns
    if labels == wanted or (value.ndim == 2 and name == "prior_mean"):
        return value
    if sorted(labels) != sorted(wanted) or len(set(labels)) < len(labels) or value.ndim == 2:
        raise ValueError(
            f"{name} is labelled {labels}, but the columns of X are {columns}. Use the same "
            "labels in the same order, or pass .to_numpy() to pair by position."
        )
    return value.iloc[[labels.index(label) for label in wanted]]
