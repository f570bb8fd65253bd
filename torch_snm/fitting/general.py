"""``fit`` and ``adjust``, for any log density."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torch_snm.engines.methods import ADJUSTMENTS, METHODS
from torch_snm.fitting.densities import function_target
from torch_snm.fitting.job import Job
from torch_snm.fitting.options import Options, require_dimension
from torch_snm.fitting.result import Fit
from torch_snm.fitting.run import coordinate_names, deliver, gaussian_parts, run
from torch_snm.inputs.arrays import as_tensor, require_finite, result_dtype
from torch_snm.runtime import clock
from torch_snm.targets.description import Block, Description


def _local_block(local: Any, p: int) -> tuple[Block] | None:
    """The ``local`` option of a plain density: indices, a slice or a mask."""
    if local is None:
        return None
    try:
        index = (
            local
            if isinstance(local, slice)
            else np.asarray(local.cpu() if isinstance(local, Tensor) else local)
        )
        coordinates = np.unique(np.arange(p)[index])
    except (IndexError, TypeError, ValueError):
        coordinates = np.arange(0)
    if not len(coordinates):
        raise ValueError(
            f"local must pick some of the {p} coordinates, as integers, a slice or a mask."
        )
    return (Block("as given", coordinates),)


def _takes_draws(options: Options) -> bool:
    return options.check or (options.method in METHODS and METHODS[options.method].draws)


def fit_density(
    log_density: Callable[..., Tensor],
    args: tuple,
    start: Tensor,
    base_factor: Tensor | None,
    names: Sequence[str] | None,
    options: Options,
    description: Description | None = None,
    quiet: bool = False,
) -> Fit:
    """Fit from ``start`` ``(..., p)``, or adjust the Gaussian that it and ``base_factor`` give."""
    if not start.dim() or not start.numel():
        raise ValueError(
            f"init has shape {tuple(start.shape)}. Pass (p,) for one problem or (..., p) for a "
            "batch, with no empty dimension; one parameter is shape (1,)."
        )
    batch, p = start.shape[:-1], start.shape[-1]
    if not options.may_nest:
        require_dimension(p, options.family)
    description = description or Description(local=_local_block(options.local, p))
    names = coordinate_names(names, p)
    if not batch:
        require_finite(start, "init")
    with clock.until(clock.deadline_in(options.time_limit)):
        # Pyro's handlers make every run of a model dear.
        few_runs = not (description.blocks or options.may_nest or _takes_draws(options))
        target = function_target(log_density, args, start, few_runs)
        factor = None if base_factor is None else base_factor.reshape(-1, p, p)
        job = Job(target, start.reshape(-1, p), factor, description)
        columns = run(job, options)
    return deliver(
        columns, batch, options.method, names, quantities=job.quantities(options), quiet=quiet
    )


def fit(
    log_density: Callable[..., Tensor],
    init: Tensor,
    *,
    args: tuple = (),
    method: str = "auto",
    family: str = "msn",
    seed: int | None = None,
    names: Sequence[str] | None = None,
    **options: Any,
) -> Fit:
    """Approximate the density proportional to ``exp(log_density(theta, *args))``.

    Args:
        log_density: written for one problem and one ``theta`` ``(p,)``; returns a scalar.
        init: where the search starts, ``(..., p)``. Leading dimensions make a batch, and the
            result has its dtype and device.
        args: per-problem data. Each array has the leading dimensions of ``init``.
        method: see docs/choosing.md.
        family: ``"msn"``, ``"copula"``, ``"mixture"``, ``"flow"``, ``"auto"``, or with
            ``local``, ``"nested"``.
        seed: fixes the draws and leaves torch's generator alone.
        names: the p coordinates' names, for summaries and messages.
        **options: see docs/api.md.

    Raises:
        FitError: if a single fit fails. A batch warns instead, and has a status for each problem.
    """
    parsed = Options.parse(METHODS, method=method, family=family, seed=seed, **options)
    start = as_tensor(init, "init").detach()
    return fit_density(log_density, args, start.to(result_dtype([start])), None, names, parsed)


def adjustment_options(**given: Any) -> Options:
    """Options for an adjustment, which has a Gaussian to fall back to."""
    return Options.parse(ADJUSTMENTS, **{"infeasible": "gaussian"} | given)


def adjust(
    log_density: Callable[..., Tensor],
    gaussian: Any,
    *,
    args: tuple = (),
    method: str = "mmc",
    names: Sequence[str] | None = None,
    **options: Any,
) -> Fit:
    """Add skew to a Gaussian approximation, at the cost of one mode search.

    Args:
        log_density: as in :func:`fit`.
        gaussian: a ``Fit``, ``MultivariateNormal``, ``LowRankMultivariateNormal`` or ``Normal``
            whose mean is ``(..., p)``.
        args: as in :func:`fit`.
        method: ``"mmc"`` keeps the Gaussian's mean and covariance; where that has no solution it
            returns the Gaussian, with shrinkage 0 and a warning. ``"mmh"`` keeps only the mean.
        names: as in :func:`fit`.
        **options: as in :func:`fit`, ``family`` included.
    """
    parsed = adjustment_options(method=method, **options)
    if names is None and isinstance(gaussian, Fit):
        names = gaussian.names
    return fit_density(log_density, args, *gaussian_parts(gaussian, "gaussian"), names, parsed)
