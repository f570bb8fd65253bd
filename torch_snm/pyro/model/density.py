"""A Pyro model as a log density on the unconstrained space."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.distributions.util import sum_rightmost
from torch import Tensor

from torch_snm.inputs.arrays import convert_arrays
from torch_snm.linalg.factors import widen
from torch_snm.pyro.layout import Layout, Site
from torch_snm.pyro.model import scoring
from torch_snm.pyro.model.execution import Recorder, isolated
from torch_snm.pyro.supports import base_support, bijection
from torch_snm.runtime.internals import pytree
from torch_snm.targets.function import ModelError
from torch_snm.targets.graph.interceptor import Interceptor


class Arguments(NamedTuple):
    """What a model is called with."""

    args: tuple
    kwargs: dict

    def converted(self) -> "Arguments":
        """With arrays, data frames and lists of numbers as tensors."""
        args = tuple(convert_arrays(value, f"argument {i}") for i, value in enumerate(self.args))
        return Arguments(args, {name: convert_arrays(v, name) for name, v in self.kwargs.items()})

    def named(self) -> dict[str, Any]:
        return {f"argument {i}": value for i, value in enumerate(self.args)} | self.kwargs

    def tensors(self) -> list[Tensor]:
        return [leaf for leaf in pytree.tree_leaves(tuple(self)) if isinstance(leaf, Tensor)]

    def with_tensors(self, tensors: Any) -> "Arguments":
        """The same structure, with ``tensors`` in place of :meth:`tensors`."""
        source = iter(tensors)
        return Arguments(*pytree.tree_map_only(Tensor, lambda _: next(source), tuple(self)))


def constrain(site: Site, support: Any, free: Tensor) -> tuple[Tensor, Tensor | float]:
    """The site's value, and the log Jacobian over the value's batch dimensions."""
    if base_support(support) is torch.distributions.constraints.real:
        return free, 0.0
    transform = bijection(support)
    value = transform(free)
    jacobian = transform.log_abs_det_jacobian(free, value)
    return value, sum_rightmost(jacobian, jacobian.dim() - value.dim() + site.event_dim)


def changed_structure(name: str, change: str) -> ModelError:
    return ModelError(
        f"Site {name!r} {change} between runs of the model. A fit needs the same latent sites, "
        "with the same shapes, on every run: sample the site always, and choose with torch.where. "
        "In a batch, give each plate the size of the largest data set."
    )


class _AllLatentsSeen(Exception):
    """Stops a model early, and carries its last site."""


@dataclass
class ModelDensity:
    """``density(theta, *tensors)``, where ``tensors``, if given, replace the arguments' own."""

    model: Callable
    layout: Layout
    arguments: Arguments
    params: dict[str, Tensor] = field(default_factory=dict)
    """Values of the model's ``pyro.param`` sites, held so that workers use them too."""
    share: float = 1.0
    """Of the rows of each plate that subsamples."""

    def run(
        self,
        theta: Tensor,
        tensors: tuple = (),
        *,
        strict: bool = True,
        latents_only: bool = False,
        enumerate_sites: bool = True,
    ) -> tuple[dict[str, dict], dict[str, Tensor | float]]:
        """Every site at ``theta`` ``(dim,)``, and each latent's log Jacobian.

        Unless ``strict``, sites that the layout lacks are drawn from their priors.
        """
        waiting = {site.name: (site, free) for site, free in self.layout.split(theta)}
        jacobians: dict[str, Tensor | float] = {}

        def choose(msg: dict) -> Tensor | None:
            name, fn = msg["name"], msg["fn"]
            if name not in waiting:
                if strict:
                    raise changed_structure(name, "appears and disappears")
                return None
            site, free = waiting.pop(name)
            # Enumeration adds dimensions on the left of a distribution's shape.
            shape = tuple(fn.batch_shape + fn.event_shape)
            if not self.layout.enumerated and shape != site.shape:
                raise changed_structure(name, f"changes shape from {site.shape} to {shape}")
            value, jacobians[name] = constrain(site, fn.support, free)
            if latents_only and not waiting:
                raise _AllLatentsSeen({name: {"value": value, "fn": fn}})
            return value

        sites = self.execute(choose, theta.device, tensors, enumerate_sites)
        if waiting:
            raise changed_structure(next(iter(waiting)), "appears and disappears")
        return sites, jacobians

    def execute(
        self,
        choose: Callable[[dict], Tensor | None],
        device: torch.device,
        tensors: tuple = (),
        enumerate_sites: bool = True,
    ) -> dict[str, dict]:
        """Every site, where ``choose`` gives each latent its value, or None to draw it."""
        recorder = Recorder(choose, self.params)
        args, kwargs = self.arguments.with_tensors(tensors) if tensors else self.arguments
        enumeration: Any = contextlib.nullcontext()
        if self.layout.enumerated and enumerate_sites:
            enumeration = poutine.enum(first_available_dim=-1 - self.layout.plate_nesting)
        try:
            with isolated(device, self.share), recorder, enumeration:
                self.model(*args, **kwargs)
        except _AllLatentsSeen as stop:
            return recorder.sites | stop.args[0]
        return recorder.sites

    def score(self, theta: Tensor) -> float:
        """The log density at ``theta`` ``(dim,)``, or −∞ where it is undefined."""
        theta = widen(theta)
        try:
            with Interceptor(theta) as mode:
                value = self(theta).item()
        except ModelError:
            raise
        except (ValueError, torch.linalg.LinAlgError):
            return -math.inf
        return value if math.isfinite(value) and mode.valid() else -math.inf

    def __call__(self, theta: Tensor, *tensors: Tensor) -> Tensor:
        sites, jacobians = self.run(theta, tensors)
        with isolated():
            total = scoring.log_joint(sites, bool(self.layout.enumerated))
        return sum((j.sum() for j in jacobians.values() if isinstance(j, Tensor)), total)
