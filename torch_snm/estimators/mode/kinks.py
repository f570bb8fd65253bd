"""Whether a density's slope jumps at a point, as at the centre of a Laplace prior."""

import torch
from torch import Tensor

from torch_snm.special.quadrature import constant
from torch_snm.targets.differences import generic_direction
from torch_snm.targets.protocol import Target

# Relative to the point: well past the step that takes a start off a kink, and well short of an sd.
_STEP = 1e-6
_ROUNDINGS = 1e4


def kinked(target: Target, point: Tensor) -> Tensor:
    """The coordinates ``(B, p)`` whose slope jumps at ``point`` ``(B, p)``."""
    step = _STEP * (1 + point.abs()) * generic_direction(point[0])
    multiples = constant([1.0, -1.0, 2.0, -2.0], point).unsqueeze(-1)
    slopes = target.value_and_gradient(point.unsqueeze(1) + multiples * step.unsqueeze(1))[1]
    # Over twice the distance a smooth slope changes twice as much, and a jump just as much.
    near, far = (slopes[:, ::2] - slopes[:, 1::2]).unbind(1)
    rounding = _ROUNDINGS * torch.finfo(point.dtype).eps * (1 + slopes.abs().amax((1, 2)))
    return (far - 2 * near).abs() > near.abs() / 2 + rounding.unsqueeze(-1)
