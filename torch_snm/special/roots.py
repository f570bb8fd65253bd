"""A batched root finder for increasing functions."""

from collections.abc import Callable

import torch
from torch import Tensor


def solve_increasing(
    function: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    lower: Tensor,
    upper: Tensor,
    steps: int,
) -> Tensor:
    """Elementwise root of ``function``, which returns its value and slope, in [lower, upper].

    Takes Newton steps and bisects where one leaves the bracket. The step count is fixed, so no
    element affects another and the device never synchronises. Callers attach gradients by the
    implicit function theorem.
    """
    x = start
    for _ in range(steps):
        value, slope = function(x)
        above = value > 0
        lower, upper = torch.where(above, lower, x), torch.where(above, x, upper)
        newton = x - value / slope
        x = torch.where((newton >= lower) & (newton <= upper), newton, 0.5 * (lower + upper))
    return x
