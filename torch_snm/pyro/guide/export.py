"""A guide's draws arranged for summaries and for ArviZ."""

import math
import statistics
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_snm.distributions.joint import Joint
from torch_snm.families.table import family_of
from torch_snm.fitting.result import Fit
from torch_snm.pyro.layout import Layout, element_names
from torch_snm.pyro.model import draws, prediction, scoring
from torch_snm.pyro.model.density import ModelDensity
from torch_snm.pyro.supports import bijection
from torch_snm.reporting.export import to_inference_data
from torch_snm.reporting.summary import Summary, describe_draws

_WHOLE_SITE = 24


def _accuracies(names: list[str], known: dict[str, float]) -> list[float]:
    """Entries that the verdict did not sample take the mean of their site's that it did."""
    sampled = [known[name] for name in names if name in known]
    typical = statistics.fmean(sampled or [math.nan])
    return [known.get(name, typical) for name in names]


def shared_values(layout: Layout, q: Joint) -> draws.Named:
    """Many draws of the sites that the family keeps apart from the numerous others."""
    if (part := family_of(q).shared_part(q)) is None:
        return {}
    position = torch.full((layout.dim,), -1, device=part[0].device)
    position[part[0]] = torch.arange(len(part[0]), device=position.device)
    theta, sites = draws.precise(draws.summary_draws(part[1])), layout.sites
    return {
        site.name: bijection(site.support)(site.unpack(theta[:, at]))
        for site, at in zip(sites, position.split([site.size for site in sites]), strict=True)
        if (at >= 0).all() and site.name not in layout.dependent
    }


def summarise(
    values: draws.Named, quantiles: Sequence[float], fit: Fit | None, refined: bool
) -> Summary:
    """One row for each element of each site in ``values``. Long tables print a few of each."""
    names: list[str] = []
    preferred: list[int] = []
    columns: dict[str, list[float]] = {}
    known = {} if fit is None or refined else fit._accuracies()
    for name, value in values.items():
        own = element_names(name, value.shape[1:])
        preferred += range(len(names), len(names) + (len(own) if len(own) <= _WHOLE_SITE else 4))
        names += own
        table = describe_draws(draws.precise(value.reshape(len(value), -1)), quantiles)
        for label, column in (
            table | ({"accuracy": _accuracies(own, known)} if known else {})
        ).items():
            columns.setdefault(label, []).extend(column)
    verdict = "Not matched, and so not checked." if fit is None else fit.message
    if refined and fit is not None:
        verdict = f"Refined by SVI since the match, of which the diagnostics said: {verdict}"
    diagnostics = fit._diagnostics() if fit is not None else {}
    return Summary(
        "Posterior, on the constrained scale", names, columns, diagnostics, verdict, preferred
    )


def _dims(site: dict, shape: torch.Size, batch_dim: int) -> list[str]:
    """Plates' names for the axes that they govern, and ArviZ's defaults for the rest."""
    names = [f"{site['name']}_dim_{axis}" for axis in range(len(shape))]
    for frame in site["cond_indep_stack"]:
        axis = batch_dim + frame.dim if frame.vectorized else -1
        if 0 <= axis < len(shape) and frame.size in (-1, shape[axis]):
            names[axis] = frame.name
    return names


def _counted(site: dict, shape: torch.Size) -> Tensor | None:
    """Which of the site's terms, of ``shape``, are observations; None if they all are."""
    mask = scoring.unwrap(site)[1]
    if not isinstance(mask, Tensor) or mask.all():
        return None
    if len(shape) < mask.dim():  # An enumerated mixture has one term for each whole event.
        mask = mask.flatten(len(shape) - mask.dim()).any(-1)
    return mask.expand(shape)


def to_arviz(
    density: ModelDensity,
    latents: draws.Named,
    chains: int = 1,
    extra: dict[str, draws.Named] | None = None,
    dtype: torch.dtype | None = None,
) -> Any:
    """Posterior, observed data and pointwise log likelihood, for draws ``(n, *shape)``.

    The draws are those of ``chains`` in turn, and ``extra`` holds more groups. Results are rounded
    to ``dtype``, which by default is the draws' own.
    """
    dtype = dtype or next(iter(latents.values())).dtype
    first = prediction.first_run(density, latents)
    sites = first.sites
    data = {
        k: s for k, s in sites.items() if scoring.is_data(s) and scoring.unwrap(s)[1] is not False
    }
    posterior, likelihood = prediction.predict(latents, first, likelihood=bool(data))
    observed = {name: site["value"] for name, site in data.items()}
    likelihood = {name: terms for name, terms in likelihood.items() if name in data}
    dims = {}
    for name in (posterior | observed).keys() & sites.keys():
        site, event_dim = sites[name], len(sites[name]["fn"].event_shape)
        shape = posterior[name].shape[1:] if name in posterior else site["value"].shape
        if scoring.is_deterministic(site) and event_dim == len(shape):
            event_dim = 0  # pyro.deterministic counts plates' axes as event axes by default.
        dims[name] = _dims(site, shape, len(shape) - event_dim)
    coords = {}
    for name, terms in likelihood.items():
        if (counted := _counted(data[name], terms.shape[1:])) is not None:
            # Masked rows go, and those that stay are labelled by their flat positions.
            event = observed[name].shape[counted.dim() :]
            observed[name] = observed[name].expand(counted.shape + event)[counted]
            likelihood[name], dims[name] = terms[:, counted], [f"{name}_row"]
            coords[f"{name}_row"] = counted.flatten().nonzero()[:, 0].tolist()
    groups = {"posterior": posterior, "observed_data": observed, "log_likelihood": likelihood}
    groups = {name: draws.rounded(density.layout, group, dtype) for name, group in groups.items()}
    return to_inference_data(groups | (extra or {}), dims, coords, chains)
