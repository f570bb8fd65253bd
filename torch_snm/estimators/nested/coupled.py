"""What a skewed Gaussian misses of locals that are tied together.

Write the locals as a function of white noise ε, and let r be their log density less that of ε.
By Stein's identity, each change of a moment is an average of that innovation's own entry of ∇r.
That has the same noise for a million locals as for ten, where importance weights collapse.
"""

import functools
import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torch_snm.estimators.nested.inner_mode import InnerMode
from torch_snm.estimators.nested.quadrature import Shape
from torch_snm.linalg.factors import eye_like, select
from torch_snm.special.quadrature import constant
from torch_snm.special.skewing import LARGEST_SKEWNESS, skew, skew_slopes
from torch_snm.targets.graph.terms import Given

PAIRS = 16
_ORDERINGS = 4096
_RAMP, _PLATEAU, _TURN = 7, 6, 0.75
ANNEALING_STEPS = 2 * _RAMP + _PLATEAU
LARGEST_CORRELATED = 400


@functools.cache
def _orderings() -> np.ndarray:
    """Shuffles ``(PAIRS, orderings)`` of points with a normal's second and fourth moments."""
    plain = special.ndtri(0.5 + (np.arange(PAIRS) + 0.5) / (2 * PAIRS))
    trials = plain + np.linspace(0, 0.1, 4001)[:, None] * plain**3
    trials /= np.sqrt((trials**2).mean(1, keepdims=True))
    points = trials[np.abs((trials**4).mean(1) - 3).argmin()]
    rng = np.random.default_rng(0)
    shuffled = rng.permuted(np.tile(points[:, None], _ORDERINGS), axis=0)
    return shuffled * rng.choice([-1.0, 1.0], shuffled.shape)


def stratified_noise(rows: int, like: Tensor, rng: np.random.Generator) -> Tensor:
    """``(rows, PAIRS, n)``, in which every innovation takes the same values in its own order."""
    choice = torch.as_tensor(
        rng.integers(_ORDERINGS, size=(rows, 1, like.shape[-1])), device=like.device
    )
    return (
        constant(_orderings(), like).expand(rows, -1, -1).gather(-1, choice.expand(-1, PAIRS, -1))
    )


def _remainder(given: Given, peak: InnerMode, shape: Shape, noise: Tensor) -> tuple[Tensor, Tensor]:
    """r ``(S, K)`` and its gradient ``(S, K, n)``."""
    mean, sd, skewness = (v.unsqueeze(1) for v in (shape.mean, shape.sd, shape.skewness))
    plain = not shape.skewness.any()
    points = peak.precision.colour(
        torch.addcmul(mean, sd, noise if plain else skew(noise, skewness))
    )
    values, gradient = given.value_and_gradient(points.add_(peak.point.unsqueeze(1)))
    values = values + sd.log().sum(-1) + noise.square().sum(-1) / 2
    gradient = peak.precision.pull_back(gradient).mul_(sd)
    if plain:
        return values, gradient.add_(noise)
    slope, turn = skew_slopes(noise, skewness)
    return values + slope.log().sum(-1), turn.addcmul_(gradient, slope).add_(noise)


def _typical_roughness(centred: Tensor) -> Tensor:
    """The variance ``(S, 1)`` of ∇r along the directions where it varies, whatever the axes."""
    gram = centred @ centred.mT
    first, second = torch.triu_indices(PAIRS, PAIRS, 1, device=gram.device)
    total = gram.diagonal(dim1=1, dim2=2).mean(-1, keepdim=True)
    return gram[:, first, second].var(-1, keepdim=True) / total.clamp(min=1e-12)


def by_expansion(given: Given, peak: InnerMode, shape: Shape, noise: Tensor) -> Shape:
    """Improve ``shape`` to second order in r, from ``noise`` and its mirror image."""
    values, gradient = _remainder(given, peak, shape, torch.cat([noise, -noise], 1))
    up, down = gradient.chunk(2, 1)
    even, odd = (up + down).div_(2), (up - down).div_(2)
    shift, stretch = even.mean(1), (odd * noise).mean(1)
    lean = (even * (noise.square() - 1)).mean(1)
    typical = _typical_roughness(even.sub_(shift.unsqueeze(1)))
    roughness = even.square_().mean(1)
    # Against a wall the series diverges. These forms agree with it when it is small.
    stiffness, calm = 1 - stretch.clamp(max=0), 1 / (1 + roughness.square())
    gain = (shift.square() / stiffness / 2 + calm * roughness / 6).sum(-1)
    shift = shift / stiffness
    growth = stretch.clamp(max=1) + calm * (roughness + lean * shift)
    return Shape(
        values.mean(1) + gain,
        shape.mean + shape.sd * shift.clamp(-2, 2),
        shape.sd * (growth / 2).clamp(-0.7, 0.7).exp(),
        (shape.skewness + calm * lean).clamp(-LARGEST_SKEWNESS, LARGEST_SKEWNESS),
        torch.maximum(shape.misfit, roughness.maximum(typical) / 4),
    )


def by_annealing(given: Given, peak: InnerMode, shape: Shape, rng: np.random.Generator) -> Shape:
    """Improve ``shape`` by Hamiltonian chains that take r from nothing to all of it, and back.

    The chains lag behind either way, and in the mean of the two passes that cancels. They come in
    mirrored pairs, which cancels the odd part of r. Between the kicks of ∇r they turn exactly.
    """
    rows, n = peak.point.shape

    def mirrored() -> Tensor:
        half = constant(rng.standard_normal((rows, PAIRS // 2, n), np.float32), peak.point)
        return torch.cat([half, -half], 1)

    noise, momentum = mirrored(), mirrored()
    level, gradient = _remainder(given, peak, shape, noise)
    ramp = [k / _RAMP for k in range(1, _RAMP + 1)]
    work, last = torch.zeros_like(level), 0.0
    sums = correlation = level.new_zeros(())
    core = slice(
        peak.precision.skeleton.sparse,
        n if peak.precision.skeleton.core <= LARGEST_CORRELATED else 0,
    )
    for number, power in enumerate([*ramp, *[1.0] * _PLATEAU, *ramp[-2::-1], 0.0]):
        work, last = work + abs(power - last) / 2 * level, power
        if not power:
            break
        momentum = 0.8 * momentum + 0.6 * mirrored()
        kicked = torch.add(momentum, gradient, alpha=power * _TURN / 2)
        trial = math.cos(_TURN) * noise + math.sin(_TURN) * kicked
        new_level, new_gradient = _remainder(given, peak, shape, trial)
        kicked = (math.cos(_TURN) * kicked - math.sin(_TURN) * noise).add_(
            new_gradient, alpha=power * _TURN / 2
        )
        energy = (noise.square() + momentum.square() - trial.square() - kicked.square()).sum(-1) / 2
        accepted = constant(np.log(rng.random(level.shape)), level) < energy + power * (
            new_level - level
        )
        noise, momentum = select(accepted, trial, noise), select(accepted, kicked, -momentum)
        level, gradient = new_level.where(accepted, level), select(accepted, new_gradient, gradient)
        if _RAMP <= number < _RAMP + _PLATEAU:
            moments = gradient, gradient * noise, gradient * (noise.square() - 1), gradient.square()
            sums = sums + torch.stack([v.mean(1) for v in moments]) / _PLATEAU
            correlation = correlation + noise[..., core].mT @ gradient[..., core] / (
                PAIRS * _PLATEAU
            )
    shift, stretch, lean, square = sums
    variance = (1 + stretch - shift.square()).clamp(0.25, 4)
    third, tilt = lean - shift * (3 * stretch - 2 * shift.square()), shape.skewness / 6
    sd = (variance + 2 * tilt * (third + 2 * shift * variance)).clamp(0.25, 4).sqrt()
    correlation = (correlation + correlation.mT) / 2 - shift[:, core, None] * shift[:, None, core]
    return Shape(
        work.mean(1),
        shape.mean + shape.sd * (shift + tilt * stretch).clamp(-2, 2),
        shape.sd * sd,
        (shape.skewness + third).clamp(-LARGEST_SKEWNESS, LARGEST_SKEWNESS),
        (square - shift.square()).sqrt() / 30,
        correlation * (1 - eye_like(correlation)) if core.stop > core.start else None,
    )
