"""Which of a model's sites are local."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_snm.estimators.nested.incidence import Probe, most_reads, scattered
from torch_snm.targets.description import Block
from torch_snm.targets.graph.terms import Split, Terms

# Sites of these sizes are too many to share: coefficients that every row reads, and others.
_MANY_COEFFICIENTS, _MANY = 48, 32
_SHORTEST_VECTOR = 4
# What one Hessian may take once coefficients have joined the effects: runs, or else elements.
_MOST_RUNS, _MOST_WORK = 256, 1 << 21
# With this many terms for each coefficient, a funnel is unlikely.
_PLENTY = 100


@dataclass
class Partition:
    """The ``local`` blocks, and whether some are coefficients in a funnel with their scale."""

    local: list[Block]
    funnel: bool


def choose_locals(terms: Terms, start: Tensor, blocks: Sequence[Block]) -> Partition:
    """The blocks that are best treated as local. There may be none.

    Those are effects and states, of which each term reads few; failing that, the largest vector,
    as a Gaussian process is. Scales stay shared, since the funnel must lie between the two sets.
    For that reason coefficients with a learnt scale, such as a spline's, are local too.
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
        elif size > 1 and probe.crowding(block.coordinates).max() > 0.5:
            dense += [block] * (not block.constrained)
        elif not block.constrained or size > _MANY or not _scales(block, local):
            local.append(block)
    most = sum(len(block.coordinates) for block in local)
    scaled = _with_learnt_scale(probe, dense, blocks)
    if scaled and local and _runs(local, scaled) > max(_MOST_RUNS, _MOST_WORK / probe.count):
        scaled = []
    for block in dense:
        size = len(block.coordinates)
        if not local or size > _MANY_COEFFICIENTS or size > max(4 * most, 12):
            local.append(block)
    chosen = {id(block) for block in local + scaled}
    funnel = any(most or probe.count < _PLENTY * len(block.coordinates) for block in scaled)
    return Partition([block for block in blocks if id(block) in chosen], funnel)


def _runs(effects: list[Block], coefficients: list[Block]) -> int:
    """About how many runs of the model one Hessian over both takes."""
    n = sum(len(block.coordinates) for block in effects + coefficients)
    reads = len(effects) + sum(len(block.coordinates) for block in coefficients)
    return reads * (reads + 1) if reads <= most_reads(n) else 4 * n


def _with_learnt_scale(probe: Probe, dense: list[Block], blocks: Sequence[Block]) -> list[Block]:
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
    scales = np.concatenate(others)[:_MANY]

    def moved(kept: Block | None) -> np.ndarray:
        """The terms ``(J, T)`` that each scale changes, with the other vectors at zero."""
        points = probe.points[:, 0].clone()
        for block in vectors:
            points[:, block.coordinates] *= block is kept
        at_zero = Probe(probe.given, points, probe.steps[:, 0])
        return at_zero.changed(scales, np.eye(len(scales), dtype=bool))

    without, found = moved(None), []
    for block in dense:
        size = len(block.coordinates)
        (own,) = probe.changed(block.coordinates, np.ones((1, size), bool))
        before, after = (changed[:, own].sum(1) for changed in (without, moved(block)))
        multiplies = (before == 0) & (after > 0)
        in_prior = (after > 0) & (after <= size) & (own.sum() - after > size)
        found += [block] * bool((multiplies | in_prior).any())
    return found


def _scales(block: Block, local: list[Block]) -> bool:
    """Whether a constrained block is too small to be one more effect of each group."""
    size = len(block.coordinates)
    return size < 4 or any(len(other.coordinates) > 3 * size for other in local)
