"""Products of latents, with many shared coordinates, against importance sampling in closed form."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from multilevel_problems import assert_moments, matched

import torch_snm as snm
from torch_snm.estimators.nested import outer_mode

pytestmark = pytest.mark.cpu_only
PEOPLE, ITEMS = 300, 18


def factor_model(y):
    with pyro.plate("items", ITEMS):
        level = pyro.sample("level", dist.Normal(0.0, 3.0))
        loading = pyro.sample("loading", dist.LogNormal(0.0, 0.5))
    with pyro.plate("people", PEOPLE, dim=-2):
        score = pyro.sample("score", dist.Normal(0.0, 1.0))
    pyro.factor("y", dist.Normal(level + loading * score, 1.0).log_prob(y).sum())


def collapsed(theta, y):
    level, log_loading = theta.chunk(2, -1)
    rows = dist.LowRankMultivariateNormal(level, log_loading.exp()[..., None], 0 * level + 1)
    prior = -(level.square() / 18 + 2 * log_loading.square()).sum(-1)
    return prior + rows.log_prob(y.view(PEOPLE, *[1] * (theta.dim() - 1), ITEMS)).sum(0)


@pytest.mark.parametrize("dear", [0, 1 << 60], ids=["after L-BFGS", "by Newton's method"])
def test_the_items_are_shared_and_found_by_gradients(dear, monkeypatch):
    monkeypatch.setattr(outer_mode, "_DEAR_HESSIAN", dear)
    monkeypatch.setattr(outer_mode, "_by_values", None)
    y = torch.randn(ITEMS) + (0.7 + torch.rand(ITEMS)) * torch.randn(PEOPLE, 1)
    y = y + torch.randn(PEOPLE, ITEMS)
    guide = matched(factor_model, y, family="auto")
    assert guide.fit.summary().diagnostics["structure"].startswith("36 shared")
    draws = guide.sample_posterior(10_000)
    own = torch.cat([draws["level"], draws["loading"].log()], -1).flatten(1)
    proposal = dist.MultivariateNormal(own.mean(0), 1.1 * own.T.cov())
    points = proposal.sample((8000,))
    values = torch.cat([collapsed(part, y) for part in points.split(500)])
    weights = (values - proposal.log_prob(points)).softmax(0)
    assert weights.square().sum() < 1 / 2000
    mean = weights @ points
    assert_moments(own, (mean, (weights @ (points - mean).square()).sqrt()), 0.12)


def test_loadings_of_either_sign_are_mirror_modes():
    y = torch.randn(80, 1) * torch.linspace(1, 2, 6) + 0.5 * torch.randn(80, 6)

    def model():
        noise = pyro.sample("noise", dist.HalfNormal(1.0))
        loading = pyro.sample("loading", dist.Normal(0.0, 1.0).expand([6]).to_event(1))
        with pyro.plate("people", 80):
            score = pyro.sample("score", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(score[:, None] * loading, noise).to_event(1), obs=y)

    with pytest.warns(snm.ApproximationWarning, match="mode"):
        matched(model)
