"""A way off a plateau, such as that of a ceiling which a vague prior starts above all the data.

There the coordinate follows its prior and is tied to no other, so no slope leads away. What the
data want lies just before the cliff at the plateau's edge, in a sliver that a grid would miss.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_snm.estimators.batches import count
from torch_snm.linalg.factors import eye_like, row_norms
from torch_snm.special.quadrature import constant

# The loosest few coordinates are tried, if no correlation of theirs is above the second.
_TRIED, _UNTIED = 2, 1e-3
# A cliff falls by more nats than a prior would on the way to it, within so many sds.
_CLIFF, _REACH = 30.0, 24.0
_POINTS, _ZOOMS = 16, 4
_SHARES = [(k + 1) / _POINTS for k in range(_POINTS)]
# A gain of fewer nats is no sign of another mode.
_GAIN = 1.0


def plateau_edges(
    height: Callable[[Tensor], Tensor], mode: Tensor, factor: Tensor
) -> tuple[Tensor, Tensor] | None:
    """Points ``(B, K, p)`` along untied coordinates, and which are higher than ``mode``.

    ``factor`` ``(B, p, p)`` is a root of the covariance there. None if no problem has any.
    """
    sd, axes = row_norms(factor), eye_like(mode)
    unit = factor / sd.unsqueeze(-1)
    tie, loose = (unit @ unit.mT - axes).abs().amax(-1).topk(min(_TRIED, len(axes)), largest=False)
    if count((tie < _UNTIED).any(-1)) == [0]:
        return None
    rays = axes[loose] * (_REACH * sd).unsqueeze(1)
    rays, best = torch.cat([rays, -rays], 1), mode.unsqueeze(1).repeat(1, 2 * loose.shape[1], 1)
    near, top = best, height(best[:, :1])
    level, shares = top.expand(best.shape[:2]), constant(_SHARES, mode)
    for _ in range(_ZOOMS):
        line = near.unsqueeze(2) + shares.unsqueeze(-1) * rays.unsqueeze(2)
        values = height(line.flatten(1, 2)).view(line.shape[:3]).nan_to_num(-torch.inf)
        highest, place = values.max(-1)
        point = near + shares[place].unsqueeze(-1) * rays
        best, level = point.where((highest > level).unsqueeze(-1), best), level.maximum(highest)
        # The next line goes from two points before the first that is over the cliff.
        before = (values > top.unsqueeze(-1) - _CLIFF).cumprod(-1).sum(-1, keepdim=True)
        near, rays = near + (before - 1).clamp(min=0) / _POINTS * rays, rays * (2 / _POINTS)
    return best, (level > top + _GAIN) & (tie < _UNTIED).repeat(1, 2)
