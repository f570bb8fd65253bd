"""The one table of families."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_snm.distributions.joint import Joint
from torch_snm.distributions.stack import Members, Stack
from torch_snm.families import packing
from torch_snm.families.copula import Copula
from torch_snm.families.flow import FlowFamily
from torch_snm.families.mixture import Mixture
from torch_snm.families.msn import MSN
from torch_snm.families.nested import NestedFamily
from torch_snm.families.protocol import Family, FlatFamily, Tensors
from torch_snm.runtime.randomness import seeded

FLOW = FlowFamily()
FLAT: dict[str, FlatFamily] = {family.name: family for family in (MSN(), Copula(), Mixture(), FLOW)}
"""Those that treat all coordinates alike, simplest first."""
NESTED = NestedFamily(FLAT)
FAMILIES: dict[str, Family] = {**FLAT, NESTED.name: NESTED}
AUTO = "auto"
"""The option that chooses among them."""


def family_of(q: Joint) -> Family:
    """The family that ``q`` belongs to."""
    return next(family for family in FAMILIES.values() if isinstance(q, family.kind))


def name_of(q: Joint) -> str:
    """The name of that family, or "auto" for a batch of several."""
    members = [member for _, member in q.members] if isinstance(q, Stack) else [q]
    names = {family_of(member).name for member in members}
    return names.pop() if len(names) == 1 else AUTO


def ordinary_family(option: str) -> str:
    """The family in which a guide with nothing to match starts from a plain Gaussian."""
    return option if option in FLAT and not FLAT[option].needs_draws else next(iter(FLAT))


def to_tensors(q: Joint) -> Tensors:
    """The parameters of ``q``, each with the full batch shape."""
    return q.tensors if isinstance(q, Stack) else family_of(q).to_tensors(q)


def _family_in(tensors: Tensors) -> Family:
    return next(family for family in FAMILIES.values() if family.marker in tensors)


def _unpacked(tensors: Tensors, validate_args: bool | None) -> Joint:
    batch, groups = tensors[packing.MARKER].shape[:-1], list(packing.unpack(tensors))
    members: Members = []
    for at, own in groups:
        family = _family_in(own)
        if len(groups) == 1 and (family.name in FLAT or not batch):
            shaped = {name: value.reshape(batch + value.shape[1:]) for name, value in own.items()}
            return family.from_tensors(shaped, validate_args)
        if family.name in FLAT:
            members.append((at, family.from_tensors(own)))
            continue
        for i, position in enumerate(at.split(1)):
            members.append(
                (position, family.from_tensors({k: v[i] for k, v in own.items()}).expand([1]))
            )
    return Stack(members, batch, {key: tensors[key] for key in packing.KEYS})


def from_tensors(tensors: Tensors, validate_args: bool | None = False) -> Joint:
    """The inverse of :func:`to_tensors`, and of packing those. Other keys are ignored."""
    if packing.MARKER in tensors:
        return _unpacked(tensors, validate_args)
    return _family_in(tensors).from_tensors(tensors, validate_args)


def take_problems(q: Joint, index: Tensor | slice | int | None) -> Any:
    """Of a batch ``(B,)``, the problems at ``index``. None makes a batch of a single one."""
    return from_tensors({name: value[index] for name, value in to_tensors(q).items()})


def draws_from(tensors: Tensors, size: int, seed: int) -> Tensor:
    """Draws ``(B, size, p)`` from stored problems, with like ones drawn together."""

    def of_alike(own: Tensors) -> Tensor:
        q = from_tensors(own)
        if isinstance(family := family_of(q), FlatFamily):
            return family.quasi_points(q, size, seed)
        with seeded(seed, q.like.device):
            return q.sample((size,)).reshape(size, -1, *q.event_shape).transpose(0, 1)

    if packing.MARKER not in tensors:
        return of_alike(tensors)
    places, draws = [], list[Tensor]()
    for at, own in packing.unpack(tensors):
        apart = NESTED.marker in own and not NESTED.can_hold_together(own)
        parts = [{k: v[i] for k, v in own.items()} for i in range(len(at))] if apart else [own]
        draws += map(of_alike, parts)
        places.append(at)
    return torch.cat(draws)[torch.cat(places).argsort()]


def map_parameters(q: Joint, change: Callable[[Tensor], Tensor]) -> Any:
    """``q`` with ``change`` applied to each real parameter, such as a cast."""
    changed = {k: change(v) if v.is_floating_point() else v for k, v in to_tensors(q).items()}
    device = next(v.device for v in changed.values() if v.is_floating_point())
    return from_tensors({name: value.to(device) for name, value in changed.items()})


def even_draws(q: Joint, size: int, seed: int = 0) -> Tensor:
    """Fixed draws ``(size, p)`` from a single ``q``, which give steadier summaries than random."""
    wide = map_parameters(q, lambda v: v.detach().to(torch.float64))
    return family_of(q).even_draws(wide, size, seed).to(q.like.dtype)
