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
from torch_snm.linalg.factors import cached_pieces, running_sum
from torch_snm.special.quadrature import constant

_HALF = [0.008, 0.025, 0.06, 0.12, 0.2, 0.3, 0.4]
_LEVELS = [*_HALF, 0.5, *(1 - level for level in reversed(_HALF))]
_THINNED = 256
_TAIL_SCORE = 1.959964
_TAIL = float(special.ndtr(-_TAIL_SCORE))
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
        limits = [1 - LEAST_ACCURACY, WIDEST_SPREAD, FARTHEST_TAIL, FARTHEST_TAIL]
        errors = torch.stack([self.proven, self.spread, self.low, self.high], -1)
        return errors.abs() / constant(limits, errors)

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
        """Replace the quantities at ``index``, ``(k,)`` or ``(B, k)``."""
        for name, value in vars(part).items():
            setattr(self, name, getattr(self, name).scatter(1, index.expand_as(value), value))


@functools.cache
def _smoothing() -> np.ndarray:
    """Projects differences in the bins' masses onto five polynomials in their normal scores."""
    ends = np.array([0, *_LEVELS, 1])
    masses, scores = np.diff(ends), special.ndtri((ends[1:] + ends[:-1]) / 2)
    root = np.sqrt(masses)[:, None]
    basis = np.linalg.qr(root * np.vander(scores, 6, increasing=True))[0][:, 1:]
    return (root * basis) @ (basis / root).T


def _misplaced(gaps: Tensor, variance: Tensor) -> Tensor:
    """The estimate and a lower bound, from the bins' differences in mass and their variances."""
    # Most errors are smooth, and few polynomials gather less noise than many bins.
    smoothing = _smoothing().T
    smooth, blurred = gaps @ constant(smoothing, gaps), variance @ constant(smoothing**2, gaps)
    sizes = torch.stack([smooth / 2, gaps / 2, blurred.sqrt(), variance.sqrt()])
    both, noise = torch.linalg.vector_norm(sizes, 1, -1).square().split(2)
    noise = (noise / (2 * math.pi)).clamp(max=_MOST_NOISE**2)
    multiples = constant([_ESTIMATE, _BOUND], gaps)[:, None, None]
    smooth = torch.addcmul(both[0], multiples, noise[0], value=-1)
    return smooth.maximum(both[1].sub(noise[1], alpha=_UNSMOOTHED)).clamp(0, 1).sqrt()


def _sure_share(estimate: Tensor, variance: Tensor) -> Tensor:
    """The share of ``estimate`` that noise of this ``variance`` does not explain."""
    left = torch.rsub(variance / estimate.square(), 1, alpha=_STANDARD_ERRORS**2)
    return left.sqrt().nan_to_num(0)


def _tail_shifts(edges: Tensor, totals: Tensor) -> Tensor:
    """How far inside the posterior's 2.5% and 97.5% points the fit's lie, ``(2, B, m)``."""
    edges, totals = torch.stack([edges, -edges.flip(-1)]), torch.stack([totals, totals.flip(-1)], 1)
    sums = running_sum(totals)
    cdf, (truth, fit, variance) = sums[:2, ..., :-1], sums[..., 1]
    below = (cdf < _TAIL).sum(-1, keepdim=True).clamp(1, edges.shape[-1] - 1)
    ends = torch.cat([below - 1, below], -1)
    # The points are interpolated in normal scores.
    a, b = torch.special.ndtri(cdf.gather(-1, ends).clamp(1e-4, 1 - 1e-4)).unbind(-1)
    x, y = edges.expand_as(cdf).gather(-1, ends).unbind(-1)
    points = torch.lerp(x, y, ((-_TAIL_SCORE - a) / (b - a).clamp(min=1e-3)).clamp(-3, 2))
    return (points[1] - points[0]) * _sure_share(fit - truth, 1.25**2 * variance)


def _quantiles(values: Tensor, truth: Tensor) -> Tensor:
    """Quantiles ``(B, m, levels)`` of ``values`` ``(B, m, N)`` under the weights ``truth``."""
    strata = constant((np.arange(_THINNED) + 0.5) / _THINNED, values).repeat(len(truth), 1)
    picks = torch.searchsorted(running_sum(truth), strata).clamp(max=truth.shape[1] - 1)
    thinned = values.gather(-1, picks.unsqueeze(1).expand(-1, values.shape[1], -1))
    ranks = constant([int(level * _THINNED) for level in _LEVELS], picks)
    return sorted_rows(thinned).index_select(-1, ranks)


def _merged(edges: Tensor, resolution: Tensor) -> Tensor:
    """``edges``, with those that are closer together than anyone would look made one."""
    step = resolution.unsqueeze(-1) / 8
    gaps = torch.nn.functional.pad(edges.diff(), (1, 1), value=math.inf)
    crowded = gaps[..., 1:].minimum(gaps[..., :-1]) < step / 2
    return ((edges / step).round() * step).where(crowded & (step < 1), edges).cummax(-1).values


def _tallies(values: Tensor, rows: Tensor, resolution: Tensor) -> tuple[Tensor, ...]:
    """All that takes a pass over ``values`` ``(B, m, N)``, under three ``rows`` of weights.

    That is the bins' edges and totals; a width and, in units of it, the shift of the mean, both
    variances and the noise of their difference; and where the values vary at all.
    """
    values = values.nan_to_num(0.0).contiguous()
    edges = _merged(_quantiles(values, rows[:, 0]), resolution)
    # A value that many draws share, such as a rounded 0 or 1, stays in one bin.
    bins = bin_numbers(edges, values).unsqueeze(1).expand(-1, 3, -1, -1)
    totals = values.new_zeros(*bins.shape[:3], len(_LEVELS) + 1)
    totals.scatter_add_(-1, bins, rows.unsqueeze(2).expand_as(bins))
    middle, reach = edges[..., len(_HALF), None], edges[..., -2:-1] - edges[..., 1:2]
    varies = reach > 1e-12 * middle.abs()
    reach = reach.masked_fill(~varies, 1)
    x = values.sub_(middle).mul_(reach.reciprocal()).clamp_(-_FARTHEST, _FARTHEST)
    means = rows[:, :2].bmm(x.mT)
    squares = x.sub_(means[:, :1].mT).square_()
    shift = means[:, 1:] - means[:, :1]
    truth, fit = rows[:, :2].bmm(squares.mT).split(1, 1)
    noise = rows[:, 2:].bmm(squares.sub_(truth.mT).square_().mT)
    moments = torch.cat([reach.mT, shift, truth, fit.addcmul(shift, shift, value=-1), noise], 1)
    return edges, totals, moments, varies.squeeze(-1)


def compare(
    values: Tensor, truth: Tensor, fit: Tensor, noise: Tensor, resolution: Tensor | float = 0.0
) -> Errors:
    """Compare the weights ``fit`` with ``truth``, both ``(B, N)``, in ``values`` ``(B, N, m)``.

    ``noise`` ``(B, 1)`` or ``(B, N)`` is the variance of averages over these draws, relative to
    independent ones. Differences well below ``resolution`` ``(..., m)`` are ignored.
    """
    rows = torch.stack([truth, fit, noise * (fit - truth).square()], 1)
    least = resolution if isinstance(resolution, Tensor) else constant(resolution, values)
    least = least.expand(len(values), values.shape[-1])
    pieces = [_tallies(v, w, r) for _, (w, r, v) in cached_pieces(rows, least, values.detach().mT)]
    edges, totals, moments, varies = (
        torch.cat(parts) if len(parts) > 1 else parts[0] for parts in zip(*pieces, strict=True)
    )
    totals, moments = totals.transpose(0, 1), moments.transpose(0, 1)
    loss, proven = _misplaced(totals[1] - totals[0], totals[2])
    reach, shift, _, _, unsure = moments
    variances = moments[2:4].clamp(min=1e-12) + (least / reach).square()
    spread, sd = (variances[1] / variances[0]).log(), variances[0].sqrt()
    spread = spread * _sure_share(spread, unsure / variances.mean(0).square()) / 2
    low, high = _tail_shifts(edges, totals) / (sd * reach)
    found = torch.stack([loss, proven, spread, shift / sd, low, -high])
    loss, *errors = found.nan_to_num(0).masked_fill(~varies, 0)
    return Errors(1 - loss, *errors)
