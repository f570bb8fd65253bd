"""Unconstrained draws as named values on the model's own scale.

As in a match, the arithmetic is in float64 whatever the model's type. Results are rounded last.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.func import vmap

from torch_snm.distributions.joint import Joint
from torch_snm.estimators.draws import power_of_two
from torch_snm.families.table import even_draws
from torch_snm.linalg.factors import widen
from torch_snm.pyro.layout import Layout, Site
from torch_snm.pyro.model.density import ModelDensity, constrain
from torch_snm.pyro.supports import base_support, bijection, rounded_into
from torch_snm.reporting.summary import empirical_quantiles
from torch_snm.runtime.internals import pytree
from torch_snm.runtime.warning import warn
from torch_snm.targets.function import ModelError
from torch_snm.targets.graph.interceptor import Filling, Interceptor
from torch_snm.targets.pullbacks import quiet_vmap

Named = dict[str, Tensor]
_CHUNK, _CHUNK_ELEMENTS = 256, 1 << 19


class _Live(dict):
    """Holds no value, so that each run reads the params afresh and keeps their graph."""

    def setdefault(self, name: str, value: object = None) -> object:
        return value


def with_live_params(density: ModelDensity) -> ModelDensity:
    """``density`` as a function of the params as they are at each run."""
    return dataclasses.replace(density, params=_Live())


def precise(value: Tensor) -> Tensor:
    """``value`` in float64, if its device has that."""
    return value if value.device.type == "mps" else widen(value)


def rounded(layout: Layout, values: Named, dtype: torch.dtype) -> Named:
    """Real ``values`` as ``dtype``."""
    values = dict(values)
    for site in layout.sites:
        if site.name in values and values[site.name].shape[1:] == site.shape:
            values[site.name] = rounded_into(site.support, values[site.name], dtype)
    return {name: v.to(dtype) if v.is_floating_point() else v for name, v in values.items()}


def _failures(passed: Tensor) -> str:
    return (
        f"A Cholesky factorisation or a check in the model fails at {int((~passed).sum()):,} of "
        f"{len(passed):,} draws. Add jitter to the matrix, or use priors that keep the check true."
    )


def stacked(function: Callable[[Any], Any], draws: Any, size: int) -> Any:
    """``function`` of each of ``draws``: by ``vmap`` if it can, or else by a loop.

    ``size`` is about how many numbers one call holds.
    """
    chunk = max(1, min(_CHUNK, _CHUNK_ELEMENTS // max(1, size)))
    try:
        with quiet_vmap():
            return vmap(function, randomness="different", chunk_size=chunk)(draws)
    except (RuntimeError, TypeError):
        leaves, structure = pytree.tree_flatten(draws)
        rows = [function(structure.unflatten(row)) for row in zip(*leaves, strict=True)]
        return pytree.tree_map(lambda *values: torch.stack(values), *rows)


def over_draws(function: Callable[[Any], Any], draws: Any, replace: bool = True) -> Any:
    """``function`` of each of ``draws``, which runs the model, with the results stacked.

    The model has no density at a draw that fails a check. If ``replace``, the other draws'
    results stand in for those, with a warning. Otherwise they are an error.
    """

    def guarded(draw: Any) -> tuple[Any, Tensor]:
        like = pytree.tree_leaves(draw)[0]
        with Interceptor(like, filling=Filling.FACTORIES) as mode:
            result = function(draw)
        checks = [check.to(like.device) for check in mode.checks]
        return result, torch.stack([like.new_ones((), dtype=torch.bool), *checks]).all()

    draws = pytree.tree_map(precise, draws)
    size = sum(leaf[:1].numel() for leaf in pytree.tree_leaves(draws))
    results, passed = stacked(guarded, draws, size)
    if passed.is_meta or torch.jit.is_tracing() or passed.all():
        return results
    if not (replace and passed.any()):
        raise ModelError(_failures(passed))
    warn(f"{_failures(passed)} Other draws are repeated in their place.")
    sound, source = passed.nonzero()[:, 0], torch.arange(len(passed), device=passed.device)
    source[~passed] = sound[source[: len(passed) - len(sound)] % len(sound)]
    return pytree.tree_map(lambda value: value[source], results)


def warn_of_nan(values: Named) -> None:
    """Name a site ``(n, *shape)`` that is NaN at only some draws, which missing data never are."""
    for name, value in values.items():
        undefined = value.isnan().reshape(len(value), -1)
        if count := int((undefined & ~undefined.all(0)).any(1).sum()):
            warn(
                f"Site {name!r} is NaN at {count:,} of {len(value):,} draws. Look for a root, a "
                "log or a quotient that some values of the latents leave undefined."
            )
            return


def value_and_jacobian(site: Site, free: Tensor) -> tuple[Tensor, Tensor | float]:
    """The value and log Jacobian of a site whose support is fixed, in the type of ``free``."""
    if base_support(site.support) is constraints.real:
        return free, 0.0
    value, jacobian = constrain(site, site.support, precise(free))
    if isinstance(jacobian, Tensor):
        jacobian = jacobian.to(free.dtype)
    return rounded_into(site.support, value, free.dtype), jacobian


def values_and_jacobians(
    density: ModelDensity, theta: Tensor, replace: bool = False
) -> tuple[Named, Named]:
    """Each latent's value and log Jacobian for ``theta`` ``(n, p)``, by running the model."""
    density, layout = with_live_params(density), density.layout

    def run(row: Tensor) -> tuple[Named, Named]:
        sites, jacobians = density.run(row, strict=False, latents_only=True)
        return {s.name: sites[s.name]["value"] for s in layout.sites}, {
            s.name: row.new_zeros(s.shape[: s.batch_dim]) + jacobians[s.name] for s in layout.sites
        }

    values, jacobians = over_draws(run, theta, replace)
    return rounded(layout, values, theta.dtype), {k: v.to(theta) for k, v in jacobians.items()}


def latent_values(layout: Layout, theta: Tensor, density: ModelDensity | None) -> Named:
    """Each latent ``(n, *shape)`` from ``theta`` ``(n, p)``. Moving supports need ``density``."""
    if density is not None:
        return values_and_jacobians(density, theta, replace=True)[0]
    values = {
        site.name: bijection(site.support)(free) for site, free in layout.split(precise(theta))
    }
    return rounded(layout, values, theta.dtype)


def summary_draws(q: Joint) -> Tensor:
    """Fixed draws ``(n, p)``: as many as are quick to sort."""
    p = q.event_shape[0]
    return even_draws(
        q, 1 << 15 if p <= 128 else min(1 << 12, max(256, power_of_two((1 << 24) // p)))
    )


def site_quantiles(layout: Layout, q: Joint, levels: Tensor, density: ModelDensity | None) -> Named:
    """Marginal quantiles ``(Q, *shape)``: exact through elementwise maps, or else from draws."""
    margins = q.marginals()
    rising, falling = (precise(margins.icdf(v[:, None])) for v in (levels, 1 - precise(levels)))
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
    return rounded(layout, result, levels.dtype)
