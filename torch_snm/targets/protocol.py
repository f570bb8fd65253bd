"""What estimators may ask of a log density."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol, Self

import torch
from torch import Tensor

from torch_snm.linalg.factors import rows
from torch_snm.runtime import clock


class Surface(Protocol):
    """The part of a :class:`Target` that a mode search needs."""

    def take(self, index: Tensor) -> Self: ...

    def value(self, theta: Tensor) -> Tensor: ...

    def derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]: ...


class Target(ABC):
    """B independent log densities over p coordinates.

    A subclass holds its per-problem tensors in ``data``. Each has a leading dimension of B, or
    of 1 when all problems share it.
    """

    log_concave = False
    may_level_off = False
    """Whether the data's terms could cease to feel a coordinate, as above a ceiling."""
    batchable = True
    """False if the problems are best fitted one at a time, since each one's data steer its code."""

    def __init__(self, data: dict[str, Tensor], width: int) -> None:
        self.data = data
        self.width = width
        """Elements in the largest temporary of one evaluation."""
        self.block = 1 << 18
        """Elements that one temporary may hold when many points are evaluated."""
        self.draws_dtype: torch.dtype | None = None
        """The precision of evaluations at many points, if not that of the points."""

    @property
    def cost(self) -> int:
        """Elements that one evaluation computes, from which effort is planned."""
        return self.width

    def map_data(self, change: Callable[[Tensor], Tensor]) -> Self:
        """A copy with ``change`` applied to each tensor of ``data``."""
        other = copy.copy(self)
        other.data = {name: change(value) for name, value in self.data.items()}
        return other

    def take(self, index: Tensor | slice) -> Self:
        """The problems at ``index``, which may repeat."""
        return self.map_data(lambda v: v if len(v) == 1 else rows(v, index))

    def condensed(self) -> Self:
        """With one copy of each tensor that is the same for all problems."""

        def once(v: Tensor) -> Tensor:
            same = len(v) > 1 and torch.equal(v[0], v[-1]) and torch.equal(v[1:], v[:-1])
            return v[:1] if same else v

        return self.map_data(once)

    def prepared(self, like: Tensor) -> Self:
        """A copy ready to evaluate at points with the dtype and device of ``like``."""
        return self.map_data(
            lambda v: v.to(like.device, like.dtype if v.is_floating_point() else v.dtype)
        )

    def for_batch(self, start: Tensor) -> Self:
        """With whatever makes derivatives quicker for the problems of ``start`` ``(B, p)``."""
        return self

    @property
    def kernel(self) -> "Target":
        """The same density in the form that has the quickest derivatives."""
        return self

    @property
    def is_replayed(self) -> bool:
        """Whether a record of the user's code is run in its place."""
        return False

    def agrees_with_model(self, points: Tensor) -> Tensor:
        """Whether ``(B,)`` the values are those of the user's own code.

        ``points`` ``(B, K, p)`` are posterior draws. Some are moved out into the tails.
        """
        return points.new_ones(len(points), dtype=torch.bool)

    def untraced(self) -> Self:
        """A copy that runs the user's own code."""
        return self

    def off_kinks(self, start: Tensor) -> Tensor:
        """``start`` ``(B, p)``, or points just beside it if its slopes may be those of a kink."""
        return start

    def blocks(self, points: Tensor, copies: int = 1) -> tuple[Tensor, ...]:
        """``points`` ``(B, K, p)`` split along K, so that temporaries stay within ``block``."""
        return points.split(max(1, self.block // (len(points) * self.width * copies)), dim=1)

    def _for_draws(self, theta: Tensor, rough: bool) -> tuple[Self, Tensor]:
        if not rough or self.draws_dtype in (None, theta.dtype):
            return self, theta
        theta = theta.to(self.draws_dtype)
        return Target.prepared(self, theta), theta

    def value(self, theta: Tensor, rough: bool = False) -> Tensor:
        """Log densities ``(B, K)`` at ``theta`` ``(B, K, p)``; ``rough`` allows ``draws_dtype``."""
        target, points = self._for_draws(theta, rough)
        return self._in_blocks(lambda part: target._value(part.contiguous()), points).to(theta)

    def _in_blocks(self, evaluate: Callable[[Tensor], Tensor], theta: Tensor) -> Tensor:
        fits = self.block / (len(theta) * self.width)
        # A pass over very many rows should still serve a few dozen points. With no autograd graph
        # alive, there is room for larger temporaries.
        size = int(max(1, fits, min(32, 4 * fits)))
        # Small results kept between large temporaries would fragment the heap, by gigabytes.
        values = theta.new_empty(theta.shape[:2])
        for first in range(0, theta.shape[1], size):
            clock.heartbeat()
            values[:, first : first + size] = evaluate(theta[:, first : first + size])
        return values

    def value_and_gradient(self, theta: Tensor, rough: bool = False) -> tuple[Tensor, Tensor]:
        """Log densities ``(B, K)`` and gradients ``(B, K, p)`` at ``theta`` ``(B, K, p)``."""
        target, points = self._for_draws(theta, rough)
        size = max(1, self.block // (len(points) * self.width))
        values, gradients = theta.new_empty(theta.shape[:2]), theta.new_empty(theta.shape)
        for first in range(0, theta.shape[1], size):
            clock.heartbeat()
            part = slice(first, first + size)
            values[:, part], gradients[:, part] = target._value_and_gradient(points[:, part])
        return values, gradients

    @abstractmethod
    def _value(self, theta: Tensor) -> Tensor: ...

    @abstractmethod
    def _value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Value ``(B,)``, gradient ``(B, p)`` and negative Hessian ``(B, p, p)`` at ``(B, p)``."""

    @abstractmethod
    def third_along(self, theta: Tensor, directions: Tensor) -> Tensor:
        """Third derivatives ``(B, K)`` at ``(B, p)``, along ``directions`` ``(B, K, p)``."""

    @abstractmethod
    def third_trace(self, theta: Tensor, factor: Tensor) -> Tensor:
        """∇ tr(A Aᵀ H(θ)) ``(B, p)``, with H the Hessian and ``factor`` A ``(B, p, p)`` fixed."""
