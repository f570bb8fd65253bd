"""Smooth margins from more draws than memory could hold at once."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torch_snm.distributions.tabulated import knot_scores
from torch_snm.linalg.factors import running_sum

_BINS, _REACH = 128, 4.0
# A quantile with fewer draws than this beyond it is noise, and is extrapolated instead.
_FEWEST_BEYOND = 8
# Knots stay this far apart, in median deviations, so that the spline through them rises.
_LEAST_RISE = 1e-4


def summarise_draws(chunks: Iterable[Tensor], pilot: Tensor) -> tuple[Tensor, Tensor]:
    """Knots ``(p, knots)`` and moments ``(3, p)`` from ``chunks`` of draws ``(n, p)``.

    ``pilot`` holds a few draws, which place the bins.
    """
    centre = pilot.sort(0).values[len(pilot) // 2]
    unit = (pilot - centre).abs().sort(0).values[len(pilot) // 2]
    unit = unit.clamp(min=torch.finfo(pilot.dtype).tiny)
    counts, sums, total = pilot.new_zeros(_BINS, len(unit)), pilot.new_zeros(3, len(unit)), 0
    for chunk in chunks:
        x = (chunk - centre).div_(unit)
        square = x * x
        sums += torch.stack([x.sum(0), square.sum(0), (square * x).sum(0)])
        # An inverse hyperbolic sine, which gives heavy tails wide bins.
        place = square.add_(1).sqrt_().add_(x).log_().mul_(_BINS / 2 / _REACH).add_(_BINS / 2)
        counts.scatter_add_(0, place.clamp_(0, _BINS - 1).long(), x.new_ones(()).expand_as(x))
        total += len(chunk)
    m1, m2, m3 = sums / total
    variance = m2 - m1 * m1
    skewness = (m3 - m1 * (3 * m2 - 2 * m1 * m1)) / variance**1.5
    moments = torch.stack([centre + unit * m1, unit.square() * variance, skewness])
    knots = _smooth_quantiles(running_sum(counts.mT) / total, total)
    return centre.unsqueeze(-1) + unit.unsqueeze(-1) * knots, moments


def _smooth_quantiles(cdf: Tensor, draws: int) -> Tensor:
    """Quantiles at the knots, by a polynomial in the normal score of a degree that draws allow."""
    knots = knot_scores(cdf)
    reach = -float(torch.special.ndtri(torch.tensor(_FEWEST_BEYOND / draws, device="cpu")))
    scores = knots[knots.abs() <= reach]
    levels = torch.special.ndtr(scores).repeat(len(cdf), 1)
    cell = torch.searchsorted(cdf.contiguous(), levels).clamp(1, _BINS - 1)
    below, above = cdf.gather(1, cell - 1), cdf.gather(1, cell)
    place = cell + ((levels - below) / (above - below)).nan_to_num(0).clamp(0, 1)
    raw = ((place / _BINS * 2 - 1) * _REACH).sinh()
    degree = round(math.log2(draws)) - 7
    basis = torch.linalg.vander(scores / reach, N=degree + 1)
    trust = torch.exp(-scores.square() / 4).unsqueeze(-1)
    smooth = raw @ (basis @ torch.linalg.pinv(basis * trust) * trust.mT).mT
    steps = torch.maximum(smooth.diff(), raw.diff() / 4).clamp(min=_LEAST_RISE)
    extra = (len(knots) - len(scores)) // 2
    steps = torch.cat([steps[:, :1].expand(-1, extra), steps, steps[:, -1:].expand(-1, extra)], 1)
    heights = torch.nn.functional.pad(running_sum(steps), (1, 0))
    return heights + (smooth[:, len(scores) // 2] - heights[:, len(knots) // 2]).unsqueeze(-1)
