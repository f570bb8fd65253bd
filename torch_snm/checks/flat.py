"""Checks of a flat family's fit, against weighted draws of the whole posterior."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.checks import limits
from torch_snm.checks.comparison import Errors
from torch_snm.checks.reference import ReferenceDraws, Screen
from torch_snm.checks.report import Diagnostics, Report, poor_flags
from torch_snm.estimators.batches import Record
from torch_snm.estimators.budget import Budget, Stream
from torch_snm.estimators.sampling.assessment import marginal_accuracy
from torch_snm.estimators.sampling.binning import sorted_rows
from torch_snm.estimators.sampling.importance import PARETO_K_LIMIT, finite_or_zero_density
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.sampling.psis import pareto_k
from torch_snm.estimators.status import Flag, Status
from torch_snm.families.protocol import Estimate, FlatFamily
from torch_snm.families.table import take_problems
from torch_snm.linalg.factors import diagonal
from torch_snm.special.zeta import can_look
from torch_snm.targets.protocol import Target

# The fit's own draws for its Pareto k: a quarter as many as it was fitted to, within these bounds.
_FEWEST_DRAWS, _MOST_DRAWS = 64, 512
_SHARE_OF_BUDGET = 1 / 8
# Margins this close need no second look. With so little mass misplaced, the 2.5% point is off by
# 0.3 sd at most.
_CLEAR_ACCURACY, _CLEAR_SPREAD = 0.988, 0.03


@dataclass
class FamilyFit(Record):
    """One family's answer for the problems at ``index``, fitted to ``sample``."""

    index: Tensor
    family: FlatFamily
    answer: Estimate
    errors: Errors
    sample: Sample

    def take(self, index: Tensor | slice) -> "FamilyFit":
        other, (q, *rest) = super().take(index), self.answer
        parts = (v[index] if isinstance(v, Tensor) else v for v in rest)
        other.answer = Estimate(take_problems(q, index), *parts)  # type: ignore[arg-type]
        return other


def judged(
    family: FlatFamily, answer: Estimate, sample: Sample, reference: ReferenceDraws, seed: int
) -> FamilyFit:
    """``answer`` for all the problems of ``sample``, with its errors."""
    (size, p), q = sample.moments.mean.shape, answer.distribution
    sharp = (sample.mass_size > 2 * sample.points.shape[1]).unsqueeze(-1)
    every = torch.arange(size, device=sharp.device)
    if family.flexible or (can_look(sharp) and not sharp.any()):
        return FamilyFit(every, family, answer, reference.judge(family, q, seed), sample)
    # A control variate knows the margins better than the draws alone do.
    margins, sd = q.marginals(), diagonal(sample.moments.covariance).sqrt()
    shift = (margins.mean - sample.moments.mean) / sd
    own = Errors.of_moments(marginal_accuracy(margins, sample), (margins.stddev / sd).log(), shift)
    cleared = (sharp & (own.accuracy > _CLEAR_ACCURACY) & (own.spread.abs() < _CLEAR_SPREAD)).all(
        -1
    )
    errors = reference.judge(family, q, seed, Screen(cleared, own))
    errors.accuracy[:, :p] = own.accuracy.where(sharp, errors.accuracy[:, :p])
    errors.proven[:, :p] = errors.proven[:, :p].minimum(1 - errors.accuracy[:, :p])
    return FamilyFit(every, family, answer, errors, sample)


def is_lost_in(dtype: torch.dtype, centre: Tensor, spread: Tensor) -> Tensor:
    """Where ``(...)`` ``dtype`` cannot hold some ``spread`` around its ``centre`` ``(..., p)``."""
    narrow = spread < limits.FINEST_SPREAD * torch.finfo(dtype).eps * centre.abs()
    return (narrow | (spread.log10().abs() > limits.EXTREME_DECADES)).any(-1)


def check_parameters(family: FlatFamily, answer: Estimate, dtype: torch.dtype) -> Report:
    """What ``answer`` shows by itself, once it is cast to ``dtype``."""
    q, shrinkage = answer.distribution, answer.shrinkage
    sums = [value.to(dtype).flatten(1).sum(-1) for value in family.to_tensors(q).values()]
    flags = answer.flags | (shrinkage < 1) * Flag.SHRUNK | (shrinkage == 0) * Flag.GAUSSIAN_FALLBACK
    flags |= is_lost_in(dtype, *family.finest_scale(q)) * Flag.LOW_PRECISION
    finite = torch.stack(sums).sum(0).isfinite()
    return Report(torch.where(finite, answer.status, Status.NON_FINITE), flags)


def most_draws(budget: Budget) -> int:
    """The most evaluations that :func:`check_flat` spends."""
    return budget.allows(_MOST_DRAWS, _SHARE_OF_BUDGET)


def check_flat(fit: FamilyFit, target: Target, dtype: torch.dtype, budget: Budget) -> Report:
    """The whole report, for which the fit's own draws are weighed too."""
    sample, p = fit.sample, fit.sample.points.shape[-1]
    draws = max(1, min(most_draws(budget), max(_FEWEST_DRAWS, sample.points.shape[1] // 4)))
    seed = budget.stream(Stream.JOINT_CHECK)
    points, log_fit = fit.family.quasi_draws(fit.answer.distribution, draws, seed)
    log_weights = finite_or_zero_density(target.value(points, rough=True) - log_fit)
    final_k = pareto_k(log_weights)
    # The typical log weight falls short of the evidence by about KL(q, posterior).
    shortfall = sample.log_evidence - sorted_rows(log_weights)[:, (draws - 1) // 2]
    allowed = limits.JOINT_SHORTFALL + limits.SHORTFALL_PER_COORDINATE * p
    misshapen = (shortfall > allowed) & (final_k > PARETO_K_LIMIT)
    own = check_parameters(fit.family, fit.answer, dtype)
    diagnostics = Diagnostics(
        fit.errors,
        sample.ess,
        sample.pareto_k,
        final_k,
        sample.log_evidence,
        sample.evaluations + draws,
        sample.log_weights if len(final_k) == 1 else None,
    )
    flags = own.flags | sample.flags | poor_flags(fit.errors, p) | misshapen * Flag.POOR_JOINT
    return Report(own.status, flags, diagnostics)
