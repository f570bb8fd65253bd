"""Changes to the data that must leave a fit alone, through each way of fitting."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import assert_close
from pyro import poutine

import torch_snm as snm

METHOD = "mmh-taylor"


def by_glm(X, y, weights, scale):
    options = {"likelihood": "poisson", "prior_scale": scale, "method": METHOD}
    return snm.fit_glm(X, y, weights=weights, **options)


def by_density(X, y, weights, scale):
    def log_density(beta):
        eta = X @ beta
        return weights @ (y * eta - eta.exp()) - (beta / scale).square().sum() / 2

    return snm.fit(log_density, 0 * scale, method=METHOD)


def by_model(X, y, weights, scale, enumerated=False):
    def model():
        eta = X @ pyro.sample("beta", dist.Normal(0.0, scale).to_event(1))
        seen = weights > 0
        with (
            pyro.plate("rows", len(y)),
            poutine.mask(mask=seen),
            poutine.scale(scale=weights + ~seen),
        ):
            marked = {"enumerate": "parallel"}
            present = pyro.sample("z", dist.Bernoulli(0.9), infer=marked) if enumerated else 1
            pyro.sample("y", dist.Poisson(present * eta.exp()), obs=y)

    return snm.AutoSkewNormal(model, METHOD).match()


def by_mixture(*data):
    return by_model(*data, enumerated=True)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("fit", [by_glm, by_density, by_model, by_mixture])
def test_equivalent_data_give_one_fit(fit, seed):
    torch.manual_seed(torch.initial_seed() + 100 * seed)
    X, weights, scale = torch.randn(25, 2) / 2, 0.5 + torch.rand(25), 0.5 + torch.rand(2)
    y = torch.poisson(X.sum(-1).exp())
    order, again = torch.randperm(25), torch.arange(26) % 25
    halved = weights[again] / (1 + (again == 0))
    junk, ignored = torch.cat([y, y.new_tensor([-2.5])]), torch.cat([weights, weights[:1] * 0])
    one, units = torch.ones(2), 10 ** (8 * torch.rand(2) - 4)
    expected = fit(X, y, weights, scale).distribution
    for data, unit in [
        ((X[order], y[order], weights[order], scale), one),
        ((X[again], y[again], halved, scale), one),
        ((X[again], junk, ignored, scale), one),
        ((X * units, y, weights, scale / units), units),
    ]:
        q = fit(*data).distribution
        assert_close(q.mean * unit, expected.mean, 1e-6)
        assert_close(q.covariance_matrix * unit.outer(unit), expected.covariance_matrix, 1e-6)
        assert_close(q.skewness, expected.skewness, 1e-5)
