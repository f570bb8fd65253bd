"""``mcmc`` against closed forms and quadrature, from right, poor and failed fits."""

import math

import pytest
import torch
from problems import assert_close

import torch_snm as snm
from torch_snm.families.transport import short_run
from torch_snm.fitting.densities import function_target

SHAPE = 1.5


def log_gammas(theta):
    return (SHAPE * theta - theta.exp()).sum()


def assert_log_gammas(draws):
    shape = torch.tensor(SHAPE)
    assert_close(draws.mean(0), shape.digamma(), 0.13)
    assert_close(draws.std(0), shape.polygamma(1).sqrt(), 0.13)


@pytest.fixture
def laplace():
    return snm.fit(log_gammas, torch.zeros(3), method="laplace")


def test_chains_correct_a_laplace_fit(laplace):
    chains = laplace.mcmc(log_gammas, seed=0)
    assert chains.get_samples().shape == (4000, 3)
    assert_log_gammas(chains.get_samples())
    found = chains.diagnostics()
    assert found["theta"]["ess_bulk"].min() >= 1000
    assert found["theta"]["r_hat"].max() <= 1.01
    assert not chains.doubtful
    assert "ess_tail" in str(chains.summary())


def test_a_short_run_leaves_a_wrong_fit_within_its_budget(laplace):
    target = function_target(log_gammas, (), laplace.mode).prepared(laplace.mode)
    run = short_run(target, laplace.distribution, 0, keep=lambda theta: theta.mean(1, True))
    means = run.draws.mean(1)
    error = means.std() / math.sqrt(len(means))
    assert (means.mean() - laplace.mode[0]).abs() > 10 * error
    assert (means.mean() - torch.tensor(SHAPE).digamma()).abs() < 5 * error
    cut = short_run(target, laplace.distribution, 0, gradients=40, starts=run.last[:12])
    assert 40 <= cut.gradients < 50
    assert cut.draws.shape == (12, cut.moves, 3)
