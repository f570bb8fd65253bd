import pytest
import torch
from problems import assert_close, assert_same_fit
from torch.distributions import Binomial, MultivariateNormal, Poisson

import torch_snm as snm
from torch_snm.inputs.regression import read_prior, read_regression
from torch_snm.targets.function import FunctionTarget
from torch_snm.targets.glm import GLMTarget


def glm_pair(likelihood, counts):
    """The options of a GLM that uses every feature, and the same density written out."""
    X, offset, weights = torch.randn(12, 3), torch.randn(12) / 2, torch.rand(12).round(decimals=1)
    trials = torch.randint(1, 6, (12,)).double() if counts else torch.ones(12)
    y = Binomial(trials, 0.4).sample()
    prior = MultivariateNormal(torch.randn(3), scale_tril=torch.eye(3) + torch.rand(3, 3).tril())

    def log_density(theta):
        eta = X @ theta + offset
        if likelihood == "poisson":
            rows = Poisson(eta.exp()).log_prob(y)
        else:
            logits = torch.special.log_ndtr(eta) - torch.special.log_ndtr(-eta)
            rows = Binomial(trials, logits=eta if likelihood == "logit" else logits).log_prob(y)
        return weights @ rows + prior.log_prob(theta)

    rows = {
        "offset": offset,
        "weights": weights,
        "trials": trials if counts and likelihood != "poisson" else None,
    }
    return X, y, rows, prior, log_density


CASES = [("probit", False), ("probit", True), ("logit", False), ("logit", True), ("poisson", True)]


@pytest.mark.parametrize(("likelihood", "counts"), CASES)
def test_both_targets_agree_with_torch_func(likelihood, counts):
    X, y, rows, prior, log_density = glm_pair(likelihood, counts)
    regression = read_regression(X, y, **rows)
    read_prior(regression, prior.loc, prior.scale_tril, 3)
    theta, factor = torch.randn(3) / 2, torch.randn(3, 3)
    gradient = torch.func.grad(log_density)
    hessian = torch.func.jacrev(gradient)
    third = torch.func.jacrev(hessian)(theta)
    for target in (
        GLMTarget(likelihood, regression.data).prepared(theta),
        FunctionTarget(log_density, ()),
    ):
        expected = log_density(theta), gradient(theta), -hessian(theta)
        for found, wanted in zip(target.derivatives(theta[None]), expected, strict=True):
            assert_close(found[0], wanted, 1e-8)
        along = torch.einsum("ijk,ai,aj,ak->a", third, factor, factor, factor)
        assert_close(target.third_along(theta[None], factor[None])[0], along, 1e-8)
        trace = torch.einsum("ijk,ia,ja->k", third, factor, factor)
        assert_close(target.third_trace(theta[None], factor[None])[0], trace, 1e-8)


@pytest.mark.parametrize("method", ["dm", "mmh-taylor", "mmh-jensen", "mmh-il", "dmvb", "mmc"])
@pytest.mark.parametrize(("likelihood", "counts"), CASES[1::2] + CASES[-1:])
@pytest.mark.filterwarnings("ignore:.*Poor fit for")  # Twelve rows are few.
def test_fit_glm_agrees_with_fit(likelihood, counts, method):
    X, y, rows, prior, log_density = glm_pair(likelihood, counts)
    settings = {
        "prior_mean": prior.loc,
        "prior_scale": prior.scale_tril,
        "method": method,
        "seed": 0,
    }
    closed = snm.fit_glm(X, y, likelihood=likelihood, **settings, **rows)
    assert_same_fit(closed, snm.fit(log_density, torch.zeros(3), method=method, seed=0), 1e-8)


def test_third_derivatives_through_slogdet_and_solve():
    def log_density(theta):
        matrix = torch.eye(2) * 2 + theta.outer(theta.flip(0)).sin()
        return torch.linalg.slogdet(matrix)[1] + torch.linalg.solve(matrix, theta).sum()

    theta, step = torch.tensor([0.3, -0.4]), 1e-4 * torch.eye(2)
    gradient = torch.func.grad(log_density)
    differences = [
        (gradient(theta + h) - 2 * gradient(theta) + gradient(theta - h))[j] / 1e-8
        for j, h in enumerate(step)
    ]
    found = FunctionTarget(log_density, ()).third_along(theta[None], torch.eye(2)[None])
    assert_close(found[0], torch.stack(differences), 1e-5)


@pytest.mark.parametrize("parameter", ["logits", "probs"])
def test_binomial_has_its_curvature_at_logit_zero(parameter):
    def log_density(theta):
        given = {parameter: theta[0] if parameter == "logits" else theta[0].sigmoid()}
        return Binomial(10, **given).log_prob(torch.tensor(5.0)) - theta @ theta / 2

    fit = snm.fit(log_density, torch.zeros(1), method="dm")
    assert_close(fit.distribution.variance, 1 / 3.5)
    assert_close(fit.distribution.skewness, 0)


def test_users_log_ndtr_is_right_in_the_tail():
    target = FunctionTarget(lambda theta: torch.special.log_ndtr(theta).sum(), ())
    theta = torch.tensor([[-1e4]])
    assert_close(target.third_along(theta, torch.ones(1, 1, 1)), 2e-12, atol=1e-18)
