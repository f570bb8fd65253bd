"""Where a distribution is invalid, the model has no mass, even if its formula gives a number."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import assert_close
from scipy import stats

import torch_snm as snm
from torch_snm.targets.graph.signs import fallible
from torch_snm.targets.graph.tracer import Tracer


def loose_probability():
    p = pyro.sample("p", dist.LogNormal(-0.5, 0.5))
    pyro.sample("y", dist.Bernoulli(p).expand([3]).to_event(1), obs=torch.ones(3))


def assert_cut_at_one(p):
    exact = stats.truncnorm(-torch.inf, -0.5, loc=0.25, scale=0.5)
    assert_close([p.log().mean(), p.log().std()], [exact.mean(), exact.std()], 0.04)


def test_a_probability_cannot_pass_one():
    assert_cut_at_one(snm.AutoSkewNormal(loose_probability, seed=0).mcmc().get_samples()["p"])


def test_a_mode_on_a_wall_is_not_taken_for_an_improper_posterior():
    guide = snm.AutoSkewNormal(loose_probability, family="auto", seed=0)
    guide.match()
    assert_cut_at_one(guide.sample_posterior(4000)["p"])


def shifted_exponential():
    return dist.TransformedDistribution(
        dist.Exponential(1.0), dist.transforms.AffineTransform(-2.0, 1.0)
    )


def test_a_transformed_prior_keeps_the_support_of_its_base():
    def model():
        x = pyro.sample("x", shifted_exponential())
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(-1.0))

    draws = snm.AutoSkewNormal(model, seed=0).mcmc().get_samples()["x"]
    exact = stats.halfnorm(-2)
    assert_close([draws.mean(), draws.std()], [exact.mean(), exact.std()], 0.08)


def test_a_datum_outside_the_support_of_the_base_is_refused():
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", shifted_exponential(), obs=torch.tensor(-3.0))

    with pytest.raises(ValueError, match="'y' has a value that its transforms cannot reach"):
        snm.AutoSkewNormal(model).match()


@pytest.mark.parametrize(
    ("check", "can_fail"),
    [
        (lambda t: 2 * t.exp()[:1] + t.square().sum() >= 0, False),
        (lambda t: t.sigmoid()[1] <= 1, False),
        (lambda t: t.exp() - 0.5 >= 0, True),
        (lambda t: -2 * t.exp() >= 0, True),
        (lambda t: torch.add(t.exp(), t.abs(), alpha=-1) >= 0, True),
        (lambda t: t.exp() >= 1, True),
        (lambda t: t.sigmoid().sum() <= 1, True),
    ],
)
def test_only_checks_that_always_hold_are_dropped(check, can_fail):
    theta = torch.zeros(2)
    with Tracer(theta) as tracer:
        flags = check(theta).all()
    assert bool(fallible([tracer.node(flags)])) == can_fail
    assert any(not check(point).all() for point in 2 * torch.randn(200, 2)) == can_fail
