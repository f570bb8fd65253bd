"""Gaussian quadrature rules, as tensors of another tensor's dtype and device."""

import functools
import math

import numpy as np
import torch
from torch import Tensor


@functools.cache
def _rule(kind: str, size: int) -> np.ndarray:
    if kind == "legendre":
        nodes, weights = np.polynomial.legendre.leggauss(size)
        return np.stack([(nodes + 1) / 2, weights / 2])
    if kind == "hermite":
        nodes, weights = np.polynomial.hermite_e.hermegauss(size)
        return np.stack([nodes, weights / math.sqrt(2 * math.pi)])
    return np.stack(np.polynomial.laguerre.laggauss(size))


def constant(values: object, like: Tensor) -> Tensor:
    """``values`` as a tensor with the dtype and device of ``like``."""
    return torch.as_tensor(values, dtype=like.dtype, device="cpu").to(
        like.device, non_blocking=True
    )


def legendre(size: int, like: Tensor) -> tuple[Tensor, ...]:
    """Nodes and weights, each ``(size,)``, for an integral over [0, 1]."""
    return constant(_rule("legendre", size), like).unbind()


def hermite(size: int, like: Tensor) -> tuple[Tensor, ...]:
    """Nodes and weights, each ``(size,)``, for a standard normal expectation."""
    return constant(_rule("hermite", size), like).unbind()


def laguerre(size: int, like: Tensor) -> tuple[Tensor, ...]:
    """Nodes and weights, each ``(size,)``, for a standard exponential expectation."""
    return constant(_rule("laguerre", size), like).unbind()
