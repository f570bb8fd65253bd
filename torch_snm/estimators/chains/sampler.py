"""Chains that move through a map from noise, and the warm-up that tunes them."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_snm.estimators.chains.kernel import Move, State, move
from torch_snm.estimators.chains.maps import CALLS, Transport
from torch_snm.estimators.chains.metric import LowRankMetric, learn_metric
from torch_snm.runtime import clock
from torch_snm.runtime.capture import Captured
from torch_snm.targets.protocol import Target

_ACCEPTANCE = 0.8
# In tuning the step, a hopeless move weighs as much as this many more rejections.
_HOPELESS_COST = 3.0
# If the other moves are accepted this often, a minority of hopeless ones is left to finer steps.
_NEARLY_EXACT, _MINORITY = 0.97, 0.25
# A quarter of a unit Gaussian's period, after which it has forgotten its start.
_QUARTER_TURN = math.pi / 2
# On the hard benchmark models, this share of it gives the most effective draws for each gradient.
_LENGTH = 0.8
_MOST_LEAPS = 256
_FIRST_WINDOW, _WINDOW_GROWTH = 6, 1.5
# The draws, and their elements, that a window keeps for the metric.
_WINDOW_DRAWS, _WINDOW_ELEMENTS = 2000, 1 << 22
# Robust sds of the log density below the median, where a chain is lost and not just in a tail.
_LOST = 6.0
# On the hard benchmark models, the gradients for each effective draw grow as this power of misfit.
_MISFIT_POWER = 2 / 3
# Early draws may not yet show what the fit's own map is for, so another must beat it by this much.
_CLEARLY = 1.25
# Past this many elements in a batched gradient, a capture saves little, and holds much memory.
_LARGEST_CAPTURE = 1 << 22
_START_TRIES, _START_SHRINKAGE = 12, 0.3


class NoStart(ValueError):
    """There is no point near the starts at which a chain could move."""


def _finite_starts(target: Target, points: Tensor, centre: Tensor) -> Tensor:
    """``points`` ``(chains, p)``, drawn toward ``centre`` wherever the density is not finite."""
    for _ in range(_START_TRIES):
        values, gradients = (v[0] for v in target.value_and_gradient(points[None]))
        sound = (values + gradients.norm(dim=-1)).isfinite()
        if sound.all():
            return points
        centre = points[values.where(sound, -math.inf).argmax()] if sound.any() else centre
        points = points.where(sound[:, None], centre.lerp(points, _START_SHRINKAGE))
    if not sound.any():
        raise NoStart(
            "The log density or its gradient is not finite wherever the chains could start. Pass "
            "the model and data that were fitted, and fit from a start inside the support."
        )
    return points.where(sound[:, None], centre)


def _through(target: Target, transport: Transport, noise: Tensor) -> tuple[Tensor, ...]:
    """The log density of ``noise`` and its gradient, and then θ with the same two of its own."""
    theta, log_jacobian, pull_back = transport(noise)
    values, gradients = (v[0] for v in target.value_and_gradient(theta[None]))
    return values + log_jacobian, pull_back(gradients), theta, values, gradients


class Sampler:
    """Chains on one problem's ``target``, from ``starts`` ``(chains, p)`` around ``centre``.

    They move through the first of ``transports``, until warm-up finds that another serves better.
    Noise comes from torch's generator.
    """

    def __init__(
        self, target: Target, transports: Sequence[Transport], starts: Tensor, centre: Tensor
    ) -> None:
        starts = _finite_starts(target, starts, centre)
        # A nested fit's recursion may overflow at extreme scales, and cannot carry chains there.
        usable = [each for each in transports if each.inverse(starts).norm().isfinite()]
        self.target, self.transports = target, usable or transports
        self.gradients = 0
        """Batched evaluations so far."""
        self._enter(self.transports[0], starts)
        self.metric = learn_metric(self.state.points, self.state.gradients)
        self.step, self.most_leaps = 0.5, 4

    @property
    def theta(self) -> Tensor:
        return self.state.extras[0]

    @property
    def log_density(self) -> Tensor:
        return self.state.extras[1]

    @property
    def leaps_needed(self) -> float:
        """For a trajectory that all but forgets its start, in the widest direction."""
        return _LENGTH * _QUARTER_TURN * max(1, self.metric.spread) / self.step

    def _enter(self, transport: Transport, theta: Tensor) -> None:
        evaluate = functools.partial(_through, self.target, transport)
        work = len(theta) * self.target.cost + transport.work(len(theta))
        fixed = self.target.is_replayed and work <= _LARGEST_CAPTURE
        self.transport, self._evaluate = transport, Captured(evaluate) if fixed else evaluate
        self.state = self._density(transport.inverse(theta).contiguous())

    def _density(self, noise: Tensor) -> State:
        clock.heartbeat()
        values, gradients, *extras = self._evaluate(noise.contiguous())
        self.gradients += 1
        clock.tick(len(noise))
        return State(noise, values, gradients, tuple(extras))

    def advance(self, limit: float, division: int = 1) -> Move:
        """Move every chain once, by steps ``division`` times finer, within ``limit`` gradients."""
        noise = self.state.points
        if (jump := self.transport.jump(noise)) is not None:
            trial = self._density(jump[0])
            ratio = trial.values - self.state.values + jump[1] + trial.gradients.sum(-1) * 0
            self.state = trial.where(torch.rand_like(ratio).log() < ratio, self.state)
        jitter, uniform, shared = torch.rand_like(noise[:, 0].expand(3, -1))
        leaps = min(self.leaps_needed * division, self.most_leaps)
        leaps = max(1, round(min(leaps * (0.5 + float(shared[0])), limit - self.gradients)))
        # Single precision is plenty for noise, and several times faster to draw.
        momentum = torch.randn_like(noise, dtype=torch.float32).to(noise.dtype)
        steps = self.step / division * (0.7 + 0.6 * jitter)
        result = move(self._density, self.state, momentum, steps, leaps, uniform, self.metric)
        self.state = result.state
        return result

    def _tune_step(self, result: Move, gain: float) -> None:
        # No step is short enough to get past a wall, so those trajectories have no say.
        parts = torch.stack([result.chance, result.hopeless, ~result.blocked]).sum(1)
        chance, hopeless = (parts[:2] / parts[2].clamp(min=1)).tolist()
        score = chance - _ACCEPTANCE - _HOPELESS_COST * hopeless
        if hopeless < _MINORITY:
            score = max(score, chance / (1 - hopeless) - _NEARLY_EXACT)
        self.step = min(_QUARTER_TURN, self.step * math.exp(gain * max(score, -_ACCEPTANCE)))

    def _replace_lost(self, acceptance: Tensor) -> Tensor:
        """Put lost chains where others are. Returns which ``(chains,)`` were sound.

        A chain that is stuck at a high density stays: it may be in a narrow part of the mass.
        """
        values = self.state.values
        low, middle, high = values.quantile(values.new_tensor([0.25, 0.5, 0.75]))
        lost = values < middle - _LOST * ((high - low) / 1.35 + 1)
        lost |= (acceptance < acceptance.mean() / 4) & (values < middle)
        # A wide mode has a low density, however much of the mass it has.
        lost &= not self.transport.multimodal
        (sound,) = (~lost).nonzero(as_tuple=True)
        donors = sound[torch.randint_like(lost, len(sound), dtype=torch.long)]
        *own, extras = self.state
        copies = State(*(v[donors] for v in own), tuple(v[donors] for v in extras))  # type: ignore[call-arg, arg-type]
        self.state = copies.where(lost, self.state)
        return ~lost

    def _metric_for(self, transport: Transport, theta: Tensor, gradients: Tensor) -> LowRankMetric:
        noises = [transport.inverse(part) for part in theta.split(len(self.theta))]
        pairs = zip(noises, gradients.split(len(self.theta)), strict=True)
        pulled = [transport(noise)[2](part) for noise, part in pairs]
        return learn_metric(torch.cat(noises), torch.cat(pulled))

    def _learn(self, theta: Tensor, gradients: Tensor) -> None:
        """Take the map and metric that promise most, from draws ``(n, p)`` and ``gradients``."""
        metrics = [self._metric_for(transport, theta, gradients) for transport in self.transports]
        chains = len(self.theta)
        efforts = [
            (metric.misfit + 1) ** _MISFIT_POWER
            * (CALLS + chains * self.target.cost + transport.work(chains))
            * (1 if transport is self.transport else _CLEARLY)
            for metric, transport in zip(metrics, self.transports, strict=True)
        ]
        best = efforts.index(min(efforts))
        self.metric = metrics[best]
        if best:
            self.transports = self.transports[best:]
            self._enter(self.transports[0], self.theta)

    def _window(self, moves: int, limit: float) -> bool:
        """Tune for ``moves`` moves, or up to ``limit`` gradients. Returns whether that settled."""
        chains, p = self.theta.shape
        room = max(2, min(_WINDOW_DRAWS, _WINDOW_ELEMENTS // p) // chains)
        kept, every, first = [], -(-moves // room), self.state
        acceptance, jumps = torch.zeros_like(first.values), torch.zeros_like(first.points)
        for number in range(moves):
            previous, result = self.theta, self.advance(limit)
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
        moves = _FIRST_WINDOW
        while not self._window(moves, 0.8 * limit) or moves == _FIRST_WINDOW:
            moves = int(moves * _WINDOW_GROWTH)
        self.most_leaps = _MOST_LEAPS
        for number in range(max(_FIRST_WINDOW, moves // 3)):
            if self.gradients >= limit or clock.out_of_time():
                break
            self._tune_step(self.advance(limit), 1.5 / (1 + number / 2))
