"""The one table from a method's name to its estimators and matching scheme."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.estimators.batches import Record
from torch_snm.estimators.draws import power_of_two
from torch_snm.estimators.gaussian import variational
from torch_snm.estimators.gaussian.delta_method import delta_method_vb
from torch_snm.estimators.gaussian.propagation import expectation_propagation
from torch_snm.estimators.gaussian.proposal import gaussian_vb
from torch_snm.estimators.mode import means
from torch_snm.estimators.mode.newton import Mode
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.families.protocol import Estimate
from torch_snm.fitting.options import Options
from torch_snm.linalg.factors import eye_like, row_norms
from torch_snm.matching import schemes
from torch_snm.matching.schemes import Match
from torch_snm.targets.description import Description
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
    given: Target
    """The target before it was prepared."""
    description: Description
    multimodal: Tensor

    @property
    def laplace_factor(self) -> Tensor:
        return self.mode.precision.factor


@dataclass(frozen=True)
class Method:
    """How a method makes its MSN, and what it needs."""

    match: Callable[..., Match | Estimate] | None
    """None leaves it to the family to fit the draws."""
    draws: bool = False
    """``match`` takes a sample after the problem and options."""
    needs_mode: bool = True
    gaussian: bool = False
    calibrated: bool = False


def _mmc(problem: Problem, options: Options, sample: Sample) -> Match:
    mean, factor = sample.moments.mean, sample.moments.factor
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
    "auto": Method(None, draws=True, needs_mode=False, calibrated=True),
    "laplace": Method(_laplace, gaussian=True),
    "dm": Method(_dm),
    "mm": Method(None, draws=True, needs_mode=False),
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


def estimate(method: Method, problem: Problem, options: Options, sample: Sample | None) -> Estimate:
    """Run ``method`` for the family in ``options``.

    A family with a skewness for each margin takes those from the draws if the method has them,
    and otherwise from third derivatives at the mode.
    """
    (family,) = options.flat_families
    if method.match is None:
        assert sample is not None
        return family.from_draws(sample, options.remedy, method.calibrated)
    msn = Estimate(*method.match(problem, options, *([sample] if method.draws else [])))

    def third_moments() -> Tensor:
        sd = msn.distribution.stddev
        if method.gaussian:
            return torch.zeros_like(sd)
        if method.draws:
            assert sample is not None
            return sample.moments.third * (sd / row_norms(sample.moments.factor)) ** 3
        axes = means.marginal_axes(problem.laplace_factor)
        return problem.target.third_along(problem.mode.point, axes) * sd**3

    return family.from_match(msn, third_moments, options.remedy)
