"""``budget`` holds on every route."""

import pytest
import torch
from multilevel_problems import group_data, group_means
from problems import binary_data, funnel

import torch_snm as snm
from torch_snm.targets.protocol import Target


def banana(t):
    return -(t[0] ** 2) / 2 - 2 * (t[1] - t[0] ** 2) ** 2


@pytest.mark.parametrize("budget", [300, 1000, 6000, 30_000])
@pytest.mark.parametrize("family", ["msn", "copula", "mixture", "auto"])
@pytest.mark.parametrize("density", [banana, funnel])
def test_draws_stay_within_the_budget(density, family, budget, monkeypatch, recwarn):
    drawn, value = [], Target.value

    def counting(target, theta, rough=False):
        drawn.append(theta.shape[1] * rough)  # Only draws may be rough.
        return value(target, theta, rough)

    monkeypatch.setattr(Target, "value", counting)
    fit = snm.fit(density, torch.ones(2), family=family, seed=0, budget=budget)
    assert 0 < sum(drawn) <= fit.evaluations <= 1.1 * budget
    assert len(recwarn) == fit.doubtful


@pytest.mark.parametrize("budget", [300, 2000])
@pytest.mark.parametrize("family", ["msn", "auto"])
def test_engines_share_the_budget_of_each_problem_of_a_batch(family, budget, recwarn):
    group, y = map(torch.stack, zip(*(group_data(6, 48, 0.0) for _ in range(2)), strict=True))
    guide = snm.AutoSkewNormal(group_means, family=family, seed=0, budget=budget)
    fits = guide.match_batch(group, y)
    assert fits.converged.all()
    assert (fits.evaluations <= 1.1 * budget).all()
    assert len(recwarn) == fits.doubtful.any()


def test_a_larger_budget_buys_more_draws():
    X, y = binary_data(200, 12)
    settings = {"likelihood": "logit", "prior_scale": 1.0, "seed": 0, "ess": 10**7}
    small, large = (snm.fit_glm(X, y, budget=b, **settings) for b in (10_000, 40_000))
    assert 5000 < small.evaluations <= 10_000 < 20_000 < large.evaluations <= 40_000
