"""The one skew direction that best explains a posterior's third moments.

Moment matching takes the cube root of each margin's third moment. That turns noise near zero
into large skew, and in many dimensions asks for more skew than the family has. This fits δ by
least squares instead: to the margins' skewness, and more lightly to the joint third moments.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_snm.distributions.skew_normal import THIRD_MOMENT_FACTOR
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.linalg.factors import cholesky, diagonal, eye_like, matvec, row_norms, solve_lower
from torch_snm.matching.schemes import MOMENT_LIMIT, cube_root

_JOINT_WEIGHT = 0.01
_STEPS = 8


def joint_third_moments(
    sample: Sample, factor: Tensor
) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """For z whitened by ``factor``: u ``(B, K, p)`` ↦ E (uᵀz)² z, and E |z|² z ``(B, 1, p)``."""
    cube = sample.moments.cube
    if cube is not None:
        square = cube.flatten(1, 2)
        return (
            lambda u: (u.unsqueeze(-1) * u.unsqueeze(-2)).flatten(2) @ square,
            diagonal(cube).sum(-1).unsqueeze(1),
        )
    weights = sample.weights.unsqueeze(1)
    centred = sample.points - weights @ sample.points
    z = torch.linalg.solve_triangular(factor.mT, centred, upper=True, left=False)
    return (
        lambda u: (u @ z.mT).square_().mul_(weights) @ z,
        (z.square().sum(-1).unsqueeze(1) * weights) @ z,
    )


def least_squares_delta(sample: Sample, factor: Tensor) -> Tensor:
    """δ ``(B, p)``, given the covariance factor ``(B, p, p)`` of ``sample``."""
    sd = row_norms(factor)
    axes = factor / sd.unsqueeze(-1)
    wanted = (sample.moments.third / sd**3 / THIRD_MOMENT_FACTOR).unsqueeze(1)
    contract, lean = joint_third_moments(sample, factor)

    def fit(direction: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For unit directions (B, K, p): margins' loadings, the pull, the best |δ|³, its gain."""
        loadings = direction @ axes.mT
        joint = contract(direction) / THIRD_MOMENT_FACTOR
        pull = (wanted * loadings.square()) @ axes + _JOINT_WEIGHT * joint
        overlap = (pull * direction).sum(-1, keepdim=True)
        norm = loadings.pow(6).sum(-1, keepdim=True) + _JOINT_WEIGHT
        size = overlap / norm
        possible = size.clamp(-(MOMENT_LIMIT**1.5), MOMENT_LIMIT**1.5)
        return loadings, pull, size, possible * (2 * overlap - possible * norm)

    # The loss has local minima. Start from the cube roots, from the overall lean of the draws,
    # and from the most skewed margin.
    strongest = wanted.abs().argmax(-1, keepdim=True)
    starts = [
        solve_lower(axes, cube_root(wanted[:, 0])).unsqueeze(1),
        lean,
        axes.take_along_dim(strongest, 1),
    ]
    direction = normalize(torch.cat(starts, 1), dim=-1)
    loadings, pull, size, gain = fit(direction)
    rate = torch.ones_like(size)
    for _ in range(_STEPS):
        # A Gauss-Newton step in the whitened δ, taken only where it helps.
        system = axes.mT.unsqueeze(1) * loadings.pow(4).unsqueeze(-2) @ axes.unsqueeze(1)
        stiffness = _JOINT_WEIGHT / 3 + 0.1 * loadings.pow(6).sum(-1)[..., None, None]
        possible = size.clamp(-(MOMENT_LIMIT**1.5), MOMENT_LIMIT**1.5)
        slope = pull / possible - loadings.pow(5) @ axes
        slope = slope - (slope * direction).sum(-1, keepdim=True) * direction
        tril, _ = cholesky(system + stiffness * eye_like(axes))
        step = torch.cholesky_solve(slope.unsqueeze(-1), tril).squeeze(-1) / 3
        trial = normalize(direction + rate * step, dim=-1)
        outcome = fit(trial)
        better = outcome[-1] > gain
        direction, loadings, pull, size, gain = (
            torch.where(better, new, old)
            for new, old in zip(
                (trial, *outcome), (direction, loadings, pull, size, gain), strict=True
            )
        )
        rate = torch.where(better, rate * 1.5, rate / 3)
    best = gain.nan_to_num(-1).argmax(1, keepdim=True)
    return matvec(factor, (direction * cube_root(size)).take_along_dim(best, 1)[:, 0].nan_to_num(0))
