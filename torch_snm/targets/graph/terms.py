"""A log density as its terms before they are summed."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.func import vmap

from torch_snm.targets.function import FunctionTarget
from torch_snm.targets.graph.graph import (
    Node,
    Program,
    leaves_of,
    needed_for,
)
from torch_snm.targets.graph.reads import Patterns, Reads
from torch_snm.targets.graph.simplify import simplified
from torch_snm.targets.graph.summands import barriers, summands
from torch_snm.targets.pullbacks import transform_vjp

# Elements in one temporary. On a CPU, larger ones fall out of the cache.
_CPU_BLOCK = 1 << 18


def _computed(nodes: list[Node], data: dict[Node, Tensor]) -> list[Tensor]:
    """Each problem's values of ``nodes``, which do not depend on θ."""
    program = Program(needed_for(nodes, data), list(data), nodes)
    return vmap(program)(*data.values()) if nodes else []


def _of_data(terms: list[Node], data: dict[Node, Tensor]) -> dict[Node, Tensor]:
    """The last nodes on the way to ``terms`` that do not depend on θ, with their values."""
    calls = (call for call in needed_for(terms) if call.outputs[0].moving)
    own = list(dict.fromkeys(n for call in calls for n in call.inputs if not n.moving))
    return dict(zip(own, _computed(own, data), strict=True))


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
        given = {node: target.data[name] for name, node in graph.data.items()}
        data, values = _of_data(nodes, given), _computed(still, given)
        constant = torch.full_like(theta[:, 0], level + more)
        for term in values:
            constant += term.reshape(len(theta), -1).sum(-1)
        block = min(target.block, _CPU_BLOCK) if theta.is_cpu else target.block
        has_hessian = target.vjp is transform_vjp and target.exact_orders > 1
        return cls(nodes, constant, data, block, graph.parts, target.vjp, has_hessian)

    def with_nodes(self, nodes: list[Node]) -> "Terms":
        """With other ``nodes`` of the same total, which are made from the same ``data``."""
        return replace(self, nodes=nodes, data=_of_data(nodes, self.data))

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
