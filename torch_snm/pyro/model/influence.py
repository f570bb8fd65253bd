"""Which supports can move, and which masked entries can matter, at any latents and params."""

import dataclasses

import torch
from torch import Tensor

from torch_snm.estimators.draws import normal_draws
from torch_snm.pyro.layout import Layout
from torch_snm.pyro.model import scoring
from torch_snm.pyro.model.density import ModelDensity
from torch_snm.pyro.model.draws import with_live_params
from torch_snm.pyro.model.execution import isolated
from torch_snm.pyro.supports import base_support, map_bounds
from torch_snm.targets.differences import generic_direction
from torch_snm.targets.function import FunctionTarget
from torch_snm.targets.graph.dependence import DependenceTracer, coordinates_read
from torch_snm.targets.graph.graph import Node
from torch_snm.targets.pullbacks import autograd_vjp

# Where no graph stands for the model, its slopes are tried at this many points, this far apart.
_POINTS, _SPREAD = 16, 2.0


def _moving_supports(density: ModelDensity, theta: Tensor) -> tuple[str, ...]:
    with DependenceTracer(theta) as tracer:
        sites, _ = density.run(theta, latents_only=True)
        supports = [base_support(sites[s.name]["fn"].support) for s in density.layout.sites]
    moving = []
    for site, support in zip(density.layout.sites, supports, strict=True):
        bounds: list[Tensor] = []
        map_bounds(support, bounds.append)  # type: ignore[arg-type]
        # Python may have computed a bound unseen. Supports that have none are made only once.
        unseen = tracer.declined and support is not base_support(site.support)
        if unseen or any(isinstance(tracer.node(bound), Node) for bound in bounds):
            moving.append(site.name)
    return tuple(moving)


def _coordinates_that_matter(density: ModelDensity, theta: Tensor) -> Tensor:
    def log_joint(point: Tensor) -> Tensor:
        with isolated():
            return scoring.log_joint(density.run(point)[0], bool(density.layout.enumerated))

    with DependenceTracer(theta) as tracer:
        total = log_joint(theta)
    read = coordinates_read(tracer.node(total), theta)
    if tracer.declined:
        target = FunctionTarget(log_joint, ())
        target.vectorised, target.vjp = False, autograd_vjp
        points = _SPREAD * normal_draws(_POINTS, len(theta), 0, theta)
        read |= target.value_and_gradient(points[None])[1][0].nan_to_num().any(0)
    return read


@torch.enable_grad()
def with_masks_and_supports(density: ModelDensity, first: dict[str, dict], zero: Tensor) -> Layout:
    """The layout of the run whose sites are ``first``, with its moving and its unused parts."""
    layout, density = density.layout, with_live_params(density)
    theta = (0.2 * generic_direction(zero.double())).requires_grad_()
    masked = {site.name for site in layout.sites if scoring.unwrap(first[site.name])[1] is not None}
    sites = list(layout.sites)
    if masked:
        for i, (site, read) in enumerate(layout.split(_coordinates_that_matter(density, theta))):
            if site.name in masked and not read.all():
                active = tuple(read.flatten().nonzero().squeeze(-1).tolist())
                sites[i] = dataclasses.replace(site, active=active)
    dependent = _moving_supports(density, theta)
    return dataclasses.replace(layout, sites=tuple(sites), dependent=dependent)
