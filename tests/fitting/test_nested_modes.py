"""Nested fits of posteriors with several modes, against quadrature."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from multilevel_problems import assert_moments, effects, grid_summary, matched
from problems import assert_close

import torch_snm as snm
from torch_snm import Flag
from torch_snm.engines import nested

pytestmark = pytest.mark.cpu_only


@pytest.fixture(autouse=True)
def no_referee(monkeypatch):
    """Chains do not cross between modes, so they would only take time."""
    monkeypatch.setattr(nested, "_needs_referee", lambda _, report: report.status < 0)


def clusters(low, high):
    return torch.cat([0.5 + torch.linspace(-0.1, 0.1, low), 4 + torch.linspace(-0.1, 0.1, high)])


def beside_effects(own):
    y = 2 * torch.randn(12) + torch.randn(5, 12)

    def model():
        own()
        u = effects("u", 12, 0.0, pyro.sample("tau", dist.HalfNormal(2.0)), centred=True)
        pyro.factor("y", dist.Normal(u, 1.0).log_prob(y).sum())

    return model


@pytest.mark.parametrize(("low", "high"), [(5, 6), (6, 6), (40, 50)])
def test_shared_modes_are_found_and_weighted_by_their_mass(low, high):
    def log_density(mu):
        return dist.StudentT(3.0, mu[..., None], 0.2).log_prob(clusters(low, high)).sum(-1)

    def location():
        pyro.factor("readings", log_density(pyro.sample("mu", dist.Normal(0.0, 3.0))))

    guide, grid = matched(beside_effects(location)), torch.linspace(-1, 6, 3001)
    weights = (log_density(grid) - grid**2 / 18).softmax(0)
    mu, upper = guide.sample_posterior(20_000)["mu"], weights * (grid > 3)
    assert_close((mu > 3).double().mean(), upper.sum(), 0.02)
    assert_moments(mu[mu > 3], grid_summary(grid, upper / upper.sum()), 0.1)
    assert bool(guide.fit.flags & Flag.MODES_COVERED) == (low == high)


@pytest.mark.parametrize("start", [-20.0, 0.0])
def test_a_scale_is_tried_in_the_prior_s_bulk_and_on_the_data_s_scale(start, recwarn):
    y = 1.85 * dist.Normal(0.0, 1.0).icdf((torch.arange(20) + 0.5) / 20)

    def model():
        u = effects("u", 20, 0.0, pyro.sample("tau", dist.LogNormal(-20.0, 5.0)), centred=False)
        pyro.sample("y", dist.Normal(u, 1.0).to_event(1), obs=y)

    grid = torch.linspace(-45, 4, 2000)
    fits = dist.Normal(0.0, (1 + (2 * grid[:, None]).exp()).sqrt()).log_prob(y).sum(-1)
    exact = (fits + dist.Normal(-20.0, 5.0).log_prob(grid)).softmax(0)[grid > -2].sum()
    init = pyro.infer.autoguide.init_to_value(values={"tau": torch.tensor(start).exp()})
    guide = matched(model, init_loc_fn=init)
    assert 0.2 < exact < 0.8
    assert guide.fit.flags & Flag.MODES_COVERED
    assert_close((guide.sample_posterior(20_000)["tau"].log() > -2).double().mean(), exact, 0.05)


def test_a_mirror_image_of_the_shared_mode_gives_a_warning():
    y = torch.randn(30, 1) * torch.tensor([1.0, 2.0, 1.5]) + 0.3 * torch.randn(30, 3)

    def model():
        loadings = pyro.sample("loadings", dist.Normal(0.1, 2.0).expand([3]).to_event(1))
        score = effects("score", 30, 0.0, torch.ones(()), centred=True)
        pyro.sample("y", dist.Normal(score[:, None] * loadings, 0.3).to_event(2), obs=y)

    with pytest.warns(snm.ApproximationWarning, match="multimodal"):
        matched(model)


def test_exchanged_components_give_a_warning():
    def mixture():
        means = pyro.sample("means", dist.Normal(torch.tensor([2.0, 2.1]), 3.0).to_event(1))
        terms = dist.Normal(means, 0.3).log_prob(clusters(20, 20)[:, None])
        pyro.factor("readings", terms.logsumexp(-1).sum())

    with pytest.warns(snm.ApproximationWarning, match="multimodal"):
        matched(beside_effects(mixture), local=["u"])


def robust_groups(rows, tied):
    """Thirty groups with Student t errors, of which the eighth has ``rows``."""
    y = torch.linspace(-4, 4, 30) + 0.2 * torch.randn(len(rows), 30)
    y[:, 7] = rows

    def model():
        u = effects("u", 30, 0.0, pyro.sample("tau", dist.HalfNormal(2.0)), centred=True)
        bias = effects("bias", 2, 0.0, torch.tensor(0.01), centred=True).sum() if tied else 0
        pyro.factor("y", dist.StudentT(4.0, u + bias, 0.2).log_prob(y).sum())

    return matched(model, local=["u", "bias"][: 1 + tied])


@pytest.mark.parametrize("tied", [False, True])
def test_a_local_leaves_its_lighter_mode(tied):
    rows, u = clusters(5, 6), torch.linspace(-1, 6, 3001)
    log_density = dist.StudentT(4.0, u[:, None], 0.2).log_prob(rows).sum(-1) - u**2 / 12
    draws = robust_groups(rows, tied).sample_posterior(20_000)["u"][:, 7]
    assert_moments(draws, grid_summary(u, log_density.softmax(0)), 0.1)


@pytest.mark.parametrize("tied", [False, True])
def test_a_local_with_two_distant_modes_gives_a_warning(tied):
    with pytest.warns(snm.ApproximationWarning, match="multimodal"):
        robust_groups(clusters(6, 6), tied)


def test_locals_with_two_close_modes_give_a_warning():
    def model():
        u = effects("u", 10, 0.2, pyro.sample("tau", dist.LogNormal(0.7, 0.1)), centred=True)
        pyro.sample("y", dist.Normal(u**2, 1.0).to_event(1), obs=torch.full((10,), 2.0))

    with pytest.warns(snm.ApproximationWarning, match=r"Poor fit for u\[.*local="):
        matched(model)
