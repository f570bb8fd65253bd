"""Quantiles of weighted draws, as rough as their number supports."""

import torch
from torch import Tensor

from torch_snm.distributions.tabulated import knot_scores
from torch_snm.linalg.factors import eye_like, running_sum
from torch_snm.special.zeta import ndtr

# Prior sds of the first and second differences of the log gaps between knots.
_DRIFT, _BEND = 0.25, 0.04
# A gap that holds fewer draws than this is left to the prior.
_FEWEST = 3
# Of the median gap, so that tied draws still give a spline that rises.
_LEAST_GAP = 0.01


def smooth_quantiles(values: Tensor, weights: Tensor, size: float) -> Tensor:
    """Knots ``(m, knots)`` of ``values`` ``(m, N)``, with ``weights`` worth ``size`` draws."""
    values, order = values.sort()
    levels, own = ndtr(knot_scores(values)), weights[order]
    cdf = running_sum(own) - own / 2
    cell = torch.searchsorted(cdf, levels.repeat(len(cdf), 1)).clamp(1, cdf.shape[1] - 1)
    below, above = cdf.gather(1, cell - 1), cdf.gather(1, cell)
    share = ((levels - below) / (above - below)).nan_to_num(0).clamp(0, 1)
    raw = values.gather(1, cell - 1).lerp(values.gather(1, cell), share)
    # The log of a gap that holds k draws has a variance of about 1 / k.
    counts = size * levels.diff()
    counts = counts.where(counts > _FEWEST, counts * 1e-6)
    first, second = eye_like(counts).diff(dim=0) / _DRIFT, eye_like(counts).diff(2, 0) / _BEND
    precision = counts.diag() + first.mT @ first + second.mT @ second
    usual = raw.diff().sort().values[:, len(counts) // 2, None]
    least = _LEAST_GAP * usual + torch.finfo(raw.dtype).eps * (raw[:, -1:] - raw[:, :1]) + 1e-30
    gaps = torch.linalg.solve(precision, raw.diff().maximum(least).log() * counts, left=False).exp()
    knots = torch.nn.functional.pad(running_sum(gaps), (1, 0))
    # Smoothing lets the knots drift from the quantiles, so they are moved and stretched back.
    trust = (-knot_scores(values).square() / 2).softmax(0)
    knots = knots - (knots @ trust).unsqueeze(1)
    stretch = ((knots * raw) @ trust / (knots.square() @ trust)).nan_to_num(1, 1)
    return torch.addcmul((raw @ trust).unsqueeze(1), stretch.unsqueeze(1), knots)
