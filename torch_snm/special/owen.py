"""The complement of Owen's T function, in logs, with small relative error everywhere."""

import math

import torch
from torch import Tensor

from torch_snm.special.quadrature import laguerre, legendre
from torch_snm.special.zeta import SQRT_HALF, can_look, ndtr

# Beyond this a·h, the difference of two T's cancels, and the tail's own integral is smooth.
_FAR = 2.5


def _near(h: Tensor, a: Tensor) -> Tensor:
    # For a > 1, reflect to T(ah, 1/a), so that the integral never runs past 1.
    steep = a > 1
    height, reach = torch.where(steep, a * h, h), torch.where(steep, 1 / a, a)
    nodes, weights = legendre(14, h)
    square = (reach * reach).unsqueeze(-1) * (nodes * nodes)
    integrand = (square * (-0.5 * height * height).unsqueeze(-1)).exp_().div_(square.add_(1))
    scaled_t = (integrand @ weights) * reach / (2 * math.pi)
    scaled_tail = 0.5 * torch.special.erfcx(height * SQRT_HALF)
    scaled = torch.where(
        steep, scaled_t - scaled_tail * 0.5 * torch.erf(h * SQRT_HALF), 0.5 * scaled_tail - scaled_t
    )
    return scaled.log() - 0.5 * height * height


def _far(h: Tensor, a: Tensor) -> Tensor:
    nodes, weights = laguerre(20, h)
    square = (a * h).square().unsqueeze(-1) + 2 * nodes
    integrand = (square + (h * h).unsqueeze(-1)).mul_(square.sqrt_()).reciprocal_()
    return torch.log((integrand @ weights) * h / (2 * math.pi)) - 0.5 * (h * h + (a * h).square())


def log_owens_t_complement(h: Tensor, a: Tensor) -> Tensor:
    """log(T(h, ∞) − T(h, a)) for finite h ≥ 0 and a ≥ 0 of one shape. Not differentiable."""
    far = a * h > _FAR
    if not can_look(h) or not h.dim():
        return torch.where(far, _far(h, a), _near(h, a))
    return _near(h, a).masked_scatter_(far, _far(h[far], a[far]))


def log_skew_normal_cdf(x: Tensor, slant: Tensor) -> Tensor:
    """log(Φ(x) − 2 T(x, slant)), arranged so that nothing cancels. Not differentiable."""
    h = x.abs()
    short = log_owens_t_complement(h, slant.abs()) + math.log(2)
    both_tails = torch.special.erfcx(h * SQRT_HALF).log() - 0.5 * h * h
    long = both_tails + torch.log1p(-(short - both_tails).exp())
    left = torch.where(slant >= 0, short, long)
    above = torch.where(slant >= 0, 2 * ndtr(-h) - short.exp(), short.exp())
    rising = (torch.erf(h * SQRT_HALF) + short.exp()).log()
    return torch.where(x <= 0, left, torch.where(above > 0.5, rising, torch.log1p(-above)))
