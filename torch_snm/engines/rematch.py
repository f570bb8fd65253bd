"""Matching a nested fit again, to the moments of exact draws.

Under a right conditional, the locals' innovations are white whatever the shared parameters are.
Where those of exact draws are not, by more than their noise, the difference is taken into the fit.
"""

import dataclasses
import math

import torch
from torch import Tensor

from torch_snm.distributions.conditional import Conditional
from torch_snm.distributions.nested import Nested
from torch_snm.linalg.factors import cholesky, diagonal, eye_like
from torch_snm.special.skewing import LARGEST_SKEWNESS

# A second pass mends what the skewing transform makes of the first one's changes.
_PASSES = 2
# The core's change is regressed on the shared parameters at this many draws for each of them.
_FOR_THE_CORE = 8
# Draws that widen the conditional's limits: too few to include one where it runs wild.
_FOR_LIMITS = 64


def _beyond_noise(estimates: Tensor, variance: float) -> Tensor:
    """``estimates`` ``(..., n)``, shrunk by James and Stein's rule unless one stands out."""
    together = 1 - variance / estimates.square().mean(-1, keepdim=True)
    alone = 1 - 2 * math.log(estimates.numel() + 2) * variance / estimates.square()
    return estimates * together.maximum(alone).nan_to_num(0).clamp(min=0)


def _correlation_factor(noise: Tensor, size: float) -> Tensor:
    """Of standardised ``noise`` ``(N, c)``, along the directions that chance does not explain."""
    spectrum, vectors = torch.linalg.eigh(noise.mT @ noise / len(noise))
    # The edges of Marchenko and Pastur's law.
    reach = math.sqrt(noise.shape[1] / size)
    chance = (spectrum > max(0.0, 1 - reach) ** 2 * (reach < 1)) & (spectrum < (1 + reach) ** 2)
    return cholesky(vectors * spectrum.masked_fill(chance | (spectrum < 1e-6), 1) @ vectors.mT)[0]


def _corrected(c: Conditional, shared: Tensor, noise: Tensor, size: float) -> Conditional:
    """``c`` with the moments of ``noise`` ``(N, n)``, which are worth ``size`` draws."""
    s, linear = c.skeleton, c.basis.linear(shared)[:, : shared.shape[1] + 1]
    root, _ = cholesky(linear.mT @ linear / len(linear) + 1e-9 * eye_like(linear))
    solver = torch.linalg.solve_triangular(root, linear.mT / len(linear), upper=False)
    shift = _beyond_noise(solver @ noise, 1 / size)
    shift = torch.linalg.solve_triangular(root.mT, shift, upper=True)
    residual = noise - linear @ shift
    stretch = _beyond_noise(residual.std(0).log(), 1 / (2 * size)).exp()
    white = (residual - residual.mean(0)) / residual.std(0)
    skewness = _beyond_noise(white.clamp(-4, 4).pow(3).mean(0), 6 / size)

    sizes = [s.sparse, s.core, s.sparse, len(s.child), s.core**2, s.size]
    padded = torch.nn.functional.pad(c.coefficients, (0, sum(sizes) - c.coefficients.shape[1]))
    own, rest, log_scale, links, core, skew = (v.clone() for v in padded.split(sizes, 1))
    first = slice(len(shift))
    # Offsets and links are in units of the scale, and must not grow with it.
    own[first] += shift[:, : s.sparse]
    own, links = own / stretch[: s.sparse], links / stretch[s.child]
    log_scale[0] += stretch[: s.sparse].log()
    skew[0] += skewness.clamp(-LARGEST_SKEWNESS, LARGEST_SKEWNESS)
    if s.core:
        some = slice(None, None, 1 + len(shared) // (_FOR_THE_CORE * linear.shape[1]))
        at, before = linear[some], c(shared[some]).precision.core
        change = stretch[s.sparse :, None] * _correlation_factor(white[:, s.sparse :], size)
        after = before @ change
        growth = (diagonal(after) / diagonal(before)).log()
        gap = (after - before).diagonal_scatter(growth, dim1=1, dim2=2).flatten(1)
        move = (before @ (at @ shift[:, s.sparse :]).unsqueeze(-1)).squeeze(-1)
        inverse = torch.linalg.pinv(at)
        rest[first] += inverse @ move
        core[first] += inverse @ gap
    coefficients = torch.cat([own, rest, log_scale, links, core, skew], 1)
    if c.limits is None:
        return dataclasses.replace(c, coefficients=coefficients)
    limits = torch.nn.functional.pad(c.limits, (0, sum(sizes) - c.limits.shape[1]))
    some = slice(None, None, 1 + len(shared) // _FOR_LIMITS)
    corrected = dataclasses.replace(c, coefficients=coefficients, limits=limits)
    return corrected.bounded_around(shared[some])


def rematch_locals(q: Nested, draws: Tensor, size: float) -> Nested:
    """``q`` with its conditional matched to ``draws`` ``(N, p)`` of effective ``size``."""
    for _ in range(_PASSES):
        shared, noise, _ = q.innovations(draws)
        q = Nested(q.shared, _corrected(q.conditional, shared, noise, size), q.order)
    return q
