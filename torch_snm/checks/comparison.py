"""How two weightings of the same draws differ in any quantity, beyond their noise.

One weighting stands for the posterior and the other for the fit. On shared draws the noise is in
proportion to their difference, so a good fit is seen to be good from few. Two separate sets of
draws are the special case in which each weighting ignores the other's.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torch_snm.checks.limits import FARTHEST_TAIL, LEAST_ACCURACY, WIDEST_SPREAD
from torch_snm.estimators.batches import Record
from torch_snm.estimators.sampling.binning import bin_numbers, sorted_rows
from torch_snm.linalg.factors import running_sum
from torch_snm.special.quadrature import constant

_HALF = [0.008, 0.025, 0.06, 0.12, 0.2, 0.3, 0.4]
_LEVELS = [*_HALF, 0.5, *(1 - level for level in reversed(_HALF))]
_THINNED = 256
_TAIL_SCORE = 1.959964
# A ratio may have no sd at all, so values are pulled in to this many widths of a 95% interval.
_FARTHEST = 4
# An error counts only by as much as it passes this many of its standard errors.
_STANDARD_ERRORS = 2
# Multiples of the noise's expected square to take off misplaced mass: for an estimate of its smooth
# part, for a bound on that, and for the bins as they are. No noise excuses more than the last.
_ESTIMATE, _BOUND, _UNSMOOTHED, _MOST_NOISE = 1, 3, 2.5, 0.05


@dataclass
class Errors(Record):
    """For each of m quantities, ``(B, m)``. What noise could explain has been taken off."""

    accuracy: Tensor
    """One less the misplaced mass."""
    proven: Tensor
    """The misplaced mass that is beyond doubt, which is what a warning goes by."""
    spread: Tensor
    """The log of the fit's sd over the posterior's."""
    shift: Tensor
    """The fit's mean less the posterior's, in sds. So are the next two."""
    low: Tensor
    """For the 2.5% point."""
    high: Tensor

    @classmethod
    def of_moments(cls, accuracy: Tensor, spread: Tensor, shift: Tensor) -> "Errors":
        zero = torch.zeros_like(accuracy)
        return cls(accuracy, 1 - accuracy, spread, shift, zero, zero)

    @classmethod
    def of_accuracy(cls, accuracy: Tensor) -> "Errors":
        return cls.of_moments(accuracy, *[torch.zeros_like(accuracy)] * 2)

    def stacked(self) -> Tensor:
        """``(B, m, 6)``."""
        return torch.stack(list(vars(self).values()), -1)

    def faults(self) -> Tensor:
        """``(B, m, 4)``: accuracy, sd and the two tails, each over its limit."""
        errors = self.proven / (1 - LEAST_ACCURACY), self.spread / WIDEST_SPREAD
        return torch.stack([*errors, self.low / FARTHEST_TAIL, self.high / FARTHEST_TAIL], -1).abs()

    def plus(self, other: "Errors") -> "Errors":
        """With the errors of an unrelated cause added."""
        loss = torch.hypot(1 - self.accuracy, 1 - other.accuracy)
        proven = self.proven.hypot(other.proven)
        return Errors(
            1 - loss.clamp(max=1), proven, *(self.stacked() + other.stacked()).unbind(-1)[2:]
        )

    def worse(self, other: "Errors") -> "Errors":
        """For each quantity, whichever of two views of it shows the larger fault."""
        first = self.faults().amax(-1, keepdim=True) >= other.faults().amax(-1, keepdim=True)
        return Errors(*self.stacked().where(first, other.stacked()).unbind(-1))

    def columns(self, index: Tensor | slice) -> "Errors":
        return Errors(*self.stacked()[:, index].unbind(-1))

    def place(self, index: Tensor, part: "Errors") -> None:
        """Replace the quantities at ``index``."""
        for name, value in vars(part).items():
            setattr(self, name, getattr(self, name).index_copy(1, index, value))


@functools.cache
def _smoothing() -> np.ndarray:
    """Projects differences in the bins' masses onto five polynomials in their normal scores."""
    ends = np.array([0, *_LEVELS, 1])
    masses, scores = np.diff(ends), special.ndtri((ends[1:] + ends[:-1]) / 2)
    root = np.sqrt(masses)[:, None]
    basis = np.linalg.qr(root * np.vander(scores, 6, increasing=True))[0][:, 1:]
    return (root * basis) @ (basis / root).T


def _misplaced(gaps: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The estimate and a lower bound, from the bins' differences in mass and their variances."""
    smoothing = constant(_smoothing(), gaps).mT
    # Most errors are smooth, and few polynomials gather less noise than many bins.
    both = torch.stack([gaps @ smoothing, gaps]).abs().sum(-1).square() / 4
    sds = torch.stack([variance @ smoothing.square(), variance]).sqrt()
    noise = (sds.sum(-1).square() / (2 * math.pi)).clamp(max=_MOST_NOISE**2)
    unsmoothed = both[1] - _UNSMOOTHED * noise[1]
    estimate, proven = (unsmoothed.maximum(both[0] - k * noise[0]) for k in (_ESTIMATE, _BOUND))
    return estimate.clamp(0, 1).sqrt(), proven.clamp(0, 1).sqrt()


def _beyond(estimate: Tensor, noise: Tensor) -> Tensor:
    return estimate.sign() * (estimate.square() - (_STANDARD_ERRORS * noise) ** 2).relu().sqrt()


def _low_point(edges: Tensor, cdf: Tensor) -> Tensor:
    """The 2.5% point, by interpolation in normal scores."""
    scores = torch.special.ndtri(cdf.clamp(1e-4, 1 - 1e-4))
    cell = ((scores < -_TAIL_SCORE).sum(-1, keepdim=True) - 1).clamp(0, edges.shape[-1] - 2)
    (a, b), (x, y) = ((v.gather(-1, cell), v.gather(-1, cell + 1)) for v in (scores, edges))
    return torch.lerp(x, y, ((-_TAIL_SCORE - a) / (b - a).clamp(min=1e-3)).clamp(-3, 2)).squeeze(-1)


def _tail_shift(edges: Tensor, masses: Tensor, noise: Tensor) -> Tensor:
    truth, fit = running_sum(masses)[..., :-1]
    gap = (fit - truth)[..., 1]
    sure = (_beyond(gap, 1.25 * noise[..., :2].sum(-1).sqrt()) / gap).nan_to_num(0)
    return (_low_point(edges, fit) - _low_point(edges, truth)) * sure


def _bin_edges(values: Tensor, truth: Tensor, resolution: Tensor | float) -> Tensor:
    """Quantiles ``(B, m, levels)`` of ``values`` ``(B, m, N)`` under the weights ``truth``."""
    strata = (torch.arange(_THINNED, device=values.device).to(values.dtype) + 0.5) / _THINNED
    picks = torch.searchsorted(running_sum(truth), strata.repeat(len(truth), 1))
    thinned = values.take_along_dim(picks.clamp(max=truth.shape[1] - 1).unsqueeze(1), -1)
    ranks = (constant(_LEVELS, values) * _THINNED).long()
    edges = sorted_rows(thinned)[..., ranks].contiguous()
    step = torch.as_tensor(resolution, dtype=values.dtype, device=values.device).unsqueeze(-1) / 8
    # Edges that are closer together than anyone would look become one.
    gaps = torch.nn.functional.pad(edges.diff(), (1, 1), value=math.inf)
    crowded = gaps[..., 1:].minimum(gaps[..., :-1]) < step / 2
    return ((edges / step).round() * step).where(crowded & (step < 1), edges).cummax(-1).values


def _moment_errors(x: Tensor, rows: Tensor, resolution: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The error of the log sd and of the mean, and the true sd. ``x`` is overwritten."""
    first, second = x @ rows[:, :2].mT, x.square() @ rows[:, :2].mT
    variances = (second - first.square()).clamp(min=1e-12) + resolution.square().unsqueeze(-1)
    influence = x.sub_(first[..., :1]).square_().sub_(second[..., :1] - first[..., :1].square())
    noise = (influence.square_() @ rows[:, 2:].mT).sqrt().squeeze(-1) / variances.mean(-1)
    spread, sd = _beyond(variances.log().diff().squeeze(-1), noise) / 2, variances[..., 0].sqrt()
    return spread, first.diff().squeeze(-1) / sd, sd


def compare(
    values: Tensor, truth: Tensor, fit: Tensor, noise: Tensor, resolution: Tensor | float = 0.0
) -> Errors:
    """Compare the weights ``fit`` with ``truth``, both ``(B, N)``, in ``values`` ``(B, N, m)``.

    ``noise`` ``(B, 1)`` or ``(B, N)`` is the variance of averages over these draws, relative to
    independent ones. Differences well below ``resolution`` ``(..., m)`` are ignored.
    """
    values = values.detach().mT.nan_to_num(0.0).contiguous()
    edges = _bin_edges(values, truth, resolution)
    # A value that many draws share, such as a rounded 0 or 1, stays in one bin.
    bins = bin_numbers(edges, values)
    rows = torch.stack([truth, fit, noise * (fit - truth).square()], 1)
    totals = values.new_zeros(3, *edges.shape[:2], len(_LEVELS) + 1)
    for total, row in zip(totals, rows.unbind(1), strict=True):
        total.scatter_add_(-1, bins, row.unsqueeze(1).expand_as(bins))
    masses, variance = totals[:2], totals[2]
    loss, proven = _misplaced(masses[1] - masses[0], variance)
    low = _tail_shift(edges, masses, variance)
    high = -_tail_shift(-edges.flip(-1), masses.flip(-1), variance.flip(-1))

    middle, reach = edges[..., len(_HALF)], edges[..., -2] - edges[..., 1]
    varies = reach > 1e-12 * middle.abs()
    reach = reach.where(varies, 1)
    x = (values - middle.unsqueeze(-1)).div_(reach.unsqueeze(-1)).clamp_(-_FARTHEST, _FARTHEST)
    spread, shift, sd = _moment_errors(x, rows, resolution / reach)
    errors = proven, spread, shift, low / (sd * reach), high / (sd * reach)
    return Errors(1 - loss.where(varies, 0), *(e.nan_to_num(0).where(varies, 0) for e in errors))
