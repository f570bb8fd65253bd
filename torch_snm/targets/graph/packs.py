"""Binary rows in packs that share one group's effect, so that a pack needs one exp and one log.

A row's likelihood is 1 / (1 + odds × exp(∓u)) in that effect u, where the odds against its outcome
do not depend on u. So a pack's log likelihood is the log of one short product.
"""

import numpy as np
import torch
from torch import Tensor
from torch.func import debug_unwrap

from torch_snm.special.zeta import can_look
from torch_snm.targets.graph.operations import has_slope
from torch_snm.targets.graph.simplify import rough_log_sigmoid

# Longer products would often overflow in single precision.
_LONGEST = 10
# A pack's own calls cost as much as this many of its rows.
_OVERHEAD = 7


def pack_rows(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For rows of each ``group`` ``(n,)``: the rows ``(k, packs)``, and which are not padding."""
    sizes = np.unique(group, return_counts=True)[1]
    k = min(range(1, _LONGEST + 1), key=lambda k: (k + _OVERHEAD) * (-(-sizes // k)).sum())
    packs = -(-sizes // k)
    owner = np.repeat(np.arange(len(sizes)), packs)
    place = k * (np.arange(len(owner)) - (packs.cumsum() - packs)[owner]) + np.arange(k)[:, None]
    real = place < sizes[owner]
    return group.argsort(kind="stable")[(sizes.cumsum() - sizes)[owner] + place * real], real


def packed_log_sigmoid(
    effect: Tensor, offset: Tensor, sign: Tensor, rising: Tensor, falling: Tensor
) -> Tensor:
    """Σ log σ(``offset`` + ``sign`` × ``effect``) over each pack, shaped like ``effect``.

    That is ``(..., packs)``, and the others are ``(..., k, packs)``. A ``sign`` of 0 is padding.
    The odds exp(−``offset``) are in ``rising`` where it is 1, and in ``falling`` where it is −1.
    """
    effect = effect.unsqueeze(-2)
    if can_look(effect) and not (has_slope(effect) or has_slope(offset)):
        growth = effect.exp()
        factors = torch.addcmul(growth.new_ones(()), falling, growth)
        total = factors.addcmul_(rising, growth.reciprocal_()).prod(-2).log_().neg_()
        if debug_unwrap(total).sum().isfinite():
            return total
    return rough_log_sigmoid(torch.addcmul(offset, sign, effect)).where(sign != 0, 0).sum(-2)
