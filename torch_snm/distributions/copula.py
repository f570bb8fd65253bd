"""Skew-normal margins joined by a Gaussian copula."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_snm.distributions.joint import Joint
from torch_snm.distributions.skew_normal import SkewNormal
from torch_snm.linalg.factors import half_log_det, matvec, solve_lower
from torch_snm.special.quadrature import hermite
from torch_snm.special.skew_normal_cdf import from_normal_score, to_normal_score

_HERMITE_TERMS = 10


def hermite_coefficients(slant: Tensor) -> Tensor:
    """Each standardised margin as a Hermite series ``(..., p, terms)`` in its normal score."""
    nodes, weights = hermite(32, slant)
    basis = [torch.ones_like(nodes), nodes]
    for k in range(1, _HERMITE_TERMS):
        basis.append((nodes * basis[k] - math.sqrt(k) * basis[k - 1]) / math.sqrt(k + 1))
    series = from_normal_score(nodes, slant.unsqueeze(-1)) @ (torch.stack(basis[1:]) * weights).mT
    return torch.nn.functional.normalize(series, dim=-1)


def pearson_correlation(series: Tensor, correlation: Tensor) -> tuple[Tensor, Tensor]:
    """The margins' correlation ``(..., p, p)`` by Mehler's formula, and its derivative."""
    value = slope = torch.zeros_like(correlation)
    for term in reversed(series.unbind(-1)):
        inner = torch.addcmul(value, term.unsqueeze(-1), term.unsqueeze(-2))
        value, slope = inner * correlation, torch.addcmul(inner, slope, correlation)
    return value, slope


class SkewNormalCopula(Joint):
    """Skew-normal margins, each with a slant of its own, joined by a Gaussian copula.

    Args:
        marginals: a ``SkewNormal`` with batch shape ``(..., p)``.
        correlation_tril: the lower Cholesky factor ``(..., p, p)`` of the correlation of the
            normal scores Φ⁻¹(F_j(θ_j)). Its rows have length 1.
    """

    arg_constraints: ClassVar[dict] = {"correlation_tril": constraints.corr_cholesky}  # type: ignore[misc]

    def __init__(
        self, marginals: SkewNormal, correlation_tril: Tensor, validate_args: bool | None = None
    ) -> None:
        if not isinstance(marginals, SkewNormal):
            raise TypeError(f"marginals must be a SkewNormal, not {type(marginals).__name__}.")
        event = marginals.batch_shape[-1:]
        if not event or correlation_tril.shape[-2:] != event + event:
            raise ValueError(
                f"marginals has batch shape {tuple(marginals.batch_shape)} and correlation_tril "
                f"has shape {tuple(correlation_tril.shape)}. Pass (..., p) and (..., p, p)."
            )
        batch_shape, _ = self.infer_shapes(marginals.batch_shape, correlation_tril.shape)
        self._marginals, self._tril = marginals.expand(batch_shape + event), correlation_tril
        self.correlation_tril = correlation_tril.expand(batch_shape + event + event)
        super().__init__(batch_shape, event, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "SkewNormalCopula":
        new = self._get_checked_instance(SkewNormalCopula, _instance)
        margins = self._marginals.expand((*batch_shape, *self.event_shape))
        SkewNormalCopula.__init__(new, margins, self._tril, validate_args=False)
        new._validate_args = self._validate_args
        return new

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(marginals: {self._marginals}, "
            f"correlation_tril: {self.correlation_tril.shape})"
        )

    @staticmethod
    def infer_shapes(marginals: tuple, correlation_tril: tuple) -> tuple[torch.Size, tuple]:
        """The batch and event shapes, given the margins' batch shape and the factor's shape."""
        return torch.broadcast_shapes(marginals[:-1], correlation_tril[:-2]), marginals[-1:]

    def marginals(self) -> SkewNormal:
        """The p margins, as one ``SkewNormal`` with batch shape ``(..., p)``."""
        return self._marginals

    @property
    def third_moments(self) -> Tensor:
        """The third central moment of each coordinate, ``(..., p)``."""
        return self.skewness * self.stddev**3

    @property
    def covariance_matrix(self) -> Tensor:
        """The covariance ``(..., p, p)``, from a series good to about 1e-6 in correlation."""
        series = hermite_coefficients(self._marginals.slant)
        correlation, _ = pearson_correlation(series, self._tril @ self._tril.mT)
        return correlation * self.stddev.unsqueeze(-1) * self.stddev.unsqueeze(-2)

    def entropy(self) -> Tensor:
        return self._marginals.entropy().sum(-1) + half_log_det(self._tril)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(sample_shape)
        z = torch.randn(shape, dtype=self._tril.dtype, device=self._tril.device)
        return self._from_scores(matvec(self._tril, z))

    def _from_scores(self, scores: Tensor) -> Tensor:
        margins = self._marginals
        return margins.loc + margins.scale * from_normal_score(scores, margins.slant)

    def _to_scores(self, value: Tensor) -> Tensor:
        margins = self._marginals
        return to_normal_score((value - margins.loc) / margins.scale, margins.slant)

    def _log_prob_given_scores(self, value: Tensor, scores: Tensor) -> Tensor:
        excess = solve_lower(self._tril, scores).square() - scores.square()
        return (self._marginals.log_prob(value) - 0.5 * excess).sum(-1) - half_log_det(self._tril)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        return self._log_prob_given_scores(value, self._to_scores(value))
