"""The multivariate skew-normal family."""

import math
from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.score_parts import ScoreParts
from torch import Tensor
from torch.distributions import Distribution, Transform

from torch_snm.distributions.memo import ScoresOwnDraw
from torch_snm.distributions.multivariate_skew_normal import MultivariateSkewNormal
from torch_snm.estimators.draws import normal_draws
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.families.calibration import calibrated_msn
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
    cached_pieces,
    diagonal,
    eye_like,
    half_log_det,
    matvec,
    rank_one_cholesky,
    solve_transposed,
)
from torch_snm.matching import schemes
from torch_snm.matching.shrinkage import Remedy
from torch_snm.special.zeta import LOG_SQRT_2PI, log_ndtr


class TrainingMSN(MultivariateSkewNormal, ScoresOwnDraw):
    """An MSN of one problem whose draws move with the skew along a transport of the density.

    In whitened coordinates w, with u = Lᵀd, the velocity dw = ζ₁(uᵀw)(I + uuᵀ)⁻¹du solves the
    continuity equation, so gradients of expectations are unbiased. At small skew it is almost a
    plain shift. The usual sampler's path instead swaps one noise source for another, and that
    variance drowns the signal, which is of second order there.
    """

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        u = self._skew @ self._tril
        fixed = u.detach()
        shape = self._extended_shape(sample_shape)
        w = torch.randn(shape, dtype=u.dtype, device=u.device)
        tilt = w @ fixed
        # Keeping w with probability Φ(uᵀw), and otherwise −w, gives the skew-normal.
        sign = torch.ones_like(tilt).copysign(tilt - torch.randn_like(tilt))
        speed = quick_zeta1(sign * tilt).unsqueeze(-1)
        change = u - fixed
        change = torch.addcmul(change, change @ fixed, fixed / (-1 - fixed @ fixed))
        w = torch.addcmul(w * sign.unsqueeze(-1), speed, change)
        return self._remember(self.loc + matvec(self._tril, w), w, u, speed)

    def _score_draw(self, value: Tensor, *parts: Tensor) -> ScoreParts:
        w, u, _ = parts
        normaliser = half_log_det(self._tril) + (len(u) * LOG_SQRT_2PI - math.log(2))
        log_prob = torch.add(log_ndtr(w @ u), torch.linalg.vecdot(w, w), alpha=-0.5) - normaliser
        return ScoreParts(log_prob, 0, log_prob)


class NearMSN(TrainingMSN):
    """The same, with the ELBO gradient that has least noise near the posterior."""

    def _score_draw(self, value: Tensor, *parts: Tensor) -> ScoreParts:
        w, u, speed = parts
        with torch.no_grad():
            slope = solve_transposed(self._tril, speed * u - w)
        return path_only(super()._score_draw(value, *parts).log_prob, value, slope)


class MSN(FlatFamily):
    """Skew along one direction."""

    name, kind, marker = "msn", MultivariateSkewNormal, "skew"

    def from_draws(self, sample: Sample, remedy: Remedy, calibrated: bool) -> Estimate:
        moments, factor = sample.moments, sample.moments.factor
        if calibrated:
            return Estimate(*calibrated_msn(sample, factor, remedy))
        return Estimate(*schemes.moments(moments.mean, factor, moments.third, remedy))

    def from_match(self, msn: Estimate, third: Callable[[], Tensor], remedy: Remedy) -> Estimate:
        return msn

    def placeholder(self, point: Tensor) -> Tensors:
        ones = torch.ones_like(point)
        return {"loc": point, "skew": 0 * ones, "scale_tril": ones.diag_embed()}

    def to_tensors(self, q: MultivariateSkewNormal) -> Tensors:
        return {"loc": q.loc, "skew": q.skew, "scale_tril": q.scale_tril}

    def from_tensors(
        self, tensors: Tensors, validate_args: bool | None = False
    ) -> MultivariateSkewNormal:
        return MultivariateSkewNormal(
            tensors["loc"], tensors["skew"], None, tensors["scale_tril"], validate_args
        )

    def finest_scale(self, q: MultivariateSkewNormal) -> tuple[Tensor, Tensor]:
        return q.loc, diagonal(q.scale_tril)

    def quasi_points(self, q: MultivariateSkewNormal, draws: int, seed: int) -> Tensor:
        noise = normal_draws(draws, q.event_shape[0] + 1, seed, q.loc)
        noise[:, -1].abs_()
        noise_map = q._noise_map()
        noise = noise.mT.expand(len(q.loc), -1, -1)
        return torch.baddbmm(q.loc.unsqueeze(-1), noise_map.expand(len(q.loc), -1, -1), noise).mT

    def rough_log_prob(self, q: MultivariateSkewNormal, points: Tensor) -> Tensor:
        # For many points, a product with the inverse is several times faster than a solve.
        inverse = torch.linalg.solve_triangular(q.scale_tril, eye_like(points), upper=False)
        rows = torch.cat([inverse, q.skew.unsqueeze(1)], 1)
        found = points.new_empty(points.shape[:2])
        for part, (own, loc, x) in cached_pieces(rows, q.loc.unsqueeze(-1), points.mT):
            z = own.bmm(x - loc)
            torch.add(log_ndtr(z[:, -1]), z[:, :-1].square_().sum(1), alpha=-0.5, out=found[part])
        level = points.shape[-1] * LOG_SQRT_2PI - math.log(2)
        return found.sub_((half_log_det(q.scale_tril) + level).unsqueeze(-1))

    def pair(self, q: MultivariateSkewNormal, pair: list[int]) -> MultivariateSkewNormal:
        return q.marginal(pair)

    def reference(self, q: MultivariateSkewNormal) -> Tensors:
        u = q._slant
        s = u.square().sum()
        # C = L (I − (2/π) u uᵀ/(1 + s)) Lᵀ.
        shrink = torch.linalg.cholesky(eye_like(u) - B2 / (1 + s) * u.outer(u))
        slant = shrink.mT @ u * ((1 + s) / (1 + (1 - B2) * s)).sqrt()
        return reference_at(q.mean, q.scale_tril @ shrink, to_skewness(slant, s.sqrt()))

    def at_offsets(
        self, reference: Tensors, offsets: Tensor, training: bool
    ) -> MultivariateSkewNormal:
        mean, factor, g, near = moved(reference, offsets, training)
        msn = NearMSN if near else TrainingMSN if training else MultivariateSkewNormal
        slant = g * slant_ratio(g @ g)
        s = slant @ slant
        room = 1 + (1 - B2) * s
        lag = slant * (B2 / room).sqrt()
        whitened = (slant * (room / (1 + s)).sqrt()).unsqueeze(0)
        return msn(
            torch.addmv(mean, factor, lag, alpha=-1),
            torch.linalg.solve_triangular(factor, whitened, upper=False, left=False).squeeze(0),
            scale_tril=factor @ rank_one_cholesky(lag),
            validate_args=False,
        )

    def base_and_transform(self, q: MultivariateSkewNormal) -> tuple[Distribution, Transform]:
        zero = torch.zeros_like(q.loc)
        base = MultivariateSkewNormal(zero, q._slant, scale_tril=eye_like(zero))
        return base, dist.transforms.LowerCholeskyAffine(q.loc, q.scale_tril)
