"""Where importance sampling starts: at the Laplace approximation, or at a better Gaussian."""

import torch
from torch import Tensor

from torch_snm.estimators.draws import power_of_two
from torch_snm.estimators.means import taylor_mean
from torch_snm.estimators.mode import Mode
from torch_snm.estimators.propagation import expectation_propagation
from torch_snm.estimators.status import Status
from torch_snm.estimators.variational import (
    Expectations,
    Gaussian,
    by_fixed_draws,
    evidence_bound,
    maximise_bound,
)
from torch_snm.special.linalg import diagonal, inverse_cholesky, row_norms, select, solve_lower
from torch_snm.targets.glm import GLMTarget
from torch_snm.targets.protocol import Target


def shifted_laplace(target: Target, mode: Mode) -> tuple[Tensor, Tensor]:
    """The Laplace approximation, moved toward the Taylor mean by no more than its own radius."""
    factor, _ = inverse_cholesky(mode.neg_hessian)
    shift = (taylor_mean(target, mode.point, factor) - mode.point).nan_to_num(0, 0, 0)
    reach = shift.shape[-1] ** 0.5 / row_norms(solve_lower(factor, shift))
    return mode.point + shift * reach.nan_to_num(0).clamp(max=1).unsqueeze(-1), factor


def variational_start(
    expectations: Expectations, target: Target, start: Tensor, mode: Mode
) -> tuple[Tensor, Tensor]:
    """The best by ELBO of the Laplace approximation and small Gaussians at the two points known.

    A mode deep in the neck of a funnel is a worse place to start than where the search began.
    """
    factor, definite = inverse_cholesky(mode.neg_hessian)
    mean = mode.point
    best = evidence_bound(expectations, target, mean, factor)[0].where(definite, -torch.inf)
    for point in (mode.point, start):
        sd = diagonal(target.derivatives(point)[2]).abs().rsqrt().nan_to_num(1, 1)
        small = torch.diag_embed(torch.minimum(sd, 1 + point.abs()) / 2)
        bound = evidence_bound(expectations, target, point, small)[0]
        better = bound >= best
        mean, factor = select(better, point, mean), select(better, small, factor)
        best = torch.maximum(bound, best)
    return mean, factor


def better_base(
    target: Target, start: Tensor, mode: Mode, budget: int, seed: int
) -> tuple[Gaussian, Tensor]:
    """EP for a GLM and Gaussian VB otherwise, roughly converged, and the evaluations used."""
    if isinstance(target, GLMTarget):
        base = expectation_propagation(target, mode.point, max_steps=100, tolerance=1e-2)
        lost = base.status == Status.NON_FINITE
        base.update_where(lost, mean=mode.point, factor=inverse_cholesky(mode.neg_hessian)[0])
        return base, base.steps
    p = start.shape[-1]
    draws = max(64, power_of_two(4 * p))
    expectations = by_fixed_draws(draws, seed, start)
    mean, factor = variational_start(expectations, target, start, mode)
    steps = min(300, max(1, budget // draws - 4))
    base = maximise_bound(expectations, target, mean, factor, steps, tolerance=1e-3 * p)
    return base, (base.steps + 4) * draws
