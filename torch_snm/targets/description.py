"""What is known of a density beyond its values: its sites, and what its user will report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_snm.linalg.factors import rows

PROBABILITY_RESOLUTION = 0.08
"""A fitted probability's sd and tails matter only on about this scale."""


class Block(NamedTuple):
    """Coordinates that are shared or local together, such as a Pyro site's."""

    name: str
    coordinates: np.ndarray
    constrained: bool = False
    plated: bool = False


def constrained_mask(like: Tensor, blocks: Sequence[Block]) -> Tensor:
    """``like`` ``(p,)``, with 1 at constrained coordinates and else 0."""
    mask = torch.zeros_like(like)
    for block in blocks:
        mask[block.coordinates] = float(block.constrained)
    return mask


@dataclass(frozen=True)
class Reported:
    """m functions of θ. ``values(theta, picks, *args)`` gives them ``(m,)`` for one problem."""

    values: Callable[..., Tensor]
    names: tuple[str, ...]
    resolution: tuple[float, ...]
    """For each, a difference that nobody would care about."""
    covers_the_data: bool
    """Whether they include what the likelihood makes of the latents."""
    pick: Callable[..., Tensor]
    """``pick(origin, *args)`` gives the ``picks``: the entries that a problem's own data choose.

    ``origin`` is zero, with the dtype, device and batching of θ.
    """
    picked: int
    """How many those are. Only a batch has any."""


@dataclass(frozen=True)
class Description:
    """The same for every problem of a batch, but for ``picks``."""

    blocks: tuple[Block, ...] = ()
    local: tuple[Block, ...] | None = None
    """The blocks that the user said are local."""
    reported: Reported | None = None
    picks: Tensor | None = None
    """``(B, k)``, once ``reported`` has made them."""

    def take(self, index: Tensor | slice) -> Self:
        return self if self.picks is None else replace(self, picks=rows(self.picks, index))
