"""The family of skew-normal margins under a Gaussian copula."""

import math
from collections.abc import Callable

import numpy as np
import pyro.distributions as dist
import torch
from pyro.distributions.score_parts import ScoreParts
from scipy import special
from torch import Tensor
from torch.distributions import ComposeTransform, Distribution, Transform, constraints

from torch_snm.distributions.copula import SkewNormalCopula
from torch_snm.distributions.memo import ScoresOwnDraw
from torch_snm.distributions.skew_normal import SkewNormal
from torch_snm.estimators.draws import normal_draws
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.status import Flag
from torch_snm.families.calibration import calibrated_third_moments
from torch_snm.families.offsets import (
    B2,
    moved,
    path_only,
    quick_zeta1,
    reference_at,
    slant_ratio,
    to_skewness,
)
from torch_snm.families.protocol import Estimate, FlatFamily, Tensors
from torch_snm.linalg.factors import (
    half_log_det,
    row_norms,
    solve_lower,
    solve_transposed,
)
from torch_snm.matching.margins import join_margins, match_margins
from torch_snm.matching.shrinkage import Remedy
from torch_snm.special.skew_normal_cdf import from_normal_score, log_pdf
from torch_snm.special.zeta import log_normal_pdf

_KNOTS, _REACH = 89, 5.5


class TrainingCopula(SkewNormalCopula, ScoresOwnDraw):
    """A copula that scores its latest draw without inverting the margins a second time."""

    def _from_scores(self, scores: Tensor) -> Tensor:
        return self._remember(super()._from_scores(scores), scores)

    def _score_draw(self, value: Tensor, *parts: Tensor) -> ScoreParts:
        log_prob = self._log_prob_given_scores(value, *parts)
        return ScoreParts(log_prob, 0, log_prob)


def _few_quantiles(scores: Tensor, slant: Tensor) -> tuple[Tensor, ...] | None:
    """The tangent plane of ``from_normal_score``, by SciPy; None if that is not the quicker way.

    On a few numbers torch's overhead makes the exact routine a third of an SVI step.
    """
    if not scores.is_cpu or scores.numel() > 2048 or type(scores) is not Tensor:
        return None
    z, a = (v.detach().numpy().astype(float) for v in (scores, slant))
    side = np.where(z > 0, -1.0, 1.0)
    low, lean = side * z, side * a
    delta = lean * np.sqrt(B2 / (1 + a * a))
    x = delta + np.sqrt(1 - delta * delta) * (low + 0.06 * delta**3 * (low * low - 1))
    with np.errstate(all="ignore"):
        for _ in range(7):
            reached = special.ndtri(special.ndtr(x) - 2 * special.owens_t(x, lean))
            tilt = special.ndtr(lean * x)
            slope = np.exp((x * x - reached * reached) / 2) / (2 * tilt)
            x = x + slope * (low - reached)
            if abs(low - reached).max() < 1e-6:
                by_slant = np.exp(-((a * x) ** 2) / 2) / (
                    math.sqrt(2 * math.pi) * tilt * (1 + a * a)
                )
                parts = np.stack([side * x - slope * z - by_slant * a, slope, by_slant])
                return torch.from_numpy(parts).to(scores.dtype).unbind()
    return None  # Far into a steep tail, where the difference above cancels.


class NearCopula(TrainingCopula):
    """The same, with the ELBO gradient that has least noise near the posterior."""

    def _from_scores(self, scores: Tensor) -> Tensor:
        m = self._marginals
        if (found := _few_quantiles(scores, m.slant)) is None:
            return super()._from_scores(scores)
        # Right in value and first derivatives, which is all that a step of SVI uses.
        constant, by_score, by_slant = found
        x = torch.addcmul(torch.addcmul(constant, by_score, scores), by_slant, m.slant)
        return self._remember(torch.addcmul(m.loc, m.scale, x), scores)

    def _score_draw(self, value: Tensor, *parts: Tensor) -> ScoreParts:
        (scores,), margins = parts, self._marginals
        with torch.no_grad():
            x, slant = (value - margins.loc) / margins.scale, margins.slant
            stretch = (log_pdf(x, slant) - log_normal_pdf(scores)).exp()
            coupling = scores - solve_transposed(self._tril, solve_lower(self._tril, scores))
            slope = (slant * quick_zeta1(slant * x) - x + coupling * stretch) / margins.scale
        return path_only(self._log_prob_given_scores(value, scores), value, slope)


class _ScoresToMargins(Transform):
    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, q: SkewNormalCopula) -> None:
        super().__init__()
        self.q = q

    def _call(self, scores: Tensor) -> Tensor:
        return self.q._from_scores(scores)

    def _inverse(self, value: Tensor) -> Tensor:
        return self.q._to_scores(value)

    def log_abs_det_jacobian(self, scores: Tensor, value: Tensor) -> Tensor:
        return (log_normal_pdf(scores) - self.q.marginals().log_prob(value)).sum(-1)


def _as_copula(
    mean: Tensor, factor: Tensor, third: Tensor, share: Tensor, remedy: Remedy
) -> Estimate:
    margins, shrinkage = match_margins(mean, row_norms(factor), third, remedy)
    q, limited = join_margins(margins, factor)
    return Estimate(q, (share * shrinkage).amin(-1), limited * Flag.DEPENDENCE_LIMITED)


def _tabulated(q: SkewNormalCopula) -> tuple[Tensor, Tensor]:
    """Each standardised margin ``(B, knots, p)`` at even normal scores, and its log slope."""
    slant = q.marginals().slant.unsqueeze(1)
    knots = torch.linspace(-_REACH, _REACH, _KNOTS, dtype=slant.dtype, device=slant.device)[:, None]
    table = from_normal_score(knots, slant)
    return table, log_normal_pdf(knots) - log_pdf(table, slant)


class Copula(FlatFamily):
    """A slant for each margin."""

    name, kind, marker = "copula", SkewNormalCopula, "correlation_tril"
    wanted_size = 40_000  # Its own error is smaller than the MSN's.

    def from_draws(self, sample: Sample, remedy: Remedy, calibrated: bool) -> Estimate:
        factor, third = sample.moments.factor, sample.moments.third
        share = torch.ones_like(third)
        if calibrated:
            third, share = calibrated_third_moments(sample, factor, remedy)
        return _as_copula(sample.moments.mean, factor, third, share, remedy)

    def from_match(self, msn: Estimate, third: Callable[[], Tensor], remedy: Remedy) -> Estimate:
        q, share = msn.distribution, msn.shrinkage.unsqueeze(-1)
        factor = q._covariance_factor
        copula = _as_copula(q.mean, factor, third() * (share > 0), share, remedy)
        return copula._replace(status=msn.status)

    def placeholder(self, point: Tensor) -> Tensors:
        ones = torch.ones_like(point)
        return {
            "loc": point,
            "scale": ones,
            "slant": 0 * ones,
            "correlation_tril": ones.diag_embed(),
        }

    def to_tensors(self, q: SkewNormalCopula) -> Tensors:
        m = q.marginals()
        return {
            "loc": m.loc,
            "scale": m.scale,
            "slant": m.slant,
            "correlation_tril": q.correlation_tril,
        }

    def from_tensors(
        self, tensors: Tensors, validate_args: bool | None = False
    ) -> SkewNormalCopula:
        margins = SkewNormal(tensors["loc"], tensors["scale"], tensors["slant"], validate_args)
        return SkewNormalCopula(margins, tensors["correlation_tril"], validate_args)

    def finest_scale(self, q: SkewNormalCopula) -> tuple[Tensor, Tensor]:
        return q.marginals().loc, q.marginals().scale

    def quasi_draws(self, q: SkewNormalCopula, draws: int, seed: int) -> tuple[Tensor, Tensor]:
        # Tabulated quantiles cost far less than exact ones.
        z = normal_draws(draws, q.event_shape[0] + 1, seed, q.correlation_tril)[:, 1:]
        margins, (table, log_slope) = q.marginals(), _tabulated(q)
        place = ((z @ q.correlation_tril.mT / _REACH + 1) * (_KNOTS // 2)).clamp(0, _KNOTS - 1.001)
        cell = place.long()
        x, stretch = (
            torch.lerp(v.gather(1, cell), v.gather(1, cell + 1), place - cell)
            for v in (table, log_slope)
        )
        volume = half_log_det(q.correlation_tril) + margins.scale.log().sum(-1)
        log_density = log_normal_pdf(z).sum(-1) - stretch.sum(-1) - volume.unsqueeze(-1)
        return margins.loc.unsqueeze(1) + margins.scale.unsqueeze(1) * x, log_density

    def rough_log_prob(self, q: SkewNormalCopula, points: Tensor) -> Tensor:
        margins, (table, log_slope) = q.marginals(), (v.mT.contiguous() for v in _tabulated(q))
        x = ((points.mT - margins.loc.unsqueeze(-1)) / margins.scale.unsqueeze(-1)).contiguous()
        cell = (torch.searchsorted(table, x) - 1).clamp(0, _KNOTS - 2)
        left, right = table.gather(-1, cell), table.gather(-1, cell + 1)
        share = (x - left) / (right - left)
        stretch = torch.lerp(
            log_slope.gather(-1, cell), log_slope.gather(-1, cell + 1), share.clamp(0, 1)
        )
        scores = ((cell + share) / (_KNOTS // 2) - 1) * _REACH
        z = torch.linalg.solve_triangular(q.correlation_tril, scores, upper=False)
        volume = half_log_det(q.correlation_tril) + margins.scale.log().sum(-1)
        return (log_normal_pdf(z) - stretch).sum(1) - volume.unsqueeze(-1)

    def pair(self, q: SkewNormalCopula, pair: list[int]) -> SkewNormalCopula:
        m, rows = q.marginals(), q.correlation_tril[pair]
        margins = SkewNormal(m.loc[pair], m.scale[pair], m.slant[pair])
        return SkewNormalCopula(margins, torch.linalg.cholesky(rows @ rows.mT), validate_args=False)

    def reference(self, q: SkewNormalCopula) -> Tensors:
        slant, factor = q.marginals().slant, q.stddev.unsqueeze(-1) * q.correlation_tril
        reference = reference_at(q.mean, factor, to_skewness(slant, slant.abs()))
        # Skewing one margin alone bends a thin ridge, so its step is its conditional sd.
        reference["steps"][1] = torch.cholesky_inverse(q.correlation_tril).diagonal().rsqrt()
        return reference

    def at_offsets(self, reference: Tensors, offsets: Tensor, training: bool) -> SkewNormalCopula:
        mean, factor, g, near = moved(reference, offsets, training)
        copula = NearCopula if near else TrainingCopula if training else SkewNormalCopula
        slant, sd = g * slant_ratio(g * g), row_norms(factor)
        lag = slant * (B2 / (1 + (1 - B2) * slant * slant)).sqrt()
        margins = SkewNormal(mean - sd * lag, sd * (1 + lag * lag).sqrt(), slant, False)
        return copula(margins, factor / sd.unsqueeze(-1), validate_args=False)

    def base_and_transform(self, q: SkewNormalCopula) -> tuple[Distribution, Transform]:
        zero = torch.zeros_like(q.mean)
        correlate = dist.transforms.LowerCholeskyAffine(zero, q.correlation_tril)
        return dist.Normal(zero, 1.0).to_event(1), ComposeTransform(
            [correlate, _ScoresToMargins(q)]
        )
