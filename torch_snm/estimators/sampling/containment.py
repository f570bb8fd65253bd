"""Keeps a mixture's components from reaching far past the draws that they were fitted to.

Maximum likelihood covers a long tail with a wide component, and is barely charged for the other
side of it. On the log of a scale, that side is a rare draw a thousand times too large.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.estimators.batches import Record
from torch_snm.linalg.factors import cholesky, eye_like, matvec, row_norms, running_sum, solve_lower

# The mass that a component may put past a margin's end, and where that margin's tail begins.
_RARE, _TAIL = 3e-5, 0.1
# In sds. Narrowing a component that only just passes a wall costs the bulk more than it saves.
_SLACK = 0.25
_PASSES = 3


@dataclass
class Limits(Record):
    """Each side of each margin: its direction ``(B, 2p, p)`` and its end ``(B, 2p)``."""

    directions: Tensor
    ends: Tensor

    @classmethod
    def of(cls, points: Tensor, weights: Tensor, factor: Tensor) -> "Limits":
        """For ``points`` ``(B, N, p)`` that were centred, and whitened by ``factor``."""
        directions = torch.cat([factor, -factor], 1)
        values, order = (directions @ points.mT).topk(max(1, points.shape[1] // 8))
        beyond = running_sum(weights.unsqueeze(1).take_along_dim(order, -1))
        at = torch.stack([(beyond < mass).sum(-1) for mass in (_RARE, _TAIL)], -1)
        at = at.clamp(max=order.shape[-1] - 1)
        outer, inner = values.gather(-1, at).unbind(-1)
        low, high = beyond.gather(-1, at).clamp(min=_RARE).log().unbind(-1)
        # Past the last draw that counts, the tail is taken to be exponential.
        slope = (outer - inner) / (high - low).clamp(min=1)
        ends = outer + slope * (low - math.log(_RARE) + 0.5) + _SLACK * row_norms(directions)
        return cls(directions, ends.where(high - low > 1, math.inf))

    def contain(
        self, log_weights: Tensor, means: Tensor, factors: Tensor, lags: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The components' factors and lags, once narrowed where they pass an end."""
        share = (_RARE / log_weights.exp().unsqueeze(-1)).clamp(max=0.3)
        score = -torch.special.ndtri(share)
        for _ in range(_PASSES):
            axes = self.directions.unsqueeze(1) @ factors
            sd = row_norms(axes)
            axes = axes / sd.unsqueeze(-1)
            skewness = (4 - math.pi) / 2 * matvec(axes, lags) ** 3
            reach = (score + skewness * (score.square() - 1) / 6).maximum(score / 2)
            room = (self.ends.unsqueeze(1) - means @ self.directions.mT) / sd
            ratio, worst = (room / reach).clamp(0.5, 1).min(-1, keepdim=True)
            # Narrowing along the component's own axis keeps any thin ridge that it lies on.
            axis = axes.take_along_dim(worst.unsqueeze(-1), 2).squeeze(2)
            squeeze = eye_like(means) - ((1 - ratio) * axis).unsqueeze(-1) * axis.unsqueeze(-2)
            tril, _ = cholesky(squeeze @ squeeze)
            factors, lags = factors @ tril, solve_lower(tril, matvec(squeeze, lags))
        return factors, lags
