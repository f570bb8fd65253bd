"""One round of importance sampling from a Student t proposal."""

import dataclasses
import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torch_snm.estimators.draws import student_draws
from torch_snm.estimators.sampling.control_variate import ControlVariate, expand
from torch_snm.estimators.sampling.moments import EDGES, Moments, Sample, bin_masses, histogram
from torch_snm.estimators.sampling.psis import pareto_smooth
from torch_snm.estimators.status import Flag, Status
from torch_snm.linalg.factors import half_log_det, matvec, row_norms, weighted_gram
from torch_snm.special.quadrature import constant
from torch_snm.targets.protocol import Target

PARETO_K_LIMIT = 0.7


def finite_or_zero_density(log_density: Tensor) -> Tensor:
    """``log_density`` with −∞ wherever it is not finite."""
    return log_density.nan_to_num(-math.inf, -math.inf, -math.inf)


def smoothed_weights(log_weights: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Normalised weights ``(B, N)``, and their log total, effective size and Pareto k ``(B,)``."""
    smoothed, pareto_k = pareto_smooth(log_weights)
    weights = smoothed.softmax(-1)
    log_total = (smoothed.amax(-1) - weights.amax(-1).log()).nan_to_num(*[-math.inf] * 3)
    landed = log_total > -math.inf
    weights = weights.nan_to_num_(1 / smoothed.shape[1])
    return weights, log_total, landed / row_norms(weights).square(), pareto_k


def _plain_moments(z: Tensor, spread: Tensor, weights: Tensor, factor: Tensor) -> Moments:
    """The mean and covariance of ``z``, with the third moments of ``spread`` = ``factor`` z."""
    mean, row = weights @ z, weights.unsqueeze(1)
    second = weighted_gram(row, z.mT.contiguous()[None], z.mT[None])
    third = row.bmm((spread - matvec(factor, mean).unsqueeze(1)).pow_(3))
    return Moments(mean, second - mean.unsqueeze(-1) * mean.unsqueeze(-2), third[:, 0])


def _controlled(
    variate: ControlVariate, log_weights: Tensor, mean: Tensor, factor: Tensor, spread: Tensor
) -> tuple[Moments, Tensor, Tensor, Tensor]:
    """By a control variate: the moments, the bins' masses, their precision and the log total."""
    fit, sd = expand(variate, raw := log_weights.softmax(-1), factor), row_norms(factor)
    white = Moments(fit.mean, fit.covariance, fit.third * sd**3, cube=fit.cube)
    return (
        Moments.coloured(white, mean, factor),
        fit.masses + histogram(spread.div_(sd.unsqueeze(1)), fit.residual),
        fit.size.nan_to_num(0),
        log_weights.amax(-1) + (fit.total / raw.amax(-1)).log(),
    )


def with_control_variate(
    sample: Sample,
    log_weights: Tensor,
    mean: Tensor,
    factor: Tensor,
    z: Tensor,
    log_proposal: Tensor,
) -> Sample:
    """``sample``, which is one round of a t, as a control variate sees it.

    ``log_weights`` ``(B, N)`` are its own, in the order of the mirrored standard draws ``z``.
    """
    moments, masses, size, log_total = _controlled(
        ControlVariate(z, log_proposal), log_weights, mean, factor, z @ factor.mT
    )
    edges = mean.unsqueeze(-1) + row_norms(factor).unsqueeze(-1) * constant(EDGES, mean)
    evidence = log_total - math.log(len(z))
    return dataclasses.replace(
        sample,
        moments=moments,
        edges=edges,
        masses=masses,
        mass_size=size,
        size=size,
        log_evidence=evidence,
    )


def importance_round(
    target: Target,
    mean: Tensor,
    factor: Tensor,
    draws: int,
    df: int,
    seed: int,
    variate: ControlVariate | None = None,
) -> Sample:
    """Weigh ``draws`` draws of a t with this ``mean`` ``(B, p)`` and covariance ``factor``.

    The moments, masses and evidence use the control ``variate`` of those draws, if it is given.
    """
    z, log_proposal = student_draws(draws, mean.shape[-1], df, seed, mean)
    # Each coordinate's draws lie together in memory, which suits every pass over them.
    spread = (factor.flatten(0, 1) @ z.mT).unflatten(0, mean.shape).mT
    points = spread + mean.unsqueeze(1)
    values = target.value(points, rough=True)
    log_density = log_proposal - half_log_det(factor)[:, None]
    log_weights = finite_or_zero_density(values) - log_density
    weights, log_total, ess, pareto_k = smoothed_weights(log_weights)
    landed = log_total > -math.inf

    sd = row_norms(factor)
    if variate is not None:
        moments, masses, size, log_total = _controlled(variate, log_weights, mean, factor, spread)
    else:
        # Equal weights would give the proposal's known moments and bin masses exactly, so only
        # the weights' departure from equality adds error.
        white, residual = _plain_moments(z, spread, weights, factor), weights - 1 / draws
        cdf = special.stdtr(df, np.array(EDGES) * math.sqrt(df / (df - 2)))
        masses = bin_masses(constant(cdf, mean)) + histogram(spread.div_(sd.unsqueeze(1)), residual)
        size = landed / residual.square().sum(-1).clamp(min=1e-9)
        moments = Moments.coloured(white, mean, factor)
    undefined = ~(values.amax(-1) < math.inf)
    return Sample(
        moments=moments,
        points=points,
        weights=weights,
        log_weights=log_weights,
        log_proposal=log_density,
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
