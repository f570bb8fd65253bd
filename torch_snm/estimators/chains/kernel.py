"""One Hamiltonian move of many points at once. Every sampler in the package is built on it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_snm.estimators.chains.metric import LowRankMetric
from torch_snm.linalg.factors import select
from torch_snm.runtime import clock

# Stan's limit on the error in the energy, past which a trajectory has left its orbit for good.
_DIVERGENT = 1000.0
# A stable trajectory almost never has so small a chance of acceptance.
_HOPELESS = 1e-4


class State(NamedTuple):
    """Points ``(..., p)`` with their log densities ``(...)`` and gradients."""

    points: Tensor
    values: Tensor
    gradients: Tensor
    extras: tuple[Tensor, ...] = ()
    """Whatever else the density computed at each point, each ``(..., *shape)``."""

    def where(self, condition: Tensor, other: "State") -> "State":
        """These points where ``condition`` ``(...)`` holds, and elsewhere ``other``'s."""
        pairs = zip((*self[:3], *self.extras), (*other[:3], *other.extras), strict=True)
        points, values, gradients, *extras = (select(condition, *pair) for pair in pairs)
        return State(points, values, gradients, tuple(extras))


class Move(NamedTuple):
    """Where the points are after a move, and how it went for each ``(...)``."""

    state: State
    chance: Tensor
    divergent: Tensor
    blocked: Tensor
    """Where a sound trajectory met a point at which the density is zero or undefined."""

    @property
    def hopeless(self) -> Tensor:
        """Where the trajectory met a curvature that its step cannot follow."""
        return (self.chance < _HOPELESS) & ~self.blocked


def move(
    density: Callable[[Tensor], State],
    start: State,
    momentum: Tensor,
    step: Tensor,
    leaps: int,
    uniform: Tensor,
    metric: LowRankMetric,
) -> Move:
    """``leaps`` leapfrog steps and a Metropolis test, which leave ``density`` invariant.

    A step h drifts by sin h and kicks by 2 tan(h / 2). For small h that is the usual leapfrog, and
    for any h it turns a unit Gaussian by exactly h. So only a density's departure from that
    Gaussian limits the step, however many coordinates it has.

    Args:
        density: the state at points ``(..., p)``.
        start: the state at the present points.
        momentum: standard normal, broadcast to ``(..., p)``.
        step: below π, broadcast to ``(...)``.
        leaps: at least 1; each costs one call of ``density``. The time limit cuts them short.
        uniform: on (0, 1), broadcast to ``(...)``.
        metric: a factor of the covariance that the moves assume.
    """
    drift, half_kick = step.sin().unsqueeze(-1), (step / 2).tan().unsqueeze(-1)
    before = start.values - torch.linalg.vecdot(momentum, momentum) / 2
    state, moving = start, momentum
    force = metric.pull_back(start.gradients)
    error = torch.zeros_like(before)
    sound = error == 0
    for _ in clock.countdown(leaps - 1):
        moving = torch.addcmul(moving, half_kick, force)
        points = torch.addcmul(state.points, drift, metric.colour(moving))
        # A lost trajectory waits at its start, so that the density never sees a NaN.
        state = density(select(sound, points, start.points))
        force = metric.pull_back(state.gradients)
        moving = torch.addcmul(moving, half_kick, force)
        latest = torch.add(before - state.values, torch.linalg.vecdot(moving, moving), alpha=0.5)
        error = latest.where(sound, error)
        sound = error.nan_to_num(torch.inf, neginf=torch.inf) < _DIVERGENT
    chance = (-error).clamp(max=0).exp().where(sound, 0)
    accepted, finite = uniform < chance, error.isfinite()
    return Move(state.where(accepted, start), chance, ~sound & finite, ~finite)
