"""Unconstrained draws as named values on the model's own scale."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torch_snm.distributions.joint import Joint
from torch_snm.estimators.draws import power_of_two
from torch_snm.families.table import even_draws
from torch_snm.linalg.factors import widen
from torch_snm.pyro.layout import Layout
from torch_snm.pyro.model.density import ModelDensity
from torch_snm.pyro.supports import base_support, bijection
from torch_snm.reporting.summary import empirical_quantiles
from torch_snm.targets.pullbacks import quiet_vmap
from torch_snm.targets.safe_mode import SafeMode

Named = dict[str, Tensor]
_CHUNK, _CHUNK_ELEMENTS = 256, 1 << 19


def over_draws(function: Callable[[Any], Any], draws: Tensor | Named) -> Any:
    """``function`` of each of ``draws``, stacked: by ``vmap`` if it can, or else by a loop."""

    def guarded(draw: Any) -> Any:
        like = pytree.tree_leaves(draw)[0]
        with SafeMode(like.dtype, differentiating=False, batched_zero=like.new_zeros(())):
            return function(draw)

    size = sum(leaf[:1].numel() for leaf in pytree.tree_leaves(draws))
    chunk = max(1, min(_CHUNK, _CHUNK_ELEMENTS // max(1, size)))
    try:
        with quiet_vmap():
            return torch.func.vmap(guarded, randomness="different", chunk_size=chunk)(draws)
    except (RuntimeError, TypeError):
        leaves, structure = pytree.tree_flatten(draws)
        rows = [guarded(structure.unflatten(row)) for row in zip(*leaves, strict=True)]
        return pytree.tree_map(lambda *values: torch.stack(values), *rows)


def values_and_jacobians(density: ModelDensity, theta: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
    """Each latent's value and log Jacobian for ``theta`` ``(n, p)``, by running the model."""

    def run(row: Tensor) -> Named:
        sites, jacobians = density.run(row, strict=False, latents_only=True)
        found = {}
        for site in density.layout.sites:
            found[f"value {site.name}"] = sites[site.name]["value"]
            found[site.name] = row.new_zeros(site.shape[: site.batch_dim]) + jacobians[site.name]
        return found

    found = over_draws(run, theta)
    return {s.name: (found[f"value {s.name}"], found[s.name]) for s in density.layout.sites}


def latent_values(layout: Layout, theta: Tensor, density: ModelDensity | None) -> Named:
    """Each latent ``(n, *shape)`` from ``theta`` ``(n, p)``. Moving supports need ``density``."""
    if density is None:
        return {site.name: bijection(site.support)(free) for site, free in layout.split(theta)}
    return {name: value for name, (value, _) in values_and_jacobians(density, theta).items()}


def summary_draws(q: Joint) -> Tensor:
    """Fixed draws ``(n, p)``: as many as are quick to sort."""
    p = q.event_shape[0]
    return even_draws(
        q, 1 << 15 if p <= 128 else min(1 << 12, max(256, power_of_two((1 << 24) // p)))
    )


def site_quantiles(layout: Layout, q: Joint, levels: Tensor, density: ModelDensity | None) -> Named:
    """Marginal quantiles ``(Q, *shape)``: exact through elementwise maps, or else from draws."""
    margins = q.marginals()
    rising, falling = (
        margins.icdf(v[:, None]).to(levels.dtype) for v in (levels, 1 - widen(levels))
    )
    result, draws = {}, None
    for (site, up), (_, down) in zip(layout.split(rising), layout.split(falling), strict=True):
        if site.name in layout.dependent or base_support(site.support).event_dim:
            draws = draws or latent_values(layout, summary_draws(q), density)
            result[site.name] = empirical_quantiles(draws[site.name], levels)
        else:
            transform, zero = bijection(site.support), torch.zeros_like(up)
            result[site.name] = transform(
                torch.where(transform(zero + 1) >= transform(zero), up, down)
            )
    return result
