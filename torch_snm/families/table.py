"""The one table of families."""

from collections.abc import Callable

from torch import Tensor

from torch_snm.distributions.joint import Joint
from torch_snm.families.copula import Copula
from torch_snm.families.msn import MSN
from torch_snm.families.protocol import Family, Tensors

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        MSN(),
        Copula(),
    )
}


def family_of(q: Joint) -> Family:
    """The family that ``q`` belongs to."""
    return next(family for family in FAMILIES.values() if isinstance(q, family.kind))


def to_tensors(q: Joint) -> Tensors:
    """The parameters of ``q``, each with the full batch shape."""
    return family_of(q).to_tensors(q)


def from_tensors(tensors: Tensors, validate_args: bool | None = False) -> Joint:
    """The inverse of :func:`to_tensors`. Other keys are ignored."""
    family = next(family for family in FAMILIES.values() if family.marker in tensors)
    return family.from_tensors(tensors, validate_args)


def map_parameters(q: Joint, change: Callable[[Tensor], Tensor]) -> Joint:
    """``q`` with ``change`` applied to each parameter: an index, a cast or a reshape."""
    return from_tensors({name: change(value) for name, value in to_tensors(q).items()})
