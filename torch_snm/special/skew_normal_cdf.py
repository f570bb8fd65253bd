"""The standard skew-normal's log cdf and its inverse, with closed-form derivatives."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_snm.special.owen import log_skew_normal_cdf
from torch_snm.special.quadrature import legendre
from torch_snm.special.roots import solve_increasing
from torch_snm.special.zeta import (
    SQRT_HALF,
    log_ndtr,
    log_normal_pdf,
    ndtr,
    ndtri_exp,
    outer_tangents,
    zeta,
)

_PIECE = 1 << 14


def _in_pieces(function: Callable[[Tensor, Tensor], Tensor], x: Tensor, slant: Tensor) -> Tensor:
    # Quadrature multiplies memory by its node count, and its differences need float64.
    size = _PIECE if x.device.type == "cpu" else 256 * _PIECE
    pieces = (v.reshape(-1).double().split(size) for v in (x, slant))
    return torch.cat(list(map(function, *pieces))).to(x.dtype).reshape(x.shape)


def log_pdf(x: Tensor, slant: Tensor) -> Tensor:
    """Log density of the skew-normal with location 0 and scale 1, elementwise."""
    return log_normal_pdf(x) + log_ndtr(slant * x) + math.log(2)


def _log_cdf_slopes(x: Tensor, slant: Tensor, log_p: Tensor) -> tuple[Tensor, Tensor]:
    stretch = 1 + slant * slant
    by_slant = -torch.exp(-0.5 * x * x * stretch - log_p) / (math.pi * stretch)
    return torch.exp(log_pdf(x, slant) - log_p), by_slant


def _lower_quantile(log_p: Tensor, slant: Tensor) -> Tensor:
    p, at_zero = log_p.exp(), torch.atan2(torch.ones_like(slant), slant) / math.pi
    stretch = (1 + slant.clamp(min=0).square()).sqrt()
    below = ndtri_exp((log_p - torch.log(2 * at_zero)).clamp(max=-math.log(2))) / stretch
    above = torch.erfinv(((p - at_zero) / (1 - at_zero)).clamp(min=0)) / SQRT_HALF
    start = torch.where(p < at_zero, below, above)

    def residual(x: Tensor) -> tuple[Tensor, Tensor]:
        value = log_skew_normal_cdf(x, slant)
        slope = torch.exp(log_pdf(x, slant) - value)
        curvature = slant * zeta(1, slant * x) - x - slope
        # Halley's correction to the slope makes three steps enough.
        halley = slope - 0.5 * (value - log_p) * curvature
        return value - log_p, halley.clamp(0.5 * slope, 2 * slope)

    return solve_increasing(residual, start, start - 1, start + 1, steps=3)


class _Elementwise(torch.autograd.Function):
    """A function of two same-shaped tensors, given as (evaluate, partial derivatives)."""

    @staticmethod
    def forward(x: Tensor, slant: Tensor, evaluate: Callable, slopes: Callable) -> Tensor:
        return _in_pieces(evaluate, x, slant)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        x, slant, _, ctx.slopes = inputs
        ctx.save_for_backward(x, slant, output)
        ctx.save_for_forward(x, slant, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple:
        by_x, by_slant = ctx.slopes(*ctx.saved_tensors)
        return grad * by_x, grad * by_slant, None, None

    @staticmethod
    def jvp(ctx: Any, x_tangent: Tensor, slant_tangent: Tensor, *_: None) -> Tensor:
        with outer_tangents(ctx.saved_tensors) as saved:
            by_x, by_slant = ctx.slopes(*saved)
            return x_tangent * by_x + slant_tangent * by_slant

    @staticmethod
    def vmap(info: Any, in_dims: tuple, x: Tensor, slant: Tensor, *rules: Callable) -> tuple:
        pairs = zip((x, slant), in_dims, strict=False)
        leading = [v.unsqueeze(0) if dim is None else v.movedim(dim, 0) for v, dim in pairs]
        return _Elementwise.apply(*torch.broadcast_tensors(*leading), *rules), 0


def _quantile_slopes(log_p: Tensor, slant: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    # The ratio of the cdf's two slopes reduces to ζ₁, which cannot overflow.
    return torch.exp(log_p - log_pdf(x, slant)), zeta(1, slant * x) / (1 + slant * slant)


def log_cdf(x: Tensor, slant: Tensor) -> Tensor:
    """log P(X ≤ x) for finite ``x``, broadcast with ``slant``."""
    x, slant = torch.broadcast_tensors(x, slant)
    return _Elementwise.apply(x, slant, log_skew_normal_cdf, _log_cdf_slopes)


def rough_cdf(x: Tensor, slant: Tensor) -> Tensor:
    """P(X ≤ x) for ``x`` ``(..., k)`` and ``slant`` ``(...)``, in a fifth of the calls.

    It is off by 10⁻⁵ up to a slant of 12, and by 0.002 at any. Owen's T is integrated by angle.
    """
    nodes, weights = legendre(12, x)
    angle = slant.atan().unsqueeze(-1)
    rates = (angle * nodes).cos().pow(-2).mul_(-0.5 / math.log(2))
    powers = (rates.unsqueeze(-1) * x.square().unsqueeze(-2)).exp2_()
    return torch.addcmul(ndtr(x), angle, powers.mul_(weights[:, None]).sum(-2), value=-1 / math.pi)


def quantile(log_tail: Tensor, side: Tensor, slant: Tensor) -> Tensor:
    """The point that has exp(log_tail) ≤ ½ below it (``side`` 1) or above it (``side`` −1)."""
    log_tail, slant = torch.broadcast_tensors(log_tail, side * slant)
    return side * _Elementwise.apply(log_tail, slant, _lower_quantile, _quantile_slopes)


def from_normal_score(score: Tensor, slant: Tensor) -> Tensor:
    """F⁻¹(Φ(score)), elementwise, without rounding Φ in either tail."""
    side = torch.ones_like(score).copysign(-score.detach())
    return quantile(log_ndtr(side * score), side, slant)


def to_normal_score(x: Tensor, slant: Tensor) -> Tensor:
    """Φ⁻¹(F(x)), elementwise, without rounding F in either tail."""
    # This is close enough to the median to pick the smaller tail.
    middle = 0.6745 * slant.detach() * torch.rsqrt(1 + slant.detach().square())
    side = torch.where(x < middle, 1.0, -1.0).to(x.dtype)
    return side * ndtri_exp(log_cdf(side * x, side * slant))
