"""Means and Gaussian approximations that take no importance draws."""

import pytest
import torch
from problems import (
    assert_close,
    binary_data,
    fit_probit,
    grid_moments,
    probit_log_density,
    probit_moments,
    random_msn,
)
from torch.nn.functional import logsigmoid

import torch_snm as snm


@pytest.mark.parametrize("method", ["mmh-taylor", "mmh-jensen", "mmh-il", "dmvb", "gvb", "ep"])
def test_mean_is_much_closer_than_the_mode(method):
    X, y = binary_data(25, 2, (9,))
    exact = torch.stack([probit_moments(*problem)[0] for problem in zip(X, y, strict=True)])
    fit = fit_probit(X, y, method=method)
    # The median, since a nearly separated data set is beyond any expansion.
    errors = (fit.distribution.mean - exact).norm(dim=-1) / (fit.mode - exact).norm(dim=-1)
    assert errors.median() < 0.15


@pytest.mark.parametrize(
    "method", ["laplace", "dm", "mmh-taylor", "mmh-jensen", "mmh-il", "dmvb", "gvb"]
)
def test_a_gaussian_is_recovered(method):
    truth = random_msn(3, 0.0)
    q = snm.fit(truth.log_prob, torch.zeros(3), method=method).distribution
    assert_close(q.mean, truth.mean, 1e-4)
    assert_close(q.covariance_matrix, truth.covariance_matrix, 1e-4)


def maximise(objective, start):
    x = start.clone().requires_grad_()
    optimiser = torch.optim.LBFGS(
        [x], max_iter=200, tolerance_change=1e-14, line_search_fn="strong_wolfe"
    )

    def closure():
        optimiser.zero_grad()
        loss = -objective(x)
        loss.backward()
        return loss

    optimiser.step(closure)
    return x.detach()


def test_gvb_maximises_the_elbo():
    X, y = binary_data(12)
    z = torch.linspace(-8, 8, 401)[:, None]

    def elbo(x):
        mean, tril = x[:2], x[2:].view(2, 2).tril()
        rows = torch.special.log_ndtr((2 * y - 1) * (X @ mean + z * (X @ tril).norm(dim=-1)))
        prior = -(mean @ mean + tril.square().sum()) / 18
        return ((-z * z / 2).softmax(0) * rows).sum() + prior + tril.diagonal().abs().log().sum()

    best = maximise(elbo, torch.tensor([0.0, 0, 0.5, 0, 0, 0.5]))
    tril = best[2:].view(2, 2).tril()
    generic = snm.fit(probit_log_density, torch.zeros(2), args=(X, y), method="gvb")
    for fit, atol in ((fit_probit(X, y, method="gvb"), 1e-4), (generic, 3e-3)):
        assert_close(fit.distribution.mean, best[:2], atol)
        assert_close(fit.distribution.covariance_matrix, tril @ tril.mT, atol)


def test_dmvb_maximises_its_objective():
    X, y = binary_data(20)

    def precision(mean):
        chance = (X @ mean).sigmoid()
        return X.mT * (chance * (1 - chance)) @ X + torch.eye(2) / 9

    def objective(mean):
        return (
            logsigmoid((2 * y - 1) * (X @ mean)).sum()
            - mean @ mean / 18
            - precision(mean).logdet() / 2
        )

    best = maximise(objective, torch.zeros(2))
    q = fit_probit(X, y, likelihood="logit", method="dmvb").distribution
    assert_close(q.mean, best, 1e-4)
    assert_close(q.covariance_matrix, precision(best).inverse(), 1e-4)


@pytest.mark.parametrize(
    ("likelihood", "rows", "y"),
    [
        ("probit", torch.special.log_ndtr, 1),
        ("logit", logsigmoid, 1),
        ("poisson", lambda eta: 4 * eta - eta.exp(), 4),
    ],
)
def test_ep_is_exact_for_one_row(likelihood, rows, y):
    mean, variance, *_ = grid_moments(
        lambda t: (rows(t) - t * t / 72)[:, 0], torch.zeros(1), torch.tensor([60.0]), 20_001
    )
    q = snm.fit_glm([[1.0]], [y], likelihood=likelihood, prior_scale=6.0, method="ep").distribution
    assert_close(q.mean, mean, 1e-3)
    assert_close(q.variance, variance[0], rtol=1e-3)


def test_ep_by_quadrature_agrees_with_its_closed_form():
    X, y = binary_data(20, 4)
    closed, numerical = (fit_probit(X, y, method="ep", weights=w).distribution for w in (None, 1.0))
    assert_close(numerical.mean, closed.mean, 1e-5)
    assert_close(numerical.covariance_matrix, closed.covariance_matrix, 1e-5)


@pytest.mark.parametrize("method", ["dmvb", "gvb", "ep"])
def test_bases_report_running_out_of_steps(method):
    X, y = binary_data(14, 6, (40,))
    # Where five steps are enough for the mode search, a failure is the base's own.
    with pytest.warns(snm.ApproximationWarning):
        modes, bases = (fit_probit(X, y, method=m, max_steps=5) for m in ("laplace", method))
    first = (modes.converged & ~bases.converged).nonzero()[0, 0]
    with pytest.raises(snm.FitError) as caught:
        fit_probit(X[first], y[first], method=method, max_steps=5)
    assert caught.value.fit.status == snm.Status.MAX_STEPS
