"""The public matching functions: they check the statistics, then call a scheme in float64."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_snm.distributions.multivariate_skew_normal import MultivariateSkewNormal
from torch_snm.inputs.arrays import as_tensor, first_true, require_finite, result_dtype
from torch_snm.linalg.factors import cholesky, diagonal, inverse_cholesky, widen
from torch_snm.linalg.rank import has_full_rank
from torch_snm.matching import schemes
from torch_snm.matching.schemes import Match
from torch_snm.matching.shrinkage import Remedy

# In units of correlation. A matrix that was printed, or inverted in float32, is no more uneven.
_ASYMMETRY = 1e-3


def _require_shapes(tensors: dict[str, Tensor], matrix_name: str) -> None:
    ranks = {name: 2 if name == matrix_name else 1 for name in tensors}
    event = tensors[matrix_name].shape[-1:]
    try:
        torch.broadcast_shapes(*(t.shape[: -ranks[name]] for name, t in tensors.items()))
        if event and all(t.shape[-ranks[k] :] == event * ranks[k] for k, t in tensors.items()):
            return
    except RuntimeError:
        pass
    found = ", ".join(f"{name} {tuple(t.shape)}" for name, t in tensors.items())
    raise ValueError(
        f"The shapes disagree: {found}. Pass {matrix_name} as (..., p, p) and the others as "
        "(..., p), with leading dimensions that broadcast."
    )


def _factorise(matrix: Tensor, name: str, dtype: torch.dtype) -> Tensor:
    scale = diagonal(matrix).abs().sqrt()
    if ((matrix - matrix.mT).abs() > _ASYMMETRY * scale[..., None] * scale[..., None, :]).any():
        raise ValueError(f"{name} is not symmetric. Pass the full matrix, not a factor of it.")
    routine = inverse_cholesky if name == "neg_hessian" else cholesky
    factor, exists = routine((matrix + matrix.mT) / 2)
    exists = exists & has_full_rank(matrix, dtype)
    if not exists.all():
        where = f" at batch index {first_true(~exists)}" if exists.dim() else ""
        raise ValueError(
            f"{name} is not positive definite{where}. Check its sign, and remove any coordinate "
            "that is constant or determined by the others."
        )
    return factor


def _match(scheme: Callable[..., Match], **given: Any) -> Match:
    matrix_name = "covariance" if "covariance" in given else "neg_hessian"
    tensors = {name: as_tensor(value, name) for name, value in given.items()}
    _require_shapes(tensors, matrix_name)
    for name, tensor in tensors.items():
        require_finite(tensor, name)
    dtype = result_dtype(tensors.values())
    device = next((v.device for v in given.values() if isinstance(v, Tensor)), None)
    wide = {name: widen(tensor).to(device) for name, tensor in tensors.items()}
    precision = result_dtype([tensors[matrix_name]])
    wide[matrix_name] = _factorise(wide[matrix_name], matrix_name, precision)
    q, shrinkage = scheme(*wide.values())
    loc, skew, tril = (value.to(dtype) for value in (q.loc, q.skew, q.scale_tril))
    return Match(MultivariateSkewNormal(loc, skew, scale_tril=tril), shrinkage.to(dtype))


def match_moments(
    mean: Tensor,
    covariance: Tensor,
    third_moments: Tensor,
    *,
    infeasible: str = "shrink",
    weight: float | None = None,
) -> Match:
    """The skew-normal with these moments (MM, the paper's Algorithm 1).

    Args:
        mean: ``(..., p)``.
        covariance: ``(..., p, p)``.
        third_moments: the third central moment of each coordinate, ``(..., p)``.
        infeasible: what to do when no skew-normal is this skewed. ``"shrink"`` scales the skew
            down until √(dᵀΣd) = 5, ``"weighted"`` minimises the paper's loss, ``"gaussian"``
            drops the skew, and ``"raise"`` raises ``ValueError``. The mean and covariance are
            always kept.
        weight: the w of the paper's loss; 2000 by default.

    Returns:
        The distribution with batch shape ``(...)``, and the factor ``(...)`` that was applied to
        the cube roots of the third moments.
    """
    scheme = functools.partial(schemes.moments, remedy=Remedy(infeasible, weight))
    return _match(scheme, mean=mean, covariance=covariance, third_moments=third_moments)


def match_derivatives(mode: Tensor, neg_hessian: Tensor, third_derivatives: Tensor) -> Match:
    """The skew-normal with these log-density derivatives (DM, the paper's Algorithm 2).

    Args:
        mode: ``(..., p)``.
        neg_hessian: the negative Hessian at the mode, ``(..., p, p)``.
        third_derivatives: ∂³/∂θⱼ³ at the mode, ``(..., p)``.
    """
    return _match(
        schemes.derivatives, mode=mode, neg_hessian=neg_hessian, third_derivatives=third_derivatives
    )


def match_mean_mode_hessian(mean: Tensor, mode: Tensor, neg_hessian: Tensor) -> Match:
    """The skew-normal with this mean, mode and curvature (MMH, the paper's Algorithm 3).

    Args:
        mean: ``(..., p)``.
        mode: ``(..., p)``.
        neg_hessian: the negative Hessian of the log density at the mode, ``(..., p, p)``.
    """
    return _match(schemes.mean_mode_hessian, mean=mean, mode=mode, neg_hessian=neg_hessian)


def match_mean_mode_covariance(
    mean: Tensor,
    mode: Tensor,
    covariance: Tensor,
    *,
    infeasible: str = "shrink",
    weight: float | None = None,
) -> Match:
    """The skew-normal with this mean, mode and covariance (MMC, the paper's Algorithm 4).

    Args:
        mean: ``(..., p)``.
        mode: ``(..., p)``.
        covariance: ``(..., p, p)``.
        infeasible: as in :func:`match_moments`. The shrinkage applies to ``mean − mode``.
        weight: the w of the paper's loss; 50 by default.
    """
    scheme = functools.partial(schemes.mean_mode_covariance, remedy=Remedy(infeasible, weight))
    return _match(scheme, mean=mean, mode=mode, covariance=covariance)
