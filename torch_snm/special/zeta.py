"""log Φ and its derivatives ζ₁, ζ₂, ζ₃, accurate in both tails.

Autograd through ``torch.special.log_ndtr`` is wrong in the left tail and has no ``vmap`` rule.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import handle_torch_function, has_torch_function_unary

from torch_snm.runtime import internals

SQRT_2_OVER_PI = math.sqrt(2 / math.pi)
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
SQRT_HALF = math.sqrt(0.5)

# On a CPU, exp2 takes a third of the time of exp.
_LOG2_E = 1 / math.log(2)
_FRACTION_DEPTH = 20
_CANCELS_BELOW = -5.0
# Here ζ₂ has cancelled to about 10⁻¹¹, and three terms of its series are as exact.
_SERIES_BELOW = -140.0
# Above this, and in float64, autograd's own derivatives of log erfc are good to about 1e-11.
_AUTOGRAD_EDGE = -8.0
# Up to this many elements, a Python autograd function costs more than the passes that it saves.
_SMALL = 1 << 15


def _central(x: Tensor, order: int) -> list[Tensor]:
    scaled = x * -SQRT_HALF
    twice_cdf = torch.erfc(scaled)
    terms = [twice_cdf.log().sub_(math.log(2))]
    if order >= 1:
        terms.append(scaled.square_().mul_(-_LOG2_E).exp2_().div_(twice_cdf).mul_(SQRT_2_OVER_PI))
    if order >= 2:
        gap = x + terms[1]
        terms.append((terms[1] * gap).neg_())
    if order >= 3:
        terms.append(torch.addcmul(terms[1], terms[2], gap.add_(terms[1])).neg_())
    return terms


def _left_tail(x: Tensor, order: int, depth: int) -> list[Tensor]:
    # With the denominators d_k = t + k / d_{k+1} of Laplace's continued fraction, nothing cancels.
    t, one = -x, x.new_ones(())
    # The fraction starts from near its fixed point, which spares a third of its depth.
    d = [torch.hypot(t, one * (4 * depth + 2) ** 0.5).add_(t).mul_(0.5)]
    for k in range(depth, 0, -1):
        d = [torch.addcdiv(t, one, d[0], value=k), *d[:3]]
    terms = [torch.addcmul(-LOG_SQRT_2PI - d[0].log(), t, t, value=-0.5), d[0]]
    if order >= 2:
        terms.append(-d[0] / d[1])
    if order >= 3:
        terms.append(terms[2] / d[1] / d[2] * (4 / d[2] - 6 / d[3]))
    return terms[: order + 1]


def can_look(x: Tensor) -> bool:
    """Whether branching on values is free. It synchronises a GPU, and breaks a compiled graph."""
    return x.is_cpu and not torch.compiler.is_compiling()


def zeta_terms(x: Tensor, order: int) -> list[Tensor]:
    """[log Φ, ζ₁, …] up to ``order`` ≤ 3, each shaped like ``x``. Not differentiable.

    On the right, log Φ has absolute rather than relative accuracy, which is all that a
    log density needs.
    """
    if can_look(x) or order == 3 or (order == 2 and x.dtype != torch.float64):
        return _with_left_tail(x, _central(x, order), order)
    # These take a quarter of the calls, which is what counts where there is no looking.
    terms = [torch.special.log_ndtr(x)]
    if order >= 1:
        terms.append(SQRT_2_OVER_PI / torch.special.erfcx(x * -SQRT_HALF))
    if order == 2:
        series = x.pow(-2)
        tail = torch.addcmul(series - 1, series, series, value=-6)
        terms.append(tail.where(x < _SERIES_BELOW, (-x - terms[1]).mul_(terms[1])))
    return terms


def _underflows_below(x: Tensor) -> float:
    return -36.0 if x.dtype == torch.float64 else -12.0


def _with_left_tail(x: Tensor, terms: list[Tensor], order: int) -> list[Tensor]:
    """``terms``, whose last is of ``order``, mended where the central formulas fail."""
    edge, depth = (_CANCELS_BELOW, _FRACTION_DEPTH) if order >= 2 else (_underflows_below(x), 5)
    if not can_look(x):
        tails = _left_tail(x.clamp(max=edge), order, depth)[-len(terms) :]
        return [torch.where(x < edge, a, b) for a, b in zip(tails, terms, strict=True)]
    if x.numel() and not x.amin().item() >= edge:
        far = (x < edge).nonzero(as_tuple=True) if x.dim() else ()
        if x.dim() or x < edge:
            tails = _left_tail(x[far], order, depth)[-len(terms) :]
            for term, tail in zip(terms, tails, strict=True):
                term[far] = tail
    return terms


class _Series:
    """log Φ and its derivatives at one tensor, each computed once.

    A Hessian passes through log Φ once for each of its rows. These values carry no graph, so they
    can be shared among backward passes and among levels of ``torch.func``.
    """

    def __init__(self) -> None:
        self.terms: list[Tensor] = []

    def term(self, x: Tensor, order: int) -> Tensor:
        x, known = x.detach(), self.terms
        if order == len(known) > 0 and (order < 3 or x.dtype == torch.float64):
            known += _with_left_tail(x, [self._next(x)], order)
        elif order >= len(known):
            # Near the edge of the tail, float32 would lose two digits of ζ₂ and five of ζ₃.
            wide = x.double() if order >= 2 else x
            self.terms = [term.to(x.dtype) for term in zeta_terms(wide, order)]
        return self.terms[order]

    def _next(self, x: Tensor) -> Tensor:
        value, *slopes = self.terms
        if not slopes:
            return torch.addcmul(value, x, x, value=0.5).add_(LOG_SQRT_2PI).mul_(-_LOG2_E).exp2_()
        if len(slopes) == 1:
            return (x + slopes[0]).mul_(slopes[0]).neg_()
        return torch.add(x, slopes[0], alpha=2).mul_(slopes[1]).add_(slopes[0]).neg_()


def _derivative(x: Tensor, order: int, series: _Series) -> Tensor:
    if order <= 3:
        return _Zeta.apply(x, order, series)
    first, second, third = (_Zeta.apply(x, k, series) for k in (1, 2, 3))
    return -third * (x + 2 * first) - 2 * second * (1 + second)


@contextlib.contextmanager
def outer_tangents(saved: tuple[Tensor, ...]) -> Iterator[list[Tensor]]:
    """Within a ``jvp`` rule, ``saved`` as enclosing levels of forward mode must see them.

    torch switches forward mode off there, which makes a nested derivative 0 without an error.
    """
    with internals.forward_mode_enabled():
        yield [forward_ad.unpack_dual(tensor).primal for tensor in saved]


class _Zeta(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, order: int, series: _Series) -> Tensor:
        return series.term(x, order).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int, _Series], output: Tensor) -> None:
        x, ctx.order, ctx.series = inputs
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return grad * _derivative(ctx.saved_tensors[0], ctx.order + 1, ctx.series), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        with outer_tangents(ctx.saved_tensors) as (x,):
            return tangent * _derivative(x, ctx.order + 1, ctx.series)

    @staticmethod
    def vmap(info: Any, in_dims: tuple, x: Tensor, *rest: Any) -> tuple[Tensor, int]:
        return _Zeta.apply(x, *rest), in_dims[0]


def _is_central(x: Tensor) -> bool:
    """Whether plain operations serve for ``x``, which ``torch.func`` may have wrapped."""
    if x.dtype != torch.float64 or not can_look(x):
        return False
    values = torch.func.debug_unwrap(x)
    return 0 < values.numel() <= _SMALL and values.amin().item() >= _AUTOGRAD_EDGE


def log_ndtr(x: Tensor) -> Tensor:
    """log Φ(x), elementwise, with accurate derivatives and a ``vmap`` rule."""
    if has_torch_function_unary(x):
        return handle_torch_function(log_ndtr, (x,), x)
    if torch.jit.is_tracing():
        # A traced graph cannot be saved with a Python function in it.
        return torch.special.log_ndtr(x)
    transformed = internals.under_transforms()
    if transformed and _is_central(x):
        return torch.erfc(x * -SQRT_HALF).log() - math.log(2)
    if transformed or x.requires_grad or forward_ad.unpack_dual(x).tangent is not None:
        return _Zeta.apply(x, 0, _Series())
    return zeta_terms(x, 0)[0]


def zeta(order: int, x: Tensor) -> Tensor:
    """The derivative of log Φ of ``order`` 1, 2 or 3, shaped like ``x``.

    It works under ``vmap`` and can be differentiated any number of times.
    """
    if order not in (1, 2, 3):
        raise ValueError(f"order must be 1, 2 or 3, not {order!r}; differentiate ζ₃ for more.")
    if has_torch_function_unary(x):
        return handle_torch_function(zeta, (x,), order, x)
    return _Zeta.apply(x, order, _Series())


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
