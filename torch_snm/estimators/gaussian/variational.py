"""Gaussian variational Bayes, by a deterministic natural-gradient ascent."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.estimators.batches import ActiveSet, Record, count
from torch_snm.estimators.draws import balanced, normal_draws
from torch_snm.estimators.gaussian.row_quadrature import row_nodes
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


@dataclass
class Gaussian(Record):
    """A mean ``(B, p)``, a lower covariance factor ``(B, p, p)``, and how the solve went."""

    mean: Tensor
    factor: Tensor
    status: Tensor
    steps: Tensor


@dataclass
class _Ascent(Gaussian):
    bound: Tensor
    pull: Tensor
    curvature: Tensor
    rate: Tensor
    last_gap: Tensor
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
    for z, widths in row_nodes(target, centre, sd):
        weights = widths * log_normal_pdf(z).exp()
        for total, term in zip(terms, target.terms(centre + sd * z, 2), strict=True):
            total += (weights * term).sum(1, keepdim=True)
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
    lost = s.narrowing & ~(s.bound.isfinite() & (diagonal(s.curvature).amax(-1) < 1e4))
    s.narrowing = lost
    mean, factor = select(lost, s.mean, mean), select(lost, s.factor / 4, factor)
    bound, pull, curvature = _evidence_bound(expectations, target, mean, factor)
    slack = 100 * torch.finfo(bound.dtype).eps * s.bound.abs()
    accepted = lost | (definite & (bound > s.bound - slack))
    s.last_mean, s.last_factor = s.mean, s.factor
    s.update_where(accepted, mean=mean, factor=factor, bound=bound, pull=pull, curvature=curvature)
    slower = torch.where(s.streak > 4, s.rate / 1.5, s.rate / 4)
    s.rate = torch.where(accepted, (s.rate * 1.2).clamp(max=0.9), slower)
    s.streak = (s.streak + 1) * (accepted & ~lost)
    s.steps = s.steps + 1


def maximise_bound(
    expectations: Expectations,
    target: Target,
    mean: Tensor,
    factor: Tensor,
    max_steps: int,
    tolerance: float = 1e-9,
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
        last_gap=torch.full_like(bound, math.inf),
        widest=1e12 * (row_norms(factor) + mean.abs()),
        narrowing=torch.ones_like(bound, dtype=torch.bool),
        streak=torch.zeros_like(bound),
        last_mean=mean,
        last_factor=factor,
    )
    active = ActiveSet(target, state, mean)
    for steps_left in clock.countdown(max_steps):
        s = active.state
        gap = s.pull.square().sum(-1) + (s.curvature - eye_like(mean)).square().sum((-1, -2)) / 2
        # A step that raises the bound but not the fit is bouncing across a valley.
        s.rate = torch.where((gap > 1.2 * s.last_gap) & ~s.narrowing, s.rate / 2, s.rate)
        s.last_gap = gap
        sd = row_norms(s.factor)
        runaway = ((sd + s.mean.abs() > s.widest) | (diagonal(s.factor) < 1e-10 * sd)).any(-1)
        s.status = s.status.masked_fill(s.rate * gap.sqrt() < 1e-12, Status.STALLED)
        # Rounding can stop an ill-conditioned ascent short of the tolerance, yet very near the top.
        ending = (s.status == Status.STALLED) | (steps_left == 0)
        s.status = s.status.masked_fill((gap < tolerance) | (ending & (gap < 1e-5)), Status.OK)
        if not isinstance(target, GLMTarget):  # Its prior makes it proper, however thin.
            s.status = s.status.masked_fill(runaway, Status.IMPROPER)
        done = (s.status != Status.MAX_STEPS) | (steps_left == 0)
        active.retire(done, *count(done))
        if not active:
            break
        _step(expectations, active.target, active.state)
    end = active.final
    status = end.status.where(end.bound.isfinite(), Status.NON_FINITE)
    return Gaussian(end.mean, end.factor, status, end.steps), end.bound
