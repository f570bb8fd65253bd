"""Matching for the copula family: each margin by itself, then the dependence."""

import torch
from torch import Tensor

from torch_snm.distributions.copula import (
    SkewNormalCopula,
    hermite_coefficients,
    pearson_correlation,
)
from torch_snm.distributions.skew_normal import SkewNormal
from torch_snm.linalg.factors import cholesky, eye_like, row_norms
from torch_snm.matching import schemes
from torch_snm.matching.shrinkage import Remedy
from torch_snm.special.roots import solve_increasing

# The copula may be this much thinner than the covariance, in variance, along any direction.
_THINNEST = 0.1


def match_margins(
    mean: Tensor, sd: Tensor, third_moments: Tensor, remedy: Remedy
) -> tuple[SkewNormal, Tensor]:
    """Margins with these moments, each ``(..., p)``, and each one's shrinkage."""
    match = schemes.moments(mean[..., None], sd[..., None, None], third_moments[..., None], remedy)
    single = match.distribution.marginals()
    loc, scale, slant = (v.squeeze(-1) for v in (single.loc, single.scale, single.slant))
    return SkewNormal(loc, scale, slant, validate_args=False), match.shrinkage


def join_margins(margins: SkewNormal, factor: Tensor) -> tuple[SkewNormalCopula, Tensor]:
    """The copula under which ``margins`` have the correlations of the covariance A Aᵀ.

    Margins of different shapes cannot be very highly correlated. Where the exact answer is near
    singular or worse, this goes only part of the way from the plain correlation to it. The
    second result ``(...)`` says where.
    """
    axes = factor / row_norms(factor).unsqueeze(-1)
    wanted = axes @ axes.mT
    series = hermite_coefficients(margins.slant)

    def residual(correlation: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = pearson_correlation(series, correlation)
        return value - wanted, slope

    bound = torch.full_like(wanted, 1.5)
    identity = eye_like(wanted)
    change = (solve_increasing(residual, wanted, -bound, bound, steps=4) - wanted) * (1 - identity)
    # Whitened, the change can be compared with the thinnest directions of the covariance.
    half = torch.linalg.solve_triangular(axes, change, upper=False)
    change = torch.linalg.solve_triangular(axes, half.mT, upper=False)
    share = torch.ones_like(wanted[..., :1, :1])
    for _ in range(12):
        _, fits = cholesky((1 - _THINNEST) * identity + share * change)
        share = torch.where(fits[..., None, None], share, share / 3)
    tril = axes @ cholesky(identity + share * change)[0]
    tril = tril / row_norms(tril).unsqueeze(-1)
    return SkewNormalCopula(margins, tril, validate_args=False), share[..., 0, 0] < 1
