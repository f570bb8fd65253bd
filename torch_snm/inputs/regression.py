"""The data and prior of a regression, shaped and checked."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_snm.inputs.arrays import (
    as_precise_tensor,
    as_tensor,
    column_names,
    first_true,
    is_array,
    locate,
    require_finite,
    result_dtype,
)
from torch_snm.inputs.labels import compare_rows, in_column_order, require_quantities

# The exponential of this is near the largest float64.
_LARGEST_LOG = 700
# The relative error that a whole count may carry: that of a few sums, and never a visible one.
_LEAST_SLACK, _MOST_SLACK = 1e-12, 1e-6


@dataclass
class Regression:
    """Data whose leading dimension is the flattened ``batch``, or 1 where it is shared."""

    data: dict[str, Tensor]
    batch: torch.Size
    dtype: torch.dtype
    columns: list[str] | None
    doubt: str | None = None
    """What the caller should be warned of."""

    def add(self, name: str, value: Tensor, event_dim: int) -> None:
        """Store ``value``, whose leading dimensions broadcast to the batch."""
        event = value.shape[value.dim() - event_dim :]
        size = 1
        if value.shape[: value.dim() - event_dim].numel() != 1:
            size = self.batch.numel()
            try:
                value = value.expand(self.batch + event)
            except RuntimeError:
                raise ValueError(
                    f"{name} has shape {tuple(value.shape)}, whose leading dimensions do not "
                    f"broadcast to the batch shape {tuple(self.batch)} of X and y."
                ) from None
        device = self.data["X"].device if self.data else value.device
        self.data[name] = value.detach().reshape(size, *event).to(device)


def _row_values(value: Any, name: str, X: Tensor) -> Tensor:
    n, tensor = X.shape[-2], as_precise_tensor(value, name)
    if tensor.shape[-2:] == (n, 1) and (n > 1 or tensor.dim() == X.dim()):
        return tensor.squeeze(-1)
    if not tensor.dim() and name != "y":
        return tensor.expand(n)
    if tensor.shape[-1:] != (n,):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but X has {n} rows. Pass one value a row."
        )
    return tensor


def read_regression(X: Any, y: Any, **per_row: Any) -> Regression:
    """``X`` ``(..., n, p)``, with ``y`` and each given ``per_row`` argument as ``(..., n)``."""
    given = {"y": y} | {name: value for name, value in per_row.items() if value is not None}
    doubt = compare_rows({"X": X} | given, one_table=True)
    require_quantities(X, "X")
    design = as_precise_tensor(X, "X")
    if design.dim() < 2 or not design.shape[:-2].numel() or not design.shape[-2]:
        raise ValueError(
            f"X has shape {tuple(design.shape)}. Pass (..., n, p) with at least one row; one "
            "predictor is a column, X[:, None]."
        )
    rows = {name: _row_values(value, name, design) for name, value in given.items()}
    try:
        batch = torch.broadcast_shapes(design.shape[:-2], rows["y"].shape[:-1])
    except RuntimeError:
        raise ValueError(
            f"X has shape {tuple(design.shape)} and y has shape {tuple(rows['y'].shape)}. Their "
            "leading dimensions must broadcast."
        ) from None
    leader = design if is_array(X) else as_tensor(X, "X")
    typed = [leader] if leader.is_floating_point() or not hasattr(y, "__array__") else [rows["y"]]
    regression = Regression({}, batch, result_dtype(typed), column_names(X), doubt)
    regression.add("X", design, 2)
    for name, value in rows.items():
        regression.add(name, _whole(value) if name in ("y", "trials") else value, 1)
    return regression


def _whole(counts: Tensor) -> Tensor:
    """``counts`` without the rounding error of, say, a share times a size."""
    if not counts.is_floating_point() or torch.equal(nearest := counts.round(), counts):
        return counts
    slack = min(max(_LEAST_SLACK, 4 * torch.finfo(counts.dtype).eps), _MOST_SLACK)
    return nearest.where((counts - nearest).abs() <= slack * nearest.abs().clamp(min=1), counts)


def drop_certain_rows(regression: Regression, likelihood: str) -> None:
    """Give weight 0 to rows whose infinite offset makes y certain, as no exposure does."""
    data = regression.data
    if "offset" not in data or not data["offset"].isinf().any():
        return
    certain = data["offset"].isneginf() & (data["y"] == 0)
    if likelihood != "poisson":
        certain = certain | data["offset"].isposinf() & (data["y"] == data.get("trials", 1))
    data["weights"] = data.get("weights", 1) * (~certain).to(data["offset"].dtype)


def read_prior(regression: Regression, mean: Any, scale: Any, p: int) -> None:
    """Add ``prior_mean`` ``(p,)`` and ``prior_tril`` ``(p, p)`` to the data."""
    intercept = p > regression.data["X"].shape[-1]
    mean, scale = (
        as_precise_tensor(in_column_order(value, name, regression.columns, intercept), name)
        for name, value in (("prior_mean", mean), ("prior_scale", scale))
    )
    given = ("prior_mean", mean, 1), ("prior_scale", scale, min(scale.dim(), 2))
    for name, value, rank in given:
        if value.dim() and value.shape[-rank:] != (p,) * rank:
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, but there are {p} coefficients. Pass a "
                f"number or a vector of length {p}, counting the intercept."
            )
    tril = scale if scale.dim() >= 2 else scale.expand(p).diag_embed()
    sound = (tril.diagonal(dim1=-2, dim2=-1) > 0).all() & ~tril.triu(1).any()
    if not sound & tril.isfinite().all() & mean.isfinite().all().to(tril.device):
        for name, value, _ in given:
            require_finite(value, name)
        raise ValueError(
            "prior_scale must be positive standard deviations, or a lower-triangular matrix with "
            "a positive diagonal. For a covariance C, pass torch.linalg.cholesky(C)."
        )
    regression.add("prior_mean", mean if mean.dim() else mean.expand(p), 1)
    regression.add("prior_tril", tril, 2)


def _faults(data: dict[str, Tensor], likelihood: str) -> Iterator[tuple[str, Tensor, str]]:
    """Each rule as (argument, the rows ``(B, n)`` that break it, remedy)."""
    missing = "Fill in missing values, drop the row, or give it weight 0."
    X, y = data["X"], data["y"]
    if "weights" in data:
        weights = data["weights"]
        yield "weights", ~weights.isfinite() | (weights < 0), "Weights are finite and at least 0."
    # Summing first keeps the temporary the size of y.
    yield "X", ~X.sum(-1).isfinite(), missing
    for name in filter(data.__contains__, ("y", "trials", "offset")):
        yield name, data[name].isnan() if name == "offset" else ~data[name].isfinite(), missing
    if "offset" in data:
        remedy = "That makes the row's y impossible, as events with no exposure are. Correct it."
        yield "offset", data["offset"].isinf(), remedy
        if likelihood == "poisson":
            remedy = "Its exponential overflows. Pass the log of the exposure, not the exposure."
            yield "offset", data["offset"] > _LARGEST_LOG, remedy
    if likelihood == "poisson":
        yield "y", (y < 0) | (y * 1 % 1 != 0), "Pass whole counts, from 0."
    elif "trials" in data:
        trials, y = data["trials"] * 1, y * 1
        yield "trials", (trials < 0) | (trials % 1 != 0), "Pass whole numbers of trials."
        yield "y", (y < 0) | (y > trials) | (y % 1 != 0), "Pass whole counts from 0 to trials."
    else:
        yield "y", (y != 0) & (y != 1), "Recode the labels as 0 and 1, or pass trials= for counts."


def find_invalid(regression: Regression, likelihood: str) -> tuple[Tensor, str]:
    """Which problems ``(B,)`` hold impossible values, and words for the first such value."""
    data, size = regression.data, regression.batch.numel()
    invalid, first = torch.zeros(size, dtype=torch.bool, device=data["X"].device), ""
    faults = list(_faults(data, likelihood))
    if not torch.stack([rows.count_nonzero() for _, rows, _ in faults]).any():
        return invalid, first
    for name, rows, remedy in faults:
        if "weights" in data and name != "weights":
            rows = rows & (data["weights"] != 0)
        invalid |= rows.any(-1)
        if not first and rows.any():
            problem, *place = first_true(rows)
            value = data[name][min(problem, len(data[name]) - 1), place[0]]
            if name == "X":
                place.append(int((~value.isfinite()).byte().argmax()))
                value = value[place[1]]
            index = [*map(int, np.unravel_index(problem, regression.batch)), *place]
            where = locate(index, len(place), regression.columns)
            digits = str(value.item() * 1).removesuffix(".0")
            first = f"{name} is {digits} at {where}. {remedy}"
    return invalid, first
