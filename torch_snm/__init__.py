"""Skewed posterior approximations for PyTorch and Pyro. ``__all__`` is the whole public surface."""

import warnings

# Importing it adds a warnings filter, which would outlast our import.
with warnings.catch_warnings():
    import scipy.sparse  # noqa: F401

from torch_snm.distributions.copula import SkewNormalCopula
from torch_snm.distributions.multivariate_skew_normal import MultivariateSkewNormal
from torch_snm.distributions.skew_normal import SkewNormal
from torch_snm.estimators.status import Flag, Status
from torch_snm.fitting.chains import Chains
from torch_snm.fitting.general import adjust, fit
from torch_snm.fitting.glm import fit_glm
from torch_snm.fitting.options import MAX_DIMENSION
from torch_snm.fitting.result import Fit, FitError
from torch_snm.matching.schemes import Match
from torch_snm.matching.statistics import (
    match_derivatives,
    match_mean_mode_covariance,
    match_mean_mode_hessian,
    match_moments,
)
from torch_snm.pyro.guide.auto import AutoSkewNormal
from torch_snm.reporting.accuracy import l1_accuracy
from torch_snm.reporting.plots import plot_marginals, plot_pair
from torch_snm.reporting.summary import Summary
from torch_snm.runtime.warning import ApproximationWarning
from torch_snm.special.zeta import zeta

__version__ = "0.1.0"

__all__ = [
    "MAX_DIMENSION",
    "ApproximationWarning",
    "AutoSkewNormal",
    "Chains",
    "Fit",
    "FitError",
    "Flag",
    "Match",
    "MultivariateSkewNormal",
    "SkewNormal",
    "SkewNormalCopula",
    "Status",
    "Summary",
    "adjust",
    "fit",
    "fit_glm",
    "l1_accuracy",
    "match_derivatives",
    "match_mean_mode_covariance",
    "match_mean_mode_hessian",
    "match_moments",
    "plot_marginals",
    "plot_pair",
    "zeta",
]
