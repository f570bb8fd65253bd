"""A batch whose problems have distributions of different families or structures."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torch_snm.distributions.joint import Joint

Members = list[tuple[Tensor, Any]]
"""Flat positions ``(m,)`` in the batch, each with a distribution of batch shape ``(m,)``."""


def _merged(members: Members, batch: torch.Size, parts: list[Tensor], trailing: int) -> Tensor:
    axis = parts[0].dim() - 1 - trailing
    joined = torch.cat(parts, axis).index_select(axis, torch.cat([m[0] for m in members]).argsort())
    return joined.unflatten(axis, batch)


def _each(
    members: Members, shape: torch.Size, value: Tensor, call: Callable, trailing: int
) -> Tensor:
    """``call(member, its part of value)``, for a batch and event that together have ``shape``."""
    value = value.expand(torch.broadcast_shapes(value.shape, shape)).flatten(-len(shape), -2)
    return _merged(members, shape[:-1], [call(q, value[..., at, :]) for at, q in members], trailing)


class StackedMargins(Distribution):
    """The members' margins, with batch shape ``(..., p)``."""

    arg_constraints: ClassVar[dict] = {}  # type: ignore[misc]
    support = constraints.real

    def __init__(self, members: Members, shape: torch.Size) -> None:
        self.members = members
        super().__init__(shape, validate_args=False)

    def _moment(self, name: str) -> Tensor:
        return _merged(
            self.members, self.batch_shape[:-1], [getattr(q, name) for _, q in self.members], 1
        )

    @property
    def mean(self) -> Tensor:
        return self._moment("mean")

    @property
    def variance(self) -> Tensor:
        return self._moment("variance")

    @property
    def skewness(self) -> Tensor:
        return self._moment("skewness")

    def log_prob(self, value: Tensor) -> Tensor:
        return _each(self.members, self.batch_shape, value, lambda q, x: q.log_prob(x), 1)

    def cdf(self, value: Tensor) -> Tensor:
        return _each(self.members, self.batch_shape, value, lambda q, x: q.cdf(x), 1)

    def icdf(self, value: Tensor) -> Tensor:
        return _each(self.members, self.batch_shape, value, lambda q, x: q.icdf(x), 1)


class Stack(Joint):
    """Each problem follows its member. ``tensors`` is the packed form that they were read from."""

    arg_constraints: ClassVar[dict] = {}  # type: ignore[misc]

    def __init__(
        self, members: Members, batch_shape: torch.Size, tensors: dict[str, Tensor]
    ) -> None:
        self.members, self.tensors = members, tensors
        super().__init__(batch_shape, members[0][1].event_shape, validate_args=False)

    def __repr__(self) -> str:
        return f"Stack(batch_shape: {self.batch_shape}, members: {len(self.members)})"

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Stack":
        if tuple(batch_shape) != self.batch_shape:
            raise ValueError("A batch of unlike distributions cannot expand. Index the Fit first.")
        return copy.copy(self)

    @property
    def like(self) -> Tensor:
        return self.members[0][1].like

    def marginals(self) -> StackedMargins:
        margins = [(at, q.marginals()) for at, q in self.members]
        return StackedMargins(margins, self.batch_shape + self.event_shape)

    @property
    def covariance_matrix(self) -> Tensor:
        return _merged(
            self.members, self.batch_shape, [q.covariance_matrix for _, q in self.members], 2
        )

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return _merged(
            self.members, self.batch_shape, [q.rsample(sample_shape) for _, q in self.members], 1
        )

    def log_prob(self, value: Tensor) -> Tensor:
        shape = self.batch_shape + self.event_shape
        return _each(self.members, shape, value, lambda q, x: q.log_prob(x), 0)
