"""Expectation propagation for GLMs, with damped parallel updates."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.estimators.batches import ActiveSet, count
from torch_snm.estimators.gaussian.row_quadrature import row_nodes
from torch_snm.estimators.gaussian.variational import Gaussian, in_white_basis
from torch_snm.estimators.status import Status
from torch_snm.linalg.factors import inverse_cholesky, matvec
from torch_snm.runtime import clock
from torch_snm.special.zeta import can_look, zeta_terms
from torch_snm.targets.glm import GLMTarget

# The mismatch of the moments, in sds, at which the iteration has converged.
_TOLERANCE = 1e-5
# Over an sd this small, three derivatives describe a row's likelihood to a millionth. A large
# count makes it so, and would swamp a quadrature with its rounding.
_NARROW = 1e-3
# The least share of a marginal's precision that its cavity keeps, so that it stays proper.
_LEAST_CAVITY = 1e-12
# An sd of the linear predictor that only a row of zeros has.
_EMPTY = 1e-12
# The least and the most of an update to take. Whole updates in parallel overshoot.
_DAMPING = (0.05, 0.8)


@dataclass
class _Sites(Gaussian):
    """Each row's likelihood is replaced by exp(shift·η − precision·η²/2); both are (B, 1, n)."""

    shift: Tensor
    precision: Tensor
    damping: Tensor
    last_error: Tensor


def _tilted(target: GLMTarget, s: _Sites, centre: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    """Each tilted distribution's mean and variance, in units of the current marginal."""
    # In those units the cavity is exp(pull·z − keep·z²/2).
    keep = (1 - s.precision * sd * sd).clamp(min=_LEAST_CAVITY)
    pull = (s.precision * centre - s.shift) * sd
    if target.likelihood == "probit" and not {"up", "down"} & target.data.keys():
        root = (1 + sd * sd / keep).rsqrt()
        _, first, second = zeta_terms((centre + sd * pull / keep) * root, 2)
        gain = sd * root / keep
        return pull / keep + gain * first, 1 / keep + gain * gain * second
    peak = torch.full_like(centre, torch.finfo(centre.dtype).min)
    sums = [torch.zeros_like(centre)] * 3
    for z, widths in row_nodes(target, centre, sd):
        log_density = target.terms(centre + sd * z, 0)[0] + z * (pull - keep * z / 2)
        previous, peak = peak, torch.maximum(peak, log_density.amax(1, keepdim=True))
        mass, decay = widths * (log_density - peak).exp(), (previous - peak).exp()
        sums = [decay * v + (mass * z**k).sum(1, keepdim=True) for k, v in enumerate(sums)]
    mean, narrow = sums[1] / sums[0], sd < _NARROW
    spread = sums[2] / sums[0] - mean * mean
    if can_look(narrow) and not narrow.any():
        return mean, spread
    _, first, second, third = target.terms(centre, 3)
    variance, cubic = 1 / (keep - second * sd**2), third * sd**3
    mode = (pull + first * sd) * variance
    return (
        torch.where(narrow, mode + cubic * variance * (variance + mode**2) / 2, mean),
        torch.where(narrow, variance * (1 + cubic * variance * mode), spread),
    )


def _sweep(target: GLMTarget, s: _Sites) -> Tensor:
    """Refit the Gaussian to the sites, then update every site. Returns the moments' mismatch."""
    change, definite = inverse_cholesky(target.precision(-s.precision, s.factor))
    s.factor = s.factor @ change
    here = s.mean.unsqueeze(1)
    slope = target.prior(here)[1] + target.gather(s.shift - s.precision * target.predictor(here))
    s.mean = s.mean + matvec(s.factor, matvec(s.factor.mT, slope[:, 0]))
    centre, variance = target.predictor(s.mean.unsqueeze(1)), target.predictor_variance(s.factor)
    empty = variance < _EMPTY**2
    sd = variance.masked_fill(empty, 1).sqrt()
    mean, spread = _tilted(target, s, centre, sd)
    mean, spread = mean.masked_fill(empty, 0), spread.masked_fill(empty, 1)
    error = torch.maximum(mean.abs(), (spread - 1).abs()).amax((1, 2))
    s.damping = torch.where(error > s.last_error, s.damping * 0.7, s.damping * 1.05)
    s.damping = s.damping.clamp(*_DAMPING)
    damping, extra = s.damping[:, None, None], (1 / spread - 1) / (sd * sd)
    s.precision = (s.precision + damping * extra).clamp(min=0)
    s.shift = s.shift + damping * (mean / (spread * sd) + extra * centre)
    s.last_error, s.steps = error, s.steps + 1
    return error.where(definite, math.nan)


def expectation_propagation(target: GLMTarget, mode: Tensor, max_steps: int) -> Gaussian:
    """:func:`propagate` to convergence, which needs a well-conditioned copy of the design."""
    return in_white_basis(functools.partial(propagate, max_steps=max_steps), target, mode)


def propagate(
    target: GLMTarget, mode: Tensor, max_steps: int, tolerance: float = _TOLERANCE
) -> Gaussian:
    """Iterate from the Laplace approximation at ``mode`` ``(B, p)`` until no moment moves."""
    eta = target.predictor(mode.unsqueeze(1))
    _, first, second = target.terms(eta, 2)
    steps = torch.zeros_like(mode[:, 0], dtype=torch.long)
    state = _Sites(
        mean=mode,
        factor=target.white_basis().expand(len(mode), -1, -1),
        status=steps + Status.MAX_STEPS,
        steps=steps,
        shift=first - second * eta,
        precision=-second,
        damping=torch.full_like(mode[:, 0], 0.6),
        last_error=torch.full_like(mode[:, 0], math.inf),
    )
    active = ActiveSet(target, state, mode)
    for steps_left in clock.countdown(max_steps - 1):
        s = active.state
        error = _sweep(active.target, s)
        s.status = s.status.masked_fill(error < tolerance, Status.OK)
        s.status = s.status.where(error.isfinite(), Status.NON_FINITE)
        done = (s.status != Status.MAX_STEPS) | (steps_left == 0)
        active.retire(done, *count(done))
        if not active:
            break
    end = active.final
    return Gaussian(end.mean, end.factor, end.status, end.steps)
