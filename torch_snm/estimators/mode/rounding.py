"""How finely a search can see: the rounding of a density's values, and that of its points.

A log density is rounded as its largest terms are. With counts of 10¹² it is off by a hundredth,
however small its value, while its gradient still locates the mode to a millionth of an sd.
"""

import torch
from torch import Tensor

from torch_snm.special.quadrature import constant
from torch_snm.targets.protocol import Surface

# In sds: too close for curvature to matter, and uneven, so that the errors follow no pattern.
_PROBES = [1e-4 * (k + 0.5 * (k * k * 0.618 % 1)) for k in range(1, 13)]
# A search keeps the luckiest of many values, which a dozen probes understate.
_LUCK = 16
# Newton decrement. Points more than a tenth of an sd apart cannot be said to locate a mode.
_COARSEST = 1e-2
# Ordinary sums lose up to this many roundings of their result.
_ROUNDINGS_OF_A_SUM = 100


def least_rounding(value: Tensor) -> Tensor:
    """The error to allow in ``value`` if none of its terms cancel."""
    return value.abs().mul_(_ROUNDINGS_OF_A_SUM * torch.finfo(value.dtype).eps)


def measured_rounding(target: Surface, point: Tensor, axis: Tensor) -> Tensor:
    """The error ``(B,)`` to allow in values near ``point`` ``(B, p)``; ``axis`` is one sd long.

    Rounding puts values both above and below the chord between their neighbours. A wall or a
    kink puts them on one side only, and so does not count.
    """
    places = constant(_PROBES, point)
    rises = target.value(point.unsqueeze(1) + places[:, None] * axis.unsqueeze(1)).diff()
    gaps = places.diff()
    off_chord = (rises / gaps).diff() * gaps.mean() / 2
    both_sides = torch.minimum(off_chord.amax(-1), -off_chord.amin(-1))
    return (_LUCK * both_sides).nan_to_num(0, 0, 0).clamp(min=0)


def resolution(point_in_sds: Tensor) -> Tensor:
    """The Newton decrement ``(B,)`` left at the float nearest to a mode.

    ``point_in_sds`` ``(B, p)`` is each coordinate over its sd given the others.
    """
    spacing = torch.finfo(point_in_sds.dtype).eps
    return (
        torch.linalg.vector_norm(point_in_sds, dim=-1).mul_(spacing).square_().clamp_(max=_COARSEST)
    )
