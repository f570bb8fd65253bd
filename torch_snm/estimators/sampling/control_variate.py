"""A control variate for importance sampling: a Gaussian times a cubic, fitted to the weights.

In the proposal's standard coordinates z, a posterior that is close to Gaussian is closer still to
φ(z) Σ βₐ Heₐ(z), over the products of Hermite polynomials of degree up to 3. That has its moments
and its margins in closed form, so draws need only measure what it leaves. All problems share z,
and so share the least squares.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_snm.estimators.draws import power_of_two
from torch_snm.estimators.sampling.moments import EDGES, bin_masses
from torch_snm.linalg.factors import cholesky, eye_like, matvec, row_norms
from torch_snm.special.quadrature import constant
from torch_snm.special.zeta import log_normal_pdf, ndtr

# A draw counts for at most this many, since a few hundred of them see little of the far tails.
MOST_WORTH = 200


def draws_needed(p: int) -> int:
    """The size of a round that has three draws for each term."""
    return max(512, power_of_two(3 * math.comb(p + 3, 3)))


@functools.cache
def _terms(p: int) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Each term's degrees ``(terms, p)`` and mean square, and the term of each tensor entry.

    The even terms come first.
    """
    terms = [t for k in (0, 2, 1, 3) for t in itertools.combinations_with_replacement(range(p), k)]
    place = {term: i for i, term in enumerate(terms)}
    degrees = np.array([[term.count(j) for j in range(p)] for term in terms])
    entries = [
        np.array([place[tuple(sorted(e))] for e in itertools.product(range(p), repeat=k)])
        for k in range(4)
    ]
    return degrees, np.array([1, 1, 2, 6])[degrees].prod(-1), entries


class _LeastSquares:
    """On the ``terms`` ``(N, F)`` times a ``ratio`` ``(N, 1)``."""

    def __init__(self, terms: Tensor, ratio: Tensor) -> None:
        self.terms, self.features = terms, terms * ratio
        tril, _ = cholesky(self.features.mT @ self.features)
        self.projector = torch.cholesky_solve(self.features.mT, tril).mT
        self.leverage = (self.features * self.projector).sum(-1)

    def __call__(self, response: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Coefficients, residuals and the mean square ``(B,)`` of the leave-one-out residuals."""
        coefficients = response @ self.projector
        residual = response - coefficients @ self.features.mT
        return coefficients, residual, (residual / (1 - self.leverage)).square().mean(-1)


class ControlVariate:
    """The least squares for mirrored draws ``z`` ``(N, p)`` that have this log density."""

    def __init__(self, z: Tensor, log_proposal: Tensor) -> None:
        self.z, p, half = z, z.shape[1], z[: len(z) // 2]
        x = half.mT
        single = torch.cat([torch.ones_like(x), x, x**2 - 1, x**3 - 3 * x])
        factors = constant((_terms(p)[0] * p + np.arange(p)).ravel(), z).long()
        hermite = single.index_select(0, factors).unflatten(0, (-1, p)).prod(1).mT
        ratio = (log_normal_pdf(half).sum(-1) - log_proposal[: len(half)]).exp().unsqueeze(-1)
        # A mirrored pair splits the fit in two: its mean sees the even terms, and its gap the odd.
        blocks = hermite.tensor_split([1 + math.comb(p + 1, 2)], -1)
        self.even, self.odd = (_LeastSquares(block, ratio) for block in blocks)


def _tensors(expectations: Tensor, p: int) -> list[Tensor]:
    """The terms' ``expectations`` ``(B, terms)`` as symmetric tensors ``(B, pᵏ)``, k = 0 to 3."""
    entries = constant(np.concatenate(_terms(p)[2]), expectations).long()
    gathered = expectations.gather(1, entries.expand(len(expectations), -1))
    return [*gathered.split([p**k for k in range(4)], 1)]


def _along(tensors: list[Tensor], axes: Tensor) -> list[Tensor]:
    """E Heₖ(uᵀz) ``(B, p)`` for each unit row u of ``axes``, k = 0 to 3."""
    p = axes.shape[-1]
    pairs = (axes.unsqueeze(-1) * axes.unsqueeze(-2)).flatten(2)
    first, second = matvec(axes, tensors[1]), matvec(pairs, tensors[2])
    third = (pairs.bmm(tensors[3].unflatten(1, (p * p, p))) * axes).sum(-1)
    return [tensors[0].expand(-1, p), first, second, third]


class Corrected(NamedTuple):
    """What the control variate and the residual weights together say of a posterior."""

    total: Tensor
    """The integral ``(B,)``, over the sum of the weights."""
    mean: Tensor
    covariance: Tensor
    """Of z, like ``mean``."""
    third: Tensor
    """The margins' third central moments ``(B, p)``, in the proposal's standard deviations."""
    cube: Tensor
    """All third central moments of z, ``(B, p, p, p)``."""
    masses: Tensor
    """The control variate's share of each bin, ``(B, p, bins)``."""
    residual: Tensor
    """The weights ``(B, N)`` that it leaves."""
    size: Tensor
    """The number of independent draws that would be as precise."""


def expand(variate: ControlVariate, weights: Tensor, factor: Tensor) -> Corrected:
    """From the ``weights`` ``(B, N)`` of the draws of ``variate``."""
    draws, p = (z := variate.z).shape
    first, second = (weights * (draws / 2)).chunk(2, -1)
    even, even_left, even_error = variate.even(first + second)
    odd, odd_left, odd_error = variate.odd(first - second)
    fitted = torch.cat([even, odd], -1) * constant(_terms(p)[1], z)
    missed = torch.cat([even_left @ variate.even.terms, odd_left @ variate.odd.terms], -1)
    whole = fitted + missed / (draws // 2)
    total = whole[:, :1]

    axes = factor / row_norms(factor).unsqueeze(-1)
    tensors = _tensors(whole / total, p)
    mean, second = tensors[1], tensors[2].unflatten(1, (p, p))
    outer = mean[:, None] * mean[..., None]
    cross = mean[:, :, None, None] * (second - 2 / 3 * outer).unsqueeze(1)
    cube = tensors[3].unflatten(1, (p, p, p)) - cross
    cube = cube.sub_(cross.transpose(1, 2)).sub_(cross.transpose(1, 3))
    _, h1, h2, h3 = _along(tensors, axes)
    a0, a1, a2, a3 = (v.unsqueeze(-1) for v in _along(_tensors(fitted / total, p), axes))
    x = constant(EDGES, z)
    correction = (a1 + a2 * x / 2 + a3 * (x * x - 1) / 6) * log_normal_pdf(x).exp()
    return Corrected(
        total=total[:, 0],
        mean=mean,
        covariance=second + eye_like(z) - outer,
        cube=cube,
        third=h3 - 3 * h1 * h2 + 2 * h1**3,
        masses=a0 * bin_masses(ndtr(x)) - torch.nn.functional.pad(correction, (1, 1)).diff(),
        residual=torch.cat([even_left + odd_left, even_left - odd_left], -1) / (draws * total),
        size=draws / (even_error + odd_error).clamp(min=1 / MOST_WORTH),
    )
