"""``fit_glm``, for probit, logit and Poisson regression."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_snm.engines.methods import GLM_METHODS
from torch_snm.estimators.status import Status
from torch_snm.fitting.general import adjustment_options
from torch_snm.fitting.job import Job
from torch_snm.fitting.options import Options, require_dimension
from torch_snm.fitting.result import Fit
from torch_snm.fitting.run import coordinate_names, deliver, gaussian_parts, run
from torch_snm.inputs.choices import require_choice
from torch_snm.inputs.regression import drop_certain_rows, find_invalid, read_prior, read_regression
from torch_snm.runtime.warning import warn
from torch_snm.targets.glm import GLMTarget
from torch_snm.targets.likelihoods import LIKELIHOODS


def fit_glm(
    X: Any,
    y: Any,
    *,
    likelihood: str,
    prior_scale: Any,
    method: str = "auto",
    family: str = "msn",
    seed: int | None = None,
    prior_mean: Any = 0.0,
    trials: Any = None,
    offset: Any = None,
    weights: Any = None,
    intercept: bool = False,
    base: Any = None,
    names: Sequence[str] | None = None,
    **options: Any,
) -> Fit:
    """Approximate the posterior of a regression's coefficients under a Gaussian prior.

    Args:
        X: ``(..., n, p)``, as a tensor, array, list, data frame or sparse matrix. Leading
            dimensions make a batch, and a frame's column names are kept.
        y: ``(..., n)``: labels 0 and 1, successes out of ``trials``, or Poisson counts.
        likelihood: ``"probit"``, ``"logit"`` or ``"poisson"`` (with a log link).
        prior_scale: one standard deviation, ``(p,)`` of them, or the lower Cholesky factor
            ``(..., p, p)`` of the prior covariance.
        method: as in :func:`fit`, or ``"ep"``.
        family: ``"msn"``, ``"copula"``, ``"mixture"``, ``"flow"`` or ``"auto"``.
        seed: fixes the draws and leaves torch's generator alone.
        prior_mean: a number or ``(..., p)``.
        trials: binomial sizes, ``(..., n)``.
        offset: added to the linear predictor, ``(..., n)``.
        weights: multiply each row's log likelihood, ``(..., n)``. A row of weight 0 is ignored
            whatever it holds, which pads ragged batches.
        intercept: put a column of ones first. The prior then has p + 1 entries.
        base: a Gaussian to adjust, as in :func:`adjust`; ``method`` is then ``"mmc"`` or ``"mmh"``.
        names: the coefficients' names.
        **options: see docs/api.md.

    Raises:
        ValueError: for missing or impossible data. In a batch where other problems are sound,
            the unsound ones get ``Status.INVALID_DATA`` instead.
    """
    require_choice(likelihood, "likelihood", LIKELIHOODS)
    options |= {"method": method, "family": family, "seed": seed}
    parsed = (
        Options.parse(GLM_METHODS, **options) if base is None else adjustment_options(**options)
    )
    if trials is not None and likelihood == "poisson":
        raise ValueError("trials is for probit and logit. For exposure, pass its log as offset.")
    regression = read_regression(X, y, trials=trials, offset=offset, weights=weights)
    drop_certain_rows(regression, likelihood)
    design, batch = regression.data["X"], regression.batch
    p = design.shape[-1] + bool(intercept)
    if not p:
        raise ValueError("X has no columns. Add a predictor, or pass intercept=True.")
    require_dimension(p, family)
    read_prior(regression, prior_mean, prior_scale, p)
    if names is None:
        labels = regression.columns or [f"beta[{j}]" for j in range(design.shape[-1])]
        names = ["intercept"] * bool(intercept) + labels
    names = coordinate_names(names, p)
    invalid, fault = find_invalid(regression, likelihood)
    if fault and invalid.all():
        raise ValueError(fault)
    if regression.doubt:
        warn(regression.doubt, UserWarning)

    start, factor = design.new_zeros(batch.numel(), p, dtype=regression.dtype), None
    if base is not None:
        start, factor = _flat_base(base, batch, start)
    # A start of NaN takes a problem out at the first step.
    job = Job(GLMTarget(likelihood, regression.data, bool(intercept)), start, factor)
    job.start = start.masked_fill(invalid.unsqueeze(-1), torch.nan)
    columns = run(job, parsed)
    columns["status"] = columns["status"].masked_fill(invalid, Status.INVALID_DATA)
    return deliver(columns, batch, method, names, fault, job.quantities(parsed))


def _flat_base(base: Any, batch: torch.Size, like: Tensor) -> tuple[Tensor, Tensor]:
    mean, factor = gaussian_parts(base, "base")
    p = like.shape[-1]
    if mean.shape != (*batch, p):
        raise ValueError(f"base has a mean of shape {tuple(mean.shape)}; pass {(*batch, p)}.")
    return mean.reshape(-1, p).to(like), factor.reshape(-1, p, p).to(like.device)
