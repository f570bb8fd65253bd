"""Weighted draws of the shared coordinates, and the locals' conditionals at them."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_snm.estimators.batches import Record, positions
from torch_snm.estimators.budget import Budget
from torch_snm.estimators.draws import smooth_student_draws, stream, student_draws
from torch_snm.estimators.nested.conditionals import Conditionals, assembled
from torch_snm.estimators.nested.marginal import Marginal
from torch_snm.estimators.nested.polynomials import smoother
from torch_snm.estimators.nested.schedule import Schedule, fewest_rows, most_rows
from torch_snm.estimators.nested.search import Located
from torch_snm.estimators.nested.surrogate import Evaluator, from_each
from torch_snm.estimators.sampling.adaptive import Assessment, sample_adaptively
from torch_snm.estimators.sampling.clusters import Clusters, fit_clusters
from torch_snm.estimators.sampling.importance import PARETO_K_LIMIT, with_control_variate
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.sampling.pool import Pool, Proposal, weighted_sample
from torch_snm.linalg.factors import cholesky, diagonal, row_norms

# Up to so many coordinates, draws gain more from being even and reaching far than from balance.
_FEW_COORDINATES = 6
# A control variate needs these draws for each term, and must multiply their worth by the second.
_FOR_A_TERM, _LEAST_WORTH = 3, 10
# Past this, a margin has a tail that a cubic does not follow.
_MOST_SKEWNESS = 0.5
# Shares of the draws that are effective. Below the first, no Student t resembles the density; above
# the second, a Pareto k means nothing; below the others, proposals get heavy tails and clusters.
_ODD, _EVEN, _UNEVEN, _VERY_UNEVEN = 0.85, 0.8, 0.7, 0.4
# Draws go on until three standard errors of each sd are within an eighth of it.
_SD_PRECISION = 0.125 / 3
# More draws cannot mend locals that have no mode this often, as at the kinks of a lasso.
_PEAKLESS = 0.1
# How closely the smoothed expansion must follow its draws: in nats, and in the locals' moments.
_MASS_PRECISION, _MOMENT_PRECISION = 0.01, 0.02
# As a share of the mean weight, that of a draw so far out that no fit need hold there.
NEGLIGIBLE = 1e-4
# After this many adaptations, so few effective draws for each coordinate are degenerate.
_FAIR_TRIAL, _FOR_A_PROPOSAL = 2, 2
# Effective draws for each coordinate, below which clusters would follow their noise; and how many.
_FOR_CLUSTERS, _CLUSTERS = 20, 4


@dataclass
class Draws(Record):
    """The shared ``sample`` of B problems, and the conditionals at some of its draws."""

    located: Located
    sample: Sample
    conditionals: Conditionals
    weights: Tensor
    """Of those draws, ``(B, R)``; 0 where they are not worth fitting."""
    misfit: Tensor
    """Each local's average, ``(B, n)``."""
    undefined: Tensor
    """The draws ``(B, N)`` at which the locals had no peak."""
    evaluate: Evaluator
    extra: int
    """How many more are worth their cost at a time."""


def _worth_fitting(weights: Tensor) -> Tensor:
    return weights * (weights > NEGLIGIBLE * weights.mean(-1, keepdim=True))


def _error_of_sds(sample: Sample) -> Tensor:
    """The largest relative standard error ``(B,)``. Even weights do not bound it."""
    squares = (sample.points - sample.moments.mean.unsqueeze(1)).square_()
    excess = squares.div_(diagonal(sample.moments.covariance).unsqueeze(1)).sub_(1)
    return row_norms(excess.mul_(sample.weights.unsqueeze(-1)).mT).amax(-1) / 2


def _spread_order(size: int, device: torch.device) -> Tensor:
    """A permutation whose every leading part is spread over the whole range."""
    return torch.as_tensor(np.argsort(np.arange(size) * (math.sqrt(5) - 1) / 2 % 1), device=device)


@dataclass
class SharedProposer(Record):
    """The `Proposer` of Student t's, whose draws are all kept and weighed together.

    A noisy integrator's correction is a smooth function of the shared coordinates. So it is made
    at some draws only, each with noise of its own, and polynomials through those serve for all.
    """

    located: Located
    schedule: Schedule
    proposal: Proposal
    patient: bool
    """If not, it gives up on weights that stay degenerate."""
    rng: np.random.Generator
    room: int
    """How many more conditionals to keep."""
    ess: Tensor
    spent: Tensor
    """Where more draws would not help, however poor a fit to these."""
    pool: Pool = field(default_factory=Pool)
    sharp: Sample | None = None
    """A first round with a control variate. Its ``size`` is 0 unless that suits the density."""
    kept: Conditionals | None = None
    rows: tuple[int, ...] = ()
    """Which draws those are of, and whether each had the whole integrator."""
    corrected: tuple[bool, ...] = ()

    @classmethod
    def at(cls, located: Located, budget: Budget, patient: bool) -> "SharedProposer":
        marginal, outer, d = located.marginal, located.outer, len(located.marginal.shared)
        schedule, (factor, _) = Schedule.of(marginal, budget), cholesky(outer.axes @ outer.axes.mT)
        proposal = Proposal(Clusters.single(outer.point, factor), 2 * d + 12, schedule.sizes[0])
        controlled = located.tails is None and not marginal.integrator.noisy
        if d <= _FEW_COORDINATES and (controlled or schedule.is_cheap):
            proposal.df = d + 5
            proposal.standard = functools.partial(smooth_student_draws, mirrored=controlled)
        room = max(fewest_rows(d), min(most_rows(marginal), marginal.memory // marginal.row_memory))
        rng, zero = np.random.default_rng(marginal.seed), torch.zeros_like(factor[:, 0, 0])
        return cls(located, schedule, proposal, patient, rng, room, zero, zero.bool())

    @property
    def noisy(self) -> bool:
        return self.located.marginal.integrator.noisy

    def cost(self, number: int) -> int:
        return self.schedule.cost(number)

    def _evaluate(self, marginal: Marginal, points: Tensor, first_row: int, keep: int) -> Tensor:
        """The log density, less any noisy correction. The first ``keep`` conditionals are kept."""
        values, kept = [], []
        for first, at in marginal.pieces(points, self.located.outer.linear, self.rng):
            values.append((at.log_density - self.noisy * at.correction.nan_to_num(0, 0, 0),))
            if first + at.shared.shape[1] <= keep:
                kept.append(at)
            elif first < keep:
                kept.append(at.pick(slice(keep - first)).map(Tensor.clone))
        if kept:
            at = Conditionals.of_pieces(kept, len(points))
            self.kept = at if self.kept is None else Conditionals.join([self.kept, at])
            self.rows += tuple(range(first_row, first_row + at.shared.shape[1]))
            self.corrected += (marginal.integrator.noisy == self.noisy,) * at.shared.shape[1]
        return assembled(values, len(points))[0]

    def draw(self, number: int) -> Sample:
        proposal, marginal, tails = self.proposal, self.located.marginal, self.located.tails
        if tails is not None:
            proposal = proposal.joined(tails.clusters, tails.share)
        # With mirror images side by side, and components in turn, any leading part is balanced.
        pairs = torch.stack(proposal.draws(stream(marginal.seed, number)).chunk(2, 1), 2)
        if tails is not None or number > 1:
            pairs = pairs[:, _spread_order(pairs.shape[1], pairs.device)]
        points, full = pairs.flatten(1, 2), self.schedule.in_full(number)
        keep = max(self.room // (1 + (3 * self.room > most_rows(marginal))), full)
        self.room, drawn = (
            max(0, self.room - min(keep, proposal.size)),
            sum(self.schedule.sizes[:number]),
        )
        values = [
            self._evaluate(how, points[:, first:last], drawn + first, keep - first)
            for how, first, last in ((marginal, 0, full), (marginal.plain, full, proposal.size))
            if first < last
        ]
        self.pool.add(proposal, points, torch.cat(values, 1))
        sample = self._smoothed(self.pool.sample()) if self.noisy else self.pool.sample()
        sample.evaluations = torch.full_like(sample.flags, self.schedule.spent(number + 1))
        self.sharp = None if number or self.noisy or tails else self._controlled(sample)
        return sample

    def _controlled(self, sample: Sample) -> Sample | None:
        (size, d), c = sample.points.shape[1:], self.proposal.clusters
        if size < _FOR_A_TERM * math.comb(d + 3, 3):
            return None
        seed, unpaired = (
            stream(self.located.marginal.seed, 0),
            sample.log_weights.unflatten(1, (-1, 2)).mT,
        )
        standard = self.proposal.standard(size, d, int(self.proposal.df), seed, sample.points)
        sharp = with_control_variate(
            sample, unpaired.flatten(1), c.means[:, 0], c.factors[:, 0], *standard
        )
        skewness = sharp.moments.third / row_norms(sharp.moments.factor) ** 3
        suits = (sharp.size >= _LEAST_WORTH * size) & (skewness.abs().amax(-1) < _MOST_SKEWNESS)
        sharp.size = sharp.size * (suits & (sharp.size > sample.size))
        return sharp

    def _of_kept(self, weights: Tensor, corrected: bool) -> Tensor:
        """From the ``weights`` of all draws, those of the kept; or of the ``corrected`` alone."""
        assert self.kept is not None
        usable = self.kept.log_density.isfinite()
        if corrected and self.noisy:
            usable &= torch.tensor(self.corrected, device=usable.device)
        return _worth_fitting(weights[:, list(self.rows)] * usable)

    def _smoother(
        self, weights: Tensor, noisy: Tensor, watched: Tensor
    ) -> Callable[[Tensor], Tensor] | None:
        """Through one problem's ``noisy`` values ``(1, R, m)`` at the kept draws, if enough."""
        assert self.kept is not None
        weights, shared = self._of_kept(weights, corrected=True), self.kept.shared
        if len(used := positions(weights[0] > 0)) < 2 * shared.shape[-1] + 4:
            return None
        # The square root gives the tails more than their share.
        weights = normalize(weights[:, used].sqrt(), p=1, dim=1)
        return smoother(shared[:, used], weights, noisy[:, used], watched[:, used])

    def _smoothed(self, sample: Sample) -> Sample:
        assert self.kept is not None
        noisy = self.kept.correction.unsqueeze(-1)
        smooth = self._smoother(sample.weights.sqrt(), noisy, noisy / _MASS_PRECISION)
        if smooth is None:
            return sample
        values = torch.cat(self.pool.values, 1) + smooth(sample.points)[..., 0]
        return weighted_sample(sample.points, values, sample.log_proposal)

    def assess(self, sample: Sample, number: int) -> Assessment:
        (total, d), ess, last = sample.points.shape[1:], sample.ess, self.pool.values[-1]
        worth = sample.size if self.sharp is None else sample.size.maximum(self.sharp.size)
        sound = (sample.pareto_k < PARETO_K_LIMIT) | (ess > _EVEN * total)
        precise = sound & (worth >= self.schedule.wanted(ess < _ODD * total))
        if self.schedule.can_follow_tails:
            precise &= (worth > sample.size) | (_error_of_sds(sample) < _SD_PRECISION)
        self.schedule = self.schedule.followed(sample.size)
        peakless = (last.isnan().sum(1) > _PEAKLESS * last.shape[1]) & (number > 0)
        lost = (ess < _FOR_A_PROPOSAL * d) & (number >= _FAIR_TRIAL)
        # Patience is for weights that are mending. Others are left to the referee's chains.
        stalled = lost & (ess < 2 * self.ess) & self.patient
        self.spent, self.ess = peakless | ~(ess > 0) | stalled | self.schedule.is_over, ess
        return Assessment(self.spent | precise, lost & (not self.patient))

    def adapt(self, sample: Sample, number: int) -> None:
        self.proposal = _next_proposal(self.proposal, sample, self.schedule.sizes[-1])

    def rounds(self, after: Sample | None = None) -> Iterator[tuple[Self, Sample, bool]]:
        """Draw until the moments are as precise as ``budget.ess`` asks, or as their cost warrants.

        Problems come in groups, as from `sample_adaptively`. They can go on ``after`` a sample.
        """
        first = len(self.schedule.sizes) - 1
        if after is not None:
            self.adapt(after, first - 1)
        for part, sample, degenerate in sample_adaptively(self, self.schedule.allowed, first):
            if part.sharp is None:
                yield part, sample, degenerate
                continue
            for best, mask in (part.sharp, part.sharp.size > 0), (sample, ~(part.sharp.size > 0)):
                if mask.any():
                    yield part.where(mask), best.where(mask), degenerate

    def finish(self, sample: Sample) -> Draws:
        assert self.kept is not None
        located, at = self.located, self.kept
        evaluate = Evaluator(located.marginal.plain, located.outer.linear)
        if self.noisy:
            watched = at.moments[..., from_each(located.marginal.site, 12)] / _MOMENT_PRECISION
            evaluate.smooth = self._smoother(
                sample.weights, at.moments.flatten(2), watched.flatten(2)
            )
        measured = normalize(self._of_kept(sample.weights, corrected=True), p=1, dim=1)
        return Draws(
            located,
            sample,
            evaluate.completed(at),
            self._of_kept(sample.weights, corrected=False),
            (measured.unsqueeze(1) @ at.misfit.nan_to_num(0, 0, 0))[:, 0],
            torch.cat(self.pool.values, 1).isnan(),
            evaluate,
            self.schedule.fresh,
        )


def _next_proposal(last: Proposal, sample: Sample, size: int) -> Proposal:
    """A little wider than the draws so far, and with heavier tails if they were uneven."""
    draws, d = sample.points.shape[1:]
    efficiency, ess = sample.ess / draws, sample.ess[:, None, None]
    widening = (1 + (1 - efficiency) / math.sqrt(d))[:, None, None]
    df, old = torch.where(efficiency < _UNEVEN, d + 4, last.df), last.clusters.factors[:, 0]
    covariance = torch.lerp(old @ old.mT, sample.moments.covariance, ess / (ess + 2 * d))
    clusters = Clusters.single(sample.moments.mean, cholesky(covariance * widening)[0])
    lumpy = (efficiency < _VERY_UNEVEN) & (sample.ess > _FOR_CLUSTERS * d) & (draws > last.size)
    if len(index := positions(lumpy)):
        own = fit_clusters(sample.points[index], sample.weights[index], _CLUSTERS, skewed=False)
        own.factors, clusters = (
            own.factors * widening[index, None].sqrt(),
            clusters.padded(_CLUSTERS),
        )
        clusters.put(index, own)
    standard = student_draws if last.standard is student_draws else smooth_student_draws
    return Proposal(clusters, df, size, standard)
