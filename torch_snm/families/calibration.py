"""The ``auto`` method's match: moments first, then less skew wherever that fits the draws better.

Near the family's limit a skew-normal is almost a half-normal. That suits a posterior that runs
into a wall, and is wrong for one with a long tail, though the two have the same skewness.
"""

import math

import torch
from torch import Tensor

from torch_snm.distributions.skew_normal import THIRD_MOMENT_FACTOR, SkewNormal
from torch_snm.estimators.sampling.assessment import binned_accuracy, marginal_accuracy
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.sampling.skew_direction import least_squares_delta
from torch_snm.linalg.factors import row_norms, solve_lower, solve_transposed
from torch_snm.matching import schemes
from torch_snm.matching.schemes import MOMENT_LIMIT, Match, cube_root
from torch_snm.matching.shrinkage import DEFAULT_SLANT, Remedy
from torch_snm.special.quadrature import constant
from torch_snm.special.zeta import SQRT_2_OVER_PI, can_look

# Slants to try as ceilings, loosest first, and the accuracy that each must add to be preferred.
_CEILINGS = [math.inf, 12.0, 7.0, 5.0, 3.7, 2.8, 2.0]
_WORTHWHILE = 0.002
# A slant above this puts a wall across the joint, which the draws must show by this skewness.
_WALL_SLANT, _WALL_SKEWNESS = 5.0, 0.7


def _cap(slant: float) -> float:
    """The length of the whitened δ that has this slant."""
    return math.sqrt(1 / (1 / slant**2 + 1 / MOMENT_LIMIT))


def _shares(length: Tensor) -> Tensor:
    """The factors ``(ceilings, ...)`` that bring a whitened δ of this length under each ceiling."""
    caps = [1e3, *map(_cap, _CEILINGS[1:])]
    return (constant(caps, length).view(-1, *[1] * length.dim()) / length).clamp(max=1)


def _accuracy_where(needed: Tensor, trials: SkewNormal, sample: Sample) -> Tensor:
    """The accuracy ``(ceilings, B, p)`` of the trials that are ``needed``, else 0."""
    shape = trials.batch_shape
    cells = needed.expand(shape).flatten().nonzero()[:, 0]
    accuracy = trials.loc.new_zeros(shape.numel())
    if len(cells):
        margin = cells % shape[1:].numel()
        loc, scale, slant = (v.flatten()[cells] for v in (trials.loc, trials.scale, trials.slant))
        accuracy[cells] = binned_accuracy(
            SkewNormal(loc, scale, slant, validate_args=False),
            sample.edges.flatten(0, 1)[margin],
            sample.masses.flatten(0, 1)[margin],
            sample.mass_size[margin // shape[-1]],
        )
    return accuracy.view(shape)


def _accuracy(trials: SkewNormal, shares: Tensor, sample: Sample) -> Tensor:
    """The accuracy ``(ceilings, B, p)`` of the trials that there is a choice between, else 0."""
    # Most ceilings are above the slant, and repeat the first trial.
    others = shares != shares[0]
    first = torch.zeros_like(others)
    first[0] = others.any(0)
    if not can_look(shares):
        return marginal_accuracy(trials, sample) * (first | others)
    accuracy = _accuracy_where(first, trials, sample)
    # Most first trials leave the others too little to gain.
    mean = accuracy[0] if shares.shape == accuracy.shape else accuracy[0].mean(-1, keepdim=True)
    others &= (shares[0] < 1) | ~(mean > 1 - _WORTHWHILE)
    return accuracy + _accuracy_where(others, trials, sample)


def _trials(mean: Tensor, sd: Tensor, delta: Tensor, length: Tensor, shares: Tensor) -> SkewNormal:
    """The margins of matches to ``shares`` of ``delta``, which has this whitened ``length``."""
    default = _cap(DEFAULT_SLANT) / length
    delta = delta * shares.where(shares * length < MOMENT_LIMIT**0.5, default)
    scale = torch.hypot(sd, SQRT_2_OVER_PI * delta)
    slant = (delta / scale).clamp(-1, 1).asin().tan()
    return SkewNormal(mean.sub(delta, alpha=SQRT_2_OVER_PI), scale, slant, validate_args=False)


def _best(accuracy: Tensor, shares: Tensor) -> Tensor:
    return shares.gather(0, (accuracy - _WORTHWHILE * (shares < 1)).argmax(0, keepdim=True))[0]


def _skewness_along(sample: Sample, factor: Tensor, whitened: Tensor) -> Tensor:
    """The draws' skewness ``(B,)`` in the direction that the MSN with this whitened δ tilts."""
    tilt = solve_transposed(factor, whitened).unsqueeze(1).bmm(sample.points.mT)[:, 0]
    tilt = tilt - (tilt * sample.weights).sum(-1, keepdim=True)
    weighted = tilt.square().mul_(sample.weights)
    return (weighted * tilt).sum(-1) / weighted.sum(-1) ** 1.5


def calibrated_msn(sample: Sample, factor: Tensor, remedy: Remedy) -> Match:
    """The MSN with the sample's mean and covariance, and the best one direction of skew."""
    mean, delta = sample.moments.mean, least_squares_delta(sample, factor)
    share = torch.ones_like(mean[:, 0])
    if remedy.rule == "shrink":
        whitened = solve_lower(factor, delta)
        shares = _shares(length := row_norms(whitened))
        walled = _skewness_along(sample, factor, whitened) > _WALL_SKEWNESS
        shares = shares.where(walled, shares.minimum(shares[_CEILINGS.index(_WALL_SLANT)]))
        trials = _trials(mean, row_norms(factor), delta, length[:, None], shares[..., None])
        share = _best(_accuracy(trials, shares[..., None], sample).mean(-1), shares)
    q, shrinkage = schemes.from_delta(mean, factor, share.unsqueeze(-1) * delta, remedy)
    return Match(q, share * shrinkage)


def calibrated_third_moments(
    sample: Sample, factor: Tensor, remedy: Remedy
) -> tuple[Tensor, Tensor]:
    """Third moments ``(B, p)`` for the copula's margins, and how far each δ was shrunk."""
    mean, sd, third = sample.moments.mean, row_norms(factor), sample.moments.third
    if remedy.rule != "shrink":
        return third, torch.ones_like(third)
    delta = cube_root(third / THIRD_MOMENT_FACTOR)
    shares = _shares(length := delta.abs() / sd)
    share = _best(_accuracy(_trials(mean, sd, delta, length, shares), shares, sample), shares)
    return share**3 * third, share
