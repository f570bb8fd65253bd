"""Where importance sampling starts: at the Laplace approximation, or at a better Gaussian."""

import torch
from torch import Tensor

from torch_snm.estimators.draws import power_of_two
from torch_snm.estimators.gaussian.propagation import propagate
from torch_snm.estimators.gaussian.variational import (
    TOLERANCE,
    Expectations,
    Gaussian,
    by_fixed_draws,
    in_white_basis,
    maximise_bound,
)
from torch_snm.estimators.mode.means import marginal_axes, taylor_mean
from torch_snm.estimators.mode.newton import Mode
from torch_snm.estimators.mode.rounding import measured_rounding
from torch_snm.estimators.status import Status
from torch_snm.linalg.factors import diagonal, inverse_cholesky, row_norms, select, solve_lower
from torch_snm.targets.glm import GLMTarget
from torch_snm.targets.protocol import Target

# A proper density has fallen by more than this at one of these distances, in sds.
_DECAYED, _VAST = 10, (1e6, 1e12)
# With fewer floats than this in an sd, rounding the draws adds visibly to the bound.
_FEWEST_FLOATS = 8
# An ascent that fails with an sd below this share of its first has not found the posterior's scale.
_VANISHED = 1e-12
# Bounds closer than this belong to one optimum.
_SAME_BOUND = 0.01
# A proposal need only be roughly right: the most steps and the tolerance of EP, and of VB for
# each coordinate.
_ROUGH_SWEEPS, _ROUGH_MISMATCH = 100, 1e-2
_ROUGH_STEPS, _ROUGH_GAP = 300, 1e-3


def shifted_laplace(target: Target, mode: Mode) -> tuple[Tensor, Tensor]:
    """The Laplace approximation, moved toward the Taylor mean by no more than its own radius."""
    factor = mode.factor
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
    level = target.value(centre) - _DECAYED
    near, far = (target.value(centre + radius * rays) for radius in _VAST)
    return ((near > level) & (far > level) & far.isfinite()).any(-1)


def _second_is_better(both: Gaussian, bound: Tensor, mode: Mode, rounding: Tensor) -> Tensor:
    """Where ``(B,)`` the ascent from the start beats that from the mode, which comes first."""
    # Deep in a funnel, rounding fakes a high bound. Either the draws round to one point, or the
    # density is noise, and the ascent stalls as the mode search did.
    spacing = torch.finfo(bound.dtype).eps * both.mean.abs()
    collapsed = (diagonal(both.factor) < _FEWEST_FLOATS * spacing).any(-1)
    bound = bound.masked_fill(collapsed, -torch.inf)
    status = both.status.view(2, -1)
    noise = (mode.status != Status.OK) & (status[0] == Status.STALLED) & (status[1] == Status.OK)
    # Climbing out of a funnel widens a Gaussian as vastly as an improper direction does, so a
    # runaway counts only if it ends clearly higher.
    first, second = bound.where(both.status != Status.IMPROPER, bound - 1).view(2, -1)
    return noise | (second > first + _SAME_BOUND + rounding)


def gaussian_vb(
    expectations: Expectations,
    target: Target,
    start: Tensor,
    mode: Mode,
    max_steps: int,
    tolerance: float = TOLERANCE,
) -> Gaussian:
    """Gaussian VB from the mode. Unless the target is a GLM, also from ``start``.

    The ascent cannot climb out from a mode deep in the neck of a funnel.
    """
    if isinstance(target, GLMTarget):

        def ascend(white: GLMTarget, origin: Tensor) -> Gaussian:
            laplace = inverse_cholesky(white.derivatives(origin)[2])[0]
            return maximise_bound(expectations, white, origin, laplace, max_steps, tolerance)[0]

        return in_white_basis(ascend, target, mode.point)
    factor = select(mode.definite, mode.factor, _small_gaussian(target, mode.point))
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
    second = both.take(index + len(index))
    rounding = measured_rounding(target, second.mean, second.factor.sum(-1))
    best = both.take(index + len(index) * _second_is_better(both, bound, mode, rounding))
    best.steps = both.steps.view(2, -1).sum(0)
    # Centred on a wall, a Gaussian pokes out of the domain however far it is narrowed.
    first = diagonal(factors).view(2, *start.shape).amin(0)
    vanished = (best.status != Status.OK) & (diagonal(best.factor) < _VANISHED * first).any(-1)
    best.update_where(vanished & mode.definite, mean=mode.point, factor=mode.factor)
    best.status = best.status.masked_fill(_never_decays(target, best), Status.IMPROPER)
    return best


def better_base(
    target: Target, start: Tensor, mode: Mode, budget: int, seed: int
) -> tuple[Gaussian, Tensor]:
    """EP for a GLM and Gaussian VB otherwise, roughly converged, and the evaluations used."""
    if isinstance(target, GLMTarget):
        base = propagate(target, mode.point, _ROUGH_SWEEPS, _ROUGH_MISMATCH)
        lost = base.status == Status.NON_FINITE
        base.update_where(lost, mean=mode.point, factor=mode.factor)
        return base, base.steps
    p = start.shape[-1]
    draws = max(64, power_of_two(4 * p))
    expectations = by_fixed_draws(draws, seed, start)
    steps = min(_ROUGH_STEPS, max(1, budget // (2 * draws) - 1))
    base = gaussian_vb(expectations, target, start, mode, steps, tolerance=_ROUGH_GAP * p)
    return base, (base.steps + 2) * draws
