"""A posterior as a fixed-shape base pushed through a transform, which NeuTraReparam asks for."""

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import ComposeTransform, Distribution, Transform, constraints

from torch_snm.distributions.copula import SkewNormalCopula
from torch_snm.distributions.families import Joint
from torch_snm.distributions.multivariate_skew_normal import MultivariateSkewNormal
from torch_snm.special.linalg import eye_like
from torch_snm.special.zeta import log_normal_pdf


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


def base_and_transform(q: Joint) -> tuple[Distribution, Transform]:
    """A base distribution and a transform that together make ``q``."""
    zero = torch.zeros_like(q.mean)
    if isinstance(q, MultivariateSkewNormal):
        base = MultivariateSkewNormal(zero, q._slant, scale_tril=eye_like(zero))
        return base, dist.transforms.LowerCholeskyAffine(q.loc, q.scale_tril)
    correlate = dist.transforms.LowerCholeskyAffine(zero, q.correlation_tril)
    return dist.Normal(zero, 1.0).to_event(1), ComposeTransform([correlate, _ScoresToMargins(q)])
