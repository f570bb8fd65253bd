"""Weighted draws of the shared coordinates, and the locals' conditionals at them."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_snm.estimators.draws import power_of_two, stream
from torch_snm.estimators.nested.marginal import Conditionals, Marginal, Rule
from torch_snm.estimators.nested.outer_mode import OuterMode
from torch_snm.estimators.nested.surrogate import smoother
from torch_snm.estimators.nested.tails import Tails
from torch_snm.estimators.sampling.clusters import Clusters, fit_clusters
from torch_snm.estimators.sampling.importance import PARETO_K_LIMIT
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.sampling.pool import Pool, Proposal, weighted_sample
from torch_snm.linalg.factors import cholesky
from torch_snm.runtime import clock

# Elements of work below which more draws cost next to nothing.
_CHEAP = 1 << 23
# Up to each amount of work, the accuracy of the worst margin that makes more draws needless.
_CLOSE = ((1 << 25, 0.98), (1 << 27, 0.972), (1 << 30, 0.96))
_MOST_ROUNDS, _LARGEST_ROUND, _MOST_ROWS = 6, 2048, 1536
ENOUGH = 1500
"""The precision, in independent draws, at which the shared moments cost about a point."""


@dataclass
class Draws:
    """The shared ``sample``, and the ``conditionals`` at those of its draws that ``rows`` lists."""

    sample: Sample
    conditionals: Conditionals
    rows: Tensor
    correction: Tensor
    """What the Laplace approximation missed at each draw."""
    misfit: Tensor
    """Each local's average, ``(n,)``."""
    undefined: Tensor
    """The draws at which the locals had no peak."""
    evaluate: Callable[[Tensor], Conditionals]
    """Gives the conditionals at more draws."""
    extra: int
    """How many more are affordable at a time."""


def regression_weights(weights: Tensor) -> tuple[Tensor, Tensor]:
    """The rows worth fitting, and weights for them that give the tails more than their share."""
    (rows,) = (weights > 1e-4 * weights.mean()).nonzero(as_tuple=True)
    return rows, torch.nn.functional.normalize(weights[rows].sqrt(), p=1, dim=0)


def fewest_rows(d: int) -> int:
    """The conditionals that polynomials in d shared coordinates need at least."""
    return 6 * d + 32


def _spread_order(size: int, device: torch.device) -> Tensor:
    """A permutation whose every leading part is spread over the whole range."""
    return torch.as_tensor(np.argsort(np.arange(size) * (math.sqrt(5) - 1) / 2 % 1), device=device)


class _Collector:
    """Evaluates rounds of draws.

    An expansion is dear, noisy and a smooth function of the shared coordinates. So it is made at
    some draws only, each with noise of its own, and polynomials through those serve for all.
    """

    def __init__(self, marginal: Marginal, outer: OuterMode, seed: int) -> None:
        self.marginal, self.outer, self.rng = marginal, outer, np.random.default_rng(seed)
        self.smooths = bool(marginal.rule.expansions)
        self.plain = marginal.by(Rule()) if self.smooths else marginal
        d = len(outer.axes)
        self.room = max(fewest_rows(d), min(_MOST_ROWS, marginal.memory // marginal.row_memory))
        self.quota = self.smooths * max(
            32 + 4 * d + 48 * marginal.rule.annealed, min(256, 2 * _CHEAP // marginal.work)
        )
        self.pool, self.total = Pool(), 0
        self.kept: list[Conditionals] = []
        self.correlations: list[Tensor] = []
        self.rows: list[Tensor] = []
        self.exact: list[Tensor] = []
        self.corrections: list[Tensor] = []

    def add(self, proposal: Proposal, seed: int) -> None:
        # With mirror images side by side, and components in turn, any leading part is balanced.
        pairs = torch.stack(proposal.draws(seed)[0].chunk(2), 1)
        if proposal.clusters.means.shape[1] > 1:
            pairs = pairs[_spread_order(len(pairs), pairs.device)]
        points = pairs.flatten(0, 1)
        first = self.quota if not self.total else self.quota // 2
        share = max(self.room // 2, first) if self.room > 512 else max(self.room, first)
        values, self.room = [], max(0, self.room - min(share, len(points)))
        for marginal, part in zip(
            (self.marginal, self.plain), points.tensor_split([first]), strict=True
        ):
            for at in marginal.chunks(part, self.outer.linear, self.rng) if len(part) else ():
                values.append(at.log_density - at.correction.nan_to_num(0, 0, 0) * self.smooths)
                self.corrections.append(at.correction)
                if share > 0:
                    index = torch.arange(min(share, len(at.shared)), device=points.device)
                    self.correlations.append(at.correlation[index])
                    self.kept.append(
                        dataclasses.replace(at, correlation=at.correlation[:, :0]).take(index)
                    )
                    self.rows.append(self.total + index)
                    self.exact.append((index >= 0) & (marginal is self.marginal))
                share, self.total = share - len(at.shared), self.total + len(at.shared)
        self.pool.add(proposal, points.unsqueeze(0), torch.cat(values).unsqueeze(0))

    def _measured(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Positions among the kept rows that had the whole rule, and their weights."""
        rows = torch.cat(self.rows)
        sound = torch.cat([at.log_density for at in self.kept]).isfinite()
        return regression_weights(weights[rows] * (torch.cat(self.exact) & sound))

    def sample(self) -> tuple[Sample, Tensor]:
        """The weighted draws so far, and the correction at each."""
        sample, correction = self.pool.sample(), torch.cat(self.corrections)
        if not self.smooths:
            return sample, correction
        used, weights = self._measured(sample.weights[0].sqrt())
        rows, points = torch.cat(self.rows)[used], sample.points[0]
        if len(rows) < 2 * points.shape[1] + 4:
            return sample, 0 * sample.weights[0]
        correction = smoother(points[rows], weights, correction[rows, None], 0.01)(points)[:, 0]
        values = torch.cat(self.pool.values, 1) + correction
        return weighted_sample(sample.points, values, sample.log_proposal), correction

    def finish(self, sample: Sample, correction: Tensor) -> Draws:
        at, (used, weights) = Conditionals.join(self.kept), self._measured(sample.weights[0])
        self.kept.clear()
        smooth = turn = None
        if self.smooths and len(used) >= 2 * at.shared.shape[1] + 4:
            smooth = smoother(at.shared[used], weights, at.moments[used].flatten(1), 0.02)
            if correlations := [
                correlation for correlation in self.correlations if correlation.shape[1]
            ]:
                measured = torch.cat(self.exact).cumsum(0)[used] - 1
                turn = smoother(at.shared[used], weights, torch.cat(correlations)[measured], 0.1)

        def completed(rows: Conditionals) -> Conditionals:
            if smooth is not None:
                rows.moments = smooth(rows.shared).view_as(rows.moments)
            if turn is not None:
                rows.correlation = turn(rows.shared)
            return rows

        return Draws(
            sample,
            completed(at),
            torch.cat(self.rows),
            correction,
            weights.square() @ at.misfit[used] / weights.square().sum(),
            torch.cat(self.pool.values, 1)[0].isnan(),
            lambda shared: completed(self.plain(shared, self.outer.linear)),
            max(16, min(128, _CHEAP // self.plain.work)),
        )


def _next_proposal(last: Proposal, sample: Sample, size: int) -> Proposal:
    """A little wider than the draws so far, and with heavier tails if they were uneven."""
    draws, d = sample.points.shape[1:]
    efficiency = float(sample.ess) / draws
    widening, df = 1 + (1 - efficiency) / math.sqrt(d), d + 4 if efficiency < 0.7 else last.df
    if draws > last.size and efficiency < 0.4 and sample.ess > 20 * d:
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
    wanted: int | None,
    seed: int,
    accuracy: Callable[[Sample], float],
) -> Draws:
    """Draw until the moments are as precise as ``wanted`` draws. None decides by their cost.

    Then go on, while that is affordable, until a fit to them has enough ``accuracy``.
    """
    d, collector = len(outer.axes), _Collector(marginal, outer, seed)
    work, least = collector.plain.work, max(128, power_of_two(12 * d))
    size = max(least, min(_LARGEST_ROUND // 4, power_of_two(1 + _CHEAP // 4 // work)))
    factor, _ = cholesky(outer.axes @ outer.axes.mT)
    proposal = Proposal(Clusters.single(outer.point[None], factor[None]), 2 * d + 12, size)
    for number in range(_MOST_ROUNDS * (1 if wanted is None else 3)):
        clusters = (
            proposal.clusters.joined(tails.clusters, tails.share) if tails else proposal.clusters
        )
        collector.add(dataclasses.replace(proposal, clusters=clusters), stream(seed, number))
        sample, correction = collector.sample()
        # A shape that no t resembles needs many draws, for a mixture, and repays more work.
        odd = bool(sample.ess < 0.85 * collector.total)
        cheap = collector.total * work < _CHEAP * (1 + 3 * odd) and collector.total < _LARGEST_ROUND
        sound = bool(sample.pareto_k < PARETO_K_LIMIT) or sample.ess > 0.8 * collector.total
        precise = sound and sample.size >= (wanted or (20_000 if cheap else ENOUGH))
        # More draws cannot mend locals that often have no peak, as at the kinks of a lasso.
        peakless = number and collector.pool.values[-1].isnan().sum() > 0.1 * size
        if peakless or not sample.ess > 0 or clock.out_of_time():
            break
        close = next((level for most, level in _CLOSE if collector.total * work < most), None)
        if precise and (close is None or accuracy(sample) > close):
            break
        size = max(size, min((4 if cheap else 2) * size, _LARGEST_ROUND))
        proposal = _next_proposal(proposal, sample, size)
    return collector.finish(sample, correction)
