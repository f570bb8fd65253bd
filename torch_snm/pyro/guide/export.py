"""A guide's draws arranged for summaries and for ArviZ."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_snm.fitting.result import Fit
from torch_snm.pyro.layout import element_names
from torch_snm.pyro.model import draws, scoring
from torch_snm.pyro.model.density import ModelDensity
from torch_snm.reporting.export import to_inference_data
from torch_snm.reporting.summary import Summary, describe_draws
from torch_snm.targets.safe_mode import SafeMode


def summarise(
    values: draws.Named, quantiles: Sequence[float], fit: Fit | None, refined: bool
) -> Summary:
    """One row for each element of each site in ``values``."""
    names = [n for name, value in values.items() for n in element_names(name, value.shape[1:])]
    flat = torch.cat([value.reshape(len(value), -1) for value in values.values()], 1)
    verdict = "Not matched, and so not checked." if fit is None else fit.message
    if refined and fit is not None:
        verdict = f"Refined by SVI since the match, of which the diagnostics said: {verdict}"
    columns, diagnostics = (
        describe_draws(flat, quantiles),
        fit._diagnostics() if fit is not None else {},
    )
    return Summary("Posterior, on the constrained scale", names, columns, diagnostics, verdict)


def _dims(site: dict, shape: torch.Size, batch_dim: int) -> list[str]:
    """Plates' names for the axes that they govern, and ArviZ's defaults for the rest."""
    names = [f"{site['name']}_dim_{axis}" for axis in range(len(shape))]
    for frame in site["cond_indep_stack"]:
        axis = batch_dim + frame.dim if frame.vectorized else -1
        if 0 <= axis < len(shape) and frame.size in (-1, shape[axis]):
            names[axis] = frame.name
    return names


def to_arviz(density: ModelDensity, theta: Tensor) -> Any:
    """Posterior, observed data and pointwise log likelihood, for draws ``theta`` ``(n, p)``."""
    with SafeMode(theta.dtype, differentiating=False):
        sites, _ = density.run(theta[0], enumerate_sites=False)
    posterior = draws.site_values(density, theta)
    observed = {name: site["value"] for name, site in sites.items() if scoring.is_data(site)}
    dims = {}
    for name in posterior | observed:
        site = sites[name]
        shape, event_dim = site["value"].shape, len(site["fn"].event_shape)
        if scoring.is_deterministic(site) and event_dim == len(shape):
            event_dim = 0  # pyro.deterministic counts plates' axes as event axes by default.
        dims[name] = _dims(site, shape, len(shape) - event_dim)
    # ArviZ forbids a dimension with the name of a variable.
    dims = {k: [f"{d}_plate" if d in dims else d for d in axes] for k, axes in dims.items()}
    likelihood = draws.pointwise_log_likelihood(density, theta)
    groups = {"posterior": posterior, "observed_data": observed, "log_likelihood": likelihood}
    return to_inference_data(groups, dims, coords={})
