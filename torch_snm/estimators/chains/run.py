"""Keeping the chains' draws, in bounded memory, until there are enough."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.estimators.chains.diagnostics import has_long_tail, worst_mixing
from torch_snm.estimators.chains.kernel import Move
from torch_snm.estimators.chains.sampler import Sampler
from torch_snm.runtime import clock

TRUSTED_FOR_EACH = 5
"""The effective draws that each chain must be worth. One that never left its start is worth 1."""
TOLERATED_LOSS = 0.01
"""Of the mass. Cutting this much off an exponential tail shortens the sd by 8%."""
_WARM_UP_SHARE = 0.4
# Between looks at the diagnostics a run grows by what it lacks and a margin, up to this factor.
_MARGIN, _MOST_GROWTH = 1.15, 1.5
# Each rung of the ladder has steps this many times finer, for one move in so many of the last's.
_DIVISION, _RARITY, _DEEPEST = 3, 4, 3
# Hopeless moves call for another rung if they are more than this share, and too many to be chance.
_RARE, _FEW = 0.005, 2


@dataclass(frozen=True)
class Run:
    """What chains did after their warm-up. The moves that are kept are evenly spread."""

    draws: Tensor
    """``(chains, moves, k)``: θ, or what was kept of it."""
    log_density: Tensor
    """``(chains, moves)``."""
    acceptance: Tensor
    """``(chains, moves)``: the mean chance of acceptance since the last move that was kept."""
    divergences: Tensor
    """``(chains, moves)``: how many there have been since then."""
    out_of_reach: float
    """The share of moves that failed even at the finest step, which is about the mass missed."""
    moves: int
    """Those that each chain made, kept or not."""
    gradients: int
    """Batched evaluations, warm-up included."""
    last: Tensor
    """``(chains, p)``: θ at the end."""

    @property
    def evaluations(self) -> int:
        return self.gradients * len(self.last)


class _Ladder:
    """Some moves take finer steps, and more of them, to enter and leave the narrowest parts.

    Every rung leaves the posterior invariant, and rungs are only ever added, a few at most.
    """

    def __init__(self) -> None:
        self.depth = self.moves = self.failures = 0
        self.trials = 0.0

    @property
    def failing(self) -> float:
        """The share of the moves on the last rung that were hopeless."""
        return min(1, self.failures / self.trials) if self.failures > _FEW else 0.0

    def advance(self, sampler: Sampler, limit: float) -> Move:
        if self.failing > _RARE and self.depth < _DEEPEST:
            self.depth += 1
            self.moves = self.trials = self.failures = 0
        rung = sum(self.moves % _RARITY**k == 0 for k in range(1, self.depth + 1))
        result = sampler.advance(limit, _DIVISION**rung)
        self.moves += 1
        if rung == self.depth:
            # A trajectory that is cut short has the less chance of meeting trouble.
            length = sampler.most_leaps / (sampler.leaps_needed * _DIVISION**rung)
            self.trials += len(result.chance) * min(1, length)
            self.failures += int(result.hopeless.sum())
        return result


def spaced(total: int, count: int) -> list[int]:
    """``count`` evenly spread positions among ``total``, ending at the last. They may repeat."""
    return [-(-(i + 1) * total // count) - 1 for i in range(count)]


def collect(
    sampler: Sampler,
    gradients: float,
    moves: int,
    wanted: float = 0,
    keep: Callable[[Tensor], Tensor] | None = None,
    most_r_hat: float = 1.01,
    for_a_tail: float = 0,
) -> Run:
    """Warm up, then keep ``moves`` moves, going on and thinning them for a ``wanted`` size.

    It stops at about ``gradients`` or at the time limit, perhaps with fewer moves but with one.
    While a coordinate has a long tail, no size is enough before ``for_a_tail`` gradients.
    """
    clock.stage("warming up")
    with clock.part(_WARM_UP_SHARE):
        sampler.warm_up(_WARM_UP_SHARE * gradients)
    clock.stage("sampling")
    rows: list[tuple[Tensor, ...]] = []
    totals = sampler.theta.new_zeros(3, len(sampler.theta))
    ladder, made, every, due = _Ladder(), 0, 1, moves

    def column(which: int) -> Tensor:
        return torch.stack([rows[i][which] for i in spaced(len(rows), min(moves, len(rows)))], 1)

    while True:
        result, made = ladder.advance(sampler, gradients), made + 1
        totals = totals + torch.stack([result.chance, result.divergent, result.chance * 0 + 1])
        spent = sampler.gradients >= gradients or clock.out_of_time()
        if made % every and not spent:
            continue
        rows.append((keep(sampler.theta) if keep else sampler.theta, sampler.log_density, totals))
        if len(rows) == 2 * moves:
            rows, every = rows[1::2], 2 * every
        if spent:
            break
        if made >= due:
            if not wanted:
                break
            _, size, r_hat = worst_mixing(kept := column(0))
            if sampler.gradients < for_a_tail and has_long_tail(kept.flatten(0, 1)).any():
                size = 0
            if size >= wanted and r_hat <= most_r_hat:
                break
            due = int(made * min(_MOST_GROWTH, _MARGIN * max(1, wanted / max(size, 1))))
    sums = column(2)
    chance, divergences, counts = sums.diff(dim=1, prepend=sums[:, :1] * 0).mT
    return Run(
        column(0),
        column(1),
        chance / counts,
        divergences.long(),
        ladder.failing,
        made,
        sampler.gradients,
        sampler.theta,
    )
