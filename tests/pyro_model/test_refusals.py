import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import binary_data, logistic_model, normal_model
from pyro import poutine

import torch_snm as snm

RUNS = itertools.count()


def minibatch_from_outside():
    loc = pyro.sample("loc", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 100, subsample=torch.arange(10)):
        pyro.sample("y", dist.Normal(loc, 1.0), obs=torch.zeros(10))


def discrete():
    loc = pyro.sample("loc", dist.Normal(0.0, 1.0))
    pyro.sample(
        "y", dist.Normal(loc + pyro.sample("coin", dist.Bernoulli(0.5)), 1.0), obs=torch.zeros(())
    )


def hidden_discrete():
    poutine.block(discrete, hide=["coin"])()


def branching():
    if pyro.sample("switch", dist.Normal(0.0, 1.0)) > 1:
        pyro.sample("sometimes", dist.Normal(0.0, 1.0))


def resizing():
    pyro.sample("stretchy", dist.Normal(0.0, 1.0).expand([1 + next(RUNS) % 2]).to_event(1))


def noisy():
    pyro.sample(
        "y", dist.Normal(pyro.sample("loc", dist.Normal(0.0, 1.0)), 1.0), obs=torch.randn(())
    )


def misaligned():
    column = pyro.sample("loc", dist.Normal(0.0, 1.0)).expand(5, 1)
    with pyro.plate("rows", 5):
        pyro.sample("y", dist.Normal(column, 1.0), obs=torch.zeros(5))


def huge():
    pyro.sample("weights", dist.Normal(0.0, 1.0).expand([10**5, 10**5]).to_event(2))


@pytest.mark.filterwarnings("ignore:vmap cannot run")
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (minibatch_from_outside, "'y'.*whole data set"),
        (discrete, "'coin'.*enumerate"),
        (poutine.block(discrete, hide=["coin"]), "'coin'"),
        (hidden_discrete, "'y' changes between runs"),
        (branching, "'sometimes' appears"),
        (resizing, "'stretchy' changes shape"),
        (noisy, "'y' changes between runs"),
        (misaligned, "'y'.*5 times"),
        (lambda: pyro.sample("x", dist.Delta(torch.ones(()))), "'x'.*deterministic"),
        (huge, "AutoLowRankMultivariateNormal"),
        (
            lambda: pyro.sample("x", dist.ProjectedNormal(torch.ones(2))),
            "spherical sample site 'x'",
        ),
        (poutine.block(lambda: normal_model(torch.ones(3)), hide=["scale"]), "'scale'.*hidden"),
    ],
)
def test_refused_by_name(model, message):
    guide = snm.AutoSkewNormal(model, seed=0)
    with pytest.raises(ValueError, match=message):
        guide.match()
    assert guide.prototype_trace is None


def test_a_model_without_latents():
    with pytest.raises(RuntimeError, match="no latent"):
        snm.AutoSkewNormal(lambda: None)()


@pytest.mark.parametrize(
    ("row", "label", "message"),
    [
        (torch.nan, 1.0, "'y'.*row 4, column 1"),
        (0.0, 2.0, "'y' observes 2.0 at row 4"),
        (0.0, torch.nan, "nan at row 4"),
    ],
)
def test_bad_data_is_located(row, label, message):
    X, y = binary_data()
    X[4, 1], y[4] = row, label
    with pytest.raises(ValueError, match=message):
        snm.AutoSkewNormal(logistic_model).match(X, y)
