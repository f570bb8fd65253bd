"""The nested family: a flat family for the shared coordinates, and the locals given those."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from torch_snm.distributions.conditional import Basis, Conditional
from torch_snm.distributions.joint import Joint
from torch_snm.distributions.nested import Nested
from torch_snm.distributions.tabulated import Spline
from torch_snm.families.mixture import pair_from_draws
from torch_snm.families.protocol import Family, FlatFamily, Tensors
from torch_snm.linalg.lookups import take
from torch_snm.linalg.skeleton import Skeleton
from torch_snm.runtime.randomness import seeded
from torch_snm.special.zeta import log_normal_pdf

_SHARED = "shared_"
# These are the same for all problems that are held together.
_STRUCTURE = ("order", "levels", "link_ends")


def _shared_in(tensors: Tensors) -> Tensors:
    return {k.removeprefix(_SHARED): v for k, v in tensors.items() if k.startswith(_SHARED)}


def _own_tensors(q: Nested) -> Tensors:
    c, skeleton = q.conditional, q.conditional.skeleton
    optional = {"wide": c.wide, "shapes": c.shapes and torch.stack(c.shapes)}
    levels = torch.tensor(skeleton.bounds, device=q.order.device)
    structure = zip(
        _STRUCTURE, (q.order, levels, torch.stack([skeleton.child, skeleton.parent])), strict=True
    )
    return {
        **{name: v.expand(*c.base.shape[:-1], *v.shape) for name, v in structure},
        "frame": c.basis.frame,
        "monomials": c.basis.factors,
        "base": c.base,
        "linear": c.linear,
        "coefficients": c.coefficients,
        "limits": c.coefficients[..., :0, :] if c.limits is None else c.limits,
    } | {name: value for name, value in optional.items() if isinstance(value, Tensor)}


def _conditional_in(tensors: Tensors) -> Conditional:
    skeleton = Skeleton.of(
        tensors["base"].shape[-1], tensors["levels"], *tensors["link_ends"].contiguous()
    )
    basis = Basis(tensors["frame"], tensors["monomials"])
    parts = tensors["base"], tensors["linear"], tensors["coefficients"]
    limits = tensors.get("limits")  # Format 2 has none.
    limits = limits if limits is not None and limits.shape[-2] else None
    shapes = Spline(*tensors["shapes"]) if "shapes" in tensors else None
    return Conditional(skeleton, basis, *parts, limits, tensors.get("wide"), shapes)


def _unit_locals(shared: Joint, base: Tensor) -> Nested:
    """Locals that follow the shared coordinates in order, as independent unit normals."""
    d, n = shared.event_shape[0], len(base)
    order = torch.arange(d + n, device=base.device)
    skeleton = Skeleton(n, (0, n), order[:0], order[:0], (0, 0))
    basis = Basis(base.new_ones(4, d), order[:0].view(0, 1))
    zeros = base.new_zeros(d + 1, 2 * n)
    return Nested(shared, Conditional(skeleton, basis, base, zeros[:, :n], zeros), order)


class _FromInnovations(Transform):
    """Takes the shared family's base, then the locals' white noise, to a draw."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, q: Nested, shared: Transform) -> None:
        super().__init__()
        self.q, self.shared, self.d = q, shared, q.shared.event_shape[0]

    def _draw(self, x: Tensor) -> tuple[Tensor, Tensor]:
        flat = x.reshape(-1, x.shape[-1])
        return self.q.given(self.shared(flat[:, : self.d]), flat[:, self.d :], score=True)

    def _call(self, x: Tensor) -> Tensor:
        return self._draw(x)[0].view(x.shape)

    def _inverse(self, y: Tensor) -> Tensor:
        shared, noise, _ = self.q.innovations(y.reshape(-1, y.shape[-1]))
        return torch.cat([self.shared.inv(shared), noise], -1).view(y.shape)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        own = self.shared.log_abs_det_jacobian(x[..., : self.d], take(y, self.q.order[: self.d]))
        return own + log_normal_pdf(x[..., self.d :]).sum(-1) - self._draw(x)[1].view(x.shape[:-1])


class NestedFamily(Family):
    """SVI trains the shared part as its own family does, and moves and widens each innovation."""

    name, kind, marker = "nested", Nested, "coefficients"
    needs_draws = True

    def __init__(self, flat: Mapping[str, FlatFamily]) -> None:
        self.flat = flat

    def _of(self, q: Nested) -> FlatFamily:
        return next(family for family in self.flat.values() if isinstance(q.shared, family.kind))

    def placeholder(self, point: Tensor) -> Tensors:
        simplest = next(iter(self.flat.values()))
        shared = {k: v[0] for k, v in simplest.placeholder(point[:1, :1]).items()}
        tensors = self.to_tensors(_unit_locals(simplest.from_tensors(shared), point[0, 1:]))
        return {name: value.expand(len(point), *value.shape) for name, value in tensors.items()}

    def to_tensors(self, q: Nested) -> Tensors:
        shared = {_SHARED + k: v for k, v in self._of(q).to_tensors(q.shared).items()}
        return (
            _own_tensors(q)
            | shared
            | ({} if q.adjustment is None else {"adjustment": q.adjustment})
        )

    def from_tensors(self, tensors: Tensors, validate_args: bool | None = False) -> Nested:
        if tensors["base"].dim() > 1:
            tensors = tensors | {name: tensors[name][0] for name in _STRUCTURE}
        own = _shared_in(tensors)
        shared = next(f for f in self.flat.values() if f.marker in own).from_tensors(own)
        return Nested(shared, _conditional_in(tensors), tensors["order"], tensors.get("adjustment"))

    def can_hold_together(self, tensors: Tensors) -> bool:
        """Whether one distribution can hold all the problems of ``tensors``."""
        alike = all(torch.equal(tensors[name][1:], tensors[name][:-1]) for name in _STRUCTURE)
        return alike and not {"shapes", "adjustment"} & set(tensors)

    def even_draws(self, q: Nested, size: int, seed: int) -> Tensor:
        family, shape = self._of(q), (size // 2, q.like.shape[-1])
        if q.like.dim() > 1:
            shared = family.quasi_points(q.shared, size // 2, seed)
        else:
            shared = family.even_draws(q.shared, size // 2, seed)
        with seeded(seed, q.like.device):
            noise = torch.randn(shape, dtype=torch.float32, device=shared.device)
        return q.mirrored(shared, noise)

    def shared_part(self, q: Nested) -> tuple[Tensor, Joint]:
        return q.order[: q.shared.event_shape[0]], q.shared

    def pair(self, q: Nested, pair: list[int]) -> Joint:
        size = max(256, (1 << 24) // len(q.order))
        rounds = range(-(-8192 // size))
        return pair_from_draws(
            torch.cat([self.even_draws(q, min(size, 8192), i)[:, pair] for i in rounds])
        )

    def reference(self, q: Nested) -> Tensors:
        family = self._of(q)
        shared = family.reference(q.shared)
        # An error of δ in every local costs n δ² in all, so many locals take short steps.
        own = q.like.new_full((2 * len(q.like),), min(1.0, 4 / len(q.like) ** 0.25))
        which = torch.tensor(list(self.flat).index(family.name), device=q.order.device)
        extra = {"steps": torch.cat([shared["steps"].flatten(), own]), "family": which}
        return _own_tensors(q) | {_SHARED + k: v for k, v in shared.items()} | extra

    def at_offsets(self, reference: Tensors, offsets: Tensor, training: bool) -> Nested:
        own, family = _shared_in(reference), list(self.flat.values())[int(reference["family"])]
        size = own["steps"].numel()
        shared = family.at_offsets(own, offsets[:size].view_as(own["steps"]), training)
        adjustment = (offsets[size:] * reference["steps"][size:]).view(2, -1)
        return Nested(shared, _conditional_in(reference), reference["order"], adjustment)

    def base_and_transform(self, q: Nested) -> tuple[Distribution, Transform]:
        base: Any
        base, transform = self._of(q).base_and_transform(q.shared)
        return _unit_locals(base, torch.zeros_like(q.like)), _FromInnovations(q, transform)
