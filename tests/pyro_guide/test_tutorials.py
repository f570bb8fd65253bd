"""Small models of the kinds in Pyro's tutorials, with only the guide changed, in float32."""

import contextlib

import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import assert_close
from pyro import infer, poutine
from pyro.contrib import gp
from pyro.contrib.forecast import Forecaster, ForecastingModel
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroSample

import torch_snm as snm

pytestmark = pytest.mark.usefixtures("float32_default")


class Drift(ForecastingModel):
    def __init__(self, centered):
        super().__init__()
        self.centered = centered

    def model(self, zero_data, covariates):
        scale = pyro.sample("scale", dist.LogNormal(-1.5, 0.7).expand([1]).to_event(1))
        with self.time_plate, poutine.reparam(config={"drift": LocScaleReparam(self.centered)}):
            drift = pyro.sample("drift", dist.Normal(zero_data, scale).to_event(1))
        self.predict(dist.Normal(0.0, 0.2), drift.cumsum(-2))


def drift_forecast(y, ahead):
    """The mean and sd of the last of ``ahead`` values: Gaussian given the scale, on a grid."""
    t, grid = torch.arange(1.0, len(y) + ahead + 1).double(), torch.linspace(-4, 1, 200).double()
    joint = (2 * grid).exp()[:, None, None] * t.minimum(t[:, None]) + 0.04 * torch.eye(len(t))
    past, cross, y = joint[:, : len(y), : len(y)], joint[:, -1, : len(y)], y.double()
    evidence = dist.MultivariateNormal(0 * y, past).log_prob(y)
    weights = (evidence + dist.Normal(-1.5, 0.7).log_prob(grid)).softmax(0)
    gain = torch.linalg.solve(past, cross.unsqueeze(-1)).squeeze(-1)
    means, variances = gain @ y, joint[:, -1, -1] - (gain * cross).sum(-1)
    mean = weights @ means
    return mean, (weights @ (variances + (means - mean).square())).sqrt()


@pytest.mark.parametrize("centered", [0.0, None])
def test_forecaster(centered):
    y, covariates = torch.arange(20).div(3).sin()[:, None], torch.zeros(25, 0)
    model = Drift(centered)
    guide = snm.AutoSkewNormal(model, family="auto", seed=0)
    told = pytest.warns(UserWarning, match=r"drift_centered.*guide\.refine")
    with told if centered is None else contextlib.nullcontext():
        forecaster = Forecaster(model, y, covariates[:20], guide=guide, num_steps=30, log_every=0)
    last = forecaster(y, covariates, num_samples=4000)[:, -1, 0]
    mean, sd = drift_forecast(y[:, 0], 5)
    assert_close(last.mean(), mean, 0.1 * float(sd))
    assert_close(last.std(), sd, 0.1 * float(sd))


@pytest.mark.parametrize("sparse", [False, True])
def test_variational_processes_are_refused_with_a_remedy(sparse):
    x, y = torch.linspace(0, 3, 6), torch.ones(6)
    parts = (x, y, gp.kernels.RBF(1), *[x[::2].clone()] * sparse, gp.likelihoods.Poisson())
    process = (gp.models.VariationalSparseGP if sparse else gp.models.VariationalGP)(*parts)
    with pytest.raises(ValueError, match=r"own guide's params.*cholesky\(kernel"):
        snm.AutoSkewNormal(process.model).match()


def test_a_process_from_a_contrib_kernel_with_counts():
    kernel = gp.kernels.RBF(1)
    kernel.lengthscale = PyroSample(dist.LogNormal(0.0, 0.3))

    def model(x, y=None):
        tril = torch.linalg.cholesky(kernel(x) + 1e-4 * torch.eye(len(x)))
        z = pyro.sample("z", dist.Normal(0 * x, 1.0).to_event(1))
        pyro.sample("y", dist.Poisson(pyro.deterministic("f", tril @ z).exp()).to_event(1), obs=y)

    x, y = torch.tensor([0.0, 0.7, 1.5, 2.0, 2.6]), torch.tensor([0.0, 1.0, 4.0, 3.0])
    guide = snm.AutoSkewNormal(model, family="auto", seed=0)
    guide.match(x[:4], y)
    f = guide.sample_posterior(4000, x)["f"]
    # Importance sampling from the prior.
    scaled = (x[:, None] - x).double() / (0.3 * torch.randn(100_000, 1, 1)).exp()
    prior = dist.MultivariateNormal(0 * x.double(), (-(scaled**2) / 2).exp() + 1e-4 * torch.eye(5))
    pool = prior.sample()
    weights = dist.Poisson(pool[:, :4].exp()).log_prob(y).sum(-1).softmax(0)
    assert_close(f.mean(0), weights @ pool, 0.07)
    assert_close(f.std(0), (weights @ (pool - weights @ pool) ** 2).sqrt(), 0.06)


def test_a_mixture_with_enumeration():
    @infer.config_enumerate
    def model(data):
        weights = pyro.sample("weights", dist.Dirichlet(torch.full((2,), 0.5)))
        with pyro.plate("components", 2):
            locs = pyro.sample("locs", dist.Normal(0.0, 10.0))
        with pyro.plate("data", len(data)):
            assignment = pyro.sample("assignment", dist.Categorical(weights))
            pyro.sample("obs", dist.Normal(locs[assignment], 1.0), obs=data)

    data = torch.cat([torch.linspace(-1, 1, 25), torch.linspace(9, 11, 16)])
    guide = snm.AutoSkewNormal(poutine.block(model, expose=["weights", "locs"]), seed=0)
    svi = infer.SVI(model, guide, pyro.optim.Adam({}), infer.TraceEnum_ELBO(max_plate_nesting=1))
    with pytest.warns(snm.ApproximationWarning, match="multimodal"):
        svi.step(data)
    locs, order = (draws := guide.sample_posterior(4000, data[:5]))["locs"].sort(-1)
    assert_close(locs.mean(0), [0, 10], 0.03)
    assert_close(locs.std(0), [1 / 5, 1 / 4], 0.02)
    assert_close(draws["weights"].gather(1, order).mean(0), [25.5 / 42, 16.5 / 42], 0.01)


def test_sparse_regression_with_its_coefficients_summed_out():
    def model(x, y):
        scales = pyro.sample("scales", dist.HalfCauchy(torch.full((2,), 0.3)).to_event(1))
        covariance = (scales * x) @ (scales * x).mT + 0.25 * torch.eye(len(x))
        pyro.sample("y", dist.MultivariateNormal(0 * y, covariance), obs=y)

    x = torch.stack([torch.linspace(-1, 1, 12), torch.arange(12.0).cos()], 1)
    y, guide = 2 * x[:, 0], snm.AutoSkewNormal(model, "laplace", seed=0)
    grid = torch.cartesian_prod(*[torch.linspace(-9, 5, 100).double()] * 2)
    scaled = grid.exp()[:, None] * x
    fit = dist.MultivariateNormal(0 * y.double(), scaled @ scaled.mT + 0.25 * torch.eye(12))
    prior = (dist.HalfCauchy(0.3).log_prob(grid.exp()) + grid).sum(-1)
    weights, draws = (fit.log_prob(y) + prior).softmax(0), guide.mcmc(x, y).get_samples()["scales"]
    assert_close(draws.log().mean(0), weights @ grid, 0.15)
    assert_close(draws.log().std(0), (weights @ (grid - weights @ grid) ** 2).sqrt(), 0.2)


def test_logistic_growth_with_multinomial_counts():
    time = torch.linspace(-2, 2, 5)
    counts = torch.tensor([[9.0, 1.0], [20.0, 6.0], [0.0, 0.0], [3.0, 5.0], [4.0, 26.0]])

    def model(counts):
        with pyro.plate("strain", 2, dim=-1):
            rate = pyro.sample("rate", dist.Normal(0.0, 1.0))
        with pyro.plate("time", 5, dim=-2):
            shares = dist.Multinomial(logits=(rate * time[:, None])[:, None], validate_args=False)
            pyro.sample("counts", shares, obs=counts[:, None])

    gap = snm.AutoSkewNormal(model, seed=0).sample_posterior(8000, counts)["rate"].diff()
    grid = torch.linspace(-1, 3, 400)
    fit = dist.Binomial(counts.sum(1), logits=grid[:, None] * time).log_prob(counts[:, 1]).sum(1)
    weights = (fit - grid.square() / 4).softmax(0)
    assert_close(gap.mean(), weights @ grid, 0.015)
    assert_close(gap.std(), (weights @ (grid - weights @ grid) ** 2).sqrt(), 0.015)
