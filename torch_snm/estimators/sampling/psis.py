"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

import math

import torch
from torch import Tensor

# Fewer weights than this have no tail to fit.
_FEWEST = 10


def _fit_pareto(excess: Tensor) -> tuple[Tensor, Tensor]:
    """Shape and scale ``(..., 1)`` for sorted ``excess``, by Zhang and Stephens (2009)."""
    n = excess.shape[-1]
    size = 30 + math.isqrt(n)
    ranks = torch.arange(size, dtype=excess.dtype, device=excess.device) + 0.5
    quartile = excess[..., int(n / 4 + 0.5) - 1, None]
    rates = (1 - (size / ranks).sqrt()) / (3 * quartile) + 1 / excess[..., -1:]
    shapes = torch.log1p(-rates.unsqueeze(-1) * excess.unsqueeze(-2)).mean(-1)
    posterior = torch.softmax(n * (torch.log(-rates / shapes) - shapes - 1), -1)
    rate = (posterior * rates).sum(-1, keepdim=True)
    shape = torch.log1p(-rate * excess).mean(-1, keepdim=True)
    return (n * shape + 5) / (n + 10), -shape / rate


def pareto_smooth(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Smoothed log weights ``(..., S)``, on their original scale, and the Pareto k ``(...)``.

    k is 0 where the largest weights are equal, and infinite where they are too few to fit.
    """
    draws = log_weights.shape[-1]
    if draws < _FEWEST:
        return log_weights, log_weights.new_full(log_weights.shape[:-1], math.inf)
    size = math.ceil(min(draws / 5, 3 * math.sqrt(draws)))
    top, where = log_weights.topk(size + 1, dim=-1)
    largest = top[..., :1]
    ratios = (top - largest).exp().flip(-1)
    cutoff = ratios[..., :1]
    shape, scale = _fit_pareto(ratios[..., 1:] - cutoff)
    levels = (torch.arange(size, 0, -1, dtype=top.dtype, device=top.device) - 0.5) / size
    smoothed = cutoff + scale * torch.expm1(-shape * torch.log1p(-levels)) / shape
    level = cutoff > 1 - 1e-6
    fitted = shape.isfinite() & (scale > 0) & ~level
    tail = torch.where(fitted, smoothed.log().clamp(max=0) + largest, top[..., :-1])
    shape = torch.where(fitted, shape, math.inf).masked_fill(level, 0)
    return log_weights.scatter(-1, where[..., :-1], tail), shape.squeeze(-1)
