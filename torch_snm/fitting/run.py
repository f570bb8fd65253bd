"""From a job to a ``Fit``. This is the one place that decides between raising and warning."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Independent, LowRankMultivariateNormal, MultivariateNormal, Normal

from torch_snm.distributions.joint import Joint
from torch_snm.families.table import map_parameters
from torch_snm.fitting.chunks import solve_all
from torch_snm.fitting.columns import SINGLE_ONLY, Columns
from torch_snm.fitting.job import Job
from torch_snm.fitting.options import Options
from torch_snm.fitting.result import Fit, FitError
from torch_snm.linalg.factors import cholesky, widen
from torch_snm.runtime import clock
from torch_snm.runtime.warning import warn


def coordinate_names(names: Sequence[str] | None, p: int) -> list[str]:
    """``names`` checked against p, or theta[0], theta[1], …"""
    if names is None:
        return [f"theta[{j}]" for j in range(p)]
    if isinstance(names, str) or len(names) != p:
        raise ValueError(f"names must be a list with one name for each of the {p} coordinates.")
    return [str(name) for name in names]


def gaussian_parts(gaussian: Any, name: str) -> tuple[Tensor, Tensor]:
    """The mean ``(..., p)`` and lower covariance factor of a Gaussian or a ``Fit``."""
    if isinstance(gaussian, Fit):
        gaussian = gaussian.distribution
    if isinstance(gaussian, Independent) and isinstance(gaussian.base_dist, Normal):
        gaussian = gaussian.base_dist
    if isinstance(gaussian, Normal):
        mean, factor = torch.atleast_1d(gaussian.loc), torch.atleast_1d(gaussian.scale).diag_embed()
    elif isinstance(gaussian, MultivariateNormal | LowRankMultivariateNormal):
        mean, factor = gaussian.mean, gaussian.scale_tril
    elif isinstance(gaussian, Joint):
        mean, factor = gaussian.mean, cholesky(map_parameters(gaussian, widen).covariance_matrix)[0]
    else:
        raise TypeError(
            f"{name} must be a Fit, a MultivariateNormal, a LowRankMultivariateNormal or a Normal, "
            f"not {type(gaussian).__name__}."
        )
    return mean.detach(), factor.detach()


def run(job: Job, options: Options) -> Columns:
    """Solve ``job``. Without a seed, one is taken from torch's generator if draws need it."""
    if options.seed is None and job.draws(options):
        options = dataclasses.replace(options, seed=int(torch.randint(1 << 62, (), device="cpu")))
    job.deadline = clock.deadline_in(options.time_limit)
    return solve_all(job, options)


def deliver(
    columns: Columns,
    batch: torch.Size,
    method: str,
    names: Sequence[str],
    note: str = "",
    quantities: Sequence[str] = (),
    quiet: bool = False,
) -> Fit:
    """The ``Fit``. A failed single problem raises; anything else that is wrong warns once."""
    if batch:
        columns = {name: value for name, value in columns.items() if name not in SINGLE_ONLY}
    shaped = {name: value.reshape(batch + value.shape[1:]) for name, value in columns.items()}
    fit = Fit._from_columns(shaped, method, names, quantities)
    if not batch and not fit.converged:
        raise FitError(fit.message, fit)
    return fit if quiet else announce(fit, note)


def announce(fit: Fit, note: str = "") -> Fit:
    """``fit``, after one warning if anything is wrong with it."""
    if (fit.doubtful | ~fit.converged).any():
        warn(f"{fit.message} {note}".strip())
    return fit
