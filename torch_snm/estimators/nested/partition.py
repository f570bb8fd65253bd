"""Which of a model's sites are local."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_snm.estimators.batches import agreed
from torch_snm.targets.description import Block
from torch_snm.targets.graph.split import Split
from torch_snm.targets.graph.terms import Terms

# Sites of these sizes are too many to share: coefficients that every row reads, and others.
_MANY_COEFFICIENTS, _MANY = 48, 32
_SHORTEST_VECTOR = 4
# With this many terms for each coefficient, a funnel is unlikely.
_PLENTY = 100


@dataclass
class Partition:
    """The ``local`` blocks, and whether some are coefficients in a funnel with their scale."""

    local: list[Block]
    funnel: bool


def _scattered(start: Tensor) -> tuple[Tensor, Tensor]:
    """Points ``(3, p)`` ever further from ``start`` ``(p,)``, and a step from each."""
    rng, shape = np.random.default_rng(0), (3, len(start))
    offsets = rng.uniform(0.5, 1, shape) * rng.choice([-1, 1], shape) * [[0.01], [0.4], [2.0]]
    steps = rng.uniform(0.5, 1, shape) * [[0.01], [0.4], [0.4]]
    both = torch.as_tensor(np.stack([offsets, steps]), device=start.device).to(start.dtype)
    return start + both[0], both[1]


def choose_locals(terms: Terms, start: Tensor, blocks: Sequence[Block]) -> Partition:
    """The blocks that are best treated as local. There may be none.

    Those are effects and states, of which each term reads few; failing that, the largest vector,
    as a Gaussian process is. Scales stay shared, since the funnel must lie between the two sets.
    For that reason coefficients with a learnt scale, such as a spline's, are local too.
    """
    local: list[Block] = []
    dense: list[Block] = []
    for block in sorted(blocks, key=lambda block: -len(block.coordinates)):
        size = len(block.coordinates)
        if size < 8 and not block.plated:
            dense += [block] * (size > 1 and not block.constrained)
        elif size > 1 and terms.reads(block.coordinates).counts.max() > size / 2:
            dense += [block] * (not block.constrained)
        elif not block.constrained or size > _MANY or not _scales(block, local):
            local.append(block)
    most = sum(len(block.coordinates) for block in local)
    scaled = _with_learnt_scale(terms, start, dense, blocks)
    for block in dense:
        size = len(block.coordinates)
        if not local or size > _MANY_COEFFICIENTS or size > max(4 * most, 12):
            local.append(block)
    chosen = {id(block) for block in local + scaled}
    count = sum(node.shape.numel() for node in terms.nodes)
    funnel = any(most or count < _PLENTY * len(block.coordinates) for block in scaled)
    return Partition([block for block in blocks if id(block) in chosen], funnel)


def _with_learnt_scale(
    terms: Terms, start: Tensor, dense: list[Block], blocks: Sequence[Block]
) -> list[Block]:
    """Those of ``dense`` whose prior some other coordinate sets, or which one multiplies."""
    vectors = [b for b in blocks if not b.constrained and len(b.coordinates) >= _SHORTEST_VECTOR]
    dense = [block for block in dense if len(block.coordinates) >= _SHORTEST_VECTOR]
    others = [
        block.coordinates
        for block in blocks
        if len(block.coordinates) < (_MANY if block.constrained else _SHORTEST_VECTOR)
    ]
    if not dense or not others:
        return []
    scales, (points, steps) = np.concatenate(others)[:_MANY], _scattered(start)
    every = torch.arange(len(start), device=start.device)
    split = Split(terms, every[:0], every)
    alone = torch.as_tensor(np.append(-1, scales), device=start.device).unsqueeze(-1) == every

    def moved(kept: Block | None) -> np.ndarray:
        """The terms ``(B, J, T)`` that each scale changes, with the other vectors at zero."""
        at = points.clone()
        for block in vectors:
            at[:, block.coordinates] *= block is kept
        values = split.terms_for_each(at[:, :0], at.unsqueeze(1) + steps.unsqueeze(1) * alone)
        gap = (values[:, :, 1:] - values[:, :, :1]).abs_().nan_to_num_(torch.inf)
        # Rounding differs between the rows of a batch.
        return (gap > 1e-10 * (1e-2 + values[:, :, :1].abs())).any(1).cpu().numpy()

    without, found = moved(None), []
    for block in dense:
        size, own = len(block.coordinates), terms.reads(block.coordinates, split.varying).counts > 0
        before, after = (changed[..., own].sum(-1) for changed in (without, moved(block)))
        multiplies = (before == 0) & (after > 0)
        in_prior = (after > 0) & (after <= size) & (own.sum() - after > size)
        found += [block] * agreed((multiplies | in_prior).any(-1))
    return found


def _scales(block: Block, local: list[Block]) -> bool:
    """Whether a constrained block is too small to be one more effect of each group."""
    size = len(block.coordinates)
    return size < 4 or any(len(other.coordinates) > 3 * size for other in local)
