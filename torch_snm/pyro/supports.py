"""Sites' supports: bijections onto them, and their form as plain values for saving."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import IndependentTransform


class _CholeskyBijection(Transform):
    """k(k+1)/2 numbers to a Cholesky factor L with log diagonal, or on to L Lᵀ.

    Neither torch nor Pyro has a bijection onto these supports.
    """

    domain = constraints.real_vector
    bijective = True

    def __init__(self, codomain: Constraint) -> None:
        super().__init__()
        self.codomain = codomain
        self.square = not isinstance(codomain, type(constraints.lower_cholesky))

    def forward_shape(self, shape: Any) -> Any:
        k = math.isqrt(2 * shape[-1])
        return (*shape[:-1], k, k)

    def inverse_shape(self, shape: Any) -> Any:
        return (*shape[:-2], shape[-1] * (shape[-1] + 1) // 2)

    def _call(self, x: Tensor) -> Tensor:
        index = torch.arange(math.isqrt(2 * x.shape[-1]), device=x.device)
        full = x[..., (index * (index + 1) // 2).unsqueeze(-1) + index]
        # Scaling each row by its diagonal leaves the off-diagonal entries free of units.
        scale = full.diagonal(dim1=-2, dim2=-1).exp()
        tril = full.tril(-1) * scale.unsqueeze(-1) + scale.diag_embed()
        return tril @ tril.mT if self.square else tril

    def _inverse(self, y: Tensor) -> Tensor:
        tril = torch.linalg.cholesky(y) if self.square else y
        scale = tril.diagonal(dim1=-2, dim2=-1)
        rows, columns = torch.tril_indices(*y.shape[-2:], device=y.device)
        return (tril.tril(-1) / scale.unsqueeze(-1) + scale.log().diag_embed())[..., rows, columns]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        k = y.shape[-1]
        index = torch.arange(k, device=x.device)
        log_scale = x[..., index * (index + 3) // 2]
        if self.square:
            return k * math.log(2) + (k + 1) * log_scale.sum(-1)
        return (log_scale * (index + 1)).sum(-1)


_MATRICES = (
    type(constraints.positive_definite),
    type(constraints.positive_semidefinite),
    type(constraints.lower_cholesky),
)


def base_support(support: Constraint) -> Constraint:
    """``support`` without its ``independent`` wrappers."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def bijection(support: Constraint) -> Transform:
    """A transform from unconstrained numbers onto ``support``."""
    base = base_support(support)
    if isinstance(base, _MATRICES):
        return IndependentTransform(_CholeskyBijection(base), support.event_dim - 2)
    return biject_to(support)


def rounded_into(support: Constraint, value: Tensor, dtype: torch.dtype) -> Tensor:
    """``value`` as ``dtype``, kept off an upper bound, where densities are 0 or infinite."""
    bound = getattr(base_support(support), "upper_bound", None)
    if bound is None or value.dtype == dtype:
        return value.to(dtype)
    bound = torch.as_tensor(bound, dtype=dtype, device=value.device).detach()
    value, below = value.to(dtype), bound.nextafter(bound - 1 - bound.abs())
    return torch.where(value == bound, below, value)


def map_bounds(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """A constraint, or a part of one, with ``change`` applied to each of its tensors."""
    if isinstance(value, Constraint) and vars(value):
        value = copy.copy(value)
        vars(value).update({k: map_bounds(field, change) for k, field in vars(value).items()})
    if isinstance(value, list | tuple):
        return type(value)(map_bounds(item, change) for item in value)
    return change(value) if isinstance(value, Tensor) else value


def _constraint_types(parent: type = Constraint) -> Iterator[type]:
    children: list[type] = parent.__subclasses__()
    for child in children:
        yield child
        yield from _constraint_types(child)


def encode(value: Any) -> Any:
    """A constraint, or a part of one, as values that JSON can hold."""
    if isinstance(value, Constraint):
        fields = {name: encode(field) for name, field in vars(value).items()}
        return {"constraint": type(value).__name__.lstrip("_"), "fields": fields}
    if isinstance(value, Tensor):
        return {"tensor": value.tolist(), "dtype": str(value.dtype).removeprefix("torch.")}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    return value


def decode(value: Any, device: torch.device) -> Any:
    """The inverse of :func:`encode`. It builds only constraint classes, and imports nothing."""
    if isinstance(value, list):
        return [decode(item, device) for item in value]
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        return torch.tensor(value["tensor"], dtype=getattr(torch, value["dtype"]), device=device)
    for kind in _constraint_types():
        if kind.__name__.lstrip("_") == value["constraint"]:
            constraint: Any = object.__new__(kind)
            vars(constraint).update({k: decode(v, device) for k, v in value["fields"].items()})
            return constraint
    raise ValueError(
        f"The guide uses the constraint {value['constraint']}. Import it before loading."
    )
