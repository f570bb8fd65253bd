"""A batch whose problems have distributions of different families or structures."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_snm.distributions.joint import Joint, Margins

Members = list[tuple[Tensor, Any]]
"""Flat positions ``(m,)`` in the batch, each with a distribution of batch shape ``(m,)``."""


class _Stacked(Distribution):
    """Gathers its members' results. The last axis of its batch and event is the coordinate."""

    members: Members

    def _merged(self, call: Callable[[Tensor, Any], Tensor], trailing: int = 1) -> Tensor:
        """``call(positions, member)`` of all, whose results have ``trailing`` axes after ``m``."""
        order = torch.cat([at for at, _ in self.members]).argsort()
        joined = torch.cat([call(*member) for member in self.members], -1 - trailing)
        problems = (self.batch_shape + self.event_shape)[:-1]
        return joined.index_select(-1 - trailing, order).unflatten(-1 - trailing, problems)

    def _each(self, method: str, value: Tensor, trailing: int = 1) -> Tensor:
        """Each member's ``method`` of its part of ``value``."""
        shape = self.batch_shape + self.event_shape
        value = value.expand(torch.broadcast_shapes(value.shape, shape)).flatten(-len(shape), -2)
        return self._merged(lambda at, q: getattr(q, method)(value[..., at, :]), trailing)


class StackedMargins(Margins, _Stacked):
    """The members' margins."""

    def __init__(self, members: Members, shape: torch.Size) -> None:
        self.members = members
        super().__init__(shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self._merged(lambda _, q: q.mean)

    @property
    def variance(self) -> Tensor:
        return self._merged(lambda _, q: q.variance)

    @property
    def skewness(self) -> Tensor:
        return self._merged(lambda _, q: q.skewness)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._each("log_prob", value)

    def cdf(self, value: Tensor) -> Tensor:
        return self._each("cdf", value)

    def icdf(self, value: Tensor) -> Tensor:
        return self._each("icdf", value)


class Stack(Joint, _Stacked):
    """Each problem follows its member. ``tensors`` is the packed form that they were read from."""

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
        return self._merged(lambda _, q: q.covariance_matrix, trailing=2)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._merged(lambda _, q: q.rsample(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return self._each("log_prob", value, trailing=0)
