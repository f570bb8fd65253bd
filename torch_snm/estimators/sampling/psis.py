"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_snm.special.quadrature import constant

# Fewer weights than this have no tail to fit.
_FEWEST = 10


def _fit_pareto(excess: Tensor) -> tuple[Tensor, Tensor]:
    """Shape and scale ``(..., 1)`` for sorted ``excess``, by Zhang and Stephens (2009)."""
    n = excess.shape[-1]
    size = 30 + math.isqrt(n)
    grid = constant((np.sqrt(size / (np.arange(size) + 0.5)) - 1) / 3, excess)
    # These are the negatives of the paper's θ.
    rates = grid / excess[..., int(n / 4 + 0.5) - 1, None] - excess[..., -1:].reciprocal()
    shapes = (rates.unsqueeze(-1) * excess.unsqueeze(-2)).log1p_().mean(-1)
    posterior = torch.softmax(n * (torch.log(rates / shapes) - shapes), -1)
    rate = (posterior * rates).sum(-1, keepdim=True)
    shape = torch.log1p(rate * excess).mean(-1, keepdim=True)
    return (n * shape + 5) / (n + 10), shape / rate


def _tail_size(draws: int) -> int:
    return math.ceil(min(draws / 5, 3 * math.sqrt(draws)))


def error_of_k(k: float, draws: int) -> float:
    """The standard error of an estimate from so many ``draws``, if the truth is ``k``."""
    return (1 + k) / math.sqrt(_tail_size(draws))


def _largest(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """The tail and the weight below it, largest first, and their places."""
    return log_weights.topk(_tail_size(log_weights.shape[-1]) + 1)


def _fit_tail(top: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """k, the scale and the cutoff over the largest weight, and where there is a fit."""
    ratios = (top - top[..., :1]).exp().flip(-1)
    cutoff = ratios[..., :1]
    shape, scale = _fit_pareto(ratios[..., 1:] - cutoff)
    level = cutoff > 1 - 1e-6
    fitted = (shape.abs() < math.inf) & (scale > 0) & ~level
    return shape.masked_fill(~fitted, math.inf).masked_fill(level, 0), scale, cutoff, fitted


def pareto_k(log_weights: Tensor) -> Tensor:
    """The Pareto k ``(...)`` of ``log_weights`` ``(..., S)``.

    It is 0 where the largest weights are equal, and infinite where they are too few to fit.
    """
    if log_weights.shape[-1] < _FEWEST:
        return log_weights.new_full(log_weights.shape[:-1], math.inf)
    return _fit_tail(_largest(log_weights)[0])[0].squeeze(-1)


def pareto_smooth(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Smoothed log weights ``(..., S)``, on their original scale, and their :func:`pareto_k`."""
    if log_weights.shape[-1] < _FEWEST:
        return log_weights, pareto_k(log_weights)
    top, where = _largest(log_weights)
    (shape, scale, cutoff, fitted), size = _fit_tail(top), top.shape[-1] - 1
    depths = constant(-np.log((np.arange(size) + 0.5) / size), top)
    smoothed = torch.addcmul(cutoff, scale / shape, torch.expm1(shape * depths))
    tail = torch.where(fitted, smoothed.log().clamp(max=0) + top[..., :1], top[..., :-1])
    return log_weights.scatter(-1, where[..., :-1], tail), shape.squeeze(-1)
