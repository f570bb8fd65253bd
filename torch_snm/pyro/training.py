"""The two families as the guide samples them: the same densities, with better gradients for SVI."""

import math
from typing import Any

import torch
from pyro.distributions.score_parts import ScoreParts
from torch import Tensor

from torch_snm.distributions.copula import SkewNormalCopula
from torch_snm.distributions.multivariate_skew_normal import MultivariateSkewNormal
from torch_snm.special.linalg import half_log_det, matvec, solve_lower, solve_transposed
from torch_snm.special.skew_normal_cdf import log_pdf
from torch_snm.special.zeta import (
    LOG_SQRT_2PI,
    SQRT_2_OVER_PI,
    SQRT_HALF,
    log_ndtr,
    log_normal_pdf,
)


def _zeta1(x: Tensor) -> Tensor:
    return SQRT_2_OVER_PI / torch.special.erfcx(x * -SQRT_HALF)


def _path_only(log_prob: Tensor, value: Tensor, slope: Tensor) -> ScoreParts:
    """An entropy term whose gradient flows only through the draw, given ``slope`` = ∇ log q.

    The part left out has mean zero. Without it the ELBO's gradient has no noise where the guide
    equals the posterior (Roeder, Wu and Duvenaud 2017), and little near there. Far away it has
    more, so only a guide near its match uses this. Objectives that need the whole gradient, such
    as ``RenyiELBO``, read ``log_prob`` instead.
    """
    path = torch.linalg.vecdot(value, slope)
    return ScoreParts(log_prob, 0, path + (log_prob.detach() - path.detach()))


class TrainingMSN(MultivariateSkewNormal):
    """An MSN of one problem whose draws move with the skew along a transport of the density.

    In whitened coordinates w, with u = Lᵀd, the velocity dw = ζ₁(uᵀw)(I + uuᵀ)⁻¹du solves the
    continuity equation, so gradients of expectations are unbiased. At small skew it is almost a
    plain shift. The usual sampler's path instead swaps one noise source for another, and that
    variance drowns the signal, which is of second order there.
    """

    _latest: tuple = (None,)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        u = self._skew @ self._tril
        fixed = u.detach()
        shape = self._extended_shape(sample_shape)
        w = torch.randn(shape, dtype=u.dtype, device=u.device)
        tilt = w @ fixed
        # Keeping w with probability Φ(uᵀw), and otherwise −w, gives the skew-normal.
        sign = torch.ones_like(tilt).copysign(tilt - torch.randn_like(tilt))
        speed = _zeta1(sign * tilt).unsqueeze(-1)
        change = u - fixed
        change = torch.addcmul(change, change @ fixed, fixed / (-1 - fixed @ fixed))
        w = torch.addcmul(w * sign.unsqueeze(-1), speed, change)
        value = self.loc + matvec(self._tril, w)
        self._latest = value, w, u, speed
        return value

    def log_prob(self, value: Tensor) -> Tensor:
        if value is not self._latest[0]:
            return super().log_prob(value)
        _, w, u, _ = self._latest
        normaliser = half_log_det(self._tril) + (len(u) * LOG_SQRT_2PI - math.log(2))
        return torch.add(log_ndtr(w @ u), torch.linalg.vecdot(w, w), alpha=-0.5) - normaliser


class NearMSN(TrainingMSN):
    """The same, with the ELBO gradient that has least noise near the posterior."""

    def score_parts(self, value: Tensor) -> ScoreParts:
        if value is not self._latest[0] or not self.has_rsample:
            return super().score_parts(value)
        _, w, u, speed = self._latest
        with torch.no_grad():
            slope = solve_transposed(self._tril, speed * u - w)
        return _path_only(self.log_prob(value), value, slope)


class TrainingCopula(SkewNormalCopula):
    """A copula that scores its latest draw without inverting the margins a second time."""

    _latest: tuple = (None,)

    def _from_scores(self, scores: Tensor) -> Tensor:
        self._latest = super()._from_scores(scores), scores
        return self._latest[0]

    def _to_scores(self, value: Tensor) -> Tensor:
        return self._latest[1] if value is self._latest[0] else super()._to_scores(value)


class NearCopula(TrainingCopula):
    """The same, with the ELBO gradient that has least noise near the posterior."""

    def score_parts(self, value: Tensor) -> ScoreParts:
        if value is not self._latest[0] or not self.has_rsample:
            return super().score_parts(value)
        scores, margins = self._latest[1], self._marginals
        with torch.no_grad():
            x, slant = (value - margins.loc) / margins.scale, margins.slant
            stretch = (log_pdf(x, slant) - log_normal_pdf(scores)).exp()
            coupling = scores - solve_transposed(self._tril, solve_lower(self._tril, scores))
            slope = (slant * _zeta1(slant * x) - x + coupling * stretch) / margins.scale
        return _path_only(self.log_prob(value), value, slope)
