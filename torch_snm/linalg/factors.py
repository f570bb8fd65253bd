"""Batched operations on Cholesky factors. None raises or synchronises the device."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_snm.runtime.devices import require_float64

SINGULAR = 200
"""A pivot below this many roundings of its diagonal entry is rounding error, not curvature."""
_CACHED = 1 << 18


def widen(x: Tensor) -> Tensor:
    """``x`` in float64."""
    require_float64(x.device)
    return x.double()


def rows(x: Tensor, index: Tensor | slice) -> Tensor:
    """``x[index]`` by the quickest route."""
    if isinstance(index, slice):
        return x[index]
    if x.dim() == 3 and x.stride(1) == 1 < x.stride(2):  # The layout is kept.
        return x.mT.index_select(0, index.to(x.device)).mT
    return x.index_select(0, index.to(x.device))


def eye_like(x: Tensor) -> Tensor:
    """The identity ``(p, p)`` for a tensor ``(..., p)``."""
    return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)


def diagonal(matrix: Tensor) -> Tensor:
    """The diagonals ``(..., p)`` of matrices ``(..., p, p)``."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def half_log_det(tril: Tensor) -> Tensor:
    """½ log det(L Lᵀ), shaped ``(...)``."""
    return diagonal(tril).log().sum(-1)


def select(condition: Tensor, chosen: Tensor, other: Tensor | float) -> Tensor:
    """``torch.where`` with a condition on the leading dimensions."""
    return torch.where(
        condition[(...,) + (None,) * (chosen.dim() - condition.dim())], chosen, other
    )


def product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` for ``right`` ``(B or 1, m, k)``. A shared one makes one large product."""
    if right.shape[0] == 1:
        return left @ right[0]
    return left.expand(right.shape[0], -1, -1).bmm(right)


def cached_pieces(*tensors: Tensor) -> Iterator[tuple[slice, list[Tensor]]]:
    """A few problems at a time on a CPU, so that a temporary as large as the last stays cached."""
    problems, last = max(map(len, tensors)), tensors[-1]
    size = max(1, _CACHED // max(1, last.shape[1:].numel())) if last.is_cpu else problems
    for first in range(0, problems, size):
        part = slice(first, first + size)
        yield part, [v[part] if v.shape[0] > 1 else v for v in tensors]


def weighted_gram(weights: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """L diag(w) Rᵀ ``(B, p, p)``, for ``weights`` ``(B, 1, n)`` and others ``(B or 1, p, n)``."""
    gram = weights.new_empty(len(weights), left.shape[1], right.shape[1])
    for part, (w, a, b) in cached_pieces(weights, left, right):
        if b.shape[0] == 1:
            gram[part] = (a * w) @ b[0].mT
        else:
            torch.bmm(a * w, b.mT, out=gram[part])
    return gram


def column_covariances(factor: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """diag(Lᵀ A Aᵀ R) ``(B, 1, n)``, for ``factor`` A and the others ``(B or 1, p, n)``."""
    found = factor.new_empty(len(factor), 1, left.shape[-1])
    for part, (root, a, b) in cached_pieces(factor, left, right):
        moves = product(root.mT, a)
        found[part, 0] = moves.mul_(moves if left is right else product(root.mT, b)).sum(1)
    return found


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """Matrices ``(..., m, p)`` times vectors ``(..., p)``."""
    if matrix.dim() == 2:
        return vector @ matrix.mT
    if vector.dim() >= matrix.dim():
        # einsum folds sample dimensions into one product; matmul would copy the matrix for each.
        return torch.einsum("...ij,...j->...i", matrix, vector)
    # On a CPU, a row times a matrix is several times faster than a matrix times a column.
    row = vector.unsqueeze(-2)
    alike = matrix.dim() == 3 and row.shape[:-2] == matrix.shape[:1]
    return (row.bmm(matrix.mT) if alike else row @ matrix.mT).squeeze(-2)


def solve_lower(tril: Tensor, vector: Tensor) -> Tensor:
    """L⁻¹v, broadcast. Leading sample dimensions share one solve instead of copies of L."""
    batch = tril.dim() - 2
    if vector.dim() - 1 <= batch or not vector.numel():
        return torch.linalg.solve_triangular(tril, vector.unsqueeze(-1), upper=False).squeeze(-1)
    columns = vector.flatten(0, -batch - 2).movedim(0, -1)
    solved = torch.linalg.solve_triangular(tril, columns, upper=False).movedim(-1, 0)
    return solved.reshape(vector.shape[: -batch - 1] + solved.shape[1:])


def solve_transposed(tril: Tensor, vector: Tensor) -> Tensor:
    """L⁻ᵀv for factors ``(..., p, p)`` and vectors ``(..., p)``."""
    return torch.linalg.solve_triangular(tril.mT, vector.unsqueeze(-1), upper=True).squeeze(-1)


def cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factor, with the identity where there is none, and where there is one."""
    tril, info = torch.linalg.cholesky_ex(matrix)
    exists = (info == 0) & (diagonal(tril).sum(-1) < math.inf)
    return select(exists, tril, eye_like(matrix)), exists


def clear_of_rounding(tril: Tensor, matrix: Tensor, margin: float = SINGULAR) -> Tensor:
    """Where ``(...)`` every pivot exceeds ``margin`` roundings of its entry of ``matrix``."""
    floor = margin * torch.finfo(tril.dtype).eps * diagonal(matrix)
    return (diagonal(tril).square() > floor).all(-1)


def lower_root(*blocks: Tensor) -> Tensor:
    """The lower factor of the sum of M Mᵀ over ``blocks`` ``(B, p, k)``, without forming it.

    Forming it would lose any direction that is 10⁸ times thinner than another.
    """
    tril = torch.linalg.qr(torch.cat(blocks, -1).mT, mode="r").R.mT
    return tril * torch.ones_like(tril[..., :1, :]).copysign(diagonal(tril).unsqueeze(-2))


def inverse_cholesky(precision: Tensor) -> tuple[Tensor, Tensor]:
    """Like :func:`cholesky` of the inverse, without forming it. A singular matrix has none."""
    precision = precision.flip(-1, -2)
    flipped, exists = cholesky(precision)
    exists = exists & clear_of_rounding(flipped, precision)
    inverse = torch.linalg.solve_triangular(flipped, eye_like(precision), upper=False)
    return inverse.mT.flip(-1, -2), exists


def running_sum(x: Tensor) -> Tensor:
    """``x.cumsum(-1)``, also in the deterministic mode, where CUDA refuses that for floats."""
    if not torch.are_deterministic_algorithms_enabled():
        return x.cumsum(-1)
    # Hillis and Steele's scan: each pass doubles how many terms an entry holds.
    for power in range((x.shape[-1] - 1).bit_length()):
        x = x + torch.nn.functional.pad(x, (1 << power, -(1 << power)))
    return x


def rank_one_cholesky(v: Tensor) -> Tensor:
    """The lower factor ``(..., p, p)`` of I + v vᵀ, in closed form."""
    after = 1 + running_sum(v * v)
    before = torch.nn.functional.pad(after, (1, -1), value=1.0)
    scale = torch.rsqrt(after * before)
    below = (v.unsqueeze(-1) * (v * scale).unsqueeze(-2)).tril(-1)
    return below + torch.diag_embed(after * scale)


def row_norms(matrix: Tensor) -> Tensor:
    """Lengths of the rows. For a factor of a covariance, these are the standard deviations."""
    return torch.linalg.vector_norm(matrix, dim=-1)
