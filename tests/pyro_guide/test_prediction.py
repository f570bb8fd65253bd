"""Calls after the match, with other arguments than its own."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import assert_close
from pyro import infer, poutine
from pyro.nn import PyroModule, PyroSample

import torch_snm as snm

pytestmark = pytest.mark.usefixtures("both_dtypes")


def groups(codes, y=None, seen=True):
    centre = pyro.sample("centre", dist.Normal(0.0, 3.0))
    with pyro.plate("groups", int(codes.max()) + 1):
        level = pyro.sample("level", dist.Normal(centre, 1.5))
    with pyro.plate("rows", len(codes)), poutine.mask(mask=seen):
        mean = pyro.deterministic("mean", level[codes], event_dim=0)
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y)


@pytest.fixture
def matched():
    codes, y = torch.arange(9) % 3, torch.linspace(0, 4, 9)
    guide = snm.AutoSkewNormal(groups, "laplace")
    guide.match(codes, y)
    return guide, codes, y


def test_a_new_group_is_drawn_from_its_prior(matched):
    guide, new = matched[0], torch.tensor([1, 4])
    q, draws = guide.get_posterior(), guide.sample_posterior(8000, new)
    assert_close(draws["mean"], draws["level"][:, new])
    assert_close(draws["level"][:, :3].mean(0), q.mean[1:], 0.04)
    fresh = draws["level"][:, 3:] - draws["centre"][:, None]
    assert_close(fresh.mean(0), 0, 0.08)
    assert_close(fresh.mT.cov(), 1.5**2 * torch.eye(2), 0.18)
    few = {name: value[:5] for name, value in draws.items()}
    assert_close(infer.Predictive(groups, few, return_sites=["mean"])(new)["mean"], few["mean"])


def test_a_new_group_with_its_rows_in_a_nested_plate():
    def model(size, y=None):
        with pyro.plate("groups", size):
            rate = pyro.sample("rate", dist.Gamma(4.0, 2.0))
            with pyro.plate("visits", 5):
                pyro.sample("y", dist.Poisson(rate), obs=y)

    guide = snm.AutoSkewNormal(model, "laplace")
    guide.match(2, torch.full((5, 2), 9.0))
    rates = guide.sample_posterior(4000, 3)["rate"]
    assert_close(rates.mean(0), [7, 7, 2], 0.2)


def test_fewer_groups_leave_the_posterior_whole(matched):
    draws = matched[0].sample_posterior(5, torch.tensor([1, 0]))
    assert draws["level"].shape == (5, 3)
    assert_close(draws["mean"], draws["level"][:, [1, 0]])


@pytest.mark.cpu_only
def test_small_integer_codes(matched):
    guide, codes, y = matched
    narrow = pd.Series(codes.tolist(), dtype="category").cat.codes
    for given in (narrow, narrow.astype("Int16"), codes.to(torch.int8)):
        assert_close(snm.AutoSkewNormal(groups, "laplace").match(given, y).mode, guide.fit.mode)
    with pytest.warns(UserWarning, match="missing category"):
        guide.match(narrow.replace(2, -1), y)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_export_with_new_groups_masks_or_no_observations(matched):
    guide, new = matched[0], torch.tensor([0, 3, 3])
    data = guide.to_arviz(new, num_samples=4)
    assert data["posterior"]["level"].sizes["groups"] == 4
    assert "observed_data" not in data
    y = torch.tensor([1.0, torch.nan, 2.0])
    data = guide.to_arviz(new, y, y == y, num_samples=4)
    terms, means = data["log_likelihood"]["y"], data["posterior"]["mean"].values[..., ::2]
    assert terms["y_row"].values.tolist() == [0, 2]
    assert data["observed_data"]["y"].values.tolist() == [1, 2]
    assert np.allclose(terms, -((means - [1, 2]) ** 2 + np.log(2 * np.pi)) / 2)


def test_latents_of_single_rows_are_not_paired_with_new_rows():
    def model(x, y=None):
        with pyro.plate("rows", len(x)):
            mean = pyro.deterministic("mean", x + pyro.sample("e", dist.Normal(0.0, 1.0)), 0)
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    guide = snm.AutoSkewNormal(model, "laplace")
    guide.match(torch.zeros(3), torch.ones(3))
    with pytest.raises(ValueError, match="size 3 in the match and has 5"):
        guide.sample_posterior(2, torch.zeros(5))


@pytest.mark.parametrize("moving", [False, True])
def test_supports_do_not_move_with_new_inputs(moving, rounding):
    def model(x):
        lower = pyro.sample("lower", dist.Uniform(0.0, 1.0))
        value = pyro.sample("value", dist.Uniform(lower if moving else 0.0, x.max()))
        pyro.deterministic("scaled", value * x)

    guide = snm.AutoSkewNormal(model, "laplace")
    guide.match(torch.tensor([2.0]))
    new = torch.tensor([50.0])
    for draws in (
        guide.sample_posterior(50, new),
        infer.Predictive(model, guide=guide, num_samples=20)(new),
    ):
        assert draws["value"].max() < 2
        assert_close(draws["scaled"].flatten(), 50 * draws["value"].flatten(), 1e-7, rounding)


def test_a_new_obs_mask_imputes_from_the_model():
    def model(y, seen):
        loc = pyro.sample("loc", dist.Normal(5.0, 0.1))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(loc, 0.1), obs=y, obs_mask=seen)

    guide = snm.AutoSkewNormal(model, "laplace")
    guide.match(torch.full((2,), 5.0), torch.tensor([True, False]))
    for seen in ([False, True], [False, True, False]):
        draws = guide.sample_posterior(200, torch.full((len(seen),), 5.0), torch.tensor(seen))
        assert_close(draws["y"].mean(0), 5, 0.1)


def test_resampling_notices_other_data(matched, tmp_path):
    guide, codes, y = matched
    guide.save(tmp_path / "guide.pt")
    guide = snm.AutoSkewNormal.load(tmp_path / "guide.pt", groups)
    assert len(guide.sample_posterior(9, codes.flip(0), y.flip(0), resample=True)["level"]) == 9
    for other in ((codes, y + 0.2), (codes[1:], y[1:]), (codes,), (codes, y, y > 1)):
        with pytest.raises(ValueError, match="resample=True needs"):
            guide.sample_posterior(9, *other, resample=True)


def test_predicting_counts_is_quiet():
    def model(y=None):
        chance = pyro.deterministic("chance", pyro.sample("x", dist.Normal(0.0, 1.0)).sigmoid())
        pyro.deterministic("count", 1.0 * pyro.sample("y", dist.Binomial(8, chance), obs=y))

    guide = snm.AutoSkewNormal(model, "laplace")
    guide.match(torch.tensor(2.0))
    draws = guide.sample_posterior(4000, None)
    assert_close((draws["count"] - 8 * draws["chance"]).mean(), 0, 0.1)


@pytest.mark.parametrize("local", [False, True])
def test_a_model_and_guide_under_one_module(local):
    class Model(PyroModule):
        def __init__(self):
            super().__init__()
            self.loc = PyroSample(dist.Normal(0.0, 1.0))

        def forward(self, y):
            pyro.sample("y", dist.Normal(self.loc, 1.0), obs=y)

    with pyro.settings.context(module_local_params=local):
        parent = PyroModule()
        parent.model = Model()
        parent.guide = snm.AutoSkewNormal(parent.model, "laplace")
        loss = infer.Trace_ELBO().loss(parent.model, parent.guide, torch.tensor(3.0))
    assert_close(-loss, dist.Normal(0.0, 2**0.5).log_prob(torch.tensor(3.0)), 0.02)
    assert_close(parent.guide.median()["model.loc"], 1.5)


def test_a_guide_used_within_its_parents_call():
    class Parent(PyroModule):
        def __init__(self):
            super().__init__()
            self.loc = PyroSample(dist.Normal(2.0, 1.0))
            self.guide = snm.AutoSkewNormal(self.model, "laplace")

        @pyro.nn.pyro_method
        def model(self):
            pyro.deterministic("twice", 2 * self.loc)

        def forward(self):
            return self.guide.sample_posterior(2000, resample=True)

    draws = Parent()()
    assert_close(draws["twice"], 2 * draws["loc"])
    assert_close(draws["loc"].mean(), 2, 0.12)


def test_pyros_guide_keywords():
    def model():
        with pyro.plate("copies", 2):
            pyro.sample("a", dist.Normal(0.0, 2.0))
        pyro.sample("b", dist.Normal(0.0, 1.0))

    plate = pyro.plate("copies", 2, dim=-1)
    guide = snm.AutoSkewNormal(model, "laplace", init_scale=0.01, create_plates=lambda: plate)
    guide()
    assert guide.plates["copies"] is plate
    assert_close(guide.get_posterior().stddev, [2, 2, 1])
    parts = infer.autoguide.AutoGuideList(model)
    parts.append(snm.AutoSkewNormal(poutine.block(model, expose=["b"]), init_scale=0.01))
    with pytest.warns(snm.ApproximationWarning, match="ordinary start"):
        parts()
    assert_close(parts[0].get_posterior().stddev, 0.01)


@pytest.mark.cpu_only
def test_device_moves_arguments_and_closures():
    class ArrivedError(Exception):
        pass

    x = torch.randn(4)

    def model(y):
        residual = y - x * pyro.sample("slope", dist.Normal(0.0, 1.0))
        if y.is_meta and residual.is_meta:
            raise ArrivedError
        pyro.factor("y", -residual.square().sum())

    with pytest.raises(ArrivedError):
        snm.AutoSkewNormal(model, device="meta").match(torch.randn(4))
