"""Seeded quasi-random draws. All problems share them, so batching cannot change a result."""

import functools
import math

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.quasirandom import SobolEngine

from torch_snm.linalg.factors import cholesky
from torch_snm.special.quadrature import constant


def stream(seed: int, *labels: int) -> int:
    """A seed of its own for each use of the user's ``seed``."""
    return int(np.random.SeedSequence([seed, *labels]).generate_state(1)[0])


def power_of_two(least: int) -> int:
    """The smallest power of two that is at least ``least``. Sobol points balance at these sizes."""
    return 1 << (least - 1).bit_length()


def _scrambled(size: int, dim: int, seed: int) -> Tensor:
    with torch.device("cpu"), torch.inference_mode(False):
        points = SobolEngine(dim, scramble=True, seed=seed).draw(size, dtype=torch.float64)
        return points.clamp_(1e-7, 1 - 1e-7)


_kept = functools.lru_cache(maxsize=16)(_scrambled)


def _sobol(size: int, dim: int, seed: int, like: Tensor) -> Tensor:
    # Each group of a batch asks for the same few points.
    return constant((_kept if size * dim <= 1 << 16 else _scrambled)(size, dim, seed), like)


def _to_normal(uniform: Tensor) -> Tensor:
    return (2 * uniform - 1).erfinv_().mul_(math.sqrt(2))


def normal_draws(size: int, dim: int, seed: int, like: Tensor) -> Tensor:
    """Scrambled Sobol standard normals ``(size, dim)``."""
    return _to_normal(_sobol(size, dim, seed, like))


def balanced(half: Tensor) -> Tensor:
    """``half`` and its mirror image, whitened: moments up to the third are then exact."""
    tril, _ = cholesky(half.mT @ half / len(half))
    half = torch.linalg.solve_triangular(tril.mT, half, upper=True, left=False)
    return torch.cat([half, -half])


@functools.lru_cache(maxsize=64)
def _radii(size: int, df: int) -> np.ndarray:
    return np.sqrt((df - 2) / special.chdtri(df, (np.arange(size) + 0.5) / size))


def _with_density(draws: Tensor, df: int) -> tuple[Tensor, Tensor]:
    dim = draws.shape[1]
    normaliser = math.lgamma((df + dim) / 2) - math.lgamma(df / 2)
    normaliser -= dim / 2 * math.log((df - 2) * math.pi)
    return draws, normaliser - (df + dim) / 2 * torch.log1p(draws.square().sum(-1) / (df - 2))


def student_draws(size: int, dim: int, df: int, seed: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Balanced Student t draws ``(size, dim)`` with identity covariance, and their log density."""
    uniform = _sobol(size // 2, dim + 1, seed, like)
    radii = constant(_radii(size // 2, df), like)[(uniform[:, 0] * (size // 2)).long()]
    return _with_density(balanced(_to_normal(uniform[:, 1:]) * radii.unsqueeze(-1)), df)


@functools.lru_cache(maxsize=16)
def _stretched(size: int, dim: int, df: int, seed: int) -> np.ndarray:
    normal = special.ndtri(_kept(size, dim, seed).numpy())
    square = (normal**2).sum(-1, keepdims=True)
    share = special.betaincinv(df / 2, dim / 2, special.chdtrc(dim, square))
    return normal * np.sqrt((df - 2) * (1 / share - 1) / square)


def smooth_student_draws(
    size: int, dim: int, df: int, seed: int, like: Tensor, mirrored: bool = False
) -> tuple[Tensor, Tensor]:
    """The same by stretching normal draws along their radii, which keeps Sobol points even.

    In a few dimensions that is worth more than balancing them.
    """
    draws = constant(_stretched(size // (1 + mirrored), dim, df, seed), like)
    return _with_density(torch.cat([draws, -draws]) if mirrored else draws, df)
