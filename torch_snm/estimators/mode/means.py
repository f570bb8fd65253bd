"""Estimates of the posterior mean that need no draws: Taylor, Jensen and improved Laplace."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_snm.estimators.mode.newton import find_mode
from torch_snm.estimators.sampling.importance import finite_or_zero_density
from torch_snm.linalg.factors import eye_like, matvec, row_norms, solve_lower
from torch_snm.targets.glm import GLMTarget
from torch_snm.targets.pinned import PinnedTarget
from torch_snm.targets.protocol import Target

_GRID = 15
_HALF_WIDTH = 5.5
# A grid's unit in Laplace sds: wide at first, and never collapsed by a peak between two points.
_FIRST_SPREAD, _LEAST_SPREAD = 1.5, 0.3

LogMarginal = Callable[[Target, Tensor, Tensor, Tensor], Tensor]
"""Given points ``(M, p)``, their slices' unit normals and the Laplace covariances: ``(M,)``."""


def taylor_mean(target: Target, mode: Tensor, factor: Tensor) -> Tensor:
    """m + ½ C ∇tr(C H) at the mode, where C = A Aᵀ is the Laplace covariance."""
    return mode + matvec(factor, matvec(factor.mT, target.third_trace(mode, factor))) / 2


def marginal_axes(factor: Tensor) -> Tensor:
    """Row j ``(B, p, p)`` is how the conditional mean moves as θⱼ rises by one sd."""
    return factor @ factor.mT / row_norms(factor).unsqueeze(-1)


def _jensen(target: Target, points: Tensor, normals: Tensor, covariance: Tensor) -> Tensor:
    column = covariance @ normals.unsqueeze(-1)
    variance = normals.unsqueeze(-2) @ column
    value, _, neg_hessian = target.derivatives(points)
    return value - (neg_hessian * (covariance - column * column.mT / variance)).sum((-1, -2)) / 2


def _improved_laplace(target: Target, points: Tensor, normals: Tensor, _: Tensor) -> Tensor:
    return find_mode(PinnedTarget(target, normals), points, max_steps=50).log_mass()


def _marginal_means(
    log_marginal: LogMarginal, target: Target, mode: Tensor, factor: Tensor
) -> Tensor:
    """Integrate each approximate marginal on a grid, then again on a grid fitted to the first."""
    problems, p = mode.shape
    sd, identity = row_norms(factor), eye_like(mode).expand_as(factor)
    if isinstance(target, GLMTarget):
        # Whitened, collinear columns cost the Hessians no digits.
        target, origin = target.in_basis(factor), solve_lower(factor, mode)
        axes = normals = factor / sd.unsqueeze(-1)
        covariance = identity
    else:
        origin, normals = mode, identity
        axes, covariance = marginal_axes(factor), factor @ factor.mT
    grid = torch.linspace(-_HALF_WIDTH, _HALF_WIDTH, _GRID, dtype=mode.dtype, device=mode.device)
    cells = torch.arange(problems * p * _GRID, device=mode.device)
    block = max(1, 8 * target.block // (p * (target.width + p)))
    centre = torch.zeros_like(mode).unsqueeze(-1)
    spread = centre + _FIRST_SPREAD
    for _ in range(2):
        t = centre + spread * grid
        values = []
        for cell in cells.split(block):
            problem, pinned = cell // (p * _GRID), cell // _GRID % p
            points = origin[problem] + t.flatten()[cell, None] * axes[problem, pinned]
            slices = points, normals[problem, pinned], covariance[problem]
            values.append(log_marginal(target.take(problem), *slices))
        weights = finite_or_zero_density(torch.cat(values)).view_as(t).softmax(-1)
        centre = (weights * t).sum(-1, keepdim=True)
        spread = (weights * (t - centre).square()).sum(-1, keepdim=True).sqrt()
        spread = spread.clamp(min=_LEAST_SPREAD)
    return mode + centre.squeeze(-1) * sd


def jensen_mean(target: Target, mode: Tensor, factor: Tensor) -> Tensor:
    """From marginals that average the log density over the Laplace conditionals."""
    return _marginal_means(_jensen, target, mode, factor)


def improved_laplace_mean(target: Target, mode: Tensor, factor: Tensor) -> Tensor:
    """From the marginals of Tierney and Kadane (1986)."""
    return _marginal_means(_improved_laplace, target, mode, factor)
