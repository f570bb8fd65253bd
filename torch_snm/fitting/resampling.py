"""Seeded draws from a fit, and importance resampling to correct what the fit misses."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_snm.distributions.joint import Joint
from torch_snm.estimators.sampling.importance import PARETO_K_LIMIT, finite_or_zero_density
from torch_snm.estimators.sampling.psis import pareto_smooth
from torch_snm.families.table import map_parameters
from torch_snm.fitting.densities import function_target
from torch_snm.inputs.choices import require_count
from torch_snm.linalg.factors import widen
from torch_snm.runtime.randomness import seeded
from torch_snm.runtime.warning import warn

_CANDIDATES_PER_DRAW = 8
# A wider proposal reaches tails that the fit itself makes too thin.
_EXTRA_VARIANCE = 0.6


def draw(q: Joint, n: int, seed: int | None) -> Tensor:
    """``(n, p)`` draws from ``q``."""
    require_count(n, "The number of draws")
    with seeded(seed, q.like.device):
        return q.sample((n,))


@torch.no_grad()
def resampled_draws(
    q: Joint, log_density: Callable[..., Tensor], args: tuple, n: int, seed: int | None
) -> Tensor:
    """``(n, p)`` draws, chosen by Pareto-smoothed weights from a pool around ``q``."""
    require_count(n, "The number of draws")
    dtype, q = q.mean.dtype, map_parameters(q, widen)
    target = function_target(log_density, args, q.mean).untraced().prepared(q.mean)
    half = max(2000, _CANDIDATES_PER_DRAW * n // 2)
    spread = q.covariance_matrix * (1 + _EXTRA_VARIANCE / len(q.mean) ** 0.5 * 2)
    wide = torch.distributions.MultivariateNormal(q.mean, spread, validate_args=False)
    with seeded(seed, q.mean.device):
        points = torch.cat([q.sample((half,)), wide.sample((half,))])
        log_proposal = torch.logaddexp(q.log_prob(points), wide.log_prob(points))
        log_weights = finite_or_zero_density(target.value(points[None])[0] - log_proposal)
        if not log_weights.isfinite().any():
            raise ValueError(
                "The density is zero or undefined at every draw. Pass the density and data that "
                "were fitted."
            )
        log_weights, pareto_k = pareto_smooth(log_weights)
        chosen = torch.multinomial(log_weights.softmax(0), n, replacement=True)
    if pareto_k > PARETO_K_LIMIT:
        warn(
            f"The resampled draws are unreliable (Pareto k {pareto_k:.2f}). Check that the density "
            "and data are those that were fitted; if they are, call mcmc."
        )
    return points[chosen].to(dtype)
