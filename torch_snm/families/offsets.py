"""What SVI trains: offsets from the matched fit, in that fit's own units.

One ``(p + 2, p)`` tensor holds them, because Pyro builds an optimiser for each tensor. Row 0 moves
the mean, row 1 the skewness, and the rest a triangular factor of the covariance. A step of 0.01
is about 0.01 posterior standard deviations, whatever the model's scales.
"""

import math

import torch
from pyro.distributions.score_parts import ScoreParts
from torch import Tensor

from torch_snm.families.protocol import Tensors
from torch_snm.linalg.factors import eye_like, row_norms
from torch_snm.special.roots import solve_increasing
from torch_snm.special.zeta import SQRT_2_OVER_PI, SQRT_HALF

B2 = 2 / math.pi
# Keeps the cube root's slope finite at zero, over a stretch too short for SVI to stall in.
_SOFTENING = 1e-4
# At exactly zero skew the ELBO's gradient vanishes, so a symmetric guide samples from here.
_NUDGE = 1e-3
# How far a row of the factor may move, roughly as a log ratio, and still count as near the match.
_NEAR = 0.7


def slant_ratio(square: Tensor) -> Tensor:
    """Slant over the trained quantity g, given g².

    The ELBO is flat to third order in the slant at zero. Near zero g is the skewness, in which
    it is not; far out g is the log of the slant.
    """
    r = (square + _SOFTENING**2).sqrt()
    return 1.66 * r.pow(-2 / 3) * r.cosh()


def to_skewness(slant: Tensor, size: Tensor) -> Tensor:
    def residual(log_g: Tensor) -> tuple[Tensor, Tensor]:
        square = (2 * log_g).exp()
        r = (square + _SOFTENING**2).sqrt()
        return log_g + (slant_ratio(square) / size).log(), 1 + (r.tanh() - 2 / (3 * r)) * square / r

    size = size.clamp(min=1e-30)
    start = (
        torch.maximum(size * _SOFTENING ** (2 / 3) / 2, (size / 2).asinh() ** 3)
        .clamp(max=size.log1p() + 1)
        .log()
    )
    log_g = solve_increasing(residual, start, start - 4, start + 4, steps=6)
    return slant / size * log_g.exp()


def reference_at(mean: Tensor, factor: Tensor, skewness: Tensor) -> Tensors:
    """The point that zero offsets stand for, with what one unit of each offset is worth."""
    p, identity = len(mean), eye_like(mean)
    # Adam jitters every entry alike, so p²/2 off-diagonal entries need shorter steps than p do.
    triangle = identity + torch.ones_like(identity).tril(-1) * min(1.0, 2 / p)
    steps = torch.cat([torch.ones_like(identity[:1]).expand(2, p), triangle])
    return {"mean": mean, "factor": factor, "skewness": skewness, "steps": steps}


def ordinary_start(mean: Tensor) -> tuple[Tensors, Tensor]:
    """A reference and offsets that give N(mean, 0.1² I), as Pyro's own guides start."""
    identity = eye_like(mean)
    reference = reference_at(mean, identity, torch.zeros_like(mean))
    reference["steps"] = reference["steps"].sign()
    return reference, torch.cat([mean.new_zeros(2, len(mean)), math.log(0.1) * identity])


def moved(
    reference: Tensors, offsets: Tensor, training: bool
) -> tuple[Tensor, Tensor, Tensor, bool]:
    """The mean, covariance factor and skewness at ``offsets``, and whether those are small."""
    shift, tilt, triangle = (offsets * reference["steps"]).split([1, 1, offsets.shape[1]])
    mean = torch.addmv(reference["mean"], reference["factor"], shift.squeeze(0))
    g = reference["skewness"] + tilt.squeeze(0)
    if training:
        g = torch.add(g, g == 0, alpha=_NUDGE)
    factor = reference["factor"] @ triangle.diagonal_scatter(triangle.diagonal().exp())
    # Either answer gives unbiased gradients. A trace would freeze it, so it gets the robust one.
    near = training and not torch.jit.is_tracing()
    return mean, factor, g, near and row_norms(triangle.detach()).max().item() <= _NEAR


def quick_zeta1(x: Tensor) -> Tensor:
    """ζ₁ in three operations, for SVI's hot path, where it is never differentiated."""
    return SQRT_2_OVER_PI / torch.special.erfcx(x * -SQRT_HALF)


def path_only(log_prob: Tensor, value: Tensor, slope: Tensor) -> ScoreParts:
    """An entropy term whose gradient flows only through the draw, given ``slope`` = ∇ log q.

    The part left out has mean zero. Without it the ELBO's gradient has no noise where the guide
    equals the posterior (Roeder, Wu and Duvenaud 2017), and little near there. Far away it has
    more, so only a guide near its match uses this. Objectives that need the whole gradient, such
    as ``RenyiELBO``, read ``log_prob`` instead.
    """
    path = torch.linalg.vecdot(value, slope)
    return ScoreParts(log_prob, 0, path + (log_prob.detach() - path.detach()))
