"""log Φ and its derivatives ζ₁, ζ₂, ζ₃, accurate in both tails.

Autograd through ``torch.special.log_ndtr`` is wrong in the left tail and has no ``vmap`` rule.
"""

import math
from typing import Any

import torch
from torch import Tensor

SQRT_2_OVER_PI = math.sqrt(2 / math.pi)
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
SQRT_HALF = math.sqrt(0.5)

_FRACTION_DEPTH = 30
_CANCELS_BELOW = -5.0


def _central(x: Tensor, order: int) -> list[Tensor]:
    scaled = x * -SQRT_HALF
    twice_cdf = torch.erfc(scaled)
    terms = [twice_cdf.log().sub_(math.log(2))]
    if order >= 1:
        terms.append(scaled.square_().neg_().exp_().div_(twice_cdf).mul_(SQRT_2_OVER_PI))
    if order >= 2:
        gap = x + terms[1]
        terms.append((terms[1] * gap).neg_())
    if order >= 3:
        terms.append(torch.addcmul(terms[1], terms[2], gap.add_(terms[1])).neg_())
    return terms


def _left_tail(x: Tensor, order: int, depth: int) -> list[Tensor]:
    # With the remainders r_k = k / (t + r_{k+1}) of Laplace's continued fraction, nothing cancels.
    t = -x
    r1 = r2 = r3 = torch.zeros_like(t)
    for k in range(depth, 0, -1):
        r1, r2, r3 = k / (t + r1), r1, r2
    first = t + r1
    value = -0.5 * t * t - LOG_SQRT_2PI - first.log()
    return [value, first, -first * r1, first * r1 * r1 * r2 * (r3 - r2)][: order + 1]


def _can_look(x: Tensor) -> bool:
    """Whether branching on values is free. It synchronises a GPU, and breaks a compiled graph."""
    return x.is_cpu and not torch.compiler.is_compiling()


def zeta_terms(x: Tensor, order: int) -> list[Tensor]:
    """[log Φ, ζ₁, …] up to ``order`` ≤ 3, each shaped like ``x``. Not differentiable.

    On the right, log Φ has absolute rather than relative accuracy, which is all that a
    log density needs.
    """
    underflows_below = -36.0 if x.dtype == torch.float64 else -12.0
    edge, depth = (_CANCELS_BELOW, _FRACTION_DEPTH) if order >= 2 else (underflows_below, 7)
    terms = _central(x, order)
    if not _can_look(x):
        tails = _left_tail(x.clamp(max=edge), order, depth)
        return [torch.where(x < edge, a, b) for a, b in zip(tails, terms, strict=True)]
    if x.numel() and not x.amin().item() >= edge:
        far = (x < edge).nonzero(as_tuple=True) if x.dim() else ()
        if x.dim() or x < edge:
            for term, tail in zip(terms, _left_tail(x[far], order, depth), strict=True):
                term[far] = tail
    return terms


def _next_derivative(x: Tensor, order: int) -> Tensor:
    if order < 3:
        return zeta(order + 1, x)
    first, second, third = (zeta(k, x) for k in (1, 2, 3))
    return -third * (x + 2 * first) - 2 * second * (1 + second)


class _Zeta(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, order: int) -> Tensor:
        # ζ₂ and ζ₃ cancel near the edge of the tail by more than float32 can spare.
        wide = x.double() if order >= 2 and x.device.type != "mps" else x
        return zeta_terms(wide, order)[order].to(x.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int], output: Tensor) -> None:
        x, ctx.order = inputs
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (x,) = ctx.saved_tensors
        if torch._C._are_functorch_transforms_active():
            return grad * _next_derivative(x, ctx.order), None
        # A Hessian passes through here once for each of its rows.
        if not hasattr(ctx, "slope"):
            with torch.enable_grad():
                ctx.slope = _next_derivative(x, ctx.order)
        return grad * ctx.slope, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return tangent * _next_derivative(ctx.saved_tensors[0], ctx.order)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int, None], x: Tensor, order: int) -> tuple[Tensor, int]:
        return _Zeta.apply(x, order), in_dims[0]


def log_ndtr(x: Tensor) -> Tensor:
    """log Φ(x), elementwise, with accurate derivatives and a ``vmap`` rule."""
    if torch.jit.is_tracing():
        # A traced graph cannot be saved with a Python function in it.
        return torch.special.log_ndtr(x)
    if x.requires_grad or torch._C._are_functorch_transforms_active():
        return _Zeta.apply(x, 0)
    return zeta_terms(x, 0)[0]


def zeta(order: int, x: Tensor) -> Tensor:
    """The derivative of log Φ of ``order`` 1, 2 or 3, shaped like ``x``.

    It works under ``vmap`` and can be differentiated any number of times.
    """
    if order not in (1, 2, 3):
        raise ValueError(f"order must be 1, 2 or 3, not {order!r}; differentiate ζ₃ for more.")
    return _Zeta.apply(x, order)


def log_normal_pdf(x: Tensor) -> Tensor:
    """log φ(x), elementwise."""
    return -0.5 * x * x - LOG_SQRT_2PI


def ndtr(x: Tensor) -> Tensor:
    """Φ(x), elementwise. ``torch.special.ndtr`` returns 0 below −8.3; this does not."""
    return 0.5 * torch.erfc(x * -SQRT_HALF)


def ndtri_exp(log_p: Tensor) -> Tensor:
    """Φ⁻¹(exp(log_p)), elementwise, also where exp(log_p) underflows. For log_p ≤ log ½."""
    floor = 0.9 * math.log(torch.finfo(log_p.dtype).tiny)
    twice = -2 * log_p.clamp(max=floor)
    x = -(twice - torch.log(2 * math.pi * twice)).sqrt()
    for _ in range(2):
        t = 1 / (x * x)
        series = torch.log1p(t * (-1 + t * (3 + t * (-15 + 105 * t))))
        x = -(twice - torch.log(2 * math.pi * x * x) + 2 * series).sqrt()
    return torch.where(log_p < floor, x, torch.special.ndtri(log_p.clamp(min=floor).exp()))
