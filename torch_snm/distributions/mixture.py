"""A mixture of a few multivariate skew-normals."""

import copy
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_snm.distributions.joint import Joint, Margins
from torch_snm.distributions.multivariate_skew_normal import MultivariateSkewNormal
from torch_snm.distributions.skew_normal import SkewNormal
from torch_snm.linalg.factors import running_sum, widen
from torch_snm.special.roots import solve_increasing
from torch_snm.special.skew_normal_cdf import log_cdf, log_pdf, quantile


class MixtureMargins(Margins):
    """Mixtures of ``SkewNormal``s, whose weights and parameters broadcast to ``(..., K)``."""

    def __init__(self, log_weights: Tensor, components: SkewNormal) -> None:
        self.log_weights, self.components = log_weights, components
        super().__init__(components.batch_shape[:-1], validate_args=False)

    def _average(self, values: Tensor) -> Tensor:
        return (self.log_weights.exp() * values).sum(-1)

    @property
    def mean(self) -> Tensor:
        return self._average(self.components.mean)

    @property
    def variance(self) -> Tensor:
        gap = self.components.mean - self.mean.unsqueeze(-1)
        return self._average(gap.square() + self.components.variance)

    @property
    def skewness(self) -> Tensor:
        c, gap = self.components, self.components.mean - self.mean.unsqueeze(-1)
        third = gap * (gap.square() + 3 * c.variance) + c.skewness * c.stddev**3
        return self._average(third) / self.stddev**3

    def log_prob(self, value: Tensor) -> Tensor:
        return (self.log_weights + self.components.log_prob(value.unsqueeze(-1))).logsumexp(-1)

    def cdf(self, value: Tensor) -> Tensor:
        return self._average(self.components.cdf(value.unsqueeze(-1)))

    @torch.no_grad()
    def icdf(self, value: Tensor) -> Tensor:
        # Solving in the nearer tail, in logs, keeps both tails accurate.
        value, c = widen(value), self.components
        side = torch.ones_like(value).copysign(0.5 - value)
        tail = torch.where(side > 0, value, 1 - value)
        log_tail = tail.masked_fill(tail == 0, 0.5).log()
        loc, scale, slant = side.unsqueeze(-1) * c.loc, widen(c.scale), side.unsqueeze(-1) * c.slant
        own = loc + scale * quantile(log_tail.unsqueeze(-1), torch.ones_like(loc), slant)

        def residual(x: Tensor) -> tuple[Tensor, Tensor]:
            z = (x.unsqueeze(-1) - loc) / scale
            mass = (self.log_weights + log_cdf(z, slant)).logsumexp(-1)
            density = (self.log_weights + log_pdf(z, slant) - scale.log()).logsumexp(-1)
            return mass - log_tail, (density - mass).exp()

        root = solve_increasing(residual, self._average(own), own.amin(-1), own.amax(-1), steps=20)
        return (side * root.masked_fill(tail == 0, -torch.inf)).to(c.loc.dtype)


class SkewNormalMixture(Joint):
    """Σ w_k MSN_k. Draws carry gradients to the components' parameters, but not to the weights.

    Args:
        log_weights: ``(..., K)``, normalised; very low for an unused component.
        components: with batch shape ``(..., K)``.
    """

    def __init__(self, log_weights: Tensor, components: MultivariateSkewNormal) -> None:
        self.log_weights, self.components = log_weights, components
        super().__init__(components.batch_shape[:-1], components.event_shape, validate_args=False)

    def __repr__(self) -> str:
        return f"SkewNormalMixture(components: {self.components.loc.shape})"

    def expand(self, batch_shape: Any, _instance: Any = None) -> "SkewNormalMixture":
        new = copy.copy(self)
        new.components = self.components.expand((*batch_shape, self.log_weights.shape[-1]))
        Distribution.__init__(new, torch.Size(batch_shape), self.event_shape, validate_args=False)
        return new

    @property
    def like(self) -> Tensor:
        return self.log_weights

    def marginals(self) -> MixtureMargins:
        own = self.components.marginals()
        transposed = SkewNormal(own.loc.mT, own.scale.mT, own.slant.mT, validate_args=False)
        return MixtureMargins(self.log_weights.unsqueeze(-2), transposed)

    @property
    def covariance_matrix(self) -> Tensor:
        gap = (self.components.mean - self.mean.unsqueeze(-2)).unsqueeze(-1)
        each = self.components.covariance_matrix + gap * gap.mT
        return (self.log_weights.exp()[..., None, None] * each).sum(-3)

    def pick(self, every: Tensor, uniform: Tensor) -> Tensor:
        """Of each component's draw ``(..., K, p)``, the one that ``uniform`` ``(...)`` picks."""
        ends = running_sum(self.log_weights.detach().exp())
        chosen = (uniform.unsqueeze(-1) * ends[..., -1:] > ends).sum(-1)
        return every.take_along_dim(chosen[..., None, None], -2).squeeze(-2)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        every = self.components.rsample(sample_shape)
        return self.pick(every, 1 - torch.rand_like(every[..., 0, 0]))

    def log_prob(self, value: Tensor) -> Tensor:
        return (self.log_weights + self.components.log_prob(value.unsqueeze(-2))).logsumexp(-1)
