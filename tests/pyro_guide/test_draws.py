"""Draws are as sound as the match: in float32, on moving supports, and on another device."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import assert_close
from pyro import infer

import torch_snm as snm


def matched(model, *args, **options):
    guide = snm.AutoSkewNormal(model, "laplace", **options)
    guide.match(*args)
    return guide


@pytest.mark.usefixtures("float32_default")
def test_derived_quantities_are_computed_in_float64():
    def model(y):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        back = pyro.deterministic("back", (x + 1e8) - 1e8)
        pyro.sample("y", dist.Normal(back, 1.0), obs=y)

    y = torch.tensor(1.0)
    guide = matched(model, y)
    draws = guide.sample_posterior(50, y)
    assert draws["back"].dtype == draws["x"].dtype == torch.float32
    assert_close(draws["back"], draws["x"], 1e-6)
    assert_close(torch.tensor(guide.summary(y).columns["sd"]), 0.5**0.5, 0.01)
    data = guide.to_arviz(y, num_samples=50)
    x, terms = data["posterior"]["x"].values, data["log_likelihood"]["y"].values
    assert terms.dtype == x.dtype == "float32"
    assert_close(terms, dist.Normal(torch.tensor(x), 1.0).log_prob(y), 1e-5)


@pytest.mark.usefixtures("float32_default")
@pytest.mark.parametrize("moving", [False, True])
def test_a_vague_interval_keeps_its_resolution(moving):
    def model():
        lower = pyro.sample("lower", dist.Normal(0.0, 1e-4))
        x = pyro.sample("x", dist.Uniform(lower * moving - 1e6, 1e6))
        pyro.sample("y", dist.Normal(x, 0.01), obs=torch.tensor(0.02))

    guide = matched(model)
    predictive = infer.Predictive(model, guide=guide, num_samples=2000, parallel=True)
    for draws in (guide.sample_posterior(2000), predictive()):
        assert_close(draws["x"].mean(), 0.02, 0.001)
        assert_close(draws["x"].std(), 0.01, 0.001)
    assert_close(guide.median()["x"], 0.02, 1e-4)
    assert_close(guide.quantiles([0.8413])["x"], 0.03, 1e-4)


@pytest.mark.usefixtures("float32_default")
def test_rounding_does_not_reach_an_upper_bound():
    def model():
        pyro.sample("share", dist.Beta(1.0, 0.01))

    guide = matched(model)
    assert guide.sample_posterior(500)["share"].max() < 1
    assert abs(infer.Trace_ELBO(500, 0, vectorize_particles=True).loss(model, guide)) < 1e3


def test_a_failed_factorisation_is_reported_and_not_used():
    def model(limit):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.deterministic("root", torch.linalg.cholesky((limit - x).view(1, 1))[0, 0])

    guide = matched(model, 50.0)
    with pytest.warns(snm.ApproximationWarning, match=r"fails at 1\d\d of 1,000 draws"):
        draws = guide.sample_posterior(1000, 1.0)
    assert_close(draws["root"].square(), 1 - draws["x"])
    with pytest.raises(ValueError, match="fails at 9 of 9 draws"):
        guide.sample_posterior(9, -50.0)


def test_a_quantity_that_is_undefined_at_some_draws_is_named():
    def model(offset):
        pyro.deterministic("root", (offset + pyro.sample("x", dist.Normal(0.0, 1.0))).sqrt())

    guide = matched(model, torch.tensor([50.0]))
    guide.sample_posterior(100, torch.tensor([50.0, torch.nan]))
    with pytest.warns(snm.ApproximationWarning, match=r"'root' is NaN at [45]\d\d of 1,000"):
        guide.sample_posterior(1000, torch.tensor([50.0, 0.0]))


def test_a_moved_guide_takes_everything_with_it():
    def model(top):
        lower = pyro.sample("lower", dist.Uniform(torch.zeros_like(top), top).to_event(1))
        pyro.sample("upper", dist.Uniform(lower, top).to_event(1))

    guide = matched(model, torch.tensor([2.0, 3.0]))
    before = guide.median()
    guide.float()
    assert guide.fit.mode.dtype == guide.fit.distribution.mean.dtype == torch.float32
    for name, value in guide.median().items():
        assert value.dtype == guide()[name].dtype == torch.float32
        assert_close(value, before[name], 1e-6)
    guide.to("meta")
    site = guide.prototype_trace.nodes["lower"]
    assert site["value"].is_meta
    assert site["fn"].support.base_constraint.upper_bound.is_meta
    assert guide._latents(torch.zeros(3, 4, device="meta"), (), {})["upper"].is_meta
