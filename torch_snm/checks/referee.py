"""A verdict that owes nothing to the fit's own parts: short Hamiltonian chains on the model itself.

The chains start at draws of the fit. They stay in a right fit, and drift out of a wrong one.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_snm.checks.comparison import Errors, compare
from torch_snm.checks.limits import WIDEST_SPREAD
from torch_snm.checks.quantities import Quantities
from torch_snm.checks.watch import PIECE, Watch
from torch_snm.distributions.joint import Joint
from torch_snm.estimators.budget import Budget, Stream
from torch_snm.estimators.chains.diagnostics import has_long_tail
from torch_snm.estimators.chains.run import Run, collect
from torch_snm.estimators.draws import stream
from torch_snm.families.table import even_draws
from torch_snm.families.transport import chain_count, sampler_from
from torch_snm.runtime.randomness import seeded
from torch_snm.targets.description import Block
from torch_snm.targets.protocol import Target

# Moves to keep from each chain, and draws from all: enough that an sd is known to 2 or 3%, and
# the limit of 12.5% is clear of the noise. The slowest coordinate must be worth a share of them.
_FEWEST_MOVES, _FEWEST_DRAWS, _WANTED_SHARE = 48, 2880, 0.25
# Among thousands of coordinates, chance alone takes R-hat to 1.015 at that size.
_MOST_R_HAT = 1.02
# Below this the chains may not have got far from the fit, and so cannot confirm it.
_LEAST_SIZE = 300
# Batched gradients: as many as this many elements of work buy, within these bounds.
_WORK, _FEWEST_GRADIENTS, _MOST_GRADIENTS = 1 << 30, 600, 1500
# A strict budget that buys fewer than this gets no referee.
_USELESS_GRADIENTS = 100
# Coordinates to compare in full: some from every site, and those whose moments are furthest off.
_FROM_SITES, _FURTHEST = 256, 64
_OWN_DRAWS, _FEWEST_AT_ONCE = 4096, 256
# The fit's draws come in mirrored pairs, each of which tells of a spread only once.
_MIRRORED_NOISE = 2
# The share of a Gaussian's mass that a shift of one sd misplaces.
_MISPLACED_BY_SHIFT = 0.4


def _from_every_site(blocks: tuple[Block, ...], like: Tensor) -> Tensor:
    every = torch.arange(len(like), device=like.device)
    sites = [torch.as_tensor(block.coordinates, device=like.device) for block in blocks] or [every]
    share = max(1, _FROM_SITES // len(sites))
    return torch.cat([site[:: -(-len(site) // share)] for site in sites]).unique()


def _autocorrelation_times(values: Tensor) -> Tensor:
    """``(m,)`` for ``(chains, moves, m)``, from how far chains differ in centre and in spread."""
    x = values.nan_to_num(0)
    x = x - x.mean((0, 1))
    x = (x / x.abs().mean((0, 1))).nan_to_num(0).clamp(-4, 4)
    shares = (v.mean(1).var(0) / v.var((0, 1)) for v in (x, x.abs()))
    times = (values.shape[1] * torch.maximum(*shares)).nan_to_num(1).clamp(min=1)
    # Few chains measure these roughly, and one that is short by chance would give a false alarm.
    return times.maximum(times.median())


@dataclass(frozen=True)
class Referee:
    """A run of chains, against which any fit of the same problem can be judged."""

    run: Run
    draws: Tensor | None
    """θ ``(N, p)``, if there was room for it."""
    watch: Watch
    values: Tensor
    """``(chains, moves, m)``: what is watched."""
    seed: int

    @classmethod
    def start_at(
        cls,
        q: Joint,
        target: Target,
        quantities: Quantities,
        blocks: tuple[Block, ...],
        budget: Budget,
    ) -> "Referee | None":
        """Run chains from ``q``. None if the budget cannot pay for them."""
        chains, (centre, _) = chain_count(target, q), q.bulk()
        wanted = min(_MOST_GRADIENTS, max(_FEWEST_GRADIENTS, _WORK // (chains * target.cost)))
        # The last move may run past the count.
        gradients = budget.allows(wanted * chains, 0.9) // chains
        if gradients < _USELESS_GRADIENTS:
            return None
        watch = Watch(_from_every_site(blocks, centre)[None], quantities, len(centre))
        moves = max(_FEWEST_MOVES, _FEWEST_DRAWS // chains)
        whole = 2 * moves * chains * len(centre) * centre.element_size() <= budget.memory // 2
        keep = None if whole else lambda theta: watch(theta[None])[0][0]
        seed = budget.stream(Stream.REFEREE)
        with seeded(seed, centre.device):
            sampler = sampler_from(target, q)
            size = _WANTED_SHARE * moves * chains
            run = collect(sampler, gradients, moves, size, keep, _MOST_R_HAT)
        if not whole:
            return cls(run, None, watch, run.draws, seed)
        draws = run.draws.flatten(0, 1)
        own = even_draws(q, max(_FEWEST_AT_ONCE, min(_OWN_DRAWS, PIECE // len(centre))), seed)
        gap = ((draws.mean(0) - own.mean(0)) / own.std(0)).abs() / 2
        gap = gap + (draws.std(0) / own.std(0)).log().abs()
        furthest = gap.topk(min(_FURTHEST, len(gap))).indices
        watch = replace(
            watch, coordinates=torch.cat([watch.coordinates[0], furthest]).unique()[None]
        )
        return cls(run, draws, watch, watch(draws[None])[0].reshape(*run.draws.shape[:2], -1), seed)

    def joined(self, other: "Referee") -> "Referee":
        """With the chains of ``other`` too, unless those were cut short."""
        if other.values.shape[:2] != self.values.shape[:2]:
            return self
        if self.draws is None or other.draws is None:
            return replace(self, values=torch.cat([self.values, other.values]))
        values = torch.cat([self.values, self.watch(other.draws[None])[0].reshape_as(self.values)])
        return replace(self, draws=torch.cat([self.draws, other.draws]), values=values)

    def draws_of(self, coordinates: Tensor) -> Tensor | None:
        """``(N, k)``, unless some of these ``coordinates`` ``(k,)`` were not kept."""
        if self.draws is not None:
            return self.draws[:, coordinates]
        _, places = (coordinates.unsqueeze(1) == self.watch.coordinates).nonzero(as_tuple=True)
        return self.values.flatten(0, 1)[:, places] if len(places) == len(coordinates) else None

    @property
    def size(self) -> float:
        """The effective size of the quantity that mixed most slowly."""
        return self.values.shape[:2].numel() / float(_autocorrelation_times(self.values).max())

    @property
    def mixed(self) -> bool:
        return self.size >= _LEAST_SIZE

    def finds_a_long_tail(self, coordinates: Tensor, sd: Tensor) -> bool:
        """Whether one of ``coordinates`` ``(k,)`` has a long tail, and spreads well past ``sd``."""
        if not len(coordinates) or (draws := self.draws_of(coordinates)) is None:
            return False
        return bool((has_long_tail(draws) & ((draws.std(0) / sd).log() > WIDEST_SPREAD)).any())

    def judge(self, q: Joint) -> Errors:
        """The errors ``(1, p + m)`` of ``q``. Coordinates that are not watched get the average."""
        p, theirs = q.event_shape[0], self.values.flatten(0, 1)
        size = min(_OWN_DRAWS, max(_FEWEST_AT_ONCE, PIECE // p))
        count = _OWN_DRAWS // (1 + (size == _FEWEST_AT_ONCE))  # The chains are noisier still.
        pieces = [
            self.watch(even_draws(q, size, stream(self.seed, number))[None])
            for number in range(count // size)
        ]
        own, resolution = torch.cat([values[0] for values, _ in pieces]), pieces[0][1]
        # Each quantity has its own noise, and so is compared as a problem of its own.
        values = torch.cat([theirs, own]).mT.unsqueeze(-1)
        is_theirs = (torch.arange(values.shape[1], device=values.device) < len(theirs)).to(values)
        is_theirs = is_theirs.expand(len(values), -1)
        times = _autocorrelation_times(self.values)
        noise = is_theirs * times[:, None] + _MIRRORED_NOISE * (1 - is_theirs)
        found = compare(
            values, is_theirs / len(theirs), (1 - is_theirs) / len(own), noise, resolution[:, None]
        )
        watched = Errors(*found.stacked().transpose(0, 1).unbind(-1))
        # An error below the chains' noise cannot be seen, so none that small is claimed.
        unseen = _MISPLACED_BY_SHIFT * (times / len(theirs)).sqrt()
        watched.accuracy = 1 - (1 - watched.accuracy).hypot(unseen).clamp(max=1)
        typical = watched.accuracy[:, : self.watch.coordinates.shape[1]].mean(1)
        return self.watch.for_all(watched, typical)
