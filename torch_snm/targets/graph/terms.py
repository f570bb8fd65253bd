"""A log density as its terms before they are summed, with its coordinates in two groups."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap

from torch_snm.runtime import clock
from torch_snm.special.quadrature import constant
from torch_snm.targets.function import FunctionTarget
from torch_snm.targets.graph.graph import Node, Program, by_inverse, leaves_of, needed_for, reader
from torch_snm.targets.graph.guards import GuardSwitch
from torch_snm.targets.graph.summands import barriers, summands

# Elements in one temporary. On a CPU, larger ones fall out of the cache.
_CPU_BLOCK = 1 << 18
_ADDITIONS = ("add", "sub", "rsub")


@dataclass
class Terms:
    """The recorded terms of one problem's density. A failed check is a term at −∞."""

    nodes: list[Node]
    constant: float
    block: int

    @classmethod
    def of(cls, target: FunctionTarget, theta: Tensor) -> "Terms":
        """The first problem's terms, for points like ``theta`` ``(p,)``, or `Untraceable`."""
        graph = target.graph_of_first(theta)
        nodes, constant = summands(graph.total)
        block = min(target.block, _CPU_BLOCK) if theta.is_cpu else target.block
        return cls(nodes + barriers(graph.checks, nodes), constant, block)


class Split:
    """The terms, for ``shared`` ``(d,)`` and ``local`` ``(n,)`` coordinates in those orders.

    Whatever reads only shared coordinates is computed once for each of their values.
    """

    def __init__(self, terms: Terms, shared: Tensor, local: Tensor) -> None:
        self.constant, self.block = terms.constant, terms.block
        order = torch.cat([shared, local]).argsort()
        calls = needed_for(terms.nodes)
        places = {n: order[n.coordinates] for n in leaves_of(calls, terms.nodes)}
        leaves = {node: place >= len(shared) for node, place in places.items()}
        outer = [node for node, is_local in leaves.items() if not is_local.any()]
        inner = [node for node, is_local in leaves.items() if is_local.any()]
        moving = set(inner)
        for call in calls:
            if not moving.isdisjoint(call.inputs):
                moving.update(call.outputs)
        self._mixed = not all(leaves[node].all() for node in inner)
        self._outer_readers = [reader(places[node]) for node in outer]
        self._readers = [reader(places[n] - (0 if self._mixed else len(shared))) for n in inner]
        self._switch = GuardSwitch()

        varying = [node for node in terms.nodes if node in moving]
        late = [call for call in needed_for(varying) if call.outputs[0] in moving]
        late = [by_inverse(call, moving) for call in late]
        handed = list(dict.fromkeys(n for call in late for n in call.inputs if n not in moving))
        fixed = [node for node in terms.nodes if node not in moving]
        self._handed, early = len(handed), handed + fixed
        self._outer = Program(needed_for(early), outer, early)
        self._inner = Program(late, inner + handed, varying)
        self.sizes = [node.shape.numel() for node in varying]
        """Of the tensors of terms that read a local."""
        self.width = max(self._inner.width, sum(self.sizes), len(local))
        self.shared_width = self._outer.width
        self.calls = len(late)
        self._scaling = {n for call in late if call.name not in _ADDITIONS for n in call.inputs}

    def shifts_only(self, shared: Tensor, step: Tensor) -> bool:
        """Whether moving ``shared`` ``(d,)`` along ``step`` only adds, linearly, to the locals."""
        line = self.given(shared + step * constant([[0.0], [1.0], [2.0]], step))
        moved = False
        for node, values in zip(self._outer.outputs, line.handed, strict=False):
            if not torch.allclose(values[0], values[1], rtol=1e-12, atol=1e-14):
                if node in self._scaling or not values.is_floating_point():
                    return False
                if not (values.diff(n=2, dim=0).abs() <= 1e-9 * values.abs().amax(0)).all():
                    return False
                moved = True
        return moved

    def given(self, shared: Tensor) -> "Given":
        """The density of the locals at each row of ``shared`` ``(S, d)``."""
        inputs = [read(shared) for read in self._outer_readers]
        results = vmap(self._outer)(*inputs) if inputs else []
        offset = shared.new_full(shared.shape[:1], self.constant)
        for term in results[self._handed :]:
            offset = offset + term.reshape(len(shared), -1).sum(-1)
        return Given(self, shared, results[: self._handed], offset)


@dataclass
class Given:
    """The terms as functions of the locals, for S values of the shared coordinates."""

    split: Split
    shared: Tensor
    handed: list[Tensor]
    offset: Tensor
    """The sum ``(S,)`` of the terms that read no local."""

    def take(self, index: Tensor | slice) -> "Given":
        handed = [tensor[index] for tensor in self.handed]
        return Given(self.split, self.shared[index], handed, self.offset[index])

    def _parts(self, local: Tensor, guarded: bool = False) -> list[Tensor]:
        clock.heartbeat()
        split = self.split
        if split._mixed:
            local = torch.cat([self.shared.unsqueeze(1).expand(-1, local.shape[1], -1), local], -1)
        leaves = [read(local) for read in split._readers]
        over_points = vmap(split._inner, (0,) * len(leaves) + (None,) * len(self.handed))
        parts = vmap(over_points)(*leaves, *self.handed, guarded=guarded)
        return [part.reshape(*local.shape[:2], -1).to(local.dtype) for part in parts]

    def _pieces(self, rows: int, points: int) -> Iterator[tuple[slice, slice, "Given"]]:
        # A long program pays its overhead for each piece, which outweighs the cache.
        block = self.split.block * min(16, 1 + self.split.calls // 100)
        across = max(1, min(points, block // self.split.width))
        down = max(1, block // (across * self.split.width))
        for row in range(0, rows, down):
            part = self if down >= rows else self.take(slice(row, row + down))
            for point in range(0, points, across):
                yield slice(row, row + down), slice(point, point + across), part

    def terms(self, local: Tensor) -> Tensor:
        """Every term ``(S, K, T)`` that reads a local, at ``local`` ``(S, K, n)``."""
        values = local.new_empty(*local.shape[:2], sum(self.split.sizes))
        for rows, points, part in self._pieces(*local.shape[:2]):
            values[rows, points] = torch.cat(part._parts(local[rows, points]), -1)
        return values

    def sums(self, local: Tensor, owner: Tensor, count: int) -> Tensor:
        """The terms added up ``(S, K, count)``, each to its ``owner`` ``(T,)``."""
        totals, owners = local.new_zeros(*local.shape[:2], count), owner.split(self.split.sizes)
        for rows, points, part in self._pieces(*local.shape[:2]):
            piece = totals[rows, points]
            for term, index in zip(part._parts(local[rows, points]), owners, strict=True):
                if count == 1:
                    piece += term.sum(-1, keepdim=True)
                else:
                    piece.scatter_add_(-1, index.expand_as(term), term)
        return totals

    def _slope(
        self, local: Tensor, guarded: bool, only: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        def total(x: Tensor) -> Any:
            parts = self._parts(x, guarded)
            if only is None:
                return sum(part.sum(-1) for part in parts)
            return torch.cat(parts, -1).take_along_dim(only[None, :, None], -1).squeeze(-1)

        value, pull = torch.func.vjp(total, local)[:2]
        return pull(torch.ones_like(value))[0], value

    def value_and_gradient(
        self, local: Tensor, only: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The terms' total ``(S, K)`` and its gradient ``(S, K, n)``.

        ``only`` ``(K,)`` names one term for each point, which then stands in for the total.
        """

        def compute(local: Tensor, guarded: bool) -> tuple[Tensor, Tensor]:
            values, gradients = local.new_empty(local.shape[:2]), torch.empty_like(local)
            for rows, points, part in self._pieces(*local.shape[:2]):
                gradients[rows, points], values[rows, points] = part._slope(
                    local[rows, points], guarded, None if only is None else only[points]
                )
            return values, gradients

        return self.split._switch.run(compute, local)

    def derivatives(self, local: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The total ``(S,)``, gradient ``(S, n)`` and dense Hessian ``(S, n, n)`` at ``(S, n)``."""
        return self.split._switch.run(self._derivatives, local)

    def _derivatives(self, local: Tensor, guarded: bool) -> tuple[Tensor, Tensor, Tensor]:
        size, n = local.shape
        axes = torch.eye(n, dtype=local.dtype, device=local.device)
        values, gradients = local.new_empty(size), torch.empty_like(local)
        hessians = local.new_empty(size, n, n)
        for rows, points, part in self._pieces(size, n):
            # A copy of the point for each row keeps a shared matrix from being copied instead.
            copies = local[rows, None].expand(-1, len(axes[points]), -1)
            slopes = functools.partial(part._slope, guarded=guarded)
            slope, pull, value = torch.func.vjp(slopes, copies, has_aux=True)  # type: ignore[misc]
            hessians[rows, points] = pull(axes[points].expand_as(slope))[0]
            values[rows], gradients[rows] = value[:, 0], slope[:, 0]
        return values, gradients, hessians
