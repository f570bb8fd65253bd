"""Whether a user's matrix is singular, decided by its scale and not by the luck of rounding."""

import torch
from torch import Tensor

from torch_snm.linalg.factors import diagonal, widen


def has_full_rank(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    """Where ``(...)`` symmetric ``matrix`` is positive definite by more than ``dtype`` rounds.

    Rounding each entry moves an eigenvalue of the correlation matrix by up to ε times the largest.
    """
    matrix = widen(matrix.detach())
    unit = diagonal(matrix).rsqrt()
    correlation = (matrix * unit.unsqueeze(-1) * unit.unsqueeze(-2)).nan_to_num(0, 0, 0)
    spectrum = torch.linalg.eigvalsh(correlation)
    # The second term is for the error of the eigenvalues themselves.
    noise = torch.finfo(dtype).eps + 16 * torch.finfo(matrix.dtype).eps
    return spectrum[..., 0] > noise * spectrum[..., -1]
