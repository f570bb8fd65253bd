"""A nested fit that cannot work is left early, and what it spent is counted."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from multilevel_problems import group_data, group_means, matched

import torch_snm as snm
from torch_snm.engines import nested
from torch_snm.estimators.nested.marginal import Marginal
from torch_snm.estimators.nested.shared_draws import SharedProposer

pytestmark = pytest.mark.cpu_only


def test_kinks_among_dense_locals_end_the_search_for_the_shared_mode(monkeypatch, recwarn):
    t = torch.linspace(0, 1, 100)
    hinges = (t[:, None] - torch.linspace(0.05, 0.8, 20)).relu()
    y = t - (t - 0.45).relu() + 0.03 * torch.randn(100)

    def model():
        rate = pyro.sample("rate", dist.Normal(0.0, 5.0))
        changes = pyro.sample("changes", dist.Laplace(0.0, 0.05).expand([20]).to_event(1))
        sigma = pyro.sample("sigma", dist.HalfNormal(0.5))
        pyro.sample("y", dist.Normal(rate * t + hinges @ changes, sigma).to_event(1), obs=y)

    monkeypatch.setattr(nested, "LARGEST_FLOW", 0)  # As in a model too large to leave to a flow.
    calls, at = [], Marginal.at
    monkeypatch.setattr(Marginal, "at", lambda *args: calls.append(1) or at(*args))
    fit = matched(model, family="auto").fit
    assert fit.converged
    assert 0 < len(calls) < 60
    assert len(recwarn) == fit.doubtful


@pytest.fixture
def jagged(monkeypatch):
    """Adds noise that no proposal could follow to the marginal density at draws."""
    at, drawn = Marginal.at, []

    def noisy(marginal, shared, guess, rng=None):
        found = at(marginal, shared, guess, rng)
        if rng is not None:
            found.log_density = found.log_density + 100 * torch.randn(shared.shape[:2])
            drawn.append(shared.shape[1] * marginal.runs)
        return found

    monkeypatch.setattr(Marginal, "at", noisy)
    return drawn


def test_degenerate_shared_weights_hand_a_small_model_to_the_joint_fit(jagged):
    fit = matched(group_means, *group_data(6, 600, 2.0), family="auto").fit
    assert "nested fit (declined: the shared parameters' weights" in str(fit.summary())
    assert fit.evaluations > sum(jagged) > 0


def test_a_failed_nested_fit_leaves_less_of_the_budget(monkeypatch, recwarn):
    spent, draw = [], SharedProposer.finish

    def fruitless(*args, **kwargs):
        draws = draw(*args, **kwargs)
        spent.append(int(draws.sample.evaluations))
        draws.sample.ess = 0 * draws.sample.ess
        return draws

    monkeypatch.setattr(SharedProposer, "finish", fruitless)
    fit = matched(group_means, *group_data(), family="auto", budget=8000).fit
    assert not fit.flags & snm.Flag.COLLAPSED
    assert spent[0] < fit.evaluations <= 1.1 * 8000
    assert len(recwarn) == fit.doubtful
