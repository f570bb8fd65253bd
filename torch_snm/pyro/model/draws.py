"""Unconstrained draws as named values on the model's own scale."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_snm.distributions.joint import Joint
from torch_snm.families.table import family_of, map_parameters
from torch_snm.linalg.factors import widen
from torch_snm.pyro.layout import Layout
from torch_snm.pyro.model import scoring
from torch_snm.pyro.model.density import ModelDensity
from torch_snm.pyro.model.execution import isolated
from torch_snm.pyro.supports import base_support, bijection
from torch_snm.reporting.summary import empirical_quantiles
from torch_snm.targets.safe_mode import SafeMode

Named = dict[str, Tensor]
_CHUNK = 256


def over_draws(function: Callable[[Tensor], Named], theta: Tensor) -> Named:
    """``function`` of each row of ``theta``, stacked: by ``vmap`` if it can, or else by a loop."""

    def guarded(row: Tensor) -> Named:
        with SafeMode(row.dtype, differentiating=False, batched_zero=row.new_zeros(())):
            return function(row)

    try:
        return torch.func.vmap(guarded, randomness="different", chunk_size=_CHUNK)(theta)
    except (RuntimeError, TypeError, NotImplementedError):
        rows = [guarded(row) for row in theta]
        return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}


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


def site_values(density: ModelDensity, theta: Tensor) -> Named:
    """Latent and deterministic sites ``(n, *shape)``, less any that enumerated sites affect."""
    layout = density.layout
    wanted = {site.name for site in layout.sites} | set(layout.deterministic)
    unaffected = {}
    if layout.enumerated:
        with SafeMode(theta.dtype, differentiating=False):
            plain, _ = density.run(theta[0], strict=False, enumerate_sites=False)
        unaffected = {name: site["value"].shape for name, site in plain.items()}

    def values(row: Tensor) -> Named:
        sites, _ = density.run(row, strict=False)
        found = {name: site["value"] for name, site in sites.items() if name in wanted}
        return {k: v for k, v in found.items() if unaffected.get(k, v.shape) == v.shape}

    return over_draws(values, theta)


def pointwise_log_likelihood(density: ModelDensity, theta: Tensor) -> Named:
    """Each observed site's log density ``(n, ...)``, with one entry for each observation."""

    def terms(row: Tensor) -> Named:
        sites, _ = density.run(row)
        with isolated():
            return scoring.pointwise(sites, density.layout.enumerated)

    return over_draws(terms, theta)


def even_draws(q: Joint) -> Tensor:
    """Fixed Sobol draws ``(n, p)``, which give steadier summaries than random ones."""
    size = 1 << 15 if q.event_shape[0] <= 128 else 1 << 12
    wide = map_parameters(q, lambda v: widen(v)[None])
    return family_of(q).quasi_draws(wide, size, 0)[0][0].to(q.mean.dtype)


def site_quantiles(layout: Layout, q: Joint, levels: Tensor, density: ModelDensity | None) -> Named:
    """Marginal quantiles ``(Q, *shape)``: exact through elementwise maps, or else from draws."""
    margins = q.marginals()
    mirrored = type(margins)(-margins.loc, margins.scale, -margins.slant)
    rising, falling = margins.icdf(levels[:, None]), -mirrored.icdf(levels[:, None])
    result, draws = {}, None
    for (site, up), (_, down) in zip(layout.split(rising), layout.split(falling), strict=True):
        if site.name in layout.dependent or base_support(site.support).event_dim:
            draws = draws or latent_values(layout, even_draws(q), density)
            result[site.name] = empirical_quantiles(draws[site.name], levels)
        else:
            transform, zero = bijection(site.support), torch.zeros_like(up)
            result[site.name] = transform(
                torch.where(transform(zero + 1) >= transform(zero), up, down)
            )
    return result
