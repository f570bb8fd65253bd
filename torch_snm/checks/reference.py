"""Judging a fit against weighted draws, in its coordinates and in what its user will report."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_snm.checks.comparison import Errors, compare
from torch_snm.checks.quantities import Quantities
from torch_snm.distributions.joint import Joint
from torch_snm.estimators.batches import Record, count, true_first
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.status import Flag
from torch_snm.families.protocol import FlatFamily
from torch_snm.families.table import take_problems
from torch_snm.linalg.factors import row_norms, rows

# The variance of averages over Sobol points, and over a chain's, beside independent draws'.
SOBOL_NOISE, _CHAIN_NOISE = 0.6, 1.5
# The draws cover a fit if its weights on them are this efficient, and add up to 1 this closely.
_LEAST_EFFICIENCY, _MASS_TOLERANCE = 0.2, 0.05
_FEWEST_OWN_DRAWS = 2048


class Screen(NamedTuple):
    """The ``errors`` of the p coordinates by a cheaper way, which stand if ``cleared``."""

    cleared: Tensor
    errors: Errors


@dataclass
class ReferenceDraws(Record):
    """Weighted draws, with every quantity evaluated at them once for all the fits to judge."""

    quantities: Quantities
    points: Tensor
    weights: Tensor
    log_proposal: Tensor
    others: Tensor
    resolution: Tensor
    noise: Tensor
    whole: Sample | None = None
    """What these draws were chosen from, if they are too few to set beside a fit's own."""

    @classmethod
    def of(
        cls, quantities: Quantities, sample: Sample, most: int | None = None
    ) -> "ReferenceDraws":
        """From ``sample``, or a fixed random choice of ``most`` of its draws."""
        points, weights, log_proposal = sample.points, sample.weights, sample.log_proposal
        tempered = sample.flags & Flag.TEMPERED != 0
        noise = torch.where(tempered, _CHAIN_NOISE, SOBOL_NOISE).to(points.dtype)
        whole = None
        if most is not None and most < points.shape[1]:
            whole = sample if most < _FEWEST_OWN_DRAWS else None
            fixed = torch.Generator().manual_seed(0)
            order = torch.randperm(points.shape[1], generator=fixed, device="cpu")
            chosen, noise = order[:most].to(points.device), noise.clamp(min=1)
            points, weights, log_proposal = (v[:, chosen] for v in (points, weights, log_proposal))
            weights = weights / weights.sum(-1, keepdim=True)
        known = quantities.has_log_density and count(log_proposal[:, 0].isnan()) == [0]
        level = weights.log() + log_proposal if known else None
        others, resolution = quantities.others(points, level)
        resolution = resolution.expand(len(points), -1)
        noise = noise[:, None]
        return cls(quantities, points, weights, log_proposal, others, resolution, noise, whole)

    @functools.cached_property
    def values(self) -> Tensor:
        """The coordinates and the other quantities, ``(B, N, p + m)``."""
        return torch.cat([self.points.mT, self.others.mT], 1).mT

    def _against_own_draws(self, family: FlatFamily, q: Joint, seed: int) -> Errors:
        if self.whole is not None:  # Separate draws share no noise, so a few hundred show faults.
            more = ReferenceDraws.of(self.quantities, self.whole, _FEWEST_OWN_DRAWS)
            return more._against_own_draws(family, q, seed)
        size = max(_FEWEST_OWN_DRAWS, self.points.shape[1] // 2)
        own, theirs = self.quantities(family.quasi_points(q, size, seed))[0], self.values
        if self.quantities.has_log_density:
            # Weights give the log density less a constant.
            theirs = self.quantities(self.points)[0]
        ones = torch.ones_like(own[..., 0])
        truth = torch.cat([self.weights, 0 * ones], 1)
        fit = torch.cat([torch.zeros_like(self.weights), ones / size], 1)
        noise = torch.cat([self.noise.expand_as(self.weights), ones * SOBOL_NOISE / 2], 1)
        return compare(torch.cat([theirs.mT, own.mT], -1).mT, truth, fit, noise, self.resolution)

    def _compared(self, fit: Tensor, screen: Screen, doubtful: int) -> Errors:
        """With the coordinates left out for all but the ``doubtful`` problems of ``screen``."""
        p, index = self.points.shape[-1], true_first(~screen.cleared)[:doubtful]
        own = screen.errors.stacked()
        if doubtful:
            parts = self.points, self.weights, fit, self.noise, self.resolution[:, :p]
            own[index] = compare(*(rows(part, index) for part in parts)).stacked()
        others = compare(self.others, self.weights, fit, self.noise, self.resolution[:, p:])
        return Errors(*torch.cat([own, others.stacked()], 1).unbind(-1))

    def judge(
        self, family: FlatFamily, q: Joint, seed: int, screen: Screen | None = None
    ) -> Errors:
        """How ``q`` differs in each quantity. It is weighed on these draws where they cover it."""
        log_ratio = family.rough_log_prob(q, self.points) - self.log_proposal
        log_ratio = log_ratio.nan_to_num(-math.inf)
        fit, draws = log_ratio.softmax(-1).nan_to_num(0), self.points.shape[1]
        mass = (log_ratio.amax(-1) - math.log(draws)).exp() / fit.amax(-1)
        covered = row_norms(fit) < (draws * _LEAST_EFFICIENCY) ** -0.5
        covered &= (mass - 1).abs() < _MASS_TOLERANCE
        missed, cleared = count(~covered, covered & False if screen is None else screen.cleared)
        if missed == len(fit):
            return self._against_own_draws(family, q, seed)
        if screen is not None and cleared and self.others.shape[-1]:
            errors = self._compared(fit, screen, len(fit) - cleared)
        else:
            errors = compare(self.values, self.weights, fit, self.noise, self.resolution)
        if missed:
            index = true_first(~covered)[:missed]
            some = take_problems(q, index)
            errors.put(index, self.take(index)._against_own_draws(family, some, seed))
        return errors
