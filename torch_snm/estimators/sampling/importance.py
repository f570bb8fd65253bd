"""One round of importance sampling from a Student t proposal."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torch_snm.estimators.draws import student_draws
from torch_snm.estimators.sampling.moments import EDGES, Moments, Sample, bin_masses, histogram
from torch_snm.estimators.sampling.psis import pareto_smooth
from torch_snm.estimators.status import Flag, Status
from torch_snm.linalg.factors import half_log_det, row_norms, select
from torch_snm.special.quadrature import constant
from torch_snm.targets.protocol import Target

PARETO_K_LIMIT = 0.7


def finite_or_zero_density(log_density: Tensor) -> Tensor:
    """``log_density`` with −∞ wherever it is not finite."""
    return log_density.nan_to_num(-math.inf, -math.inf, -math.inf)


def importance_round(
    target: Target, mean: Tensor, factor: Tensor, draws: int, df: int, seed: int
) -> Sample:
    """Weigh ``draws`` draws of a t with this ``mean`` ``(B, p)`` and covariance ``factor``."""
    z, log_proposal = student_draws(draws, mean.shape[-1], df, seed, mean)
    spread = z @ factor.mT
    points = spread + mean.unsqueeze(1)
    values = target.value(points, rough=True)
    log_weights = finite_or_zero_density(values) - log_proposal + half_log_det(factor)[:, None]
    smoothed, pareto_k = pareto_smooth(log_weights)
    log_total = smoothed.logsumexp(-1)
    landed = log_total.isfinite()
    weights = select(landed, (smoothed - log_total.unsqueeze(-1)).exp(), 1 / draws)
    ess = landed / weights.square().sum(-1)

    # Equal weights would give the proposal's known moments and bin masses exactly, so only the
    # weights' departure from equality adds error.
    size = landed / (weights - 1 / draws).square().sum(-1).clamp(min=1e-9)
    sd = row_norms(factor)
    known = constant(special.stdtr(df, np.array(EDGES) * math.sqrt(df / (df - 2))), mean)
    masses = bin_masses(known) + histogram(spread.div_(sd.unsqueeze(1)), weights - 1 / draws)
    undefined = (values.isnan() | values.isposinf()).any(-1)
    return Sample(
        moments=Moments.of(points, weights),
        points=points,
        weights=weights,
        log_weights=log_weights,
        log_proposal=log_proposal - half_log_det(factor)[:, None],
        edges=mean.unsqueeze(-1) + sd.unsqueeze(-1) * constant(EDGES, mean),
        masses=masses,
        mass_size=size,
        size=size,
        ess=ess,
        pareto_k=pareto_k,
        log_evidence=log_total - math.log(draws),
        evaluations=torch.full_like(ess, draws, dtype=torch.long),
        flags=undefined * Flag.UNDEFINED_DRAWS | Flag.SAMPLED,
        status=torch.where(landed, Status.OK, Status.NON_FINITE),
    )
