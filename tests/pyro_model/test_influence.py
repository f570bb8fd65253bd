"""Whether a support moves, or a masked latent matters, is not decided at one point."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import assert_close
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.nn import PyroModule, PyroParam
from torch.distributions import constraints

import torch_snm as snm
from torch_snm.pyro.guide.matching import prepare
from torch_snm.pyro.model.density import Arguments


def layout(model):
    return prepare(model, Arguments((), {})).density.layout


def weight():
    return pyro.param("weight", torch.ones(()), constraints.positive)


@pytest.mark.parametrize(
    ("prior", "moves"),
    [
        (lambda a: dist.Uniform(a, 1e12), True),
        (lambda a: dist.Uniform(0.0, 1 + (a - 30).relu()), True),
        (lambda a: dist.Uniform(0.0, torch.where(a > 30, 2.0, 1.0)), True),
        (lambda a: dist.Uniform(0.0, 2.0 if a > 30 else 1.0), True),
        (lambda a: dist.Uniform(0.0, weight()), True),
        (lambda a: dist.Uniform(0.0, weight().item()), True),
        (lambda a: dist.Pareto(1 + 1e-12 * a.exp(), 3.0), True),
        (lambda a: dist.Pareto(1.0, 3 + a.exp()), False),
        (lambda a: dist.Uniform(torch.zeros_like(a), 1.0), False),
        (lambda a: dist.Gamma(2.0 if a > 30 else 3.0, weight()), False),
    ],
)
def test_whether_a_support_moves(prior, moves):
    def model():
        b = pyro.sample("b", prior(pyro.sample("a", dist.Normal(0.0, 1.0))))
        pyro.factor("after the latents", -b if b > 0 else b)

    assert layout(model).dependent == ("b",) * moves


def test_draws_under_a_vague_moving_bound():
    def model():
        low = pyro.sample("low", dist.Normal(30.0, 0.2))
        pyro.factor("data", -10 * (pyro.sample("high", dist.Uniform(low, 1e7)) - 50) ** 2)

    high = snm.AutoSkewNormal(model, seed=0)
    high.match()
    high = high.sample_posterior(4000)["high"]
    assert_close([high.mean(), high.std()], [50, 20**-0.5], 0.02)


class Bounded(PyroModule):
    def __init__(self):
        super().__init__()
        self.top = PyroParam(torch.ones(()), constraints.positive)

    def forward(self):
        pyro.factor("pull", -((pyro.sample("u", dist.Uniform(0.0, self.top)) - 3) ** 2))


@pytest.mark.filterwarnings("ignore:The guide was matched at the present")
def test_a_bound_follows_its_param_through_svi():
    model = Bounded()
    guide = snm.AutoSkewNormal(model, "laplace")
    guide.match()
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.1}), Trace_ELBO())
    for _ in range(15):
        svi.step()
    top = model.top.item()
    assert top > 1.5
    assert 0.9 * top < guide.sample_posterior(2000)["u"].max() < top


def imputing(effect):
    x, seen = torch.tensor([1.0, 5.0, 5.0]), torch.tensor([True, False, False])

    def model():
        with pyro.plate("rows", 3), poutine.mask(mask=torch.tensor([True, True, False])):
            dose = pyro.sample("x", dist.Normal(0.0, 1.0).mask(False), obs=x, obs_mask=seen)
            pyro.sample("y", dist.Normal(effect(dose), 1.0), obs=torch.ones(3))

    return model


@pytest.mark.parametrize(
    "effect",
    [
        lambda x: (x - 30).relu(),
        lambda x: (x * 1e6).tanh(),
        lambda x: (x > 30) * 1.0,
        lambda x: pyro.param("slope", torch.zeros(())) * x,
        lambda x: (x - 30).relu() if x[1] < 9 else x,
        lambda x: x if x[1].abs() > 1 else torch.zeros(3),
    ],
)
def test_a_missing_predictor_matters_if_it_ever_could(effect):
    assert layout(imputing(effect)).names() == ["x_unobserved[1]"]


def test_padding_is_left_out_of_constrained_and_multivariate_sites():
    real = torch.tensor([True, False, True])

    def model():
        with pyro.plate("rows", 3), poutine.mask(mask=real):
            shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
            top = pyro.sample("top", dist.Pareto(1.0, 3.0))
            loc = pyro.sample("loc", dist.MultivariateNormal(torch.zeros(2), torch.eye(2)))
            pyro.sample("a", dist.Categorical(shares), obs=torch.zeros(3))
            pyro.sample("b", dist.Uniform(0.0, top), obs=torch.ones(3) / 2)
            pyro.sample("c", dist.MultivariateNormal(loc, torch.eye(2)), obs=torch.ones(3, 2))

    assert [site.active for site in layout(model).sites] == [(0, 1, 4, 5), (0, 2), (0, 1, 4, 5)]


def test_a_missing_dose_beyond_a_hinge_is_imputed_from_its_outcome():
    def model():
        with pyro.plate("rows", 2):
            x = pyro.sample(
                "x", dist.Normal(7.0, 5.0), obs=torch.ones(2), obs_mask=torch.tensor([True, False])
            )
            pyro.sample("y", dist.Normal((x - 6).relu(), 0.1), obs=torch.tensor([0.0, 2.0]))

    fit = snm.AutoSkewNormal(model, "laplace").match()
    assert_close(fit.mode, [(7 / 25 + 800) / (1 / 25 + 100)], 1e-6)
