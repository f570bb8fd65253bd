"""The simulated binary regressions of the paper's section 4.2."""

import numpy as np
from scipy import optimize, special

DIMENSIONS = (2, 4, 8, 16, 24, 40)
MULTIPLIERS = (2, 4)
LINKS = {"probit": special.ndtr, "logit": special.expit}
CORRELATIONS = {"independent": 0.0, "ar1": 0.9}
PRIOR_SCALE = 100.0


def is_separable(X: np.ndarray, y: np.ndarray) -> bool:
    """Whether some direction misclassifies no row, decided by a linear programme."""
    signed = (2 * y - 1)[:, None] * X
    best = optimize.linprog(-signed.sum(0), A_ub=-signed, b_ub=np.zeros(len(y)), bounds=(-1, 1))
    return -best.fun > 1e-7


def simulate(
    link: str, covariates: str, p: int, multiplier: int, replicate: int
) -> tuple[np.ndarray, np.ndarray]:
    """A design ``(multiplier * p, p)`` and responses, redrawn until they are not separable."""
    setting = [list(LINKS).index(link), list(CORRELATIONS).index(covariates)]
    rng = np.random.default_rng([*setting, p, multiplier, replicate])
    n = multiplier * p
    lags = np.abs(np.subtract.outer(np.arange(p - 1), np.arange(p - 1)))
    factor = np.linalg.cholesky(CORRELATIONS[covariates] ** lags)
    truth = np.resize([2.0, -2.0], p) / p
    while True:
        X = np.column_stack([np.ones(n), rng.standard_normal((n, p - 1)) @ factor.T])
        y = (rng.random(n) < LINKS[link](X @ truth)).astype(float)
        if not is_separable(X, y):
            return X, y
