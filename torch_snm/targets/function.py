"""Any PyTorch log density as a target.

``torch.func.vjp``, nested, differentiates a batch of its runs. Plain autograd serves densities that
the transforms cannot take.
"""

import contextlib
import copy
import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.func import vmap

from torch_snm.linalg.factors import eye_like
from torch_snm.runtime import clock
from torch_snm.targets import differences
from torch_snm.targets.binary import as_binary
from torch_snm.targets.graph.graph import Graph
from torch_snm.targets.graph.guards import GuardSwitch
from torch_snm.targets.protocol import Target
from torch_snm.targets.pullbacks import Staged, autograd_vjp, pulled_back, quiet_vmap
from torch_snm.targets.recognition import as_regression
from torch_snm.targets.regression import RegressionTarget
from torch_snm.targets.routes import UNSUPPORTED, ModelError, RoutedTarget

# A gradient may be off by this much, as that of a numerical solver is.
_TOLERATED = 1e-2
_BLOCKS_IN_A_GRAPH = 3
# Outside these, a regression's dense designs cost more time or memory than they save.
_FEWEST_PROBLEMS, _MOST_COORDINATES, _DESIGN_BLOCKS = 32, 64, 12
# Sums of the same terms in another order agree this well.
_ROUNDING = 1e-10


class FunctionTarget(RoutedTarget):
    """A `RoutedTarget` with derivatives."""

    def __init__(
        self, log_density: Callable[..., Tensor], args: tuple, few_runs: bool = False
    ) -> None:
        super().__init__(log_density, args, few_runs)
        self.exact_orders = 3
        """How many derivatives autograd gets right. Higher ones come from differences."""
        self._switch = GuardSwitch()
        self._kernel: Target | None = None

    def map_data(self, change: Callable[[Tensor], Tensor]) -> Self:
        other = super().map_data(change)
        other._kernel = self._kernel and self._kernel.map_data(change)
        return other

    def untraced(self) -> Self:
        other = super().untraced()
        other._kernel = None
        return other

    @property
    def kernel(self) -> Target:
        return self._kernel or self

    def _repays(self, graph: Graph, sizes: list[int]) -> bool:
        many = any(len(tensor) >= _FEWEST_PROBLEMS for tensor in self.data.values())
        return super()._repays(graph, sizes) or (many and as_regression(graph) is not None)

    @quiet_vmap()
    def for_batch(self, start: Tensor) -> Self:
        """If the graph is a regression, a copy whose ``kernel`` is that."""
        (problems, p), graph = start.shape, self.graph
        pays = problems >= _FEWEST_PROBLEMS and p <= _MOST_COORDINATES and self.exact_orders == 3
        if not pays or graph is None or (regression := as_regression(graph)) is None:
            return self
        rows = sum(group.size * len(group.predictors) for group in regression.groups)
        if problems * p * rows > _DESIGN_BLOCKS * self.block:
            return self
        other, points = copy.copy(self), differences.points_near(start[0])
        with contextlib.suppress(*UNSUPPORTED, ValueError):
            general = RegressionTarget(regression, graph, self.data, start)
            general.block = self.block
            kernel = as_binary(general, start) or general
            found, expected = (target.take(slice(1)).value(points) for target in (kernel, self))
            if torch.allclose(found, expected, _ROUNDING, _ROUNDING, equal_nan=True):
                other._kernel = kernel
        return other

    @quiet_vmap()
    def inspect(self, theta: Tensor) -> str | None:
        """Also finds how to differentiate the density."""
        try:
            reason = super().inspect(theta)
        except torch.linalg.LinAlgError:
            return None
        first = self._first(theta)
        first._choose_derivatives(theta)
        self.vjp, self.exact_orders = first.vjp, first.exact_orders
        return reason

    @torch.no_grad()
    def _errors(self, theta: Tensor, orders: int) -> list[float]:
        """The relative error of each derivative, away from any symmetry or kink at ``theta``."""
        direction = differences.generic_direction(theta)

        def line(places: list[float]) -> list[list[float]]:
            points = theta + theta.new_tensor(places)[:, None] * direction
            parts = self.blocks(points[None], copies=2)
            found = (self._along(part, direction.expand_as(part), orders, True) for part in parts)
            return torch.cat([torch.stack(part, -1)[0] for part in found]).tolist()

        return differences.derivative_errors(line) or [0.0] * orders

    def _most_errors(self, theta: Tensor) -> list[float]:
        """:meth:`_errors` by the first ``vjp`` that works, infinite for orders that raise."""
        if self.graph is not None and self.graph.is_ordinary:
            with contextlib.suppress(*UNSUPPORTED):
                if self._errors(theta, 1) == [0]:
                    return [0.0] * 3
        failure, engines = None, dict.fromkeys([self.vjp, autograd_vjp])
        for orders in (3, 2, 1):
            for self.vjp in engines:
                try:
                    return self._errors(theta, orders) + [math.inf] * (3 - orders)
                except UNSUPPORTED as error:
                    failure = error
        raise ModelError(
            f"Autograd cannot differentiate the density: {failure} Write that step with other "
            "torch operations."
        ) from failure

    def _choose_derivatives(self, theta: Tensor) -> None:
        errors = self._most_errors(theta)
        # A gradient that is not finite is for the search to report, problem by problem.
        if _TOLERATED < errors[0] < math.inf:
            raise ModelError(
                "The density's gradient disagrees with its values, so some term is cut off from "
                "autograd or has a wrong backward. Common causes are float(), .item(), math, NumPy "
                "and torch.tensor([...]) of the parameters; build tensors with torch.stack."
            )
        if errors[0] < math.inf:
            self.exact_orders = next((k for k in (1, 2) if errors[k] > 10 * differences.EXACT), 3)

    def _staged(self, x: Tensor) -> tuple[Tensor, tuple]:
        return self._evaluate(x if x.dim() == 3 else x.unsqueeze(1)), ()

    def _gradient(self) -> Staged:
        return pulled_back(self.vjp, self._staged)

    def _with_guards(self, compute: Callable, points: Tensor, wait: bool = False) -> Any:
        """``compute(target, points)``, for a copy that guards its derivatives if it must."""

        def run(x: Tensor, guarded: bool) -> Any:
            target = copy.copy(self) if guarded else self
            target._guarded = guarded
            return compute(target, x)

        with quiet_vmap(), torch.no_grad():
            return self._switch.run(run, points.detach(), wait)

    def _value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        def compute(target: Self, x: Tensor) -> tuple[Tensor, Tensor]:
            gradient, (value,) = target._gradient()(x)
            return value, gradient

        return self._with_guards(compute, theta)

    def _along(
        self, points: Tensor, directions: Tensor, orders: int, wait: bool = False
    ) -> list[Tensor]:
        """The value and derivatives, each ``(B, K)``, along each point's own direction."""

        def compute(target: Self, x: Tensor) -> list[Tensor]:
            function = target._gradient()
            for _ in range(orders - 1):
                function = pulled_back(self.vjp, function, directions)
            last, (value, *earlier) = function(x)
            return [value, *((vector * directions).sum(-1) for vector in (*earlier, last))]

        return self._with_guards(compute, points, wait)

    def _hessian_times(self, pullback: Callable, directions: Tensor) -> Tensor:
        clock.heartbeat()
        # vmap would copy each problem's own data once for every direction.
        if self.vectorised and all(len(tensor) == 1 for tensor in self.data.values()):
            # Some backward passes, such as a sparse product's, have no batching rule.
            with contextlib.suppress(*UNSUPPORTED):
                return vmap(pullback, in_dims=1, out_dims=1)(directions)[0]
        rows = []
        for direction in directions.transpose(0, 1).contiguous():
            clock.heartbeat()
            rows += pullback(direction)
        return torch.stack(rows, 1)

    def derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self._with_guards(FunctionTarget._derivatives, theta)

    def _derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self.exact_orders < 2:
            gradient, (value,) = self._gradient()(theta)
            hessian = differences.hessian(self, theta)
        else:
            gradient, pullback, (value,) = self.vjp(self._gradient(), theta)
            axes = self.blocks(eye_like(theta).expand(len(theta), -1, -1))
            hessian = torch.cat([self._hessian_times(pullback, part) for part in axes], 1)
        return value[:, 0], gradient, (hessian + hessian.mT).mul_(-0.5)

    @torch.no_grad()
    def third_along(self, theta: Tensor, directions: Tensor) -> Tensor:
        if self.exact_orders < 3:
            return (differences.gradient_curvature(self, theta, directions) * directions).sum(-1)
        point, parts = theta.detach().unsqueeze(1), self.blocks(directions, copies=2)
        return torch.cat([self._along(point.expand_as(v).clone(), v, 3)[3] for v in parts], 1)

    @torch.no_grad()
    def third_trace(self, theta: Tensor, factor: Tensor) -> Tensor:
        if self.exact_orders < 3:
            return differences.gradient_curvature(self, theta, factor.mT).sum(1)
        # No value is at hand. Wherever θ is finite, a mode search has found a finite one.
        return self._with_guards(lambda t, x: (x.sum(-1), t._third_trace(x, factor)), theta)[1]

    def _third_trace(self, theta: Tensor, factor: Tensor) -> Tensor:
        def curvature(x: Tensor) -> tuple[Tensor, tuple]:
            pullback = self.vjp(self._gradient(), x)[1]
            return torch.stack([(self._hessian_times(pullback, v) * v).sum() for v in group]), ()

        parts, total = self.blocks(factor.mT.contiguous()), torch.zeros_like(theta)
        # Each group costs a run of the density, and keeps the graphs of all its blocks.
        for first in range(0, len(parts), _BLOCKS_IN_A_GRAPH):
            group = parts[first : first + _BLOCKS_IN_A_GRAPH]
            total += pulled_back(self.vjp, curvature)(theta)[0]
        return total
