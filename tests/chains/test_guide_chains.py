"""``guide.mcmc`` against exact posteriors of Pyro models."""

import dataclasses
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from multilevel_problems import (
    assert_moments,
    exact_group_means,
    grid_summary,
    group_data,
    group_means,
    matched,
)
from pyro.infer import config_enumerate

import torch_snm as snm
from torch_snm.engines import nested
from torch_snm.fitting import chains as fitting_chains

pytestmark = pytest.mark.cpu_only

# Four standard errors of a mean at the effective size of 1,000.
TOLERANCE = 0.13


@pytest.mark.parametrize("centred", [True, False])
def test_a_funnel_is_drawn_through_the_nested_fit(centred):
    group, y = group_data(8, 16, 0.3)
    chains = matched(group_means, group, y, 8, centred).mcmc(group, y, 8, centred)
    draws, (tau, u, _) = chains.get_samples(), exact_group_means(group, y, 8)
    assert_moments(draws["tau"], tau, TOLERANCE)
    assert_moments(draws["u"], u, TOLERANCE)
    assert chains.diagnostics()["u"]["ess_bulk"].shape == (8,)
    assert "u[7]" in str(chains.summary())


def test_it_goes_on_from_the_referees_chains_even_once_loaded(monkeypatch, tmp_path):
    def spy(target, q, starts):
        seen.append(starts)
        return sampler_from(target, q, starts)

    (group, y), seen, sampler_from = group_data(), [], fitting_chains.sampler_from
    monkeypatch.setattr(nested, "_needs_referee", lambda _, report: report.status == 0)
    monkeypatch.setattr(fitting_chains, "sampler_from", spy)
    guide = matched(group_means, group, y)
    guide.save(tmp_path / "guide")
    draws = snm.AutoSkewNormal.load(tmp_path / "guide", group_means).mcmc(group, y).get_samples()
    assert torch.equal(seen[0], guide.fit._chain_starts)
    assert_moments(draws["u"], exact_group_means(group, y, 6)[1], TOLERANCE)
    with pytest.raises(ValueError, match="other latents"):
        guide.mcmc(group, y, 7)


def counts(y, mask, subsample=None):
    rate = pyro.sample("rate", dist.Gamma(y.new_tensor(2.0), 1.0))
    pyro.deterministic("wait", 1 / rate)
    with pyro.plate("rows", len(y), subsample_size=subsample) as rows:
        pyro.sample("y", dist.Poisson(rate).mask(mask[rows]), obs=y[rows])


def test_it_matches_first_and_honours_masks_subsampling_and_float32(float32_default):
    y, mask = torch.tensor([1.0, 0, 50, 2, 1, 3]), torch.tensor([1, 1, 0, 1, 1, 1]).bool()
    guide, before = snm.AutoSkewNormal(counts, method="laplace"), torch.get_rng_state()
    draws = guide.mcmc(y, mask, subsample=2, seed=0).get_samples()
    assert torch.equal(torch.get_rng_state(), before)
    assert guide.fit is not None
    assert {k: v.dtype for k, v in draws.items()} == dict.fromkeys(["rate", "wait"], torch.float32)
    assert_moments(draws["rate"], (9 / 6, 3 / 6), TOLERANCE)
    torch.testing.assert_close(draws["wait"], 1 / draws["rate"])


def test_enumerated_sites_are_summed_out():
    @config_enumerate
    def model(y):
        share = pyro.sample("share", dist.Beta(1.0, 1.0))
        with pyro.plate("rows", len(y)):
            kind = pyro.sample("kind", dist.Bernoulli(share))
            pyro.sample("y", dist.Normal(2 * kind, 1.0), obs=y)

    y, grid = torch.randn(12) + 0.5, (torch.arange(500) + 0.5) / 500
    low, high = (dist.Normal(mean, 1.0).log_prob(y).exp() for mean in (0.0, 2.0))
    weights = low.lerp(high, grid[:, None]).log().sum(1).softmax(0)
    draws = snm.AutoSkewNormal(model, method="laplace").mcmc(y).get_samples()
    assert_moments(draws["share"], grid_summary(grid, weights), TOLERANCE)


def test_a_match_that_fails_is_no_obstacle_and_leaves_the_guide_unmatched():
    def model(y):
        pyro.sample("y", dist.Laplace(pyro.sample("centre", dist.Laplace(2.0, 1.0)), 1.0), obs=y)

    guide, y = snm.AutoSkewNormal(model, method="laplace"), torch.tensor(2.0)
    with pytest.raises(snm.FitError):
        guide.match(y)
    assert_moments(guide.mcmc(y).get_samples()["centre"], (2, 0.5**0.5), 0.16)
    assert guide.fit is None


def test_the_draws_are_of_the_data_that_are_passed_and_the_guide_keeps_its_own():
    guide, mask = snm.AutoSkewNormal(counts, method="laplace"), torch.ones(4).bool()
    fit = dataclasses.replace(guide.match(torch.zeros(4), mask))
    draws = guide.mcmc(torch.full((4,), 100.0), mask).get_samples()
    assert_moments(draws["rate"], (402 / 5, 402**0.5 / 5), TOLERANCE)
    assert torch.equal(guide.fit.mode, fit.mode)


def test_arviz_gets_the_chains_with_their_statistics():
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # ArviZ's own.
        arviz = pytest.importorskip("arviz")
    y, mask = torch.tensor([1.0, 0, 2]), torch.ones(3).bool()
    chains = snm.AutoSkewNormal(counts, method="laplace").mcmc(y, mask, num_samples=1000)
    data, rate = chains.to_arviz(), chains.get_samples(group_by_chain=True)["rate"]
    torch.testing.assert_close(torch.tensor(data["posterior"]["rate"].values), rate)
    assert data["log_likelihood"]["y"].shape == (*rate.shape, 3)
    assert data["sample_stats"]["diverging"].dtype == bool
    # The log density is that of the unconstrained rate.
    gap = torch.tensor(data["sample_stats"]["lp"].values) - (5 * rate.log() - 4 * rate)
    assert gap.std() < 1e-9
    assert arviz.summary(data)["ess_bulk"]["rate"] > 400
