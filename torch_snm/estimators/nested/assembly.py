"""The locals' gradient Aᵀg and Hessian AᵀWA, from those of the terms in their arguments Ax.

A is the identity above the predictors' linear maps. Its dense columns go through matrix products,
its wide rows are kept apart, and its other entries are multiplied pair by pair.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_snm.estimators.nested.sparsity import Sparsity, row_counts
from torch_snm.estimators.nested.stencil import Stencil, greedy_colours
from torch_snm.linalg.elimination import Elimination
from torch_snm.linalg.lookups import add_at, take
from torch_snm.targets.graph.routes import HUGE
from torch_snm.targets.graph.split import Given, Split

# A predictor that hardly moves with the locals still needs a step: relative, and absolute.
_LEAST_STEP, _TINY = 1e-9, 1e-140


class Derivatives(NamedTuple):
    """The terms' total ``(S,)``, its gradient ``(S, n)``, and its negative Hessian."""

    value: Tensor
    gradient: Tensor
    entries: Tensor
    """``(S, entries)``, as the plan keeps them."""
    wide: Tensor | None = None
    """Rows V ``(S, k, n)``, which add VᵀV to those."""


class Maps(NamedTuple):
    """A at S values of the shared coordinates, or at 1 if it does not depend on them."""

    scattered: Tensor
    products: Tensor
    dense: Tensor
    """``(S, n + m, columns)``."""
    wide: Tensor
    """``(S, k, n)``."""

    def take(self, index: Tensor) -> "Maps":
        return self if len(self.dense) == 1 else Maps(*(part[index] for part in self))


def _pairs(sparsity: Sparsity, ends: np.ndarray) -> np.ndarray:
    """``(3, count)``: each curvature, and two scattered entries in the rows of its arguments."""
    matrix, own = sparsity.scattered, np.arange(sparsity.maps.shape[0])
    left, right = np.concatenate([[own, own], ends, ends[::-1]], 1)
    which = np.concatenate([own, *[len(own) + np.arange(ends.shape[1])] * 2])
    sizes = row_counts(matrix)
    counts = sizes[left] * sizes[right]
    tie = np.repeat(np.arange(len(left)), counts)
    down, across = np.divmod(
        np.arange(len(tie)) - (counts.cumsum() - counts)[tie], sizes[right][tie]
    )
    first, second = matrix.indptr[left][tie] + down, matrix.indptr[right][tie] + across
    return np.stack([which[tie], first, second])[:, matrix.indices[first] <= matrix.indices[second]]


class Assembly:
    """For the locals of ``split``, which are those of ``sparsity`` in the order of ``plan``."""

    def __init__(self, split: Split, sparsity: Sparsity, plan: Elimination) -> None:
        device, order = plan.skeleton.child.device, plan.order
        (size, n), self.entries = sparsity.maps.shape, plan.entries

        def tensors(*arrays: np.ndarray) -> list[Tensor]:
            return [torch.as_tensor(array, device=device).long() for array in arrays]

        colours = greedy_colours(sparsity.ties)
        seeds = greedy_colours(sparsity.meetings())[order] if size > n else 0 * order
        (dense,), graph = sparsity.dense[order].nonzero(), sparsity.graph
        sparsity = sparsity.in_order(order)
        self.stencil = Stencil.of(sparsity.reads, np.append(colours[order], colours[n:]), device)
        self.before: Split | None = None
        self.after = split
        if size > n:
            self.before, self.after = split.cut(sparsity.predictors)
        self.is_fixed = split.kinds.scaled.isdisjoint(sparsity.predictors)
        self._fixed: Maps | None = None
        self.first_locals = sparsity.first_locals()

        # Moving the locals of one colour together shows their columns of A. Then come a 0 and a 1.
        count = int(seeds.max()) + 1
        self.seeds = torch.as_tensor(seeds == np.arange(count)[:, None], device=device)

        def source(row: np.ndarray, column: np.ndarray) -> np.ndarray:
            return np.where(row < n, count * (size - n) + 1, seeds[column] * (size - n) + row - n)

        matrix = sparsity.scattered
        row, column = np.repeat(np.arange(size), row_counts(matrix)), matrix.indices
        self.row, self.column, self.source = tensors(row, column, source(row, column))
        which, first, second = _pairs(sparsity, self.stencil.ends.cpu().numpy())
        entry = plan.entry(column[first], column[second])
        self.which, self.first, self.second, self.entry = tensors(which, first, second, entry)

        present = sparsity.maps[:, dense].toarray()
        block = np.where(present, source(np.arange(size)[:, None], dense), count * (size - n))
        met = graph[:, order[dense]].toarray()[order]
        met[dense] = np.triu(met[dense])
        row, column = met.nonzero()
        entry = plan.entry(*np.sort([row, dense[column]], 0))
        self.dense, self.block, self.wide = tensors(dense, block.ravel(), sparsity.wide)
        self.cell, self.cell_entry = tensors(row * len(dense) + column, entry)
        self.width = len(which) + block.size + len(self.row) * len(dense)
        """Elements in the temporaries of one Hessian."""

    def maps(self, given: Given) -> Maps | None:
        """A, unless the locals are the only arguments."""
        if self.before is None or self._fixed is not None:
            return self._fixed
        given = given.of(self.before)
        rows, n = len(given.shared), self.seeds.shape[1]
        slopes = given.terms((HUGE * self.seeds.to(given.shared.dtype)).expand(rows, -1, -1))
        # A predictor at −∞, as under an exposure of 0, stays there.
        slopes = torch.nn.functional.pad(slopes.flatten(1).div_(HUGE).nan_to_num_(0, 0, 0), (0, 2))
        slopes[:, -1] = 1
        scattered, wide = take(slopes, self.source), slopes.new_zeros(rows, len(self.wide), n)
        maps = Maps(
            scattered,
            take(scattered, self.first) * take(scattered, self.second),
            take(slopes, self.block).view(rows, self.after.size, len(self.dense)),
            given.value_and_gradient(wide, self.wide - n)[1] if len(self.wide) else wide,
        )
        # A row whose offset overflows would spoil the maps for all the others.
        if self.is_fixed and given.terms(wide.new_zeros(rows, 1, n))[0].abs().max() < HUGE**0.5:
            self._fixed = Maps(*(part[:1].clone() for part in maps))
        return maps

    def _steps(self, maps: Maps, step: Tensor, arguments: Tensor) -> Tensor:
        """How far each argument would move if the locals took ``step`` in random directions."""
        moves = (maps.scattered * take(step, self.column)).square_()
        squares = add_at(self.after.size, self.row, moves)
        if len(self.dense):
            squares += (take(step, self.dense).square_().unsqueeze(1) @ maps.dense.square().mT)[
                :, 0
            ]
        if len(self.wide):
            squares[:, self.wide] = (maps.wide * step.unsqueeze(1)).square_().sum(-1)
        least = arguments[:, step.shape[1] :].abs().nan_to_num_(0, 0).mul_(_LEAST_STEP).add_(_TINY)
        return torch.cat([step, squares[:, step.shape[1] :].sqrt().maximum(least)], 1)

    def _dense_columns(self, maps: Maps, curvature: Tensor, n: int) -> Tensor:
        """Those of the Hessian, ``(S, n, columns)``."""
        own, mixed = curvature.unsqueeze(-1).tensor_split([self.after.size], 1)
        weighted, ends = own * maps.dense, self.stencil.ends
        for here, there in (ends, ends.flip(0)) if ends.shape[1] else ():
            weighted.index_add_(1, here, mixed * maps.dense[:, there])
        columns = weighted.new_zeros(len(weighted), n, len(self.dense))
        parts = weighted.index_select(1, self.row).mul_(maps.scattered.unsqueeze(-1))
        columns.index_add_(1, self.column, parts)
        return columns.index_copy_(1, self.dense, maps.dense.mT @ weighted)

    def __call__(self, given: Given, maps: Maps | None, local: Tensor, step: Tensor) -> Derivatives:
        """At ``local`` ``(S, n)``, by differences over ``step`` ``(S, n)``."""
        if maps is None or self.before is None:
            value, gradient, curvature = self.stencil(given, local, step)
            return Derivatives(
                value, gradient, add_at(self.entries, self.entry, take(curvature, self.which))
            )
        n = local.shape[1]
        arguments = torch.cat([local, given.of(self.before).terms(local.unsqueeze(1))[:, 0]], 1)
        steps = self._steps(maps, step, arguments)
        value, slopes, curvature = self.stencil(given.of(self.after), arguments, steps)
        gradient = add_at(n, self.column, take(slopes, self.row).mul_(maps.scattered))
        entries = add_at(self.entries, self.entry, take(curvature, self.which).mul_(maps.products))
        if len(self.dense):
            gradient[:, self.dense] = (slopes.unsqueeze(1) @ maps.dense)[:, 0]
            columns = self._dense_columns(maps, curvature, n).flatten(1)
            entries[:, self.cell_entry] = take(columns, self.cell)
        if not len(self.wide):
            return Derivatives(value, gradient, entries)
        gradient += (take(slopes, self.wide).unsqueeze(1) @ maps.wide)[:, 0]
        roots = take(curvature, self.wide).clamp(min=0).sqrt()  # A convex term counts as level.
        return Derivatives(value, gradient, entries, roots.unsqueeze(-1) * maps.wide)
