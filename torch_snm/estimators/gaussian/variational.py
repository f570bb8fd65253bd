"""Gaussian variational Bayes, by a deterministic natural-gradient ascent."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.estimators.batches import ActiveSet, Record, count
from torch_snm.estimators.draws import balanced, normal_draws
from torch_snm.estimators.gaussian.row_quadrature import row_nodes
from torch_snm.estimators.mode.rounding import least_rounding, measured_rounding, resolution
from torch_snm.estimators.status import Status
from torch_snm.linalg.factors import (
    diagonal,
    eye_like,
    half_log_det,
    inverse_cholesky,
    matvec,
    row_norms,
    select,
)
from torch_snm.runtime import clock
from torch_snm.special.zeta import log_normal_pdf
from torch_snm.targets.glm import GLMTarget
from torch_snm.targets.protocol import Target

Expectations = Callable[[Target, Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
"""Given a mean and a covariance factor A: E[f], Aᵀ E[∇f] and −Aᵀ E[∇²f] A."""

TOLERANCE = 1e-9
"""A squared natural gradient that leaves the mean and sds right to a few parts in 10⁵."""
NEAR_TOP, LEAST_STEP = 1e-5, 1e-12
"""Rounding can stall an ill-conditioned ascent, with steps this small, yet this near the top."""
# A Gaussian this much narrower than the one in hand is needed, by the whitened curvature.
_ON_A_WALL = 1e4
# It takes several rejections in a row to bring the rate this low. Rounding may be their cause.
_LOW_RATE = 0.02
# A step that raises the bound, but the gap by this factor too, is bouncing across a valley.
_BOUNCE = 1.2
# A Gaussian that grows this much, or gets this thin, is following an improper direction.
_RUNAWAY, _THINNEST = 1e12, 1e-10


@dataclass
class Gaussian(Record):
    """A mean ``(B, p)``, a lower covariance factor ``(B, p, p)``, and how the solve went."""

    mean: Tensor
    factor: Tensor
    status: Tensor
    steps: Tensor


def in_white_basis(
    solve: Callable[[GLMTarget, Tensor], Gaussian], target: GLMTarget, mode: Tensor
) -> Gaussian:
    """``solve`` from ``mode``, in axes where collinear columns and large offsets cost no digits."""
    basis = target.white_basis()
    found = solve(target.in_basis(basis, mode), torch.zeros_like(mode))
    found.mean, found.factor = mode + matvec(basis, found.mean), basis @ found.factor
    return found


@dataclass
class _Ascent(Gaussian):
    bound: Tensor
    pull: Tensor
    curvature: Tensor
    rounding: Tensor
    rate: Tensor
    gap: Tensor
    widest: Tensor
    narrowing: Tensor
    streak: Tensor
    last_mean: Tensor
    last_factor: Tensor


def by_quadrature(target: Target, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A GLM's expectations, from one-dimensional quadrature on each row."""
    assert isinstance(target, GLMTarget)
    centre, sd = target.predictor(mean.unsqueeze(1)), target.predictor_variance(factor).sqrt()
    terms = [torch.zeros_like(centre) for _ in range(3)]
    mass = torch.zeros_like(centre)
    for z, widths in row_nodes(target, centre, sd):
        weights = widths * log_normal_pdf(z).exp()
        mass += weights.sum(1, keepdim=True)
        for total, term in zip(terms, target.terms(centre + sd * z, 2), strict=True):
            total += (weights * term).sum(1, keepdim=True)
    terms = [total / mass for total in terms]
    value, gradient = target.combine(mean.unsqueeze(1), terms)
    prior_trace = (factor * (target.data["prior_precision"] @ factor)).sum((-1, -2))
    curvature = target.precision(terms[2], factor)
    return value[:, 0] - prior_trace / 2, matvec(factor.mT, gradient[:, 0]), curvature


def by_fixed_draws(size: int, seed: int, like: Tensor) -> Expectations:
    """Expectations from the same ``size`` draws at every step, using gradients only."""
    z = balanced(normal_draws(size // 2, like.shape[-1], seed, like))

    def expectations(target: Target, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values, gradients = target.value_and_gradient(mean.unsqueeze(1) + z @ factor.mT)
        gradients = gradients @ factor
        # Stein's identity. The lower triangle is the exact slope in a lower-triangular factor.
        slope = gradients.mT @ z / -size
        return values.mean(1), gradients.mean(1), slope.tril() + slope.tril(-1).mT

    return expectations


def _evidence_bound(
    expectations: Expectations, target: Target, mean: Tensor, factor: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The ELBO up to a constant, −∞ if anything is not finite, and the two whitened slopes."""
    value, pull, curvature = expectations(target, mean, factor)
    finite = (value + pull.sum(-1) + curvature.sum((-1, -2))).isfinite()
    return (value + half_log_det(factor)).where(finite, -math.inf), pull, curvature


def _gap(pull: Tensor, curvature: Tensor) -> Tensor:
    """The squared natural gradient ``(B,)``."""
    return pull.square().sum(-1) + (curvature - eye_like(pull)).square().sum((-1, -2)) / 2


def _step(expectations: Expectations, target: Target, s: _Ascent) -> None:
    identity, rate = eye_like(s.mean), s.rate[:, None, None]
    change, definite = inverse_cholesky(torch.lerp(identity, s.curvature, rate))
    factor = s.factor @ change
    mean = s.mean + rate[:, 0] * matvec(factor, matvec(change.mT, s.pull))
    # Momentum, restarted by any rejection, carries the ascent along narrow valleys.
    carry = (s.streak / (s.streak + 8))[:, None, None]
    mean = mean + carry[:, 0] * (s.mean - s.last_mean)
    factor = factor + carry * (s.factor - s.last_factor)
    # A start that pokes out of the domain, or far up a wall, has no slope to follow: narrow it.
    lost = s.narrowing & ~(s.bound.isfinite() & (diagonal(s.curvature).amax(-1) < _ON_A_WALL))
    s.narrowing = lost
    mean, factor = select(lost, s.mean, mean), select(lost, s.factor / 4, factor)
    bound, pull, curvature = _evidence_bound(expectations, target, mean, factor)
    gain, gap = bound - s.bound, _gap(pull, curvature)
    # Where rounding hides the gain, the slopes decide.
    uphill = (gain > -least_rounding(s.bound)) | (gain > -s.rounding) & (gap < s.gap)
    accepted = lost | (definite & uphill)
    bounced = accepted & ~lost & (gap > _BOUNCE * s.gap)
    s.last_mean, s.last_factor = s.mean, s.factor
    s.update_where(
        accepted, mean=mean, factor=factor, bound=bound, pull=pull, curvature=curvature, gap=gap
    )
    slower = torch.where(s.streak > 4, s.rate / 1.5, s.rate / 4)
    s.rate = torch.where(accepted, (s.rate * 1.2).clamp(max=0.9), slower)
    s.rate = torch.where(bounced, s.rate / 2, s.rate)
    s.streak = (s.streak + 1) * (accepted & ~lost)
    s.steps = s.steps + 1


def maximise_bound(
    expectations: Expectations,
    target: Target,
    mean: Tensor,
    factor: Tensor,
    max_steps: int,
    tolerance: float = TOLERANCE,
) -> tuple[Gaussian, Tensor]:
    """Improve N(mean, A Aᵀ) until its squared natural gradient is below ``tolerance``.

    Returns the Gaussian and its ELBO up to a constant.
    """
    bound, pull, curvature = _evidence_bound(expectations, target, mean, factor)
    steps = torch.zeros_like(bound, dtype=torch.long)
    state = _Ascent(
        mean=mean,
        factor=factor,
        status=steps + Status.MAX_STEPS,
        steps=steps,
        bound=bound,
        pull=pull,
        curvature=curvature,
        rate=torch.full_like(bound, 0.7),
        gap=_gap(pull, curvature),
        rounding=torch.zeros_like(bound),
        widest=_RUNAWAY * (row_norms(factor) + mean.abs()),
        narrowing=torch.ones_like(bound, dtype=torch.bool),
        streak=torch.zeros_like(bound),
        last_mean=mean,
        last_factor=factor,
    )
    active = ActiveSet(target, state, mean)
    for steps_left in clock.countdown(max_steps):
        s = active.state
        sd, given = row_norms(s.factor), diagonal(s.factor)
        runaway = ((sd + s.mean.abs() > s.widest) | (given < _THINNEST * sd)).any(-1)
        s.status = s.status.masked_fill(s.rate * s.gap.sqrt() < LEAST_STEP, Status.STALLED)
        ending = (s.status == Status.STALLED) | (steps_left == 0)
        gap = s.gap - resolution(s.mean / given)
        s.status = s.status.masked_fill((gap < tolerance) | ending & (gap < NEAR_TOP), Status.OK)
        if not isinstance(target, GLMTarget):  # Its prior makes it proper, however thin.
            s.status = s.status.masked_fill(runaway, Status.IMPROPER)
        done = (s.status != Status.MAX_STEPS) | (steps_left == 0)
        finished, slow = count(done, ~done & (s.rate < _LOW_RATE) & (s.streak == 0))
        active.retire(done, finished)
        if not active:
            break
        s = active.state
        if slow:
            found = measured_rounding(active.target, s.mean, s.factor.sum(-1))
            s.rounding = found.where((s.rate < _LOW_RATE) & (s.streak == 0), s.rounding)
        _step(expectations, active.target, s)
    end = active.final
    status = end.status.where(end.bound.isfinite(), Status.NON_FINITE)
    return Gaussian(end.mean, end.factor, status, end.steps), end.bound
