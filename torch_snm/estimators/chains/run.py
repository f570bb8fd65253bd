"""Keeping the chains' draws, in bounded memory, until there are enough."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.estimators.chains.diagnostics import worst_mixing
from torch_snm.estimators.chains.sampler import Sampler
from torch_snm.runtime import clock

_WARM_UP_SHARE = 0.4
_R_HAT = 1.01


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
    moves: int
    """Those that each chain made, kept or not."""
    gradients: int
    """Batched evaluations, warm-up included."""
    last: Tensor
    """``(chains, p)``: θ at the end."""

    @property
    def evaluations(self) -> int:
        return self.gradients * len(self.last)


def spaced(total: int, count: int) -> list[int]:
    """``count`` evenly spread positions among ``total``, ending at the last. They may repeat."""
    return [-(-(i + 1) * total // count) - 1 for i in range(count)]


def collect(
    sampler: Sampler,
    gradients: float,
    moves: int,
    wanted: float = 0,
    keep: Callable[[Tensor], Tensor] | None = None,
) -> Run:
    """Warm up, then keep ``moves`` moves, going on and thinning them for a ``wanted`` size.

    It stops at about ``gradients`` or at the time limit, perhaps with fewer moves but with one.
    """
    sampler.warm_up(_WARM_UP_SHARE * gradients)
    clock.stage("sampling")
    rows: list[tuple[Tensor, ...]] = []
    totals = sampler.theta.new_zeros(3, len(sampler.theta))
    made, every, due = 0, 1, moves

    def column(which: int) -> Tensor:
        return torch.stack([rows[i][which] for i in spaced(len(rows), min(moves, len(rows)))], 1)

    while True:
        result, made = sampler.advance(), made + 1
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
            _, size, r_hat = worst_mixing(column(0))
            if size >= wanted and r_hat <= _R_HAT:
                break
            due = int(made * min(2.0, 1.15 * max(1, wanted / max(size, 1))))
    sums = column(2)
    chance, divergences, counts = sums.diff(dim=1, prepend=sums[:, :1] * 0).mT
    return Run(
        column(0),
        column(1),
        chance / counts,
        divergences.long(),
        made,
        sampler.gradients,
        sampler.theta,
    )
