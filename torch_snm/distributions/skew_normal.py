"""The univariate skew-normal distribution."""

import math
from typing import Any, ClassVar

import torch
from pyro.distributions.torch_distribution import TorchDistributionMixin
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.utils import broadcast_all

from torch_snm.linalg.factors import widen
from torch_snm.special import kappa, skew_normal_cdf
from torch_snm.special.quadrature import legendre
from torch_snm.special.zeta import LOG_SQRT_2PI, SQRT_2_OVER_PI, log_ndtr

THIRD_MOMENT_FACTOR = math.sqrt(2) * (4 - math.pi) / math.pi**1.5
"""The third central moment of a skew-normal is this times δ³."""


def entropy_deficit(s: Tensor) -> Tensor:
    """How far the entropy lies below that of the Gaussian factor, for squared slant ``s``."""
    nodes, weights = legendre(48, s)
    reach = 9 * torch.rsqrt(1 + s).unsqueeze(-1)
    x = reach * nodes
    y = s.clamp(min=torch.finfo(s.dtype).tiny).sqrt().unsqueeze(-1) * x
    log_p = log_ndtr(torch.stack([y, -y]))
    binary_entropy = -(log_p.exp() * log_p).sum(0)
    return math.log(2) - SQRT_2_OVER_PI * (reach * binary_entropy * (-0.5 * x * x).exp()) @ weights


def mode_offset(s: Tensor) -> Tensor:
    """ζ₁(κ), by which Σd is multiplied to step from the location to the mode."""
    log_s = widen(s).clamp(min=1e-30).log()
    return kappa.invert(kappa.log_s, log_s).log_zeta1.exp().to(s.dtype)


class SkewNormal(Distribution, TorchDistributionMixin):
    """The density (2/scale) φ(z) Φ(slant · z), with z = (x − loc)/scale.

    This is SciPy's ``skewnorm(a=slant, loc, scale)``. ``loc`` and ``scale`` are not the mean and
    standard deviation unless ``slant`` is 0. The three parameters broadcast to the batch shape.
    """

    arg_constraints: ClassVar[dict] = {  # type: ignore[misc]
        "loc": constraints.real,
        "scale": constraints.positive,
        "slant": constraints.real,
    }
    support = constraints.real
    has_rsample = True

    def __init__(
        self,
        loc: Tensor | float,
        scale: Tensor | float,
        slant: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        self.loc, self.scale, self.slant = broadcast_all(loc, scale, slant)
        super().__init__(self.loc.shape, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "SkewNormal":
        new = self._get_checked_instance(SkewNormal, _instance)
        loc, scale, slant = (v.expand(batch_shape) for v in (self.loc, self.scale, self.slant))
        SkewNormal.__init__(new, loc, scale, slant, validate_args=False)
        new._validate_args = self._validate_args
        return new

    @property
    def _delta(self) -> Tensor:
        return self.slant * torch.rsqrt(1 + self.slant.square())

    @property
    def mean(self) -> Tensor:
        return self.loc + self.scale * SQRT_2_OVER_PI * self._delta

    @property
    def variance(self) -> Tensor:
        return self.scale.square() * (1 - 2 / math.pi * self._delta.square())

    @property
    def skewness(self) -> Tensor:
        """The standardised third moment, between −0.9953 and 0.9953, shaped ``batch_shape``."""
        return THIRD_MOMENT_FACTOR * (self.scale * self._delta / self.stddev) ** 3

    @property
    def mode(self) -> Tensor:
        return self.loc + self.scale * self.slant * mode_offset(self.slant.square())

    def entropy(self) -> Tensor:
        return 0.5 + LOG_SQRT_2PI + self.scale.log() - entropy_deficit(self.slant.square())

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = (2, *self._extended_shape(sample_shape))
        folded, plain = torch.randn(shape, dtype=self.loc.dtype, device=self.loc.device).unbind()
        z = (self.slant * folded.abs() + plain) * torch.rsqrt(1 + self.slant.square())
        return self.loc + self.scale * z

    def _standardise(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """z, with 0 in place of infinite values so that gradients stay finite, and where."""
        if self._validate_args:
            self._validate_sample(value)
        infinite = value.isinf()
        return (value.masked_fill(infinite, 0) - self.loc) / self.scale, infinite

    def log_prob(self, value: Tensor) -> Tensor:
        z, infinite = self._standardise(value)
        log_density = skew_normal_cdf.log_pdf(z, self.slant) - self.scale.log()
        return log_density.masked_fill(infinite, -math.inf)

    def cdf(self, value: Tensor) -> Tensor:
        z, infinite = self._standardise(value)
        return torch.where(infinite, value > 0, skew_normal_cdf.log_cdf(z, self.slant).exp())

    def icdf(self, value: Tensor) -> Tensor:
        if self._validate_args and not constraints.unit_interval.check(value).all():
            raise ValueError("icdf takes probabilities: pass values between 0 and 1.")
        value = value.to(torch.result_type(value, self.loc))
        side = torch.ones_like(value).copysign(0.5 - value.detach())
        tail = torch.where(side > 0, value, 1 - value)
        z = skew_normal_cdf.quantile(tail.masked_fill(tail == 0, 0.5).log(), side, self.slant)
        return torch.where(tail == 0, -side * math.inf, self.loc + self.scale * z)
