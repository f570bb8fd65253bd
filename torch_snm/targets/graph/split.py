"""A density's terms as functions of the locals, given values of the shared coordinates."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_snm.linalg import factors
from torch_snm.linalg.lookups import add_to, zeros_beside
from torch_snm.runtime import clock
from torch_snm.targets.graph.affine import Affine
from torch_snm.targets.graph.graph import (
    Node,
    by_inverse,
    leaves_of,
    needed_for,
    reader,
    width_of,
)
from torch_snm.targets.graph.guards import GuardSwitch
from torch_snm.targets.graph.stacked import Stacked, single
from torch_snm.targets.graph.terms import Terms

# In nats, an error that changes a draw's weight by no more than 1%.
_ROUNDING = 0.01
_ADDITIONS = ("add", "sub", "rsub")


def tiles(grid: Tensor, most: int) -> Iterator[tuple[slice, slice]]:
    """Rectangles of up to ``most`` cells that go through ``grid`` ``(S, K, ...)`` by rows."""
    rows, points = grid.shape[:2]
    across = max(1, min(points, most))
    down = max(1, most // across)
    for row, point in itertools.product(range(0, rows, down), range(0, points, across)):
        yield slice(row, row + down), slice(point, point + across)


def _stretch(first: int, shape: torch.Size, x: Tensor) -> Tensor:
    return x.narrow(-1, first, shape.numel()).reshape(x.shape[:-1] + shape)


class Split:
    """The terms, for ``shared`` ``(d,)`` and ``local`` ``(n,)`` coordinates in those orders.

    Whatever reads only shared coordinates is computed once for each of their values.
    """

    def __init__(self, terms: Terms, shared: Tensor, local: Tensor) -> None:
        self.constant, self.block, self.size = terms.constant, terms.block, len(local)
        order = torch.cat([shared, local]).argsort()
        calls = needed_for(terms.nodes)
        places = {n: order[n.coordinates] for n in leaves_of(calls, terms.nodes)}
        leaves = {node: place >= len(shared) for node, place in places.items()}
        outer = [node for node, is_local in leaves.items() if not is_local.any()]
        inner = [node for node, is_local in leaves.items() if is_local.any()]
        self.kinds = Affine(calls, inner)
        self._mixed = not all(leaves[node].all() for node in inner)
        self._first = len(shared) * self._mixed
        self._outer_readers = [reader(places[node]) for node in outer]
        self._leaves = {n: reader(places[n] - len(shared) + self._first) for n in inner}
        self._terms, self._switch = terms, GuardSwitch()

        moving = self.kinds.moving
        self.varying = [node for node in terms.nodes if node in moving]
        late = [call for call in needed_for(self.varying) if call.outputs[0] in moving]
        self._late = {call: by_inverse(call, moving) for call in late}
        late = list(self._late.values())
        handed = list(dict.fromkeys(n for call in late for n in call.inputs if n not in moving))
        early = handed + [node for node in terms.nodes if node not in moving]
        self._handed, self._data = handed, list(terms.data.values())
        self._before = before = needed_for(early, terms.data)
        self._outer = Stacked(before, [*outer, *terms.data], early, order.device)
        self.shared_width = width_of(before)
        self.data_width = sum(node.shape.numel() for node in terms.data)
        self._scaling = {n for call in late if call.name not in _ADDITIONS for n in call.inputs}
        self._compute(self.varying, self._leaves)

    def _compute(self, results: list[Node], readers: dict[Node, Callable]) -> None:
        """Make ``results`` the terms, and take the nodes that have ``readers`` as given."""
        calls = [self._late[call] for call in needed_for(results, readers) if call in self._late]
        used = {*results, *(node for call in calls for node in call.inputs)}
        inputs = [node for node in readers if node in used]
        self._readers = [readers[node] for node in inputs]
        # A leaf that is longer than θ was gathered, so it is a copy.
        copies = [
            n
            for n in inputs
            if n.coordinates is not None and n.shape.numel() > self._first + self.size
        ]
        device = self.constant.device
        self._inner = Stacked(calls, inputs + self._handed, results, device, self._handed, copies)
        self.sizes = [node.shape.numel() for node in results]
        """Of the tensors of terms that read a local."""
        self.width = max(width_of(calls), sum(self.sizes), self.size)
        self.calls = len(calls)

    def cut(self, nodes: list[Node]) -> tuple["Split", "Split"]:
        """One whose terms are the entries of ``nodes``, and one that takes them as more locals."""
        before, after, readers = copy.copy(self), copy.copy(self), dict(self._leaves)
        before._compute(nodes, self._leaves)
        for node in nodes:
            readers[node] = functools.partial(_stretch, self._first + after.size, node.shape)
            after.size += node.shape.numel()
        after._compute(self.varying, readers)
        return before, after

    @property
    def is_quadratic(self) -> bool:
        """Whether the locals are Gaussian given the shared coordinates, wherever those are."""
        return self.kinds.quadratic.issuperset(self.varying)

    def shifts_only(self, coordinates: np.ndarray) -> bool:
        """Whether these shared ``coordinates`` only add a linear function of theirs to locals."""
        kinds = Affine(self._before, self._terms.columns(coordinates))
        moved = kinds.moving.intersection(self._handed)
        return bool(moved) and moved <= kinds.affine - self._scaling

    def given(self, shared: Tensor, owner: Tensor | None = None, guarded: bool = False) -> "Given":
        """The density of the locals at each row of ``shared`` ``(S, d)``.

        ``owner`` ``(S,)`` says which problem each row is of, unless there is only one.
        """
        inputs, count = [read(shared) for read in self._outer_readers], len(self._handed)
        offset = self.constant.expand(len(shared)) if len(self.constant) == 1 else None
        if offset is None:
            assert owner is not None
            offset, *own = (v.index_select(0, owner) for v in (self.constant, *self._data))
            inputs += own
        results = self._outer(*inputs, guarded=guarded) if inputs else []
        if terms := [term.reshape(len(shared), -1) for term in results[count:]]:
            offset = offset + torch.cat(terms, 1).sum(-1)
        return Given(self, shared, [v.unsqueeze(1) for v in results[:count]], offset, guarded)

    def for_each(self, shared: Tensor) -> "Given":
        """The same at ``shared`` ``(K, d)`` for each problem in turn, which makes B K rows."""
        owner = torch.arange(len(self.constant) * len(shared), device=shared.device) // len(shared)
        return self.given(shared.repeat(len(self.constant), 1), owner)

    def terms_for_each(self, shared: Tensor, local: Tensor) -> Tensor:
        """Each problem's terms ``(B, K, J, T)`` at ``shared`` ``(K, d)`` and ``(K, J, n)``."""
        values = self.for_each(shared).terms(local.repeat(len(self.constant), 1, 1))
        return values.unflatten(0, (len(self.constant), len(shared)))

    def shared_slope(
        self, shared: Tensor, owner: Tensor, total: Callable[["Given"], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The offset plus ``total`` ``(S,)``, and its gradient, at ``shared`` ``(S, d)``."""

        def compute(shared: Tensor, guarded: bool) -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                given = self.given(shared := shared.detach().requires_grad_(), owner, guarded)
                value = given.offset + total(given)
                return value.detach(), torch.autograd.grad(value.sum(), shared)[0]

        return self._switch.run(compute, shared)


@dataclass
class Given:
    """The terms as functions of the locals, for S values of the shared coordinates."""

    split: Split
    shared: Tensor
    handed: list[Tensor]
    offset: Tensor
    """The sum ``(S,)`` of the terms that read no local."""
    guarded: bool = False
    coarse: Tensor | None = None
    """The rows ``(S,)`` whose :meth:`sums` may be in single precision."""

    def take(self, index: Tensor | slice) -> "Given":
        own = self.shared[index], [factors.rows(v, index) for v in self.handed], self.offset[index]
        coarse = None if self.coarse is None else self.coarse[index]
        return Given(self.split, *own, self.guarded, coarse)

    def coarsened(self, local: Tensor, owner: Tensor, count: int) -> "Given":
        """Quicker, in the rows whose sums at ``local`` ``(S, 1, n)`` survive single precision."""
        try:
            rounded = self._sums(local, owner, count, torch.float32)
        except RuntimeError:  # Some call holds a constant that could not be cast.
            return self
        errors = (rounded - self._sums(local, owner, count, local.dtype))[:, 0]
        other = copy.copy(self)
        other.coarse = errors.norm(dim=-1) + errors.sum(-1).abs() < _ROUNDING
        return other

    @functools.cached_property
    def _in_single(self) -> "Given":
        return Given(self.split, self.shared.float(), list(map(single, self.handed)), self.offset)

    @property
    def _program(self) -> Stacked:
        program = self.split._inner
        return program if self.shared.dtype == self.offset.dtype else program.in_single

    def of(self, split: Split) -> "Given":
        """For one side of a cut."""
        return replace(self, split=split)

    def _parts(self, local: Tensor, guarded: bool = False) -> list[Tensor]:
        clock.heartbeat()
        split = self.split
        if split._mixed:
            local = torch.cat([self.shared.unsqueeze(1).expand(-1, local.shape[1], -1), local], -1)
        leaves = [read(local) for read in split._readers]
        parts = self._program(*leaves, *self.handed, guarded=guarded or self.guarded)
        return [part.reshape(*local.shape[:2], -1).to(local.dtype) for part in parts]

    def _pieces(self, grid: Tensor) -> Iterator[tuple[slice, slice, "Given"]]:
        self._program.prepare()
        # A long program pays its overhead for each piece, which outweighs the cache.
        block = self.split.block * min(16, 1 + self.split.calls // 100)
        for down, across in tiles(grid, block // self.split.width):
            yield down, across, self if down.stop - down.start >= len(grid) else self.take(down)

    def terms(self, local: Tensor) -> Tensor:
        """Every term ``(S, K, T)`` that reads a local, at ``local`` ``(S, K, n)``."""
        values = local.new_empty(*local.shape[:2], sum(self.split.sizes))
        for rows, points, part in self._pieces(local):
            values[rows, points] = torch.cat(part._parts(local[rows, points]), -1)
        return values

    def sums(self, local: Tensor, owner: Tensor, count: int) -> Tensor:
        """The terms added up ``(S, K, count)``, each to its ``owner`` ``(T,)``."""
        if self.coarse is None:
            return self._sums(local, owner, count, local.dtype)
        (coarse,) = self.coarse.nonzero(as_tuple=True)
        if len(coarse) == len(local):
            totals = self._sums(local, owner, count, torch.float32)
        else:
            totals = local.new_empty(*local.shape[:2], count)
            totals[coarse] = self.take(coarse)._sums(local[coarse], owner, count, torch.float32)
        # Single precision overflows sooner.
        (rest,) = (~(self.coarse & (totals.amax((1, 2)) < math.inf))).nonzero(as_tuple=True)
        if len(rest):
            totals[rest] = self.take(rest)._sums(local[rest], owner, count, local.dtype)
        return totals

    def _sums(self, local: Tensor, owner: Tensor, count: int, dtype: torch.dtype) -> Tensor:
        totals, owners = zeros_beside(local, count), owner.split(self.split.sizes)
        whole = self if dtype == local.dtype else self._in_single
        for rows, points, part in whole._pieces(local):
            terms = part._parts(piece := local[rows, points].to(dtype))
            if count == 1:
                totals[rows, points, 0] = sum(term.sum(-1) for term in terms)
                continue
            own = zeros_beside(piece, count)
            for term, index in zip(terms, owners, strict=True):
                add_to(own, index, term)
            totals[rows, points] = own
        return totals

    def _slope(
        self, local: Tensor, guarded: bool, only: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        def total(x: Tensor) -> tuple[Any, tuple]:
            parts = self._parts(x, guarded)
            if only is None:
                return sum(part.sum(-1) for part in parts), ()
            return torch.cat(parts, -1).take_along_dim(only[None, :, None], -1).squeeze(-1), ()

        value, pull, _ = self.split._terms.vjp(total, local)
        return pull(torch.ones_like(value))[0], value

    def value_and_gradient(
        self, local: Tensor, only: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The terms' total ``(S, K)`` and its gradient ``(S, K, n)``.

        ``only`` ``(K,)`` names one term for each point, which then stands in for the total.
        """

        def compute(local: Tensor, guarded: bool) -> tuple[Tensor, Tensor]:
            values, gradients = local.new_empty(local.shape[:2]), torch.empty_like(local)
            for rows, points, part in self._pieces(local):
                gradients[rows, points], values[rows, points] = part._slope(
                    local[rows, points], guarded, None if only is None else only[points]
                )
            return values, gradients

        return self.split._switch.run(compute, local)

    def derivatives(self, local: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The total ``(S,)``, gradient ``(S, n)`` and dense Hessian ``(S, n, n)`` at ``(S, n)``.

        Where autograd has no Hessian, it is from differences of gradients over ``step``.
        """
        if self.split._terms.has_hessian:
            return self.split._switch.run(self._derivatives, local)
        moves = step.diag_embed()
        points = local.unsqueeze(1) + torch.cat([0 * moves[:, :1], moves, -moves], 1)
        values, gradients = self.value_and_gradient(points)
        ahead, behind = gradients[:, 1:].chunk(2, 1)
        hessians = (ahead - behind) / (4 * step.unsqueeze(-1))
        return values[:, 0], gradients[:, 0], hessians + hessians.mT

    def _derivatives(self, local: Tensor, guarded: bool) -> tuple[Tensor, Tensor, Tensor]:
        size, n = local.shape
        axes = torch.eye(n, dtype=local.dtype, device=local.device)
        values, gradients = local.new_empty(size), torch.empty_like(local)
        hessians = local.new_empty(size, n, n)
        for rows, points, part in self._pieces(hessians):
            # A copy of the point for each row keeps a shared matrix from being copied instead.
            copies = local[rows, None].expand(-1, len(axes[points]), -1)
            slopes = functools.partial(part._slope, guarded=guarded)
            slope, pull, value = torch.func.vjp(slopes, copies, has_aux=True)  # type: ignore[misc]
            hessians[rows, points] = pull(axes[points].expand_as(slope))[0]
            values[rows], gradients[rows] = value[:, 0], slope[:, 0]
        return values, gradients, hessians
