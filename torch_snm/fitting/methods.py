"""The one table from a method's name to its estimators and matching scheme."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_snm.distributions.families import Joint
from torch_snm.estimators import means, variational
from torch_snm.estimators.batches import Record
from torch_snm.estimators.delta_method import delta_method_vb
from torch_snm.estimators.draws import power_of_two
from torch_snm.estimators.mode import Mode
from torch_snm.estimators.moments import Sample
from torch_snm.estimators.propagation import expectation_propagation
from torch_snm.estimators.proposal import gaussian_vb
from torch_snm.estimators.status import Flag, Status
from torch_snm.fitting.calibration import calibrated_msn, calibrated_third_moments
from torch_snm.fitting.options import Options
from torch_snm.matching import schemes
from torch_snm.matching.margins import join_margins, match_margins
from torch_snm.matching.schemes import Match
from torch_snm.matching.shrinkage import Remedy
from torch_snm.special.linalg import cholesky, eye_like, inverse_cholesky, row_norms
from torch_snm.targets.glm import GLMTarget
from torch_snm.targets.protocol import Target

_GAUSSIAN_STEPS = 2000


@dataclass
class Problem(Record):
    """Problems to fit: where each starts, its mode, and for an adjustment its Gaussian's factor."""

    target: Target
    start: Tensor
    base_factor: Tensor | None
    mode: Mode

    @property
    def laplace_factor(self) -> Tensor:
        return inverse_cholesky(self.mode.neg_hessian)[0]


class Estimate(NamedTuple):
    """A method's answer for B problems."""

    distribution: Joint
    shrinkage: Tensor
    flags: Tensor | int = 0
    status: Tensor | int = Status.OK


@dataclass(frozen=True)
class Method:
    """How a method makes its MSN, and what it needs."""

    match: Callable[..., Match | Estimate]
    draws: bool = False
    """``match`` takes a sample after the problem and options."""
    needs_mode: bool = True
    gaussian: bool = False


def _covariance_factor(sample: Sample) -> Tensor:
    return cholesky(sample.moments.covariance)[0]


def _auto(problem: Problem, options: Options, sample: Sample) -> Match:
    return calibrated_msn(sample, _covariance_factor(sample), options.remedy)


def _mm(problem: Problem, options: Options, sample: Sample) -> Match:
    mean, third = sample.moments.mean, sample.moments.third
    return schemes.moments(mean, _covariance_factor(sample), third, options.remedy)


def _mmc(problem: Problem, options: Options, sample: Sample) -> Match:
    mean, factor = sample.moments.mean, _covariance_factor(sample)
    return schemes.mean_mode_covariance(mean, problem.mode.point, factor, options.remedy)


def _mmh_is(problem: Problem, options: Options, sample: Sample) -> Match:
    return schemes.mean_mode_hessian(
        sample.moments.mean, problem.mode.point, problem.laplace_factor
    )


def _mmh(estimate_mean: Callable[[Target, Tensor, Tensor], Tensor]) -> Method:
    def match(problem: Problem, options: Options) -> Match:
        mode, factor = problem.mode.point, problem.laplace_factor
        return schemes.mean_mode_hessian(estimate_mean(problem.target, mode, factor), mode, factor)

    return Method(match)


def _laplace(problem: Problem, options: Options) -> Match:
    return schemes.gaussian(problem.mode.point, problem.laplace_factor)


def _dm(problem: Problem, options: Options) -> Match:
    mode = problem.mode.point
    third = problem.target.third_along(mode, eye_like(mode).expand(len(mode), -1, -1))
    return schemes.derivatives(mode, problem.laplace_factor, third)


def _as_estimate(base: variational.Gaussian) -> Estimate:
    return Estimate(*schemes.gaussian(base.mean, base.factor), status=base.status)


def _dmvb(problem: Problem, options: Options) -> Estimate:
    steps = options.max_steps or _GAUSSIAN_STEPS
    return _as_estimate(delta_method_vb(problem.target, problem.mode.point, steps))


def _gvb(problem: Problem, options: Options) -> Estimate:
    target, start = problem.target, problem.start
    expectations: variational.Expectations = variational.by_quadrature
    if not isinstance(target, GLMTarget):
        draws = max(2048, power_of_two(8 * start.shape[-1]))
        expectations = variational.by_fixed_draws(draws, options.seed or 0, start)
    steps = options.max_steps or _GAUSSIAN_STEPS
    return _as_estimate(gaussian_vb(expectations, target, start, problem.mode, steps))


def _ep(problem: Problem, options: Options) -> Estimate:
    assert isinstance(problem.target, GLMTarget)
    steps = options.max_steps or _GAUSSIAN_STEPS
    return _as_estimate(expectation_propagation(problem.target, problem.mode.point, steps))


def _adjust_mmh(problem: Problem, options: Options) -> Match:
    return schemes.mean_mode_hessian(problem.start, problem.mode.point, problem.laplace_factor)


def _adjust_mmc(problem: Problem, options: Options) -> Match:
    assert problem.base_factor is not None
    mean, mode = problem.start, problem.mode.point
    return schemes.mean_mode_covariance(mean, mode, problem.base_factor, options.remedy)


METHODS = {
    "auto": Method(_auto, draws=True, needs_mode=False),
    "laplace": Method(_laplace, gaussian=True),
    "dm": Method(_dm),
    "mm": Method(_mm, draws=True, needs_mode=False),
    "mmc": Method(_mmc, draws=True),
    "mmh-is": Method(_mmh_is, draws=True),
    "mmh-jensen": _mmh(means.jensen_mean),
    "mmh-il": _mmh(means.improved_laplace_mean),
    "mmh-taylor": _mmh(means.taylor_mean),
    "dmvb": Method(_dmvb, gaussian=True),
    "gvb": Method(_gvb, needs_mode=False, gaussian=True),
}
GLM_METHODS = METHODS | {"ep": Method(_ep, gaussian=True)}
ADJUSTMENTS = {"mmc": Method(_adjust_mmc), "mmh": Method(_adjust_mmh)}


def _as_copula(
    mean: Tensor, factor: Tensor, third: Tensor, share: Tensor, remedy: Remedy
) -> Estimate:
    margins, shrinkage = match_margins(mean, row_norms(factor), third, remedy)
    q, limited = join_margins(margins, factor)
    return Estimate(q, (share * shrinkage).amin(-1), limited * Flag.DEPENDENCE_LIMITED)


def estimate(method: Method, problem: Problem, options: Options, sample: Sample | None) -> Estimate:
    """Run ``method`` for the family in ``options``.

    The copula takes its mean and covariance from the method's MSN. Each margin's skewness comes
    from the draws if the method has them, and otherwise from third derivatives at the mode.
    """
    if options.family == "copula" and method.draws and not method.needs_mode:
        # These methods keep the sample's mean and covariance, so their MSN need not be built.
        assert sample is not None
        factor, third = _covariance_factor(sample), sample.moments.third
        share = torch.ones_like(third)
        if method.match is _auto:
            third, share = calibrated_third_moments(sample, factor, options.remedy)
        return _as_copula(sample.moments.mean, factor, third, share, options.remedy)

    msn = Estimate(*method.match(problem, options, *([sample] if method.draws else [])))
    if options.family == "msn":
        return msn
    q = msn.distribution
    if method.gaussian:
        third = torch.zeros_like(q.mean)
    elif method.draws:
        assert sample is not None
        third = sample.moments.third * (q.stddev / row_norms(_covariance_factor(sample))) ** 3
    else:
        axes = means.marginal_axes(problem.laplace_factor)
        third = problem.target.third_along(problem.mode.point, axes) * q.stddev**3
    share = msn.shrinkage.unsqueeze(-1)
    factor, _ = cholesky(q.covariance_matrix)
    copula = _as_copula(q.mean, factor, third * (share > 0), share, options.remedy)
    return copula._replace(status=msn.status)
