"""Any PyTorch log density as a target.

``torch.func.vmap`` batches the density over problems and points, and ``torch.func.vjp``, nested,
differentiates the batch. Plain autograd serves the looped fallback, and densities that the
transforms cannot take.
"""

import contextlib
import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap

from torch_snm.linalg.factors import eye_like
from torch_snm.runtime import clock
from torch_snm.targets import differences
from torch_snm.targets.extra_modes import GuardedZeros, OnDevice, Reattached
from torch_snm.targets.protocol import Target
from torch_snm.targets.pullbacks import Staged, autograd_vjp, pulled_back, quiet_vmap, transform_vjp
from torch_snm.targets.safe_mode import SafeMode

# What a density raises at a point outside its domain.
_UNDEFINED = (ValueError, ArithmeticError, torch.linalg.LinAlgError)
# What a transform raises at an operation that it cannot take.
_UNSUPPORTED = (RuntimeError, TypeError)
# A gradient may be off by this much, as that of a numerical solver is.
_TOLERATED = 1e-2
_BLOCKS_IN_A_GRAPH = 3


class ModelError(ValueError):
    """The density is unusable as a whole, not just undefined at one point."""


class FunctionTarget(Target):
    """``log_density(theta, *args)``, where tensors in ``args`` have a leading problem dimension."""

    def __init__(self, log_density: Callable[..., Tensor], args: tuple) -> None:
        self.log_density = log_density
        self.constants = [None if isinstance(arg, Tensor) else arg for arg in args]
        self.vectorised = True
        self.fills_in_place = False
        self.vjp = transform_vjp
        self.extra_modes: tuple[type, ...] = ()
        self.exact_orders = 3
        """How many derivatives autograd gets right. Higher ones come from differences."""
        self.home: torch.device | None = None
        """Where the tensors of the density's closure are, once it has been inspected."""
        self.calls = self.elements = 0
        """The torch calls in one run that depend on θ, and the elements that they compute."""
        self.replay: Callable[[Tensor], Tensor] | None = None
        self.recording: Any = None
        """Set by ``recording.replayed``."""
        super().__init__({str(i): a for i, a in enumerate(args) if isinstance(a, Tensor)}, width=1)

    @property
    def cost(self) -> int:
        return max(self.width, self.elements)

    def run(self, mode: SafeMode, theta: Tensor, tensors: tuple[Tensor, ...]) -> Any:
        """What the density returns for one problem's ``tensors``, under the modes that it needs."""
        args = list(self.constants)
        for position, tensor in zip(self.data, tensors, strict=True):
            args[int(position)] = tensor
        with mode, contextlib.ExitStack() as stack:
            for extra in self.extra_modes:
                stack.enter_context(extra())
            if self.home not in (None, theta.device):
                stack.enter_context(OnDevice(theta.device))
            return self.log_density(theta, *args)

    def _call(self, mode: SafeMode, theta: Tensor, tensors: tuple[Tensor, ...]) -> Tensor:
        value = self.run(mode, theta, tensors)
        if isinstance(value, float) and not math.isfinite(value):
            value = theta.new_full((), value)
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
            raise ModelError(
                f"log_density returned {found}. Return one scalar tensor, computed from theta "
                "with torch operations; sum over observations."
            )
        value = (value.reshape(()) if value.dim() else value).to(theta.device, theta.dtype)
        if not mode.checks:
            return value
        valid = torch.stack([check.to(theta.device) for check in mode.checks]).all()
        return torch.where(valid, value, -math.inf)

    def _one(self, differentiating: bool) -> Callable[..., Tensor]:
        def one(theta: Tensor, *tensors: Tensor) -> Tensor:
            clock.heartbeat()
            if self.replay is not None:
                return self.replay(theta)
            zero = theta.new_zeros(()) if self.fills_in_place else None
            return self._call(SafeMode(theta.dtype, differentiating, zero), theta, tensors)

        return one

    def _vmapped(self, theta: Tensor) -> Tensor:
        one = self._one(theta.requires_grad)
        shared = [len(tensor) == 1 for tensor in self.data.values()]
        tensors = [t[0] if s else t for t, s in zip(self.data.values(), shared, strict=True)]
        if theta.shape[:2] == (1, 1):  # A step of a single fit, where vmap would only add overhead.
            return one(theta.reshape(-1), *tensors).view(1, 1)
        over_points = vmap(one, (0, *(None for _ in shared)))
        if all(shared):
            return over_points(theta.flatten(0, 1), *tensors).reshape(theta.shape[:2])
        dims = (0, *(None if s else 0 for s in shared))
        if theta.shape[1] == 1:
            return vmap(one, dims)(theta.squeeze(1), *tensors).unsqueeze(1)
        return vmap(over_points, dims)(theta, *tensors)

    def _looped(self, theta: Tensor) -> Tensor:
        one, values = self._one(theta.requires_grad), []
        for problem, points in enumerate(theta):
            tensors = [t[min(problem, len(t) - 1)] for t in self.data.values()]
            for point in points:
                try:
                    values.append(one(point, *tensors))
                except ModelError:
                    raise
                except _UNDEFINED:
                    values.append(point.new_full((), math.nan))
        return torch.stack(values).reshape(theta.shape[:2])

    def _evaluate(self, theta: Tensor) -> Tensor:
        if self.vectorised:
            try:
                return self._vmapped(theta)
            except torch.linalg.LinAlgError:
                pass  # One singular matrix fails the whole batch; the loop isolates it.
        return self._looped(theta)

    @quiet_vmap()
    def inspect(self, theta: Tensor) -> str | None:
        """Find how to run and differentiate the first problem near ``theta`` ``(p,)``.

        Returns why vmap fails, if it does.
        """
        data, self.home = self.data, theta.device
        self.data = self.map_data(lambda v: v[:1]).prepared(theta).data
        try:
            tensors = tuple(tensor[0] for tensor in self.data.values())
            mode = SafeMode(theta.dtype, differentiating=True)
            with torch.enable_grad():
                self._call(mode, theta.clone().requires_grad_(), tensors)
            # A long chain of small tensors holds as much memory in its graph as one large tensor.
            self.width = max(len(theta), *mode.sizes, sum(mode.sizes) // 16)
            self.calls, self.elements = len(mode.sizes), sum(mode.sizes)
            reason = self._choose_batching(theta, {k for k, v in data.items() if len(v) > 1})
            self._choose_derivatives(theta)
        except torch.linalg.LinAlgError:
            return None
        finally:
            self.data = data
        return reason

    @torch.no_grad()
    def _choose_batching(self, theta: Tensor, own: set[str]) -> str | None:
        twice, reason, pair = theta.expand(1, 2, -1), None, copy.copy(self)
        # A branch on the data passes for one problem, and fails once each has its ``own``.
        pair.data = {k: v.expand(2, *v.shape[1:]) if k in own else v for k, v in self.data.items()}
        for self.fills_in_place in (False, True):
            pair.fills_in_place = self.fills_in_place
            try:
                pair._vmapped(twice.expand(2 if own else 1, -1, -1))
            except _UNSUPPORTED as error:
                reason = reason or str(error).split(". ")[0]
            else:
                return None
        self.vectorised, self.fills_in_place, self.vjp = False, False, autograd_vjp
        first, second = self._looped(twice)[0]
        if first.isfinite() and not torch.isclose(first, second, rtol=1e-12, atol=1e-12):
            raise ModelError(
                "log_density gave two values at the same point. Remove the randomness, such as "
                "minibatches or dropout, or draw it once outside the function."
            )
        return reason

    @torch.no_grad()
    def _errors(self, theta: Tensor, orders: int) -> list[float]:
        """The relative error of each derivative, away from any symmetry or kink at ``theta``."""
        direction = differences.generic_direction(theta)

        def line(places: list[float]) -> list[list[float]]:
            points = theta + theta.new_tensor(places)[:, None] * direction
            parts = self.blocks(points[None], copies=2)
            found = (self._along(part, direction.expand_as(part), orders) for part in parts)
            return torch.cat([torch.stack(part, -1)[0] for part in found]).tolist()

        return differences.derivative_errors(line) or [0.0] * orders

    def _most_errors(self, theta: Tensor) -> list[float]:
        """:meth:`_errors` by the first ``vjp`` that works, infinite for orders that raise."""
        failure, engines = None, dict.fromkeys([self.vjp, autograd_vjp])
        for orders in (3, 2, 1):
            for self.vjp in engines:
                try:
                    return self._errors(theta, orders) + [math.inf] * (3 - orders)
                except _UNSUPPORTED as error:
                    failure = error
        raise ModelError(
            f"Autograd cannot differentiate the density: {failure} Write that step with other "
            "torch operations."
        ) from failure

    def _choose_derivatives(self, theta: Tensor) -> None:
        errors = self._most_errors(theta)
        for extra in (GuardedZeros, Reattached):
            if max(errors) <= differences.EXACT:
                break
            trial = copy.copy(self)
            trial.extra_modes += (extra,)
            with contextlib.suppress(ModelError):
                found = trial._most_errors(theta)
                if _faults(found) < _faults(errors):
                    errors, self.extra_modes, self.vjp = found, trial.extra_modes, trial.vjp
        # A gradient that is not finite is for the search to report, problem by problem.
        if _TOLERATED < errors[0] < math.inf:
            raise ModelError(
                "The density's gradient disagrees with its values, so some term is cut off from "
                "autograd or has a wrong backward. Common causes are float(), .item(), math, NumPy "
                "and torch.tensor([...]) of the parameters; build tensors with torch.stack."
            )
        if errors[0] < math.inf:
            self.exact_orders = next((k for k in (1, 2) if errors[k] > 10 * differences.EXACT), 3)

    @quiet_vmap()
    @torch.no_grad()
    def _value(self, theta: Tensor) -> Tensor:
        return self._evaluate(theta)

    def _staged(self, x: Tensor) -> tuple[Tensor, tuple]:
        return self._evaluate(x if x.dim() == 3 else x.unsqueeze(1)), ()

    def _gradient(self) -> Staged:
        return pulled_back(self.vjp, self._staged)

    @quiet_vmap()
    @torch.no_grad()
    def _value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        gradient, (value,) = self._gradient()(theta.detach())
        return value, gradient

    def _along(self, points: Tensor, directions: Tensor, orders: int) -> list[Tensor]:
        """The value and derivatives, each ``(B, K)``, along each point's own direction."""
        function = self._gradient()
        for _ in range(orders - 1):
            function = pulled_back(self.vjp, function, directions)
        last, (value, *earlier) = function(points)
        return [value, *((vector * directions).sum(-1) for vector in (*earlier, last))]

    def _hessian_times(self, pullback: Callable, directions: Tensor) -> Tensor:
        # vmap would copy each problem's own data once for every direction.
        if self.vectorised and all(len(tensor) == 1 for tensor in self.data.values()):
            # Some backward passes, such as a sparse product's, have no batching rule.
            with contextlib.suppress(*_UNSUPPORTED):
                return vmap(pullback, in_dims=1, out_dims=1)(directions)[0]
        return torch.stack([pullback(row)[0] for row in directions.transpose(0, 1).contiguous()], 1)

    @quiet_vmap()
    @torch.no_grad()
    def derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self.exact_orders < 2:
            gradient, (value,) = self._gradient()(theta.detach())
            hessian = differences.hessian(self, theta)
        else:
            gradient, pullback, (value,) = self.vjp(self._gradient(), theta.detach())
            axes = self.blocks(eye_like(theta).expand(len(theta), -1, -1))
            hessian = torch.cat([self._hessian_times(pullback, part) for part in axes], 1)
        return value[:, 0], gradient, (hessian + hessian.mT).mul_(-0.5)

    @quiet_vmap()
    @torch.no_grad()
    def third_along(self, theta: Tensor, directions: Tensor) -> Tensor:
        if self.exact_orders < 3:
            return (differences.gradient_curvature(self, theta, directions) * directions).sum(-1)
        point, parts = theta.detach().unsqueeze(1), self.blocks(directions, copies=2)
        return torch.cat([self._along(point.expand_as(v).clone(), v, 3)[3] for v in parts], 1)

    @quiet_vmap()
    @torch.no_grad()
    def third_trace(self, theta: Tensor, factor: Tensor) -> Tensor:
        if self.exact_orders < 3:
            return differences.gradient_curvature(self, theta, factor.mT).sum(1)

        def curvature(x: Tensor) -> tuple[Tensor, tuple]:
            pullback = self.vjp(self._gradient(), x)[1]
            return torch.stack([(self._hessian_times(pullback, v) * v).sum() for v in group]), ()

        parts, total = self.blocks(factor.mT.contiguous()), torch.zeros_like(theta)
        # Each group costs a run of the density, and keeps the graphs of all its blocks.
        for first in range(0, len(parts), _BLOCKS_IN_A_GRAPH):
            group = parts[first : first + _BLOCKS_IN_A_GRAPH]
            total += pulled_back(self.vjp, curvature)(theta.detach())[0]
        return total


def _faults(errors: list[float]) -> list[int]:
    """A rank for each derivative, lowest order first: exact, inexact or missing."""
    return [(error > differences.EXACT) + (error == math.inf) for error in errors]
