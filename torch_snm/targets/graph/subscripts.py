"""Products, reductions and matrix functions in the notation of ``einsum``.

Each axis gets a label. A result reads the entries that agree with it on the labels that they share.
"""

from typing import Any

import numpy as np

from torch_snm.targets.graph.graph import Call, Node
from torch_snm.targets.graph.operations import names

Labels = list[int | str]
"""Axes that broadcast are counted from the right, and the others have letters."""
CLASS_LOSSES = names("cross_entropy nll_loss")
# Where among the positional arguments ``dim`` comes, for calls that work along lines.
_DIM_AT = dict.fromkeys(
    names(
        """sum nansum mean nanmean var_mean std_mean var std prod logsumexp softmax log_softmax
        cumsum cumprod logcumsumexp all any max min amax amin argmax argmin sort argsort median
        cummax cummin"""
    ),
    1,
) | {"norm": 2, "normalize": 2, "topk": 2}
_OF_MATRICES = names(
    """cholesky_ex inv inv_ex inverse cholesky_inverse det logdet slogdet eigh eigvalsh matrix_exp
    matrix_power"""
)
_EQUATIONS = {
    "dot": "k,k->",
    "vecdot": "...k,...k->...",
    "outer": "i,j->ij",
    "solve_triangular": "...ik,...kj->...ij",
    "cholesky_solve": "...kj,...ik->...ij",
    "packed_log_sigmoid": "i,ki,ki,ki,ki->i",
}


def aligned(array: np.ndarray, labels: Labels, axes: Labels) -> np.ndarray:
    """``array``, whose axes have ``labels``, arranged to broadcast along ``axes``."""
    array = array.transpose([labels.index(label) for label in axes if label in labels])
    return array[(*(slice(None) if label in labels else None for label in axes), ...)]


def _labels(word: str, rank: int) -> Labels:
    before, dots, after = word.partition("...")
    return [*before, *(range(len(before + after) - rank, 0) if dots else ()), *after]


def _equation(call: Call, ranks: list[int], result: int) -> str | None:
    name, plain = (
        call.name,
        set(call.kwargs) <= {"upper", "unitriangular"} or call.kwargs == {"dim": -1},
    )
    if name == "einsum" and isinstance(call.args[0], str):
        return call.args[0].replace(" ", "")
    if not plain or len(ranks) < 2:
        return None
    if name == "linear" and ranks[1:] in ([2], [2, 1]):
        return ",".join(["...k", "jk", "j"][: len(ranks)]) + "->...j"
    if name == "solve" and result < ranks[0]:
        return "...ik,...k->...i"
    if name in ("matmul", "solve"):
        left, right = "...i" * (ranks[0] > 1), "j" * (ranks[1] > 1)
        return f"{left}k,{'...' * len(right)}k{right}->...{left[3:]}{right}"
    return _EQUATIONS.get(name)


def _lines(call: Call, rank: int) -> set[int] | None:
    """The axes that a call of one tensor works along."""
    if call.name in _OF_MATRICES:
        return {rank - 2, rank - 1}
    if call.name not in _DIM_AT:
        return None
    place, default = _DIM_AT[call.name], -1 if call.name in ("sort", "argsort", "topk") else None
    positional = call.args[place] if place < len(call.args) else default
    dim: Any = call.kwargs.get("dim", call.kwargs.get("axis", positional))
    dims = dim if isinstance(dim, tuple | list) else [dim]
    are_axes = all(
        isinstance(axis, int | np.integer) and not isinstance(axis, bool) for axis in dims
    )
    return {int(axis) % rank for axis in dims} if are_axes and rank else None


def _within_rows(call: Call, result: Node) -> tuple[list[Labels], Labels] | None:
    """Of a ``gather`` that picks from each of many rows, as a categorical likelihood does."""
    rows = call.operands[0].shape[:-1]
    last = call.args[1:2] in ((-1,), (len(rows),))
    if not last or rows != result.shape[:-1] or rows.numel() == 1:
        return None
    picked = _labels("...j", len(rows) + 1)
    return [_labels("...k", len(rows) + 1), picked], picked


def subscripts(call: Call, result: Node) -> tuple[list[Labels], Labels] | None:
    """The labels of the call's operands and of ``result``, if it is of these kinds."""
    ranks, rank = [len(operand.shape) for operand in call.operands], len(result.shape)
    if call.name in CLASS_LOSSES and rank and len(ranks) == 2:
        own = _labels("ik...", ranks[0])
        return [own, _labels("ik..." if ranks[1] > rank else "i...", ranks[1])], _labels(
            "i...", rank
        )
    if call.name == "gather" and len(ranks) == 2:
        return _within_rows(call, result)
    if len(ranks) == 1 and (lines := _lines(call, ranks[0])):
        kept: Labels = [axis for axis in range(ranks[0]) if axis not in lines]
        if rank == ranks[0]:
            kept = [f"new {axis}" if axis in lines else axis for axis in range(rank)]
        return [list(range(ranks[0]))], kept + ["new"] * (rank - len(kept))
    if (equation := _equation(call, ranks, rank)) is None:
        return None
    left, arrow, right = equation.partition("->")
    if not arrow:
        right = "..." + "".join(sorted(c for c in left if c.isalpha() and left.count(c) == 1))
    every = [_labels(*pair) for pair in zip(left.split(","), ranks, strict=True)]
    sound = all(len(set(own)) == len(own) == size for own, size in zip(every, ranks, strict=True))
    return (every, _labels(right, rank)) if sound else None
