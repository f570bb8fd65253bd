"""The one table from a method's name to its estimators and matching scheme."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.estimators.budget import Budget
from torch_snm.estimators.draws import power_of_two
from torch_snm.estimators.gaussian import variational
from torch_snm.estimators.gaussian.delta_method import delta_method_vb
from torch_snm.estimators.gaussian.propagation import expectation_propagation
from torch_snm.estimators.gaussian.proposal import gaussian_vb
from torch_snm.estimators.mode import means
from torch_snm.estimators.mode.newton import Mode
from torch_snm.estimators.sampling.moments import Moments, Sample
from torch_snm.families.protocol import Estimate, FlatFamily
from torch_snm.linalg.factors import eye_like, row_norms
from torch_snm.matching import schemes
from torch_snm.matching.schemes import Match
from torch_snm.matching.shrinkage import Remedy
from torch_snm.targets.glm import GLMTarget
from torch_snm.targets.protocol import Target

_GAUSSIAN_STEPS = 2000


@dataclass(frozen=True)
class Inputs:
    """What a method works from, for B problems."""

    target: Target
    start: Tensor
    base_factor: Tensor | None
    mode: Mode
    sample: Sample | None
    remedy: Remedy
    budget: Budget

    @property
    def moments(self) -> Moments:
        assert self.sample is not None
        return self.sample.moments

    @property
    def steps(self) -> int:
        return self.budget.max_steps or _GAUSSIAN_STEPS

    @property
    def laplace_factor(self) -> Tensor:
        return self.mode.factor


@dataclass(frozen=True)
class Method:
    """How a method makes its MSN, and what it needs."""

    match: Callable[[Inputs], Match | Estimate] | None
    """None leaves it to the family to fit the draws."""
    draws: bool = False
    needs_mode: bool = True
    gaussian: bool = False
    calibrated: bool = False
    """Whether it takes whatever fits best: among families, and among engines too."""


def _mmc(given: Inputs) -> Match:
    mean, factor = given.moments.mean, given.moments.factor
    return schemes.mean_mode_covariance(mean, given.mode.point, factor, given.remedy)


def _mmh_is(given: Inputs) -> Match:
    return schemes.mean_mode_hessian(given.moments.mean, given.mode.point, given.laplace_factor)


def _mmh(estimate_mean: Callable[[Target, Tensor, Tensor], Tensor]) -> Method:
    def match(given: Inputs) -> Match:
        mode, factor = given.mode.point, given.laplace_factor
        return schemes.mean_mode_hessian(estimate_mean(given.target, mode, factor), mode, factor)

    return Method(match)


def _laplace(given: Inputs) -> Match:
    return schemes.gaussian(given.mode.point, given.laplace_factor)


def _dm(given: Inputs) -> Match:
    mode = given.mode.point
    third = given.target.third_along(mode, eye_like(mode).expand(len(mode), -1, -1))
    return schemes.derivatives(mode, given.laplace_factor, third)


def _as_estimate(base: variational.Gaussian) -> Estimate:
    return Estimate(*schemes.gaussian(base.mean, base.factor), status=base.status)


def _dmvb(given: Inputs) -> Estimate:
    return _as_estimate(delta_method_vb(given.target, given.mode.point, given.steps))


def _gvb(given: Inputs) -> Estimate:
    target, start = given.target, given.start
    expectations: variational.Expectations = variational.by_quadrature
    if not isinstance(target, GLMTarget):
        draws = max(2048, power_of_two(8 * start.shape[-1]))
        expectations = variational.by_fixed_draws(draws, given.budget.seed, start)
    return _as_estimate(gaussian_vb(expectations, target, start, given.mode, given.steps))


def _ep(given: Inputs) -> Estimate:
    assert isinstance(given.target, GLMTarget)
    return _as_estimate(expectation_propagation(given.target, given.mode.point, given.steps))


def _adjust_mmh(given: Inputs) -> Match:
    return schemes.mean_mode_hessian(given.start, given.mode.point, given.laplace_factor)


def _adjust_mmc(given: Inputs) -> Match:
    assert given.base_factor is not None
    mean, mode = given.start, given.mode.point
    return schemes.mean_mode_covariance(mean, mode, given.base_factor, given.remedy)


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


def estimate(method: Method, family: FlatFamily, given: Inputs) -> Estimate:
    """Run ``method`` for ``family``.

    A family with a skewness for each margin takes those from the draws if the method has them,
    and otherwise from third derivatives at the mode.
    """
    if method.match is None:
        assert given.sample is not None
        return family.from_draws(given.sample, given.remedy, method.calibrated)
    msn = Estimate(*method.match(given))

    def third_moments() -> Tensor:
        sd = msn.distribution.stddev
        if method.gaussian:
            return torch.zeros_like(sd)
        if method.draws:
            return given.moments.third * (sd / row_norms(given.moments.factor)) ** 3
        axes = means.marginal_axes(given.laplace_factor)
        return given.target.third_along(given.mode.point, axes) * sd**3

    return family.from_match(msn, third_moments, given.remedy)
