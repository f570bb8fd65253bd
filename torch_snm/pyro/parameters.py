"""The guide's trainable parameters: offsets from the matched fit, in that fit's own units.

One ``(p + 2, p)`` tensor holds them, because Pyro builds an optimiser for each tensor. Row 0 moves
the mean, row 1 the skewness, and the rest a triangular factor of the covariance. A step of 0.01
is about 0.01 posterior standard deviations, whatever the model's scales.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_snm.distributions.copula import SkewNormalCopula
from torch_snm.distributions.families import Joint, map_parameters
from torch_snm.distributions.multivariate_skew_normal import MultivariateSkewNormal
from torch_snm.distributions.skew_normal import SkewNormal
from torch_snm.pyro.training import NearCopula, NearMSN, TrainingCopula, TrainingMSN
from torch_snm.special.linalg import eye_like, rank_one_cholesky, row_norms, widen
from torch_snm.special.roots import solve_increasing

_B2 = 2 / math.pi
# Keeps the cube root's slope finite at zero, over a stretch too short for SVI to stall in.
_SOFTENING = 1e-4
# At exactly zero skew the ELBO's gradient vanishes, so a symmetric guide samples from here.
_NUDGE = 1e-3
# How far a row of the factor may move, roughly as a log ratio, and still count as near the match.
_NEAR = 0.7


class Reference(NamedTuple):
    """The matched fit, as the point that zero offsets stand for."""

    mean: Tensor
    factor: Tensor
    skewness: Tensor
    steps: Tensor
    """What one unit of each offset is worth, ``(p + 2, p)``."""


def _slant_ratio(square: Tensor) -> Tensor:
    """Slant over the trained quantity g, given g².

    The ELBO is flat to third order in the slant at zero. Near zero g is the skewness, in which
    it is not; far out g is the log of the slant.
    """
    r = (square + _SOFTENING**2).sqrt()
    return 1.66 * r.pow(-2 / 3) * r.cosh()


def _to_skewness(slant: Tensor, size: Tensor) -> Tensor:
    def residual(log_g: Tensor) -> tuple[Tensor, Tensor]:
        square = (2 * log_g).exp()
        r = (square + _SOFTENING**2).sqrt()
        return log_g + (_slant_ratio(square) / size).log(), 1 + (
            r.tanh() - 2 / (3 * r)
        ) * square / r

    size = size.clamp(min=1e-30)
    start = (
        torch.maximum(size * _SOFTENING ** (2 / 3) / 2, (size / 2).asinh() ** 3)
        .clamp(max=size.log1p() + 1)
        .log()
    )
    log_g = solve_increasing(residual, start, start - 4, start + 4, steps=16)
    return slant / size * log_g.exp()


def reference_for(q: Joint) -> Reference:
    """The reference that zero offsets turn back into ``q``."""
    dtype, q = q.mean.dtype, map_parameters(q, widen)
    p, identity = q.event_shape[0], eye_like(q.mean)
    # Adam jitters every entry alike, so p²/2 off-diagonal entries need shorter steps than p do.
    triangle = identity + torch.ones_like(identity).tril(-1) * min(1.0, 2 / p)
    steps = torch.cat([torch.ones_like(identity[:1]).expand(2, p), triangle])
    if isinstance(q, MultivariateSkewNormal):
        u = q._slant
        s = u.square().sum()
        # C = L (I − (2/π) u uᵀ/(1 + s)) Lᵀ.
        shrink = torch.linalg.cholesky(identity - _B2 / (1 + s) * u.outer(u))
        slant = shrink.mT @ u * ((1 + s) / (1 + (1 - _B2) * s)).sqrt()
        factor, skewness = q.scale_tril @ shrink, _to_skewness(slant, s.sqrt())
    else:
        slant = q.marginals().slant
        factor, skewness = (
            q.stddev.unsqueeze(-1) * q.correlation_tril,
            _to_skewness(slant, slant.abs()),
        )
        # Skewing one margin alone bends a thin ridge, so its step is its conditional sd.
        steps[1] = torch.cholesky_inverse(q.correlation_tril).diagonal().rsqrt()
    return Reference(*(value.to(dtype) for value in (q.mean, factor, skewness, steps)))


def ordinary_start(mean: Tensor) -> tuple[Reference, Tensor]:
    """A reference and offsets that give N(mean, 0.1² I), as Pyro's own guides start."""
    identity = eye_like(mean)
    steps = torch.cat(
        [torch.ones_like(identity[:1]).expand(2, -1), torch.ones_like(identity).tril()]
    )
    offsets = torch.cat([torch.zeros_like(steps[:2]), math.log(0.1) * identity])
    return Reference(mean, identity, torch.zeros_like(mean), steps), offsets


def _classes(triangle: Tensor, training: bool) -> tuple[type, type]:
    """The MSN and copula classes to build."""
    if not training:
        return MultivariateSkewNormal, SkewNormalCopula
    # Either choice gives unbiased gradients. A trace would freeze it, so it gets the robust one.
    if torch.jit.is_tracing() or row_norms(triangle.detach()).max().item() > _NEAR:
        return TrainingMSN, TrainingCopula
    return NearMSN, NearCopula


def posterior(reference: Reference, offsets: Tensor, family: str, training: bool) -> Joint:
    """The distribution at ``offsets``, in the form that SVI samples if ``training``."""
    shift, tilt, triangle = (offsets * reference.steps).split([1, 1, offsets.shape[1]])
    mean = torch.addmv(reference.mean, reference.factor, shift.squeeze(0))
    g = reference.skewness + tilt.squeeze(0)
    if training:
        g = torch.add(g, g == 0, alpha=_NUDGE)
    factor = reference.factor @ triangle.diagonal_scatter(triangle.diagonal().exp())
    msn, copula = _classes(triangle, training)
    if family == "copula":
        slant, sd = g * _slant_ratio(g * g), row_norms(factor)
        lag = slant * (_B2 / (1 + (1 - _B2) * slant * slant)).sqrt()
        margins = SkewNormal(mean - sd * lag, sd * (1 + lag * lag).sqrt(), slant, False)
        return copula(margins, factor / sd.unsqueeze(-1), validate_args=False)
    slant = g * _slant_ratio(g @ g)
    s = slant @ slant
    room = 1 + (1 - _B2) * s
    lag = slant * (_B2 / room).sqrt()
    whitened = (slant * (room / (1 + s)).sqrt()).unsqueeze(0)
    return msn(
        torch.addmv(mean, factor, lag, alpha=-1),
        torch.linalg.solve_triangular(factor, whitened, upper=False, left=False).squeeze(0),
        scale_tril=factor @ rank_one_cholesky(lag),
        validate_args=False,
    )
