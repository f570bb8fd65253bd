"""The one skew direction that best explains a posterior's third moments.

Moment matching takes the cube root of each margin's third moment. That turns noise near zero
into large skew, and in many dimensions asks for more skew than the family has. This fits δ by
least squares instead: to the margins' skewness, and more lightly to the joint third moments.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_snm.distributions.skew_normal import THIRD_MOMENT_FACTOR
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.linalg.factors import diagonal, eye_like, matvec, row_norms, solve_lower
from torch_snm.matching.schemes import MOMENT_LIMIT, cube_root
from torch_snm.special.quadrature import constant

_JOINT_WEIGHT = 0.01
_JOINT_PULL = _JOINT_WEIGHT / THIRD_MOMENT_FACTOR
_STEPS = 8


def joint_third_moments(
    sample: Sample, factor: Tensor
) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """For z whitened by ``factor``: u ``(B, K, p)`` ↦ E (uᵀz)² z, and E |z|² z ``(B, 1, p)``."""
    cube = sample.moments.cube
    if cube is not None:
        square = cube.flatten(1, 2)
        return (
            lambda u: (u.unsqueeze(-1) * u.unsqueeze(-2)).flatten(2).bmm(square),
            diagonal(cube).sum(-1).unsqueeze(1),
        )
    weights = sample.weights.unsqueeze(1)
    centred = sample.points - weights @ sample.points
    z = torch.linalg.solve_triangular(factor, eye_like(factor), upper=False).bmm(centred.mT).mT
    return (
        lambda u: u.bmm(z.mT).square_().mul_(weights).bmm(z),
        (z.square().sum(-1).unsqueeze(1) * weights) @ z,
    )


def least_squares_delta(sample: Sample, factor: Tensor) -> Tensor:
    """δ ``(B, p)``, given the covariance factor ``(B, p, p)`` of ``sample``."""
    sd = row_norms(factor)
    axes = factor / sd.unsqueeze(-1)
    wanted = (sample.moments.third / sd**3 / THIRD_MOMENT_FACTOR).unsqueeze(1)
    contract, lean = joint_third_moments(sample, factor)

    p, limit = sd.shape[-1], MOMENT_LIMIT**1.5

    def fit(direction: Tensor) -> Tensor:
        """Unit directions (B, K, p), the margins' loadings, their pull and norm, |δ|³ and its gain.

        They lie side by side in one tensor, so that a step is kept or dropped in one operation.
        """
        direction = direction / row_norms(direction).clamp(min=1e-12).unsqueeze(-1)
        loadings = direction.bmm(axes.mT)
        joint = contract(direction)
        pull = torch.baddbmm(joint, wanted * (squares := loadings.square()), axes, beta=_JOINT_PULL)
        overlap = (pull * direction).sum(-1, keepdim=True)
        norm = squares.pow(3).sum(-1, keepdim=True) + _JOINT_WEIGHT
        size = overlap / norm
        possible = size.clamp(-limit, limit)
        gain = possible * torch.addcmul(overlap, possible, norm, value=-0.5)
        return torch.cat([direction, loadings, pull / possible, norm, size, gain], -1)

    # The loss has local minima. Start from the cube roots, from the overall lean of the draws,
    # and from the most skewed margin.
    strongest = wanted.abs().argmax(-1, keepdim=True)
    starts = [
        solve_lower(axes, cube_root(wanted[:, 0])).unsqueeze(1),
        lean,
        axes.take_along_dim(strongest, 1),
    ]
    state = fit(torch.cat(starts, 1))
    rate = torch.full_like(state[..., :1], 1 / 3)
    rise, fall = constant([1.5, 1 / 3], rate)
    for _ in range(_STEPS if p > 1 else 0):
        # A Gauss-Newton step in the whitened δ, taken only where it helps.
        direction, loadings, pull, norm, _, gain = state.split([p, p, p, 1, 1, 1], -1)
        fourth = loadings.square().square()
        system = (axes.mT.unsqueeze(1) * fourth.unsqueeze(-2)).flatten(1, 2).bmm(axes)
        system = system.view(*direction.shape, p)
        diagonal(system).add_(norm + _JOINT_WEIGHT * 7 / 3, alpha=0.1)
        tril = torch.linalg.cholesky_ex(system).L
        slope = torch.baddbmm(pull, fourth * loadings, axes, alpha=-1)
        slope = torch.addcmul(slope, (slope * direction).sum(-1, keepdim=True), direction, value=-1)
        step = torch.cholesky_solve(slope.unsqueeze(-1), tril).squeeze(-1)
        trial = fit(torch.addcmul(direction, rate, step))
        better = trial[..., -1:] > gain
        state, rate = torch.where(better, trial, state), rate * torch.where(better, rise, fall)
    direction, _, size, gain = state.split([p, 2 * p + 1, 1, 1], -1)
    best = gain.nan_to_num(-1).argmax(1, keepdim=True)
    return matvec(factor, (direction * cube_root(size)).take_along_dim(best, 1)[:, 0].nan_to_num(0))
