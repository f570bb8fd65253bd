"""Running a model at posterior draws with other arguments than the match's.

The latents keep their values whatever the arguments are. A plate that has grown holds new
groups, which are drawn from their prior given the rest.
"""

import torch
from torch import Tensor
from torch.distributions import Independent

from torch_snm.pyro.layout import Site
from torch_snm.pyro.model import scoring
from torch_snm.pyro.model.density import ModelDensity
from torch_snm.pyro.model.draws import Named, over_draws, precise, warn_of_nan
from torch_snm.pyro.model.execution import isolated
from torch_snm.targets.function import ModelError
from torch_snm.targets.graph.interceptor import Interceptor

# Pyro's name for the missing part of a site that has an obs_mask.
_IMPUTED = "_unobserved"


def _shape_now(site: Site, msg: dict) -> tuple[int, ...]:
    # Enumeration adds dimensions on the left of a distribution's shape.
    shape = tuple(msg["fn"].batch_shape + msg["fn"].event_shape)
    return shape[max(0, len(shape) - len(site.shape)) :]


def _resized(site: Site, msg: dict, fitted: Tensor) -> Tensor:
    """``fitted`` cut or extended along the site's plates, to the shape that the model now wants."""
    shape, axes = _shape_now(site, msg), {site.batch_dim + dim for _, dim, _ in site.plates}
    if len(shape) != len(site.shape) or any(
        new != old and axis not in axes
        for axis, (new, old) in enumerate(zip(shape, site.shape, strict=True))
    ):
        raise ModelError(
            f"Latent site {site.name!r} had shape {site.shape} in the match, and has {shape} with "
            "these arguments. Only a plate may change size: put groups in a pyro.plate."
        )
    kept = fitted[tuple(map(slice, shape))]
    if kept.shape == shape:
        return kept
    padding = [n for new, old in zip(shape, kept.shape, strict=True) for n in (new - old, 0)][::-1]
    known = torch.nn.functional.pad(torch.ones_like(kept, dtype=torch.bool), padding)
    return torch.where(known, torch.nn.functional.pad(kept, padding), msg["fn"].sample())


def _with_unmasked(site: Site, msg: dict, value: Tensor) -> Tensor:
    """Entries that the match's mask left out, drawn from the prior if they now count."""
    if value.shape != site.shape:
        return value
    active = site.unpack(value.new_ones(site.size)).reshape(*site.shape[: site.batch_dim], -1)
    if site.free_shape == site.shape:
        fitted = active.reshape(site.shape) > 0
    else:
        fitted = active.any(-1)[(...,) + (None,) * site.event_dim]
    base, mask = scoring.unwrap(msg)
    if isinstance(mask, Tensor):
        fitted = fitted | ~mask[(...,) + (None,) * len(base.event_shape)]
    return value if mask is False else torch.where(fitted, value, msg["fn"].sample())


def run_at(density: ModelDensity, latents: Named, enumerate_sites: bool = True) -> dict[str, dict]:
    """Every site, with the latents at one draw. Any other unobserved site is drawn."""
    fitted = {site.name: site for site in density.layout.sites}

    def choose(msg: dict) -> Tensor | None:
        if (site := fitted.get(msg["name"])) is None:
            return None
        if _shape_now(site, msg) != site.shape:
            imputed = site.name.endswith(_IMPUTED)
            return None if imputed else _resized(site, msg, latents[site.name])
        value = latents[site.name]
        return value if site.active is None else _with_unmasked(site, msg, value)

    device = next(iter(latents.values())).device
    return density.execute(choose, device, enumerate_sites=enumerate_sites)


def first_run(density: ModelDensity, latents: Named) -> dict[str, dict]:
    """The sites at the first of the draws ``latents``, without enumeration."""
    first = {name: precise(value[0]) for name, value in latents.items()}
    with Interceptor(next(iter(first.values())).dtype):
        sites = run_at(density, first, enumerate_sites=False)
    fitted = {site.name for site in density.layout.sites}
    rows = {
        frozenset(frame.name for frame in msg["cond_indep_stack"])
        for name, msg in sites.items()
        if name not in fitted
        and name not in density.layout.enumerated
        and not scoring.is_deterministic(msg)
        and not isinstance(msg["fn"], Independent)
    }
    for site in density.layout.sites:
        if site.name not in sites or site.name.endswith(_IMPUTED):
            continue
        by_row = frozenset(plate for plate, _, _ in site.plates) in rows
        for plate, dim, size in site.plates:
            now = sites[site.name]["value"].shape[dim - site.event_dim]
            if by_row and now != size:
                raise ModelError(
                    f"Latent site {site.name!r} has a value for each observation in the plate "
                    f"{plate!r}, which had size {size} in the match and has {now} now, so nothing "
                    "says which are new. Sample it in a plate of its own, and index it by group."
                )
    return sites


def has_new_groups(sites: dict[str, dict], latents: Named) -> bool:
    """Whether any latent in ``sites`` has more entries than its draws ``latents``."""
    return any(k in sites and sites[k]["value"].numel() > v[0].numel() for k, v in latents.items())


def predict(
    density: ModelDensity, latents: Named, first: dict[str, dict], likelihood: bool = False
) -> tuple[Named, Named]:
    """Latent and deterministic sites ``(n, *shape)``, and the pointwise log likelihood if asked.

    ``first`` is the :func:`first_run`. Sites that enumerated ones affect are left out.
    """

    def at(draw: Named) -> tuple[Named, Named]:
        sites, values = run_at(density, draw), {}
        for name, site in sites.items():
            wanted = name in draw or scoring.is_deterministic(site)
            if wanted and site["value"].shape == first.get(name, site)["value"].shape:
                # A plate that has shrunk takes no group out of the posterior.
                shrunk = name in draw and site["value"].numel() < draw[name].numel()
                values[name] = draw[name] if shrunk else site["value"]
        with isolated():
            terms = scoring.pointwise(sites, density.layout.enumerated) if likelihood else {}
        return values | {name: v for name, v in draw.items() if name not in values}, terms

    values, terms = over_draws(at, latents)
    warn_of_nan(values)
    return values, terms
