"""Which of a model's sites are local."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_snm.estimators.nested.reads import Probe, scattered
from torch_snm.targets.description import Block
from torch_snm.targets.terms import Split, Terms

# Sites of these sizes are too many to share: coefficients that every row reads, and others.
_MANY_COEFFICIENTS, _MANY = 48, 32


def choose_locals(terms: Terms, start: Tensor, blocks: Sequence[Block]) -> list[Block]:
    """The blocks that are best treated as local. There may be none.

    Those are effects and states, of which each term reads few; failing that, the largest vector,
    as a Gaussian process is. Scales stay shared, since the funnel must lie between the two sets.
    """
    every = torch.arange(len(start), device=start.device)
    points, steps = scattered(start)
    probe = Probe(Split(terms, every[:0], every).given(points[:, :0]), points, steps)
    local: list[Block] = []
    dense: list[Block] = []
    for block in sorted(blocks, key=lambda block: -len(block.coordinates)):
        size = len(block.coordinates)
        if size < 8 and not block.plated:
            dense += [block] * (size > 1 and not block.constrained)
        elif size > 1 and probe.crowding(block.coordinates) > 0.5:
            dense += [block] * (not block.constrained)
        elif not block.constrained or size > _MANY or not _scales(block, local):
            local.append(block)
    most = sum(len(block.coordinates) for block in local)
    for block in dense:
        size = len(block.coordinates)
        if not local or size > _MANY_COEFFICIENTS or size > max(4 * most, 12):
            local.append(block)
    return [block for block in blocks if any(block is chosen for chosen in local)]


def _scales(block: Block, local: list[Block]) -> bool:
    """Whether a constrained block is too small to be one more effect of each group."""
    size = len(block.coordinates)
    return size < 4 or any(len(other.coordinates) > 3 * size for other in local)
