"""Weighted draws of the shared coordinates, and the locals' conditionals at them."""

import dataclasses
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torch_snm.estimators.budget import Budget
from torch_snm.estimators.draws import power_of_two, stream
from torch_snm.estimators.nested.field import NotNested
from torch_snm.estimators.nested.marginal import Conditionals, Marginal
from torch_snm.estimators.nested.outer_mode import OuterMode
from torch_snm.estimators.nested.surrogate import from_each, smoother
from torch_snm.estimators.nested.tails import Tails
from torch_snm.estimators.sampling.adaptive import Assessment, sample_adaptively
from torch_snm.estimators.sampling.clusters import Clusters, fit_clusters
from torch_snm.estimators.sampling.importance import PARETO_K_LIMIT
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.sampling.pool import Pool, Proposal, weighted_sample
from torch_snm.linalg.factors import cholesky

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
# Shares of the draws that are effective. Below the first, no Student t resembles the density; above
# the second, a Pareto k means nothing; below the others, proposals get heavy tails and clusters.
_ODD, _EVEN, _UNEVEN, _VERY_UNEVEN = 0.85, 0.8, 0.7, 0.4
# More draws cannot mend locals that have no mode this often, as at the kinks of a lasso.
_PEAKLESS = 0.1
# How closely the smoothed expansion must follow its draws: in nats, and in the locals' moments.
_MASS_PRECISION, _MOMENT_PRECISION = 0.01, 0.02
# As a share of the mean weight, that of a draw so far out that no fit need hold there.
NEGLIGIBLE = 1e-4
# After this many adaptations, so few effective draws for each coordinate are degenerate.
_FAIR_TRIAL, _FOR_A_PROPOSAL = 2, 2
# Effective draws for each coordinate, below which clusters would follow their noise.
_FOR_CLUSTERS = 20
# Where they are cheap: the most draws to correct in a round, and the range of a trial's fresh ones.
_MOST_CORRECTED, _FEWEST_FRESH, _MOST_FRESH = 256, 16, 128
# Of a strict budget. The rest is for trying the polynomials at draws that they have not seen.
_SHARE_OF_BUDGET = 0.8


@dataclass
class Draws:
    """The shared ``sample``, and the ``conditionals`` at those of its draws that ``rows`` lists."""

    sample: Sample
    conditionals: Conditionals
    rows: Tensor
    misfit: Tensor
    """Each local's average, ``(n,)``."""
    undefined: Tensor
    """The draws at which the locals had no peak."""
    evaluate: Callable[[Tensor], Conditionals]
    """Gives the conditionals at more draws."""
    extra: int
    """How many more are worth their cost at a time."""


def regression_weights(weights: Tensor) -> tuple[Tensor, Tensor]:
    """The rows worth fitting, and weights for them that give the tails more than their share."""
    (rows,) = (weights > NEGLIGIBLE * weights.mean()).nonzero(as_tuple=True)
    return rows, torch.nn.functional.normalize(weights[rows].sqrt(), p=1, dim=0)


def fewest_rows(d: int) -> int:
    """The conditionals that polynomials in d shared coordinates need at least."""
    return 6 * d + 32


def _fewest_corrected(d: int) -> int:
    return 4 * d + 32


def _fewest_to_smooth(d: int) -> int:
    return 2 * d + 4


def least_budget(marginal: Marginal, d: int) -> int:
    """The ``budget`` that pays for the smallest first round."""
    full = marginal.integrator.noisy * _fewest_corrected(d)
    rest = power_of_two(fewest_rows(d)) - full
    return math.ceil((full * marginal.runs + rest * marginal.plain.runs) / _SHARE_OF_BUDGET) + 1


def _spread_order(size: int, device: torch.device) -> Tensor:
    """A permutation whose every leading part is spread over the whole range."""
    return torch.as_tensor(np.argsort(np.arange(size) * (math.sqrt(5) - 1) / 2 % 1), device=device)


class _SharedProposer:
    """The `Proposer` of Student t's, whose draws are all kept and weighed together.

    A noisy integrator's correction is a smooth function of the shared coordinates. So it is made
    at some draws only, each with noise of its own, and polynomials through those serve for all.
    """

    def __init__(
        self,
        marginal: Marginal,
        outer: OuterMode,
        tails: Tails | None,
        budget: Budget,
        accuracy: Callable[[Sample], float],
        patient: bool,
    ) -> None:
        self.marginal, self.outer, self.tails = marginal, outer, tails
        self.wanted, self.accuracy, self.patient = budget.ess, accuracy, patient
        self.rng, self.noisy = np.random.default_rng(marginal.seed), marginal.integrator.noisy
        self.allowed = budget.allows(sys.maxsize, _SHARE_OF_BUDGET)
        d, self.work = len(outer.axes), marginal.plain.work
        self.room = max(fewest_rows(d), min(_MOST_ROWS, marginal.memory // marginal.row_memory))
        affordable = min(_MOST_CORRECTED, 2 * _CHEAP // marginal.work)
        self.quota = self.noisy * max(_fewest_corrected(d), affordable)
        free = min(_LARGEST_ROUND // 4, power_of_two(1 + _CHEAP // 4 // self.work))
        self.sizes = [max(_USUAL_ROUND, power_of_two(12 * d), free)]
        if self.cost(0) > self.allowed:
            self.quota = self.noisy * _fewest_corrected(d)
        self._shrink(power_of_two(fewest_rows(d)), self.allowed)
        factor, _ = cholesky(outer.axes @ outer.axes.mT)
        first = Clusters.single(outer.point[None], factor[None])
        self.proposal = Proposal(first, 2 * d + 12, self.sizes[0])
        self.pool, self.total = Pool(), 0
        self.ess: Tensor | float = 0.0
        self.kept: list[Conditionals] = []
        self.rows: list[Tensor] = []
        self.corrected: list[Tensor] = []
        self.corrections: list[Tensor] = []

    def take(self, index: Tensor) -> Self:
        return self  # There is only one problem.

    def _in_full(self, number: int) -> int:
        """How many of a round's draws get a noisy integrator's correction."""
        return min(self.sizes[number], self.quota // 2 if number else self.quota)

    def cost(self, number: int) -> int:
        full = self._in_full(number)
        return full * self.marginal.runs + (self.sizes[number] - full) * self.marginal.plain.runs

    def _shrink(self, least: int, left: int) -> None:
        """Halve the coming round until it costs no more than is ``left``."""
        while self.sizes[-1] > least and self.cost(len(self.sizes) - 1) > left:
            self.sizes[-1] //= 2

    def draw(self, number: int) -> Sample:
        proposal, first = self.proposal, self._in_full(number)
        if self.tails is not None:
            proposal = proposal.joined(self.tails.clusters, self.tails.share)
        # With mirror images side by side, and components in turn, any leading part is balanced.
        pairs = torch.stack(proposal.draws(stream(self.marginal.seed, number))[0].chunk(2), 1)
        if proposal.clusters.means.shape[1] > 1:
            pairs = pairs[_spread_order(len(pairs), pairs.device)]
        points = pairs.flatten(0, 1)
        share = max(self.room // 2 if self.room > _MOST_ROWS // 3 else self.room, first)
        values, self.room = [], max(0, self.room - min(share, len(points)))
        for marginal, part in (
            (self.marginal, points[:first]),
            (self.marginal.plain, points[first:]),
        ):
            for at in marginal.chunks(part, self.outer.linear, self.rng) if len(part) else ():
                values.append(at.log_density - at.correction.nan_to_num(0, 0, 0) * self.noisy)
                self.corrections.append(at.correction)
                if share > 0:
                    index = torch.arange(min(share, len(at.shared)), device=points.device)
                    self.kept.append(at.take(index))
                    self.rows.append(self.total + index)
                    self.corrected.append((index >= 0) & (marginal is self.marginal))
                share, self.total = share - len(at.shared), self.total + len(at.shared)
        self.pool.add(proposal, points.unsqueeze(0), torch.cat(values).unsqueeze(0))
        sample = self._smoothed(self.pool.sample()) if self.noisy else self.pool.sample()
        sample.evaluations = torch.full_like(sample.flags, sum(map(self.cost, range(number + 1))))
        return sample

    def _measured(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Positions among the kept rows that had the whole integrator, and their weights."""
        rows = torch.cat(self.rows)
        sound = torch.cat([at.log_density for at in self.kept]).isfinite()
        return regression_weights(weights[rows] * (torch.cat(self.corrected) & sound))

    def _smoothed(self, sample: Sample) -> Sample:
        used, weights = self._measured(sample.weights[0].sqrt())
        rows, points = torch.cat(self.rows)[used], sample.points[0]
        if len(rows) < _fewest_to_smooth(points.shape[1]):
            return sample
        noisy = torch.cat(self.corrections)[rows, None]
        smooth = smoother(points[rows], weights, noisy, noisy / _MASS_PRECISION)
        values = torch.cat(self.pool.values, 1) + smooth(points)[:, 0]
        return weighted_sample(sample.points, values, sample.log_proposal)

    def assess(self, sample: Sample, number: int) -> Assessment:
        size, spent = self.sizes[-1], self.total * self.work
        # A shape that no t resembles needs many draws, for a mixture, and repays more work.
        odd = bool(sample.ess < _ODD * self.total)
        cheap = spent < _CHEAP * (1 + 3 * odd) and self.total < _LARGEST_ROUND
        self.sizes.append(max(size, min((4 if cheap else 2) * size, _LARGEST_ROUND)))
        if self.sizes[-1] * self.work > _DEAR:
            lacking = self.total * (
                _MARGIN * (self.wanted or _ENOUGH) / max(1, float(sample.size)) - 1
            )
            self.sizes[-1] = min(self.sizes[-1], power_of_two(max(_USUAL_ROUND, int(lacking))))
        self._shrink(_SMALLEST_ROUND, self.allowed - int(sample.evaluations))
        last = number + 1 >= _MOST_ROUNDS * (1 if self.wanted is None else 3)
        peakless = number > 0 and self.pool.values[-1].isnan().sum() > _PEAKLESS * size
        sound = bool(sample.pareto_k < PARETO_K_LIMIT) or sample.ess > _EVEN * self.total
        precise = sound and sample.size >= (self.wanted or (_PLENTY if cheap else _ENOUGH))
        close = next(level for most, level in _CLOSE if spent < most)
        done = last or peakless or not sample.ess > 0
        done = done or (precise and self.accuracy(sample) > close)
        never = torch.zeros_like(sample.flags, dtype=torch.bool)
        lost = number >= _FAIR_TRIAL and sample.ess < _FOR_A_PROPOSAL * sample.points.shape[-1]
        # Patience is for weights that are mending. Others are left to the referee's chains.
        done, self.ess = done or (lost and self.patient and sample.ess < 2 * self.ess), sample.ess
        return Assessment(never | bool(done), never | bool(lost and not self.patient))

    def adapt(self, sample: Sample, number: int) -> None:
        self.proposal = _next_proposal(self.proposal, sample, self.sizes[-1])

    def finish(self, sample: Sample) -> Draws:
        at, (used, weights) = Conditionals.join(self.kept), self._measured(sample.weights[0])
        self.kept.clear()
        smooth, plain, outer = None, self.marginal.plain, self.outer
        if self.noisy and len(used) >= _fewest_to_smooth(at.shared.shape[1]):
            noisy = at.moments[used]
            watched = noisy[..., from_each(plain.site, 12)].flatten(1) / _MOMENT_PRECISION
            smooth = smoother(at.shared[used], weights, noisy.flatten(1), watched)

        def completed(rows: Conditionals) -> Conditionals:
            if smooth is not None:
                rows.moments = smooth(rows.shared).view_as(rows.moments)
            return rows

        return Draws(
            sample,
            completed(at),
            torch.cat(self.rows),
            weights.square() @ at.misfit[used] / weights.square().sum(),
            torch.cat(self.pool.values, 1)[0].isnan(),
            lambda shared: completed(plain(shared, outer.linear)),
            max(_FEWEST_FRESH, min(_MOST_FRESH, _CHEAP // self.work)),
        )


def _next_proposal(last: Proposal, sample: Sample, size: int) -> Proposal:
    """A little wider than the draws so far, and with heavier tails if they were uneven."""
    draws, d = sample.points.shape[1:]
    efficiency = float(sample.ess) / draws
    widening, df = 1 + (1 - efficiency) / math.sqrt(d), d + 4 if efficiency < _UNEVEN else last.df
    if draws > last.size and efficiency < _VERY_UNEVEN and sample.ess > _FOR_CLUSTERS * d:
        clusters = fit_clusters(sample.points, sample.weights, 4, skewed=False)
        return Proposal(
            dataclasses.replace(clusters, factors=clusters.factors * math.sqrt(widening)), df, size
        )
    trust, old = (sample.ess / (sample.ess + 2 * d))[:, None, None], last.clusters.factors[:, 0]
    factor, _ = cholesky(torch.lerp(old @ old.mT, sample.moments.covariance, trust) * widening)
    return Proposal(Clusters.single(sample.moments.mean, factor), df, size)


def draw_shared(
    marginal: Marginal,
    outer: OuterMode,
    tails: Tails | None,
    budget: Budget,
    accuracy: Callable[[Sample], float],
    patient: bool,
) -> Draws:
    """Draw until the moments are as precise as ``budget.ess`` asks, or as their cost warrants.

    Then go on, for a few rounds at most, until a fit to them has enough ``accuracy``. Unless
    ``patient``, weights that stay degenerate raise `NotNested`.
    """
    proposer = _SharedProposer(marginal, outer, tails, budget, accuracy, patient)
    ((_, sample, degenerate),) = sample_adaptively(proposer, proposer.allowed)
    if degenerate:
        raise NotNested(
            "The shared parameters' weights were degenerate. Use family='auto'.",
            int(sample.evaluations),
        )
    return proposer.finish(sample)
