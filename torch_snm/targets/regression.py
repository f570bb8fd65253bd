"""A recognised regression as a target, with a GLM's kernels.

Its Hessian is Xᵀ W X, where autograd finds W from one elementwise pass, and not by a pass through
the whole density for each coordinate.
"""

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.func import vmap

from torch_snm.linalg.factors import column_covariances, eye_like, product, weighted_gram
from torch_snm.targets.graph.graph import (
    Graph,
    Node,
    replay,
)
from torch_snm.targets.graph.guards import GuardSwitch
from torch_snm.targets.protocol import Target
from torch_snm.targets.recognition import Regression

# So far along an axis, a predictor's offset is lost in rounding, and its slope loses no digit.
_FAR = 2.0**200


def _evaluated(
    graph: Graph, nodes: Sequence[Node | Tensor], points: Tensor, data: dict[str, Tensor]
) -> list[Tensor]:
    """``nodes`` as ``(B or 1, K, entries)``, at ``points`` ``(K, p)`` that all problems share."""
    wanted = [node for node in nodes if isinstance(node, Node)]
    run = replay(wanted, graph.data.values())

    def problem(_: Tensor, *own: Tensor) -> list[Tensor]:
        return vmap(lambda theta: run(theta, *own))(points)

    own = [data[name] for name in graph.data]
    found = iter(vmap(problem)(points.new_empty(len(own[0]) if own else 1), *own))
    values = (next(found) if isinstance(node, Node) else node[None, None] for node in nodes)
    # vmap repeats what no problem's data enter.
    return [(v if v.stride(0) else v[:1]).unsqueeze(-1).flatten(2) for v in values]


def _matrix_of(node: Node, p: int) -> Node | Tensor | None:
    """X, if ``node`` is X θ."""
    if node.call is None or node.call.name != "matmul" or len(node.call.args) != 2:
        return None
    matrix, vector = node.call.args
    whole = isinstance(vector, Node) and vector.coordinates is not None
    return matrix if whole and vector.coordinates.tolist() == list(range(p)) else None


def _slopes(rows: Tensor, predictors: list[Tensor], again: bool) -> Sequence[Tensor]:
    """The derivatives of elementwise ``rows`` in each of the ``predictors``."""
    if not rows.requires_grad:
        return [torch.zeros_like(eta) for eta in predictors]
    ones = rows.new_ones(()).expand_as(rows)
    return torch.autograd.grad(rows, predictors, ones, True, again, materialize_grads=True)


class RegressionTarget(Target):
    """The density of ``graph``, for the problems of ``data`` and points like ``like``."""

    def __init__(
        self, regression: Regression, graph: Graph, data: dict[str, Tensor], like: Tensor
    ) -> None:
        self.groups, p = dict(enumerate(regression.groups)), like.shape[-1]
        self._switch = GuardSwitch()
        zero = like.new_zeros(1, p)
        fixed = {f"rest {i}": node for i, node in enumerate(regression.rest)}
        probed = {}
        for g, group in self.groups.items():
            fixed |= {f"constant {g} {i}": node for i, node in enumerate(group.constants)}
            for i, node in enumerate(group.predictors):
                if (matrix := _matrix_of(node, p)) is None:
                    fixed[f"offset {g} {i}"] = probed[f"design {g} {i}"] = node
                else:
                    fixed[f"design {g} {i}"] = matrix
        own = dict(zip(fixed, _evaluated(graph, [*fixed.values()], zero, data), strict=True))
        own = {k: v.reshape(len(v), -1, p).mT if "design" in k else v for k, v in own.items()}
        own["level"] = torch.as_tensor(sum(own.pop(k).sum(-1) for k in fixed if "rest" in k))
        slopes = _evaluated(graph, [*probed.values()], _FAR * eye_like(like), data)
        for name, far in zip(probed, slopes, strict=True):
            own[name] = (far / _FAR).nan_to_num_(0, 0, 0)  # The offset keeps what is not finite.
        super().__init__(own, width=p + sum(group.size for group in regression.groups))

    def without(self, number: int) -> Self:
        """The other groups' terms alone."""
        other = copy.copy(self)
        other.groups = {g: group for g, group in self.groups.items() if g != number}
        prefixes = tuple(f"{kind} {number} " for kind in ("design", "offset", "constant"))
        own = {name: v for name, v in self.data.items() if not name.startswith(prefixes)}
        other.data = own | {"level": self.data["level"].new_zeros(1, 1)}
        return other

    def _rows(self, theta: Tensor, guarded: bool) -> Iterator[tuple[list, list, Tensor]]:
        """For each group: its designs ``(B or 1, p, n)``, predictors and terms ``(B, K, n)``."""
        for g, (size, predictors, constants, program, _) in self.groups.items():
            designs, etas = [], []
            for i in range(len(predictors)):
                designs.append(self.data[f"design {g} {i}"].expand(-1, -1, size))
                eta, offset = product(theta, designs[-1]), self.data.get(f"offset {g} {i}")
                eta = eta if offset is None else eta.add_(offset)
                etas.append(eta.requires_grad_(torch.is_grad_enabled()))
            fixed = (self.data[f"constant {g} {i}"].expand_as(eta) for i in range(len(constants)))
            first, *others = program(*etas, *fixed, guarded=guarded)
            yield designs, etas, sum(others, first).to(theta.dtype)

    @torch.no_grad()
    def _value(self, theta: Tensor) -> Tensor:
        return sum((rows.sum(-1) for *_, rows in self._rows(theta, False)), self.data["level"])

    def _summed(self, part: Callable[..., Sequence[Tensor]], theta: Tensor) -> Any:
        """The value ``(B, K)``, and the sums over groups of ``part(designs, predictors, rows)``."""

        @torch.enable_grad()
        def compute(x: Tensor, guarded: bool) -> list[Tensor]:
            found = [(group[2].detach().sum(-1), *part(*group)) for group in self._rows(x, guarded)]
            value, *others = (sum(each[1:], each[0]) for each in zip(*found, strict=True))
            return [value + self.data["level"], *others]

        return self._switch.run(compute, theta.detach())

    def _value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        return self._summed(lambda xs, etas, rows: [_gather(xs, _slopes(rows, etas, False))], theta)

    def derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        def part(designs: list[Tensor], etas: list[Tensor], rows: Tensor) -> list[Tensor]:
            slopes = _slopes(rows, etas, True)
            first, *others = (
                weighted_gram(bend, design, other)
                for design, slope in zip(designs, slopes, strict=True)
                for other, bend in zip(designs, _slopes(slope, etas, False), strict=True)
            )
            return [_gather(designs, slopes), sum(others, first)]

        value, gradient, hessian = self._summed(part, theta.unsqueeze(1))
        return value[:, 0], gradient[:, 0], hessian.neg_()

    def third_along(self, theta: Tensor, directions: Tensor) -> Tensor:
        def along(some: Tensor) -> Tensor:
            def part(designs: list[Tensor], etas: list[Tensor], rows: Tensor) -> list[Tensor]:
                moves = [product(some, design) for design in designs]
                for _ in range(3):
                    pairs = zip(_slopes(rows, etas, True), moves, strict=True)
                    rows = torch.stack([slope * move for slope, move in pairs]).sum(0)
                return [rows.detach().sum(-1)]

            return self._summed(part, theta.unsqueeze(1).expand_as(some))[1]

        return torch.cat([along(some) for some in self.blocks(directions, copies=4)], 1)

    def third_trace(self, theta: Tensor, factor: Tensor) -> Tensor:
        def part(designs: list[Tensor], etas: list[Tensor], rows: Tensor) -> list[Tensor]:
            bends = [_slopes(slope, etas, True) for slope in _slopes(rows, etas, True)]
            first, *others = (
                bends[i][j] * column_covariances(factor, designs[i], designs[j])
                for i, j in itertools.product(range(len(etas)), repeat=2)
            )
            return [_gather(designs, _slopes(sum(others, first), etas, False))]

        return self._summed(part, theta.unsqueeze(1))[1][:, 0]


def _gather(designs: list[Tensor], rows: Sequence[Tensor]) -> Tensor:
    """Σ Xᵀr ``(B, K, p)``."""
    first, *others = (product(r.detach(), x.mT) for x, r in zip(designs, rows, strict=True))
    return sum(others, first)
