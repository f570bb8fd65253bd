"""Any PyTorch log density as a target.

``torch.func.vmap`` batches the density over problems and points, and reverse-mode autograd
differentiates the batch. Nested forward mode is wrong through ``slogdet`` and ``solve``, and
``torch.func.grad`` takes over a second on first use and cannot serve the looped fallback.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap

from torch_snm.linalg.factors import eye_like
from torch_snm.special.quadrature import constant
from torch_snm.targets.protocol import Target
from torch_snm.targets.safe_mode import SafeMode

# What a density raises at a point outside its domain.
_UNDEFINED = (ValueError, ArithmeticError, torch.linalg.LinAlgError)


class ModelError(ValueError):
    """The density is unusable as a whole, not just undefined at one point."""


def _gradient(
    output: Tensor, x: Tensor, weights: Tensor | None = None, keep: bool = False
) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(x)
    (result,) = torch.autograd.grad(
        output, x, weights, retain_graph=True, create_graph=keep, allow_unused=True
    )
    return torch.zeros_like(x) if result is None else result


class FunctionTarget(Target):
    """``log_density(theta, *args)``, where tensors in ``args`` have a leading problem dimension."""

    def __init__(self, log_density: Callable[..., Tensor], args: tuple) -> None:
        self.log_density = log_density
        self.constants = [None if isinstance(arg, Tensor) else arg for arg in args]
        self.vectorised = True
        self.fills_in_place = False
        super().__init__({str(i): a for i, a in enumerate(args) if isinstance(a, Tensor)}, width=1)

    def _call(self, mode: SafeMode, theta: Tensor, tensors: tuple[Tensor, ...]) -> Tensor:
        args = list(self.constants)
        for position, tensor in zip(self.data, tensors, strict=True):
            args[int(position)] = tensor
        with mode:
            value = self.log_density(theta, *args)
        if isinstance(value, float) and not math.isfinite(value):
            value = theta.new_full((), value)
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
            raise ModelError(
                f"log_density returned {found}. Return one scalar tensor, computed from theta "
                "with torch operations; sum over observations."
            )
        value = value.reshape(()).to(theta.dtype)
        return (
            torch.where(torch.stack(mode.checks).all(), value, -math.inf) if mode.checks else value
        )

    def _one(self, differentiating: bool) -> Callable[..., Tensor]:
        def one(theta: Tensor, *tensors: Tensor) -> Tensor:
            zero = theta.new_zeros(()) if self.fills_in_place else None
            return self._call(SafeMode(theta.dtype, differentiating, zero), theta, tensors)

        return one

    def _vmapped(self, theta: Tensor) -> Tensor:
        one = self._one(theta.requires_grad)
        shared = [len(tensor) == 1 for tensor in self.data.values()]
        tensors = [t[0] if s else t for t, s in zip(self.data.values(), shared, strict=True)]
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

    def inspect(self, theta: Tensor) -> str | None:
        """Size up the first problem at ``theta`` ``(p,)``. Returns why vmap fails, if it does."""
        first = self.map_data(lambda v: v[:1]).prepared(theta)
        tensors = tuple(tensor[0] for tensor in first.data.values())
        mode = SafeMode(theta.dtype, differentiating=True)
        try:
            with torch.enable_grad():
                self._call(mode, theta.clone().requires_grad_(), tensors)
        except torch.linalg.LinAlgError:
            return None
        # A long chain of small tensors holds as much memory in its graph as one large tensor.
        self.width = max(len(theta), *mode.sizes, sum(mode.sizes) // 16)
        reason = None
        for first.fills_in_place in (False, True):
            try:
                first._vmapped(theta.expand(1, 2, -1))
            except (RuntimeError, TypeError, NotImplementedError) as error:
                reason = reason or str(error).split(". ")[0]
            else:
                self.fills_in_place = first.fills_in_place
                return None
        self.vectorised = first.vectorised = False
        first._require_sound_loop(theta)
        return reason

    def _require_sound_loop(self, theta: Tensor) -> None:
        """Catch two faults that vmap would have refused: randomness, and a broken gradient."""
        direction = torch.arange(1, len(theta) + 1, dtype=theta.dtype, device=theta.device).sin()
        direction = direction * (1 + theta.abs())
        steps = constant([0.0, 0.0, 1e-3, 1e-6, 1e-9, -1e-3, -1e-6, -1e-9], theta)
        values, gradients = self.value_and_gradient((theta + steps[:, None] * direction)[None])
        values, slopes = values[0], gradients[0] @ direction
        if not values[0].isfinite():
            return
        if not torch.isclose(values[0], values[1], rtol=1e-12, atol=1e-12):
            raise ModelError(
                "log_density gave two values at the same point. Remove the randomness, such as "
                "minibatches or dropout, or draw it once outside the function."
            )
        measured, claimed = (values[2:] - values[0]) / steps[2:], (slopes[2:] + slopes[0]) / 2
        wrong = (measured - claimed).abs() > 0.01 * (measured.abs() + slopes[2:].abs()) + 1e-5
        if wrong.all():
            raise ModelError(
                "The density's gradient disagrees with its values. Compute it with torch alone: "
                "float(), .item(), math, NumPy and torch.tensor([...]) cut autograd off from the "
                "parameters. Build tensors from them with torch.stack."
            )

    def _value(self, theta: Tensor) -> Tensor:
        with torch.no_grad():
            return self._evaluate(theta)

    def _differentiate(self, theta: Tensor, keep: bool) -> tuple[Tensor, Tensor, Tensor]:
        x = theta.detach().clone().requires_grad_()
        value = self._evaluate(x if x.dim() == 3 else x.unsqueeze(1))
        return x, value.detach(), _gradient(value.sum(), x, keep=keep)

    @torch.enable_grad()
    def _value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        return self._differentiate(theta, keep=False)[1:]

    def _hessian_times(self, gradient: Tensor, x: Tensor, directions: Tensor, keep: bool) -> Tensor:
        def product(direction: Tensor) -> Any:
            return _gradient(gradient, x, direction, keep)

        # vmap would copy each problem's own data once for every direction.
        if self.vectorised and all(len(tensor) == 1 for tensor in self.data.values()):
            return vmap(product, in_dims=1, out_dims=1)(directions)
        return torch.stack([product(row) for row in directions.transpose(0, 1).contiguous()], 1)

    @torch.enable_grad()
    def derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, value, gradient = self._differentiate(theta, keep=True)
        axes = self.blocks(eye_like(theta).expand(len(theta), -1, -1))
        hessian = torch.cat([self._hessian_times(gradient, x, part, False) for part in axes], 1)
        return value[:, 0], gradient.detach(), (hessian + hessian.mT).mul_(-0.5)

    @torch.enable_grad()
    def third_along(self, theta: Tensor, directions: Tensor) -> Tensor:
        results = []
        for part in self.blocks(directions, copies=2):
            x, _, first = self._differentiate(theta.unsqueeze(1).expand_as(part), keep=True)
            third = _gradient(_gradient(first, x, part, keep=True), x, part)
            results.append((third * part).sum(-1))
        return torch.cat(results, 1)

    @torch.enable_grad()
    def third_trace(self, theta: Tensor, factor: Tensor) -> Tensor:
        x, _, gradient = self._differentiate(theta, keep=True)
        total = torch.zeros_like(theta)
        for part in self.blocks(factor.mT.contiguous()):
            total += _gradient((self._hessian_times(gradient, x, part, True) * part).sum(), x)
        return total
