"""Where importance sampling starts: at the Laplace approximation, or at a better Gaussian."""

import torch
from torch import Tensor

from torch_snm.estimators.draws import power_of_two
from torch_snm.estimators.gaussian.propagation import expectation_propagation
from torch_snm.estimators.gaussian.variational import (
    Expectations,
    Gaussian,
    by_fixed_draws,
    maximise_bound,
)
from torch_snm.estimators.mode.means import marginal_axes, taylor_mean
from torch_snm.estimators.mode.newton import Mode
from torch_snm.estimators.status import Status
from torch_snm.linalg.factors import diagonal, row_norms, select, solve_lower
from torch_snm.targets.glm import GLMTarget
from torch_snm.targets.protocol import Target


def shifted_laplace(target: Target, mode: Mode) -> tuple[Tensor, Tensor]:
    """The Laplace approximation, moved toward the Taylor mean by no more than its own radius."""
    factor = mode.precision.factor
    shift = (taylor_mean(target, mode.point, factor) - mode.point).nan_to_num(0, 0, 0)
    reach = shift.shape[-1] ** 0.5 / row_norms(solve_lower(factor, shift))
    return mode.point + shift * reach.nan_to_num(0).clamp(max=1).unsqueeze(-1), factor


def _small_gaussian(target: Target, point: Tensor) -> Tensor:
    sd = diagonal(target.derivatives(point)[2]).abs().rsqrt().nan_to_num(1, 1)
    return torch.diag_embed(torch.minimum(sd, 1 + point.abs()) / 2)


def _never_decays(target: Target, around: Gaussian) -> Tensor:
    """Where ``(B,)`` the density is as high a vast distance along some axis as at the centre."""
    axes = torch.cat([marginal_axes(around.factor), row_norms(around.factor).diag_embed()], 1)
    centre, rays = around.mean.unsqueeze(1), torch.cat([axes, -axes], 1)
    level = target.value(centre) - 10
    near, far = (target.value(centre + radius * rays) for radius in (1e6, 1e12))
    return ((near > level) & (far > level) & far.isfinite()).any(-1)


def _second_is_better(both: Gaussian, bound: Tensor, mode: Mode) -> Tensor:
    """Where ``(B,)`` the ascent from the start beats that from the mode, which comes first."""
    # Deep in a funnel, rounding fakes a high bound. Either the draws round to one point, or the
    # density is noise, and the ascent stalls as the mode search did.
    rounding = 100 * torch.finfo(bound.dtype).eps * both.mean.abs()
    bound = bound.masked_fill((diagonal(both.factor) < rounding).any(-1), -torch.inf)
    status = both.status.view(2, -1)
    noise = (mode.status != Status.OK) & (status[0] == Status.STALLED) & (status[1] == Status.OK)
    # Climbing out of a funnel widens a Gaussian as vastly as an improper direction does, so a
    # runaway counts only if it ends clearly higher.
    first, second = bound.where(both.status != Status.IMPROPER, bound - 1).view(2, -1)
    return noise | (second > first + 0.01)


def gaussian_vb(
    expectations: Expectations,
    target: Target,
    start: Tensor,
    mode: Mode,
    max_steps: int,
    tolerance: float = 1e-9,
) -> Gaussian:
    """Gaussian VB from the mode. Unless the target is log-concave, also from ``start``.

    The ascent cannot climb out from a mode deep in the neck of a funnel.
    """
    precision = mode.precision
    factor, definite = precision.factor, precision.definite
    if target.log_concave:
        return maximise_bound(expectations, target, mode.point, factor, max_steps, tolerance)[0]
    factor = select(definite, factor, _small_gaussian(target, mode.point))
    factors = torch.cat([factor, _small_gaussian(target, start)])
    index = torch.arange(len(start), device=start.device)
    both, bound = maximise_bound(
        expectations,
        target.take(index.repeat(2)),
        torch.cat([mode.point, start]),
        factors,
        max_steps,
        tolerance,
    )
    best = both.take(index + len(index) * _second_is_better(both, bound, mode))
    best.steps = both.steps.view(2, -1).sum(0)
    best.status = best.status.masked_fill(_never_decays(target, best), Status.IMPROPER)
    return best


def better_base(
    target: Target, start: Tensor, mode: Mode, budget: int, seed: int
) -> tuple[Gaussian, Tensor]:
    """EP for a GLM and Gaussian VB otherwise, roughly converged, and the evaluations used."""
    if isinstance(target, GLMTarget):
        base = expectation_propagation(target, mode.point, max_steps=100, tolerance=1e-2)
        lost = base.status == Status.NON_FINITE
        base.update_where(lost, mean=mode.point, factor=mode.precision.factor)
        return base, base.steps
    p = start.shape[-1]
    draws = max(64, power_of_two(4 * p))
    expectations = by_fixed_draws(draws, seed, start)
    steps = min(300, max(1, budget // (2 * draws) - 1))
    base = gaussian_vb(expectations, target, start, mode, steps, tolerance=1e-3 * p)
    return base, (base.steps + 2) * draws
