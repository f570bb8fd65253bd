"""Ceilings and change points that a vague prior starts beyond the data, against quadrature."""

import time
from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import pytest
import torch
from multilevel_problems import assert_moments, effects, grid_summary, matched

import torch_snm as snm
from torch_snm.engines import flat
from torch_snm.fitting import restarts
from torch_snm.runtime import clock

pytestmark = pytest.mark.cpu_only

PRIORS = {
    "uniform": lambda: dist.Uniform(0.0, 100.0),
    "wider": lambda: dist.Uniform(0.0, 10_000.0),
    "half-normal": lambda: dist.HalfNormal(20.0),
    "normal": lambda: dist.Normal(50.0, 100.0),
}


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("grouped", [True, False], ids=["nested", "flat"])
def test_the_search_leaves_the_plateau(prior, grouped):
    x, spread = 4 * torch.rand(10, 20), 0.4 * grouped
    y = (1.2 * x).clamp(max=2.5) + spread * torch.randn(20) + 0.5 * torch.randn(10, 20)

    def model():
        slope, top = (
            pyro.sample("slope", dist.Normal(0.0, 10.0)),
            pyro.sample("top", PRIORS[prior]()),
        )
        u = effects("u", 20, 0.0, torch.tensor(spread), centred=True) if grouped else 0
        pyro.factor("y", dist.Normal(torch.minimum(slope * x, top) + u, 0.5).log_prob(y).sum())

    slope, top = torch.cartesian_prod(torch.linspace(0.8, 1.8, 90), torch.linspace(1.6, 3.4, 90)).T
    noise = dist.MultivariateNormal(torch.zeros(10), spread**2 + torch.eye(10) / 4)
    residual = y - torch.minimum(slope[:, None, None] * x, top[:, None, None])
    weights = (noise.log_prob(residual.mT).sum(1) + PRIORS[prior]().log_prob(top)).softmax(0)
    draws = matched(model, family="auto").sample_posterior(20_000)
    assert_moments(draws["top"], grid_summary(top, weights), 0.08)
    assert_moments(draws["slope"], grid_summary(slope, weights), 0.08)


def broken_line(x, y):
    slope, change = (pyro.sample(name, dist.Normal(0.0, 100.0)) for name in ("slope", "change"))
    place = pyro.sample("place", dist.Normal(50.0, 20.0))
    pyro.sample("unused", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
    line = slope * x + change * torch.relu(x - place)
    pyro.sample("y", dist.Normal(line, 0.4).to_event(1), obs=y)


def line_data(change):
    x = torch.linspace(0, 10, 100)
    return x, x + change * torch.relu(x - 7) + 0.4 * torch.randn(100)


def exact_place(x, y):
    grid = torch.linspace(5, 9, 200)
    design = 100 * torch.stack([x.expand(200, -1), torch.relu(x - grid[:, None])], -1)
    evidence = dist.LowRankMultivariateNormal(0 * y, design, 0.16 + 0 * y).log_prob(y)
    return grid_summary(grid, (evidence + dist.Normal(50.0, 20.0).log_prob(grid)).softmax(0))


def test_a_change_point_is_found_although_its_change_is_zero_on_the_plateau():
    data = line_data(-1.0)
    draws = matched(broken_line, *data, family="auto").sample_posterior(20_000, *data)
    assert_moments(draws["place"], exact_place(*data), 0.1)


def test_in_a_batch_only_the_problem_with_a_change_leaves_the_plateau(recwarn):
    (x, bent), straight = line_data(-1.0), torch.linspace(0, 10, 100)
    guide = snm.AutoSkewNormal(broken_line, family="auto", seed=0)
    fits = guide.match_batch(x.expand(2, -1), torch.stack([straight, bent]))
    places = fits.distribution.sample((4000,))[..., fits.names.index("place")]
    assert places[:, 0].mean() > 40
    assert not fits.doubtful[1]
    assert_moments(places[:, 1], exact_place(x, bent), 0.15)


def test_each_group_s_ceiling_is_found():
    x, tops = torch.linspace(0, 10, 30)[:, None], torch.tensor([6.0, 7.0, 8.0, 5.0])
    y = torch.minimum(x, tops) + 0.4 * torch.randn(30, 4)

    def model():
        sd, top = pyro.sample("sd", dist.HalfNormal(1.0)), effects("top", 4, 50.0, 10.0, True)
        pyro.factor("y", dist.Normal(torch.minimum(x, top), sd).log_prob(y).sum())

    draws = matched(model, family="auto").sample_posterior(4000)["top"]
    assert (draws.mean(0) - tops).abs().max() < 1


def test_a_plateau_that_cannot_be_left_gives_a_warning(monkeypatch):
    monkeypatch.setattr(restarts, "_MOST_RESTARTS", 0)
    guide = snm.AutoSkewNormal(broken_line, family="msn", seed=0)
    monkeypatch.setattr(flat, "heaviest_mode", lambda _, __, mode, ___: (mode, mode.status < 0))
    with pytest.warns(snm.ApproximationWarning, match="multimodal"):
        guide.match(*line_data(-1.0))


def test_the_look_for_a_plateau_s_edge_obeys_the_time_limit(monkeypatch):
    look, now = restarts.off_plateaus, time.time

    def late(*args):
        monkeypatch.setattr(clock, "time", SimpleNamespace(time=lambda: now() + 2000))
        return look(*args)

    monkeypatch.setattr(restarts, "off_plateaus", late)
    with pytest.warns(snm.ApproximationWarning, match="time_limit"):
        matched(broken_line, *line_data(-1.0), family="auto", time_limit=1000)
