"""A log density as its terms before they are summed, with its coordinates in two groups."""

import copy
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import vmap

from torch_snm.runtime import clock
from torch_snm.targets.function import FunctionTarget
from torch_snm.targets.graph.affine import Affine
from torch_snm.targets.graph.graph import (
    Node,
    Program,
    by_inverse,
    leaves_of,
    needed_for,
    reader,
    width_of,
)
from torch_snm.targets.graph.guards import GuardSwitch
from torch_snm.targets.graph.reads import Patterns, Reads
from torch_snm.targets.graph.simplify import simplified
from torch_snm.targets.graph.stacked import Stacked
from torch_snm.targets.graph.summands import barriers, summands
from torch_snm.targets.pullbacks import transform_vjp

# Elements in one temporary. On a CPU, larger ones fall out of the cache.
_CPU_BLOCK = 1 << 18
_ADDITIONS = ("add", "sub", "rsub")


@dataclass
class Terms:
    """The recorded terms of B problems with one graph. A failed check is a term at −∞."""

    nodes: list[Node]
    constant: Tensor
    """The sum ``(B,)`` of the terms that ignore θ, which are not among ``nodes``."""
    data: dict[Node, Tensor]
    """What the terms read of each problem's own data, ``(B, ...)``."""
    block: int
    parts: dict[str, Node]
    """Those parts of the total that have names."""
    vjp: Callable
    has_hessian: bool
    """Whether torch's transforms give a right second derivative."""

    @classmethod
    def of(cls, target: FunctionTarget, theta: Tensor) -> "Terms":
        """For points like ``theta`` ``(B, p)``, or `Untraceable`."""
        graph = target.graph_of_own_data(theta[0])
        nodes, level = summands(graph.total)
        nodes, more = simplified(nodes + barriers(graph.checks, nodes))
        still, nodes = [n for n in nodes if not n.moving], [n for n in nodes if n.moving]
        calls = (call for call in needed_for(nodes) if call.outputs[0].moving)
        own = list(dict.fromkeys(n for call in calls for n in call.inputs if not n.moving))
        values, constant = [], torch.full_like(theta[:, 0], level + more)
        if own or still:
            program = Program(needed_for(own + still), list(graph.data.values()), own + still)
            values = vmap(program)(*(target.data[name] for name in graph.data))
        for term in values[len(own) :]:
            constant += term.reshape(len(theta), -1).sum(-1)
        block = min(target.block, _CPU_BLOCK) if theta.is_cpu else target.block
        has_hessian = target.vjp is transform_vjp and target.exact_orders > 1
        data = dict(zip(own, values, strict=False))
        return cls(nodes, constant, data, block, graph.parts, target.vjp, has_hessian)

    @functools.cached_property
    def patterns(self) -> Patterns:
        return Patterns(self.nodes)

    @functools.cached_property
    def _leaves(self) -> dict[Node, np.ndarray]:
        leaves = leaves_of(needed_for(self.nodes), self.nodes)
        return {n: n.coordinates.cpu().numpy() for n in leaves if n.coordinates is not None}

    def columns(self, coordinates: np.ndarray) -> dict[Node, np.ndarray]:
        """For the leaves that hold any of ``coordinates``: each entry's place among them, or −1."""
        top = max([coordinates.max(), *(own.max(initial=0) for own in self._leaves.values())])
        place = np.full(top + 1, -1)
        place[coordinates] = np.arange(len(coordinates))
        found = ((node, place[own]) for node, own in self._leaves.items())
        return {node: own for node, own in found if (own >= 0).any()}

    def reads(self, coordinates: np.ndarray, nodes: list[Node] | None = None) -> Reads:
        """Which of ``coordinates`` each term reads, or else each entry of ``nodes``."""
        nodes = self.nodes if nodes is None else nodes
        return self.patterns.reads(nodes, self.columns(coordinates), len(coordinates))

    def widest_part(self, coordinates: np.ndarray) -> tuple[str, int]:
        """The named part whose terms tie most pairs of ``coordinates``, and the most one reads."""
        parts = {name: summands(part)[0] for name, part in self.parts.items()}
        counts = {
            name: replace(self, nodes=nodes).reads(coordinates).counts.astype(float)
            for name, nodes in (parts or {"": self.nodes}).items()
            if nodes
        }
        name = max(counts, key=lambda name: counts[name] @ counts[name])
        return name, int(counts[name].max())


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

    def take(self, index: Tensor | slice) -> "Given":
        handed = [tensor[index] for tensor in self.handed]
        return Given(self.split, self.shared[index], handed, self.offset[index], self.guarded)

    def of(self, split: Split) -> "Given":
        """For one side of a cut."""
        return replace(self, split=split)

    def _parts(self, local: Tensor, guarded: bool = False) -> list[Tensor]:
        clock.heartbeat()
        split = self.split
        if split._mixed:
            local = torch.cat([self.shared.unsqueeze(1).expand(-1, local.shape[1], -1), local], -1)
        leaves = [read(local) for read in split._readers]
        parts = split._inner(*leaves, *self.handed, guarded=guarded or self.guarded)
        return [part.reshape(*local.shape[:2], -1).to(local.dtype) for part in parts]

    def _pieces(self, grid: Tensor) -> Iterator[tuple[slice, slice, "Given"]]:
        self.split._inner.prepare()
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
        totals, owners = local.new_zeros(*local.shape[:2], count), owner.split(self.split.sizes)
        for rows, points, part in self._pieces(local):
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
