"""The paper's four schemes (its Algorithms 1 to 4), on Cholesky factors and without checks.

Each takes a lower factor A of the covariance or of the inverse negative Hessian. In the
coordinates that A whitens, every scheme stretches the identity along one direction and skews
along the same one, so they differ only in how they find the direction and its size.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_snm.distributions.multivariate_skew_normal import MultivariateSkewNormal
from torch_snm.distributions.skew_normal import THIRD_MOMENT_FACTOR
from torch_snm.linalg.factors import (
    matvec,
    rank_one_cholesky,
    row_norms,
    solve_lower,
    solve_transposed,
)
from torch_snm.matching.shrinkage import Remedy, covariance_stretch, default_level, weighted_level
from torch_snm.special import kappa
from torch_snm.special.kappa import Curve
from torch_snm.special.zeta import SQRT_2_OVER_PI

MOMENT_LIMIT = math.pi / (math.pi - 2)
"""MM has a solution when δᵀC⁻¹δ is below this."""
OFFSET_LIMIT = 2 / (math.pi - 2)
"""MMC has a solution when G is below this."""

# Past this, the density is a half-normal to rounding, and s would overflow float32.
_LARGEST_LOG_S = 69.0
# A squared length, in sds, that moves nothing by a rounding, and whose powers would underflow.
_NEGLIGIBLE = 1e-34
# The paper's w for MM and for MMC.
_MOMENT_WEIGHT, _OFFSET_WEIGHT = 2000.0, 50.0


class Match(NamedTuple):
    """A matched distribution, and the factor ``(...)`` by which its skew was shrunk (1: exact)."""

    distribution: MultivariateSkewNormal
    shrinkage: Tensor


def cube_root(x: Tensor) -> Tensor:
    """The real cube root, with gradient 0 instead of infinity at 0."""
    return x.sign() * x.abs().masked_fill(x == 0, 1).pow(1 / 3)


def _polar(vector: Tensor) -> tuple[Tensor, Tensor]:
    """The direction and the log squared length. A zero vector has direction zero."""
    square = vector.square().sum(-1, keepdim=True)
    zero = square < _NEGLIGIBLE
    square = square.masked_fill(zero, 0.25)
    return (vector * square.rsqrt()).masked_fill(zero, 0), square.log().squeeze(-1)


def _assemble(
    anchor: Tensor, factor: Tensor, direction: Tensor, log_s: Tensor, stretch: Tensor, lag: Tensor
) -> MultivariateSkewNormal:
    """Σ = A(I + stretch·eeᵀ)Aᵀ, with μ ``lag`` of its standard deviations behind ``anchor``."""
    log_s, stretch, lag = (v.unsqueeze(-1) for v in (log_s, stretch, lag))
    spread = (1 + stretch).sqrt()
    size = torch.exp(log_s.clamp(max=_LARGEST_LOG_S) / 2) / spread
    return MultivariateSkewNormal(
        anchor - matvec(factor, direction * (lag * spread)),
        solve_transposed(factor, direction * size),
        scale_tril=factor @ rank_one_cholesky(direction * stretch.sqrt()),
        validate_args=False,
    )


def _around_mean(
    mean: Tensor, factor: Tensor, direction: Tensor, log_s: Tensor
) -> MultivariateSkewNormal:
    lag = SQRT_2_OVER_PI * torch.sigmoid(log_s).sqrt()
    return _assemble(mean, factor, direction, log_s, covariance_stretch(log_s), lag)


def _around_mode(mode: Tensor, factor: Tensor, whitened: Tensor, curve: Curve) -> Match:
    direction, level = _polar(whitened)
    k = kappa.invert(curve, level)
    lag = torch.exp(k.log_zeta1 + k.log_s / 2)
    q = _assemble(mode, factor, direction, k.log_s, k.stretch, lag)
    return Match(q, q.loc.new_ones(q.batch_shape))


def _make_feasible(
    vector: Tensor, factor: Tensor, curve: Curve, limit: float, remedy: Remedy, weight: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The whitened direction of ``vector``, a log squared length below ``limit``, and shrinkage."""
    direction, level = _polar(solve_lower(factor, vector))
    feasible = level < math.log(limit) - 100 * torch.finfo(level.dtype).eps
    if remedy.rule == "raise" and not feasible.all():
        raise ValueError(
            "These statistics are more skewed than any skew-normal, by a factor of up to "
            f"{(level.max().exp() / limit).sqrt():.3g}. Pass infeasible='shrink' to reduce the "
            "skew, or infeasible='gaussian' to drop it."
        )
    reduced: Tensor | float = default_level(curve)
    if remedy.rule == "weighted":
        price = (remedy.weight or weight) * row_norms(vector)
        unit = row_norms(solve_transposed(factor, direction))
        reduced = weighted_level(curve, level, price, unit)
    used = torch.where(feasible, level, reduced)
    shrinkage = torch.exp((used - level) / 2)
    if remedy.rule == "gaussian":
        return direction * feasible.unsqueeze(-1), used, shrinkage * feasible
    return direction, used, shrinkage


def gaussian(mean: Tensor, factor: Tensor) -> Match:
    """The Gaussian N(mean, A Aᵀ), as a skew-normal with no skew."""
    q = MultivariateSkewNormal(mean, torch.zeros_like(mean), None, factor, validate_args=False)
    return Match(q, mean.new_ones(q.batch_shape))


def from_delta(mean: Tensor, factor: Tensor, delta: Tensor, remedy: Remedy) -> Match:
    """The skew-normal with this mean, covariance factor and δ = Σd/√(1 + dᵀΣd)."""
    # The paper's w prices the cube roots of the third moments, not δ.
    scaled = THIRD_MOMENT_FACTOR ** (1 / 3)
    if remedy.weight is not None:
        remedy = Remedy(remedy.rule, remedy.weight * scaled)
    direction, level, shrinkage = _make_feasible(
        delta, factor, kappa.log_m, MOMENT_LIMIT, remedy, _MOMENT_WEIGHT * scaled
    )
    log_s = level - torch.log1p(-level.exp() / MOMENT_LIMIT)
    q = _around_mean(mean, factor, direction, log_s)
    return Match(q, shrinkage.expand(q.batch_shape))


def moments(mean: Tensor, factor: Tensor, third_moments: Tensor, remedy: Remedy) -> Match:
    """Moment matching, with A Aᵀ the covariance."""
    return from_delta(mean, factor, cube_root(third_moments / THIRD_MOMENT_FACTOR), remedy)


def derivatives(mode: Tensor, factor: Tensor, third_derivatives: Tensor) -> Match:
    """Derivative matching, with A Aᵀ the inverse negative Hessian."""
    return _around_mode(mode, factor, matvec(factor.mT, cube_root(third_derivatives)), kappa.log_r)


def mean_mode_hessian(mean: Tensor, mode: Tensor, factor: Tensor) -> Match:
    """Mean-mode-Hessian matching, with A Aᵀ the inverse negative Hessian."""
    return _around_mode(mode, factor, solve_lower(factor, mean - mode), kappa.log_q)


def mean_mode_covariance(mean: Tensor, mode: Tensor, factor: Tensor, remedy: Remedy) -> Match:
    """Mean-mode-covariance matching, with A Aᵀ the covariance."""
    direction, level, shrinkage = _make_feasible(
        mean - mode, factor, kappa.log_g, OFFSET_LIMIT, remedy, _OFFSET_WEIGHT
    )
    q = _around_mean(mean, factor, direction, kappa.invert(kappa.log_g, level).log_s)
    return Match(q, shrinkage)
