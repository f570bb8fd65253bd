"""Chains that move through a map from noise, and the warm-up that tunes them."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from torch_snm.estimators.chains.kernel import Move, State, move
from torch_snm.estimators.chains.metric import learn_metric
from torch_snm.runtime import clock
from torch_snm.targets.protocol import Target

_ACCEPTANCE = 0.8
# In tuning the step, a divergence weighs as much as this many rejections.
_DIVERGENCE_COST = 15.0
# A quarter of a unit Gaussian's period, after which it has forgotten its start.
_QUARTER_TURN = math.pi / 2
_MOST_LEAPS = 128
# The share of steps that are up to thirty times shorter, to enter and leave a funnel's neck.
_SHORT_SHARE, _SHORTEST = 0.1, 1 / 30
_FIRST_WINDOW, _WINDOW_GROWTH = 6, 1.5
# The draws, and their elements, that a window keeps for the metric.
_WINDOW_DRAWS, _WINDOW_ELEMENTS = 2000, 1 << 22
# Robust sds of the log density below the median, where a chain is lost and not just in a tail.
_LOST = 6.0


class Transport(Protocol):
    """A smooth, invertible map from noise ``(chains, p)`` to θ."""

    def __call__(self, noise: Tensor) -> tuple[Tensor, Tensor | float, Callable[[Tensor], Tensor]]:
        """θ, the log Jacobian, and what takes ∇ log p(θ) to the gradient of the noise's density."""

    def inverse(self, theta: Tensor) -> Tensor: ...

    def jump(self, noise: Tensor) -> tuple[Tensor, Tensor] | None:
        """A proposal that can cross between modes, with its log Hastings ratio, if there is one."""


class Sampler:
    """Chains on one problem's ``target``, from ``starts`` ``(chains, p)`` of finite density.

    They move through the first of ``transports``, until warm-up finds that another serves better.
    Noise comes from torch's generator.
    """

    def __init__(self, target: Target, transports: Sequence[Transport], starts: Tensor) -> None:
        self.target, self.transports, self.transport = target, transports, transports[0]
        self.gradients = 0
        """Batched evaluations so far."""
        self.state = self._density(self.transport.inverse(starts))
        self.metric = learn_metric(self.state.points, self.state.gradients)
        self.step, self.most_leaps = 0.5, 4

    @property
    def theta(self) -> Tensor:
        return self.state.extras[0]

    @property
    def log_density(self) -> Tensor:
        return self.state.extras[1]

    def _density(self, noise: Tensor) -> State:
        theta, log_jacobian, pull_back = self.transport(noise)
        values, gradients = (v[0] for v in self.target.value_and_gradient(theta[None]))
        self.gradients += 1
        clock.tick(len(noise))
        return State(noise, values + log_jacobian, pull_back(gradients), (theta, values, gradients))

    def advance(self) -> Move:
        """Move every chain once."""
        noise = self.state.points
        if (jump := self.transport.jump(noise)) is not None:
            trial = self._density(jump[0])
            ratio = trial.values - self.state.values + jump[1] + trial.gradients.sum(-1) * 0
            self.state = trial.where(torch.rand_like(ratio).log() < ratio, self.state)
        jitter, short, uniform, shared = torch.rand_like(noise[:, 0].expand(4, -1))
        steps = self.step * (0.7 + 0.6 * jitter) * _SHORTEST ** (1 - short / _SHORT_SHARE).relu()
        leaps = min(_QUARTER_TURN * max(1, self.metric.spread) / self.step, self.most_leaps)
        leaps = max(1, round(leaps * (0.5 + float(shared[0]))))
        # Single precision is plenty for noise, and several times faster to draw.
        momentum = torch.randn_like(noise, dtype=torch.float32).to(noise.dtype)
        result = move(self._density, self.state, momentum, steps, leaps, uniform, self.metric)
        self.state = result.state
        return result

    def _tune_step(self, result: Move, gain: float) -> None:
        # No step is short enough to get past a wall, so those trajectories have no say.
        score = result.chance - _ACCEPTANCE - _DIVERGENCE_COST * result.divergent.double()
        mean = float(score.masked_fill(result.blocked, 0).mean() - result.blocked.all().double())
        self.step = min(_QUARTER_TURN, self.step * math.exp(gain * max(mean, -_ACCEPTANCE)))

    def _replace_lost(self, acceptance: Tensor) -> Tensor:
        """Put lost chains where others are. Returns which ``(chains,)`` were sound.

        A chain that is stuck at a high density stays: it may be in a narrow part of the mass.
        """
        values = self.state.values
        low, middle, high = values.quantile(values.new_tensor([0.25, 0.5, 0.75]))
        lost = values < middle - _LOST * ((high - low) / 1.35 + 1)
        lost |= (acceptance < acceptance.mean() / 4) & (values < middle)
        (sound,) = (~lost).nonzero(as_tuple=True)
        donors = sound[torch.randint_like(lost, len(sound), dtype=torch.long)]
        *own, extras = self.state
        copies = State(*(v[donors] for v in own), tuple(v[donors] for v in extras))  # type: ignore[call-arg, arg-type]
        self.state = copies.where(lost, self.state)
        return ~lost

    def _learn(self, theta: Tensor, gradients: Tensor) -> None:
        """Take the best map and metric for draws ``(n, p)`` and their ``gradients``."""
        metrics = []
        for transport in self.transports:
            noise = transport.inverse(theta)
            metrics.append(learn_metric(noise, transport(noise)[2](gradients)))
        # The draws may not yet show what the first map is for, so another must clearly beat it.
        best = min(range(len(metrics)), key=lambda i: (metrics[i].misfit + 1) * (2 if i else 1))
        self.metric = metrics[best]
        if self.transports[best] is not self.transport:
            self.transport = self.transports[best]
            self.state = self._density(self.transport.inverse(self.theta))

    def _window(self, moves: int, limit: float) -> bool:
        """Tune for ``moves`` moves, or up to ``limit`` gradients. Returns whether that settled."""
        chains, p = self.theta.shape
        room = max(2, min(_WINDOW_DRAWS, _WINDOW_ELEMENTS // p) // chains)
        kept, every, first = [], -(-moves // room), self.state
        acceptance, jumps = torch.zeros_like(first.values), torch.zeros_like(first.points)
        for number in range(moves):
            previous, result = self.theta, self.advance()
            self._tune_step(result, max(0.5, 2 / math.sqrt(1 + number)))
            acceptance, jumps = acceptance + result.chance, jumps + (self.theta - previous).square()
            if (moves - 1 - number) % every == 0:
                kept.append(self.state.extras)
            if self.gradients >= limit or clock.out_of_time():
                return True
        rise, sound = self.state.values - first.values, self._replace_lost(acceptance)
        theta, _, gradients = (
            torch.stack(v, 1)[sound].flatten(0, 1) for v in zip(*kept, strict=True)
        )
        # The autocorrelation time of the slowest coordinate, were it autoregressive.
        memory = (4 * moves * theta.var(0) / jumps[sound].mean(0)).max() - 1
        drifting = rise[sound].mean().abs() > 3 * rise[sound].std() / math.sqrt(chains)
        before = self.metric.misfit
        self._learn(theta, gradients)
        self.most_leaps = min(_MOST_LEAPS, 2 * self.most_leaps)
        steady = self.metric.misfit + 1 > (before + 1) / 2
        return bool(steady & ~drifting & (moves >= memory) & (sound.double().mean() > 0.9))

    def warm_up(self, limit: float) -> None:
        """Tune in growing windows until the chains settle, within about ``limit`` gradients."""
        clock.stage("warming up")
        moves = _FIRST_WINDOW
        while not self._window(moves, 0.8 * limit) or moves == _FIRST_WINDOW:
            moves = int(moves * _WINDOW_GROWTH)
        self.most_leaps = _MOST_LEAPS
        for number in range(max(_FIRST_WINDOW, moves // 3)):
            if self.gradients >= limit or clock.out_of_time():
                break
            self._tune_step(self.advance(), 1.5 / (1 + number / 2))
