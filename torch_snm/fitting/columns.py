"""A result as named tensors, each with a leading problem dimension."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_snm.checks.comparison import Errors
from torch_snm.estimators.status import Flag
from torch_snm.families import packing
from torch_snm.families.protocol import Tensors
from torch_snm.families.table import FLAT, NESTED
from torch_snm.fitting.options import MAX_DIMENSION, Options

Columns = dict[str, Tensor]
Part = tuple[Tensor, Columns]
"""Some problems' positions, and their columns."""
_LEAST_MEAN_ACCURACY = 0.96


def stored(tensors: Tensors, options: Options) -> Columns:
    """A distribution's columns. They are packed if other problems' may have other shapes."""
    return packing.pack(tensors) if options.may_nest else tensors


def verdict_columns(errors: Errors, p: int) -> Columns:
    """What a ``Fit`` keeps of ``errors`` on p coordinates and then the other quantities."""
    faults = errors.faults().amax(-1)
    worst = faults.argmax(-1)
    poor = (faults[:, :p].amax(-1) > 1) | (errors.accuracy[:, :p].mean(-1) < _LEAST_MEAN_ACCURACY)
    return {
        "flags": poor * Flag.POOR_MARGINS | (faults[:, p:] > 1).any(-1) * Flag.POOR_QUANTITIES,
        "accuracy": 100 * errors.accuracy[:, :p],
        "quantity_accuracy": 100 * errors.accuracy[:, p:],
        "worst": worst,
        "worst_findings": errors.stacked().take_along_dim(worst[:, None, None], 1).squeeze(1),
    }


def placeholder(point: Tensor, options: Options, quantities: int | None) -> Columns:
    """The columns of failed problems: a unit Gaussian at the last point, and worst diagnostics.

    ``quantities`` is how many the verdict has, or None where no draws are taken.
    """
    point = point.nan_to_num(0, 0, 0).clamp(-1e30, 1e30)
    zero, p = torch.zeros_like(point[:, 0]), point.shape[1]
    sparse = options.family == NESTED.name or (
        options.family not in FLAT and p > MAX_DIMENSION // 16
    )
    family = NESTED if sparse and options.may_nest else options.flat_families[0]
    columns = stored(family.placeholder(point), options) | {"mode": point, "shrinkage": zero}
    if quantities is not None:
        columns |= verdict_columns(
            Errors.of_accuracy(point.new_zeros(len(point), p + quantities)), p
        )
        del columns["flags"]
        columns |= {"ess": zero, "evaluations": zero.long(), "log_evidence": zero - math.inf}
        columns |= {"pareto_k": zero + math.inf, "final_pareto_k": zero + math.inf}
    return columns


def place(columns: Columns, where: Tensor | slice, part: Columns, total: int) -> None:
    """Write ``part`` into the rows ``where`` of ``total``. Packed rows and text grow to fit."""
    for name, value in part.items():
        if name not in columns:
            columns[name] = value.new_zeros(total, *value.shape[1:])
        whole = columns[name]
        if whole.shape[1:] != value.shape[1:]:
            width = max(whole.shape[1], value.shape[1])
            whole, value = (
                torch.nn.functional.pad(v, (0, width - v.shape[1])) if v.shape[1] < width else v
                for v in (whole, value)
            )
            columns[name] = whole
        whole[where] = value


def merged(parts: Sequence[Part], total: int) -> Columns:
    """All the problems' columns. Later parts replace what they have of earlier ones."""
    if len(parts) == 1 or total == 1:
        return parts[-1][1]
    columns: Columns = {}
    for index, part in parts:
        place(columns, index, {k: v for k, v in part.items() if k != "log_weights"}, total)
    return columns
