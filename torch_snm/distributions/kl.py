"""KL divergences from the skew-normal families to Gaussians, registered with torch."""

import torch
from torch import Tensor
from torch.distributions import Independent, MultivariateNormal, Normal, register_kl

from torch_snm.distributions.copula import SkewNormalCopula
from torch_snm.distributions.joint import Joint
from torch_snm.distributions.multivariate_skew_normal import MultivariateSkewNormal
from torch_snm.distributions.skew_normal import SkewNormal
from torch_snm.linalg.factors import diagonal


def _require_same_event(p: Joint, q: torch.distributions.Distribution) -> None:
    if p.event_shape != q.event_shape:
        raise ValueError(
            f"There is no KL divergence between event shapes {tuple(p.event_shape)} and "
            f"{tuple(q.event_shape)}. Compare distributions of one dimension."
        )


def _cross_entropy(p: SkewNormal | Joint, q: Normal) -> Tensor:
    return 0.5 * p.variance / q.variance - q.log_prob(p.mean)


@register_kl(SkewNormal, Normal)
def _to_normal(p: SkewNormal, q: Normal) -> Tensor:
    return _cross_entropy(p, q) - p.entropy()


@register_kl(MultivariateSkewNormal, MultivariateNormal)
@register_kl(SkewNormalCopula, MultivariateNormal)
def _to_multivariate_normal(p: Joint, q: MultivariateNormal) -> Tensor:
    _require_same_event(p, q)
    trace = diagonal(torch.cholesky_solve(p.covariance_matrix, q.scale_tril)).sum(-1)
    return 0.5 * trace - q.log_prob(p.mean) - p.entropy()


@register_kl(MultivariateSkewNormal, Independent)
@register_kl(SkewNormalCopula, Independent)
def _to_diagonal_normal(p: Joint, q: Independent) -> Tensor:
    if not isinstance(q.base_dist, Normal) or q.reinterpreted_batch_ndims != 1:
        raise NotImplementedError
    _require_same_event(p, q)
    return _cross_entropy(p, q.base_dist).sum(-1) - p.entropy()
