import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from multilevel_problems import assert_moments, exact_group_means, group_data, group_means, matched
from problems import assert_close, binary_data, logistic_model
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.nn import PyroModule, PyroParam
from scipy import optimize

import torch_snm as snm
from torch_snm.pyro.guide import learning

pytestmark = pytest.mark.usefixtures("both_dtypes")


def line(x, y, batch=None):
    slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
    intercept = pyro.param("intercept", torch.zeros(()))
    noise = pyro.param("noise", torch.ones(()), constraint=dist.constraints.positive)
    with pyro.plate("rows", len(y), subsample_size=batch) as rows:
        pyro.sample("y", dist.Normal(intercept + slope * x[rows], noise), obs=y[rows])


def line_data(n=2000):
    x = 2 * torch.rand(n)
    return x, 3 + 2 * x + 0.1 * torch.randn(n)


def best_line(x, y):
    """The intercept, noise and log evidence at the top of the closed-form marginal likelihood."""
    x, y = x.cpu().numpy(), y.cpu().numpy()

    def loss(v):
        r, variance = y - v[0], np.exp(2 * v[1])
        square = (r @ r - (r @ x) ** 2 / (x @ x + variance / 100)) / variance
        return (
            square + len(y) * np.log(2 * np.pi * variance) + np.log1p(100 * x @ x / variance)
        ) / 2

    best = optimize.minimize(loss, [3.0, -2.3], method="Nelder-Mead", options={"xatol": 1e-7})
    return best.x[0], np.exp(best.x[1]), -best.fun


@pytest.mark.parametrize(
    ("family", "batch"), [("msn", None), ("copula", 50), ("mixture", None), ("auto", 50)]
)
def test_params_reach_the_top_of_the_marginal_likelihood(family, batch):
    x, y = line_data()
    sizes = set()

    def model():
        sizes.add(len(pyro.poutine.trace(line).get_trace(x, y, batch).nodes["y"]["value"]))

    guide = snm.AutoSkewNormal(model, family=family, seed=0)
    fit, (intercept, noise, evidence) = guide.refine(), best_line(x, y)
    assert_close(pyro.param("intercept"), intercept, 0.002)
    assert_close(pyro.param("noise"), noise, rtol=0.01)
    assert_close(fit.trace[-1], evidence, 0.1)
    assert fit.trace[0] < evidence - 100
    assert fit is guide.fit
    assert (min(sizes), max(sizes)) == (batch or 2000, 2000)
    assert all(value.grad is None for _, value in pyro.get_param_store().named_parameters())


def test_a_nested_guide_learns_a_param():
    group, y = group_data(30, 300)

    def model():
        noise = pyro.param("noise", torch.tensor(3.0), constraint=dist.constraints.positive)
        tau = pyro.sample("tau", dist.HalfNormal(1.0))
        with pyro.plate("groups", 30):
            u = pyro.sample("u", dist.Normal(0.0, tau))
        pyro.sample("y", dist.Normal(u[group], noise).to_event(1), obs=y)

    assert snm.AutoSkewNormal(model, family="nested", seed=0).refine().family == "nested"
    noise, tau = torch.linspace(0.7, 1.3, 121)[:, None, None], torch.linspace(0.3, 2.5, 60)[:, None]
    spectrum, vectors = torch.linalg.eigh((group[:, None] == group).to(y))
    variance = noise**2 + tau**2 * spectrum
    evidence = (
        -(variance.log() + (y @ vectors) ** 2 / variance).sum(-1) / 2 - tau[:, 0] ** 2 / 2
    ).logsumexp(1)
    assert_close(pyro.param("noise"), noise.flatten()[evidence.argmax()], rtol=0.02)


def test_module_weights_are_learned():
    class Model(PyroModule):
        def __init__(self):
            super().__init__()
            self.net = PyroModule[torch.nn.Linear](2, 1)
            self.offset = PyroParam(torch.tensor(0.0))

        def forward(self, X, y):
            noise = pyro.sample("noise", dist.LogNormal(0.0, 1.0))
            pyro.sample(
                "y", dist.Normal(self.net(X)[:, 0] + 0 * self.offset, noise).to_event(1), obs=y
            )

    X, model = torch.randn(300, 2), Model()
    y = X @ torch.tensor([1.0, -2.0]) + 0.5 + 0.3 * torch.randn(300)
    snm.AutoSkewNormal(model, seed=0).refine(X, y)
    exact = torch.linalg.lstsq(torch.nn.functional.pad(X, (0, 1), value=1.0), y[:, None]).solution[
        :, 0
    ]
    assert_close(torch.cat([model.net.weight[0], model.net.bias]), exact, 0.005)


@pytest.mark.parametrize("method", ["laplace", "mmh-taylor", "auto"])
def test_any_start_ends_as_good_as_a_default_match(method):
    X, y = binary_data(60)
    precise = matched(logistic_model, X, y, family="msn", ess=200_000).fit.distribution
    guide = matched(logistic_model, X, y, family="msn", method=method)
    fit = guide.refine(X, y)
    assert fit.message.startswith("Good fit")
    assert_moments(guide.get_posterior().sample((50_000,)), (precise.mean, precise.stddev), 0.05)


def test_a_guide_that_is_already_exact_is_kept():
    def model():
        pyro.sample("x", dist.Normal(torch.arange(3.0), 2.0).to_event(1))

    # So few draws make a worse fit than the Laplace approximation, which is exact.
    guide = matched(model, family="msn", method="laplace", budget=64, ess=10)
    fit = guide.refine()
    assert_close(fit.distribution.stddev, 2, 1e-9)


def test_refining_a_nested_guide_keeps_it_right():
    group, y = group_data()
    guide = matched(group_means, group, y)
    guide.refine(group, y)
    assert_moments(guide.sample_posterior(20_000, group)["u"], exact_group_means(group, y, 6)[1])


def test_an_interrupt_leaves_params_and_guide_of_one_round(monkeypatch):
    (x, y), rounds, units = line_data(), [], learning.Bound.units

    def interrupted(self, gradient):
        result = units(self, gradient)  # This moves the params.
        rounds.append(None)
        if len(rounds) == 2:
            raise KeyboardInterrupt
        return result

    monkeypatch.setattr(learning.Bound, "units", interrupted)
    guide = snm.AutoSkewNormal(line, seed=0)
    with pytest.raises(KeyboardInterrupt):
        guide.refine(x, y)
    assert pyro.param("noise") < 0.5
    assert_close(
        guide.median()["slope"],
        matched(line, x, y, method="laplace", family="msn").fit.mode[0],
        1e-6,
    )


def test_svi_over_stale_params_warns_once_and_names_refine():
    x, y = line_data(50)
    guide = matched(line, x, y, family="msn")
    Predictive(line, guide=guide, num_samples=2)(x, y)
    svi = SVI(line, guide, pyro.optim.Adam({}), Trace_ELBO())
    with pytest.warns(UserWarning, match=r"intercept, noise.*refine"):
        svi.step(x, y)
    svi.step(x, y)
    guide.refine(x, y)
    svi.step(x, y)
