"""How many draws of the shared coordinates to take in each round, from what one costs."""

import math
import sys
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_snm.estimators.budget import Budget
from torch_snm.estimators.draws import power_of_two
from torch_snm.estimators.nested.marginal import LARGEST_GROUP, Marginal

# Elements of work below which more draws cost next to nothing.
_CHEAP = 1 << 23
# A round of more work than this draws only what is lacking, with a margin.
_DEAR, _MARGIN = 1 << 27, 1.1
# Up to each amount of work, the accuracy of the worst margin that makes more draws needless.
# It is asked for at any cost: among few draws, one in a far tail can shorten an sd by a fifth.
_CLOSE = ((1 << 25, 0.98), (1 << 27, 0.972), (math.inf, 0.96))
# Rounds, or three times as many for an ``ess`` that the user chose; and conditionals to keep.
_MOST_ROUNDS, _MOST_ROWS = 6, 1536
# Draws in a round: the usual least, the least under a small budget, and the most.
_USUAL_ROUND, _SMALLEST_ROUND, _LARGEST_ROUND = 128, 32, 2048
# The precision, in independent draws, at which the shared moments cost about a point; and nothing.
_ENOUGH, _PLENTY = 1500, 20_000
# Past this many draws for each pair of coordinates, more are not worth even a little work.
_FOR_A_PAIR, _FOR_ANY = 80, 768
# Where they are cheap: the most draws to correct in a round, and the range of a trial's fresh ones.
_MOST_CORRECTED, _FEWEST_FRESH, _MOST_FRESH = 256, 16, 128
# Draws to pick those from: for each coordinate, and the most.
_TRIED, _MOST_TRIED = 1 << 10, 1 << 14
# Of a strict budget. The rest is for trying the polynomials at draws that they have not seen.
_SHARE_OF_BUDGET = 0.8
# Elements that a problem's proposals and weights hold, for each coordinate of each draw.
_FOR_A_DRAW = 32


def fewest_rows(d: int) -> int:
    """The conditionals that polynomials in d shared coordinates need at least."""
    return 6 * d + 32


def _is_tame(marginal: Marginal) -> bool:
    """Whether errors in the polynomials stay small. Links and long tails multiply them."""
    return marginal.structure.largest <= LARGEST_GROUP and marginal.integrator.finds_it_easy


def most_rows(marginal: Marginal) -> int:
    """The conditionals that are worth keeping."""
    d = len(marginal.shared)
    return min(_MOST_ROWS, 64 * d * (d - 1) + 256) if _is_tame(marginal) else _MOST_ROWS


def trial_draws(marginal: Marginal) -> int:
    """How many draws of q(g) to search for those that try the polynomials most."""
    few = power_of_two(_TRIED * len(marginal.shared))
    return min(few, _MOST_TRIED) if _is_tame(marginal) else _MOST_TRIED


def _ample(d: int) -> int:
    return min(_LARGEST_ROUND, max(_FOR_ANY, _FOR_A_PAIR * d * d))


def _fewest_corrected(d: int) -> int:
    return 4 * d + 32


def least_budget(marginal: Marginal) -> int:
    """The ``budget`` that pays for the smallest first round."""
    full = marginal.integrator.noisy * _fewest_corrected(d := len(marginal.shared))
    rest = power_of_two(fewest_rows(d)) - full
    return math.ceil((full * marginal.runs + rest * marginal.plain.runs) / _SHARE_OF_BUDGET) + 1


def footprint(marginal: Marginal, draws: int = 0) -> int:
    """About how many elements one problem's ``draws`` hold. A noisy or dear one must go alone."""
    if marginal.integrator.noisy or marginal.work * _LARGEST_ROUND > _DEAR:
        return sys.maxsize
    d = len(marginal.shared)
    usual = most_rows(marginal) * marginal.row_memory // 4 + _FOR_A_DRAW * d * _ample(d)
    return max(usual, usual * draws // _ample(d))


@dataclass(frozen=True)
class Schedule:
    """The ``sizes`` of the rounds so far, and of the coming one."""

    marginal: Marginal
    budget: Budget
    quota: int
    """How many draws of the first round get a noisy integrator's correction."""
    sizes: tuple[int, ...]

    @classmethod
    def of(cls, marginal: Marginal, budget: Budget) -> "Schedule":
        d, noisy = len(marginal.shared), marginal.integrator.noisy
        affordable = min(_MOST_CORRECTED, 2 * _CHEAP // marginal.work)
        free = min(_LARGEST_ROUND // 4, 64 * max(d, 3), 1 + _CHEAP // 4 // marginal.plain.work)
        size = power_of_two(max(_USUAL_ROUND, 12 * d, free))
        first = cls(marginal, budget, noisy * max(_fewest_corrected(d), affordable), (size,))
        if first.cost(0) > first.allowed:
            first = replace(first, quota=noisy * _fewest_corrected(d))
        return first._shrunk(power_of_two(fewest_rows(d)))

    @property
    def allowed(self) -> int:
        return self.budget.allows(sys.maxsize, _SHARE_OF_BUDGET)

    def in_full(self, number: int) -> int:
        """How many of a round's draws get a noisy integrator's correction."""
        return min(self.sizes[number], self.quota // 2 if number else self.quota)

    def cost(self, number: int) -> int:
        full, marginal = self.in_full(number), self.marginal
        return full * marginal.runs + (self.sizes[number] - full) * marginal.plain.runs

    def spent(self, rounds: int) -> int:
        """The runs of the model in the first ``rounds``."""
        return sum(map(self.cost, range(rounds)))

    def _shrunk(self, least: int) -> "Schedule":
        """With the coming round halved until the budget pays for it."""
        *done, size = self.sizes
        if size <= least or self.spent(len(self.sizes)) <= self.allowed:
            return self
        return replace(self, sizes=(*done, size // 2))._shrunk(least)

    @property
    def work(self) -> int:
        """Of all the rounds."""
        return sum(self.sizes) * self.marginal.plain.work

    @property
    def is_cheap(self) -> bool:
        return self.work < _CHEAP

    @property
    def _lacking(self) -> int:
        # Hard locals call for chains, beside which more draws cost little.
        easy = self.marginal.integrator.finds_it_easy
        return (_ample(len(self.marginal.shared)) if easy else _LARGEST_ROUND) - sum(self.sizes)

    @property
    def can_follow_tails(self) -> bool:
        """Whether a long tail repays draws beyond those that are ample for the bulk."""
        return self.budget.ess is None and self.is_cheap and sum(self.sizes) < _LARGEST_ROUND

    def wanted(self, odd: Tensor) -> Tensor | int:
        """The precision to ask of these rounds. A shape that is ``odd`` repays more work."""
        cheap = (self.work < _CHEAP * (1 + 3 * odd)) & (self._lacking > 0)
        return self.budget.ess or torch.where(cheap, _PLENTY, _ENOUGH)

    def followed(self, precision: Tensor) -> "Schedule":
        """With one more round, where those so far have this ``precision`` ``(B,)``."""
        last = self.sizes[-1]
        growth = 4 if self.is_cheap and self._lacking > 2 * last else 2
        size = max(last, min(growth * last, _LARGEST_ROUND))
        if size * self.marginal.plain.work > _DEAR and footprint(self.marginal) == sys.maxsize:
            share = _MARGIN * (self.budget.ess or _ENOUGH) / max(1, float(precision)) - 1
            size = min(size, power_of_two(max(_USUAL_ROUND, int(share * sum(self.sizes)))))
        return replace(self, sizes=(*self.sizes, size))._shrunk(_SMALLEST_ROUND)

    @property
    def is_over(self) -> bool:
        """Whether the coming round would be one too many."""
        rounds, most = len(self.sizes), _MOST_ROUNDS * (1 if self.budget.ess is None else 3)
        return rounds > most or self.spent(rounds) > self.allowed

    @property
    def close(self) -> float:
        """The accuracy of a fit's worst margin that makes the coming round needless."""
        work = sum(self.sizes[:-1]) * self.marginal.plain.work
        if work > _DEAR and not self.marginal.integrator.exact:
            return 0.0  # The referee's chains will run in any case, and mend a margin for less.
        return next(level for most, level in _CLOSE if work < most)

    @property
    def fresh(self) -> int:
        """How many more draws are worth their cost at a time, to try the polynomials."""
        share = trial_draws(self.marginal) / _MOST_TRIED
        most = min(int(share * _MOST_FRESH), _CHEAP // self.marginal.plain.work)
        return max(_FEWEST_FRESH, most)
