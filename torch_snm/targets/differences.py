"""Finite differences: to check autograd's derivatives, and to supply those that it lacks."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_snm.linalg.factors import diagonal
from torch_snm.targets.protocol import Target

EXACT = 1e-6
"""A relative error in a derivative that differences cannot tell from none."""

_DISTANCES = [10.0**-k for k in range(1, 12)]
# As fractions of the distance.
_FIRST_STEP, _STEPS = 1e-4, [10.0**-k for k in range(1, 8)]

Line = Callable[[list[float]], list[list[float]]]
"""Takes places on a line to the value and successive derivatives along it at each."""


def generic_direction(theta: Tensor) -> Tensor:
    """A fixed direction ``(p,)`` that shares no symmetry with a density."""
    ranks = torch.arange(1, len(theta) + 1, dtype=theta.dtype, device=theta.device)
    return 0.3 + ranks.sin()


def points_near(theta: Tensor) -> Tensor:
    """Two fixed points ``(1, 2, p)`` on either side of ``theta`` ``(p,)``."""
    step = 0.01 * generic_direction(theta)
    return torch.stack([theta + step, theta - step]).unsqueeze(0)


def _compare(ahead: list[float], behind: list[float], step: float) -> list[tuple[float, ...]]:
    """For each derivative: its value by differences, by autograd, and the former's rounding."""
    return [
        (
            (ahead[k] - behind[k]) / (2 * step),
            (ahead[k + 1] + behind[k + 1]) / 2,
            1e-14 * (1 + abs(ahead[k])) / abs(step),
        )
        for k in range(len(ahead) - 1)
    ]


def _established_error(rows: tuple[tuple[float, ...], ...]) -> float:
    """The relative error on which two step sizes agree, unless another does better."""
    errors = [abs(m - c) / (abs(m) + abs(c) or 1) for m, c, _ in rows]
    for (wide, *_), (measured, claimed, noise) in itertools.pairwise(rows):
        if abs(measured - claimed) > 10 * (abs(wide - measured) + noise):
            pairs = zip(errors, rows, strict=True)
            return min(error for error, (m, c, _) in pairs if math.isfinite(error) and (m or c))
    return 0.0


def _errors_at(line: Line, place: float, quick: bool = False) -> list[float] | None:
    """The relative errors at ``place``; None if it has no value, or if ``quick`` and in doubt."""
    step = _FIRST_STEP * place
    ahead, behind = line([place + step, place - step])
    if not math.isfinite(ahead[0] + behind[0]):
        return None
    first = _compare(ahead, behind, step)
    if all(abs(m - c) <= EXACT * abs(m) + noise for m, c, noise in first):
        return [0.0] * len(first)
    if quick:
        return None
    steps = [fraction * place for fraction in _STEPS]
    found = line([place + sign * step for step in steps for sign in (1, -1)])
    orders = zip(*map(_compare, found[::2], found[1::2], steps), strict=True)
    return [
        _established_error(rows) if math.isfinite(claimed) else math.inf
        for rows, (_, claimed, _) in zip(orders, first, strict=True)
    ]


def _gentle_distance(line: Line) -> float:
    """How far the curvature keeps its size. Further out, a sound density may saturate."""
    nearest, *found = line(_DISTANCES[::-1])
    curved, gentle = len(nearest) > 2 and math.isfinite(nearest[2]), _DISTANCES[-1]
    for distance, (value, *slopes) in zip(_DISTANCES[-2::-1], found, strict=True):
        changed = curved and not abs(slopes[1] - nearest[2]) <= abs(nearest[2]) / 20
        if changed or not math.isfinite(value):
            return gentle / 10  # Single terms saturate before their sum shows it.
        gentle = distance
    return gentle


def derivative_errors(line: Line) -> list[float] | None:
    """The relative error of each derivative near 0 on ``line``, or None if it has no value there.

    A derivative that is not finite has an infinite error. A sound density mostly costs two
    points, and a fault counts only if it shows on both sides of 0.
    """
    if (errors := _errors_at(line, _DISTANCES[0], quick=True)) is not None:
        return errors
    distance, found = _gentle_distance(line), []
    for place in (distance, -0.7 * distance):
        if (errors := _errors_at(line, place)) is not None:
            found.append(errors)
            if max(errors) <= EXACT:
                break
    return [min(order) for order in zip(*found, strict=True)] or None


def _gradients(target: Target, theta: Tensor, steps: Tensor) -> tuple[Tensor, ...]:
    points = theta.unsqueeze(1) + torch.cat([steps, -steps], 1)
    return target.value_and_gradient(points)[1].chunk(2, 1)


def hessian(target: Target, theta: Tensor) -> Tensor:
    """The Hessian ``(B, p, p)`` at ``theta`` ``(B, p)``, from gradients."""

    def with_steps(sizes: Tensor) -> Tensor:
        ahead, behind = _gradients(target, theta, sizes.diag_embed())
        return (ahead - behind) / (2 * sizes.unsqueeze(-1))

    # A first pass finds each coordinate's own scale.
    scale = diagonal(with_steps(1e-6 * (1 + theta.abs()))).abs().rsqrt()
    return with_steps((1e-4 * scale).nan_to_num(1e-6).clamp(1e-10 * theta.abs(), 1 + theta.abs()))


def gradient_curvature(target: Target, theta: Tensor, directions: Tensor) -> Tensor:
    """The gradient's second derivatives ``(B, K, p)`` along ``directions`` ``(B, K, p)``."""
    _, gradient, precision = target.derivatives(theta)
    size = 1e-2 * (directions @ precision * directions).sum(-1, keepdim=True).abs().rsqrt()
    size = size.nan_to_num(1, 1)
    ahead, behind = _gradients(target, theta, size * directions)
    return (ahead + behind - 2 * gradient.unsqueeze(1)) / size.square()
