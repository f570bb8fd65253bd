"""How a model's latent sites are packed into one unconstrained vector."""

import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import pyro.distributions as dist
import torch
from pyro.poutine import Trace
from pyro.poutine.indep_messenger import CondIndepStackFrame
from torch import Tensor
from torch.distributions.constraints import Constraint

from torch_snm.pyro import supports


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """name[0,0], name[0,1], … in row-major order; a scalar keeps its name."""
    indices = itertools.product(*map(range, shape))
    return [f"{name}[{','.join(map(str, index))}]" if shape else name for index in indices]


def series_name(name: str) -> str:
    """What the names of sites that a loop has numbered, such as x_0, x_1, …, have in common."""
    return re.sub(r"\d+", "*", name)


@dataclass(frozen=True)
class Site:
    """One continuous latent site."""

    name: str
    shape: tuple[int, ...]
    event_dim: int
    free_shape: tuple[int, ...]
    """The shape on the unconstrained scale."""
    support: Constraint
    plates: tuple[tuple[str, int, int], ...]
    """The name, dim and size of each."""
    active: tuple[int, ...] | None = None
    """The flat unconstrained entries that the density depends on, if masks leave out some."""

    @property
    def batch_dim(self) -> int:
        return len(self.shape) - self.event_dim

    @property
    def size(self) -> int:
        return math.prod(self.free_shape) if self.active is None else len(self.active)

    def pack(self, free: Tensor) -> Tensor:
        """The active entries ``(..., size)`` of flat unconstrained values."""
        return free if self.active is None else free[..., list(self.active)]

    def unpack(self, part: Tensor) -> Tensor:
        """``(..., size)`` as ``(..., *free_shape)``, with 0 in the inactive entries."""
        if self.active is not None:
            source = [0] * math.prod(self.free_shape)
            for position, entry in enumerate(self.active, 1):
                source[entry] = position
            part = torch.nn.functional.pad(part, (1, 0))[..., source]
        return part.reshape(part.shape[:-1] + self.free_shape)


@dataclass(frozen=True)
class Column:
    """An argument of the match that runs over rows, known by weighted sums of its values."""

    name: str
    shape: tuple[int, ...]
    sums: tuple[float, ...]
    rounding: float


@dataclass(frozen=True)
class Tie:
    """Latent sites that follow the rows of the ``columns``, along axes of these ``lengths``."""

    sites: tuple[str, ...]
    lengths: tuple[int, ...]
    columns: tuple[Column, ...]
    defining: tuple[str, ...]
    """The columns that give the latents their meaning, as a process's inputs do."""
    afresh: bool
    """Whether other rows get new latents: each row has its own, and they are independent."""
    own_prior: bool
    """Whether the model has no prior terms beside its latents' own distributions."""


@dataclass(frozen=True)
class Layout:
    """The structure of a model. It holds no data, so a saved guide needs none."""

    sites: tuple[Site, ...]
    dependent: tuple[str, ...] = ()
    """Sites whose support depends on other latents, or on the model's params."""
    enumerated: tuple[str, ...] = ()
    deterministic: tuple[str, ...] = ()
    plate_nesting: int = 0
    takes_arguments: bool = False
    takes_tensors: bool = True
    """False for a model that wants its data frames and lists as they are."""
    signature: tuple[float, ...] = ()
    """Two values of the matched log density, by which other data are noticed."""
    ties: tuple[Tie, ...] | None = None
    """None where the match's rows were not recorded, as in older files."""
    observed: tuple[str, ...] | None = None
    """The :func:`series_name` of each site or factor that held data, if that was recorded."""

    @property
    def dim(self) -> int:
        return sum(site.size for site in self.sites)

    def names(self) -> list[str]:
        """A name for each unconstrained coordinate."""
        names = []
        for site in self.sites:
            full = element_names(site.name, site.free_shape)
            names += full if site.active is None else [full[entry] for entry in site.active]
        return names

    def split(self, theta: Tensor) -> Iterator[tuple[Site, Tensor]]:
        """Each site with its unconstrained value ``(..., *free_shape)``, from ``(..., dim)``."""
        sizes = [site.size for site in self.sites]
        parts = theta.split(sizes, -1) if len(sizes) > 1 else (theta,)
        return ((site, site.unpack(part)) for site, part in zip(self.sites, parts, strict=True))

    def prototype_trace(self, like: Tensor) -> Trace:
        """The trace that Pyro's tools expect of an autoguide, with stand-in distributions."""
        trace = Trace()
        for site, free in self.split(like):
            batch, event = site.shape[: site.batch_dim], site.shape[site.batch_dim :]
            trace.add_node(
                site.name,
                type="sample",
                name=site.name,
                is_observed=False,
                fn=dist.ImproperUniform(site.support, batch, event),
                value=supports.bijection(site.support)(free),
                cond_indep_stack=tuple(CondIndepStackFrame(*p, 0, p[2]) for p in site.plates),
                infer={},
            )
        return trace

    def map_bounds(self, change: Callable[[Tensor], Tensor]) -> "Layout":
        """The same, with ``change`` applied to each tensor in the supports."""
        sites = (
            dataclasses.replace(site, support=supports.map_bounds(site.support, change))
            for site in self.sites
        )
        return dataclasses.replace(self, sites=tuple(sites))

    def to_plain(self) -> dict:
        """The layout as values that JSON can hold."""
        sites = [vars(site) | {"support": supports.encode(site.support)} for site in self.sites]
        ties = self.ties and [dataclasses.asdict(tie) for tie in self.ties]
        return vars(self) | {"sites": sites, "ties": ties}

    @classmethod
    def from_plain(cls, plain: dict, device: torch.device) -> "Layout":
        """The inverse of :meth:`to_plain`."""
        sites = (
            Site(**_with_tuples(site) | {"support": supports.decode(site["support"], device)})
            for site in plain["sites"]
        )
        fields: dict = _with_tuples(plain) | {"sites": tuple(sites)}
        if fields.get("ties"):
            fields["ties"] = tuple(map(_tie_from_plain, fields["ties"]))
        return cls(**fields)


def _tie_from_plain(plain: dict) -> Tie:
    columns = tuple(Column(**_with_tuples(column)) for column in plain["columns"])
    return dataclasses.replace(Tie(**_with_tuples(plain)), columns=columns)


def _with_tuples(fields: dict) -> dict:
    def freeze(value: object) -> object:
        return tuple(map(freeze, value)) if isinstance(value, list) else value

    return {name: freeze(value) for name, value in fields.items()}
