import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import assert_close
from scipy import stats

import torch_snm as snm
from torch_snm.checks.quantities import Quantities
from torch_snm.checks.report import poor_flags
from torch_snm.distributions.quantiles import smooth_quantiles
from torch_snm.distributions.tabulated import Spline, knot_scores
from torch_snm.engines.flow import flow_from
from torch_snm.estimators.budget import Budget
from torch_snm.estimators.mode.kinks import kinked
from torch_snm.estimators.sampling.pool import unweighted_sample
from torch_snm.estimators.sampling.triangular import fit_flow
from torch_snm.fitting.densities import function_target


def laplace(*shape):
    return dist.Laplace(0.0, 1.0).sample(shape)


def even(points):
    return torch.full_like(points[:, 0], 1 / len(points))


def kinks_and_a_ridge(t, bend=1.0):
    """Laplace margins, and a last coordinate that follows a product of two of them."""
    return -t[:-1].abs().sum() - 8 * (t[-1] - bend * t[0].tanh() * t[1].tanh()) ** 2


def exact_draws(p, size=100_000):
    draws = laplace(size, p)
    draws[:, -1] = draws[:, 0].tanh() * draws[:, 1].tanh() + torch.randn(size) / 4
    return draws


def test_weighted_quantiles_follow_a_kink_and_survive_ties():
    points = 2 * laplace(20_000)
    weights = (-points.abs() / 2).softmax(0)
    knots = smooth_quantiles(points[None], weights, float(1 / weights.square().sum()))[0]
    levels = torch.special.ndtr(knot_scores(knots))
    assert_close(torch.tensor(stats.laplace.cdf(knots.cpu())), levels, 0.02)
    tied = smooth_quantiles(points.round().clamp(min=0)[None], weights, 1000.0)
    assert Spline.through(tied).score(torch.tensor([0.0]))[0].isfinite()


def test_a_kink_on_a_thin_ridge_is_mended_and_the_map_stays_exact():
    # Whichever coordinate comes last is fixed by the others, and has a kink of its own.
    def draws():
        points = laplace(1_000_000, 4)
        return points[torch.rand(len(points)) < (-50 * points.sum(1).square()).exp()]

    seen, unseen = draws(), draws()
    q = fit_flow(seen, even(seen), len(seen))
    own = q.sample((50_000,))
    assert q.steps.followers.any()
    assert_close(own.sum(1).std(), 0.1, 0.01)
    levels = torch.tensor([0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95])
    assert_close(
        (own < unseen.quantile(levels, 0)[:, None]).double().mean(1), levels[:, None], 0.02
    )
    noise = torch.randn(4)
    jacobian = torch.autograd.functional.jacobian(lambda z: q.from_noise(z)[0], noise)
    exact = dist.Normal(0.0, 1.0).log_prob(noise).sum() - jacobian.slogdet()[1]
    assert_close(q.log_prob(q.from_noise(noise)[0]), exact, 1e-8)


def test_auto_follows_kinks_and_a_ridge_past_the_mixtures_limit():
    p = 17
    fit = snm.fit(kinks_and_a_ridge, torch.full((p,), 0.1), family="auto", seed=0)
    assert fit.family == "flow"
    assert "flow preferred to msn and copula" in str(fit.summary())
    assert snm.l1_accuracy(fit, exact_draws(p)).mean() > 97
    own = fit.distribution.sample((20_000,))
    assert_close((own[:, -1] - own[:, 0].tanh() * own[:, 1].tanh()).std(), 0.25, 0.03)
    assert_close(fit.log_evidence, (p - 1) * math.log(2) + math.log(math.pi / 8) / 2, 0.05)


def test_each_flow_of_a_batch_is_the_one_that_it_would_be_alone(tmp_path):
    bends, start = torch.tensor([1.0, 0.0]), torch.full((2, 3), 0.1)
    fits = snm.fit(kinks_and_a_ridge, start, args=(bends,), family="flow", seed=0)
    alone = snm.fit(kinks_and_a_ridge, start[1], args=(bends[1],), family="flow", seed=0)
    fits.save(tmp_path / "fits.pt")
    q = snm.Fit.load(tmp_path / "fits.pt").distribution
    points = q.sample((20_000,))
    assert_close(q.log_prob(points)[:, 1], alone.distribution.log_prob(points[:, 1]), 1e-4)
    assert_close(q.log_prob(points)[:, 0], fits[0].distribution.log_prob(points[:, 0]))
    assert_close(points.std(0)[:, 2] / q.stddev[:, 2], 1, 0.03)
    assert_close(q.stddev[:, 2] / torch.stack([exact_draws(3)[:, 2].std(), bends[0] / 4]), 1, 0.07)


def test_mass_that_only_the_earlier_draws_reached_is_a_fault():
    start = torch.zeros(2)
    target = function_target(lambda t: -t @ t / 2, (), start).untraced().prepared(start[None])
    quantities = Quantities(torch.zeros(1, 0, 2), torch.zeros(1, 0))
    for far, poor in (0, False), (200, True):
        draws = torch.randn(1, 2000, 2)
        draws[0, :far, 0] += 6
        fit = flow_from(
            unweighted_sample(draws, torch.tensor([2000.0])), target, quantities, Budget()
        )
        assert bool(poor_flags(fit.errors, 2)) == poor


def test_a_flow_keeps_to_a_strict_budget_and_to_its_size():
    with pytest.warns(snm.ApproximationWarning, match="unreliable") as caught:
        fit = snm.fit(kinks_and_a_ridge, torch.full((4,), 0.1), family="flow", budget=1000, seed=0)
    assert fit.evaluations <= 1000
    assert str(caught[0].message).count("mcmc") == 1
    with pytest.raises(ValueError, match="at most 128"):
        snm.fit(kinks_and_a_ridge, torch.zeros(129), family="flow")


def test_kinks_are_told_from_steep_curves_and_from_kinks_that_cancel():
    def log_density(t):
        softplus = t[2].clamp(min=0) + (-t[2].abs()).exp().log1p()
        return -t[0].abs() - 1e8 * t[1] ** 2 - softplus + 1e6 * t[3] - (t[4] - 1).abs()

    start = torch.zeros(1, 5)
    target = function_target(log_density, (), start[0]).prepared(start)
    assert kinked(target, target.off_kinks(start)).tolist() == [[True, False, False, False, False]]


def test_a_lasso_skips_the_nested_fit_and_agrees_with_rejection_sampling():
    X = torch.randn(2, 8) / 2

    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 0.3))
        slopes = pyro.sample("slopes", dist.Laplace(0.0, scale).expand([8]).to_event(1))
        pyro.sample("y", dist.Normal(X @ slopes, 1.0).to_event(1), obs=torch.ones(2))

    fit = snm.AutoSkewNormal(model, family="auto", seed=0).match()
    assert "the locals have kinks" in str(fit.summary())
    prior = torch.cat([0.3 * torch.randn(500_000, 1), laplace(500_000, 8)], 1)
    prior[:, 1:] *= prior[:, :1].exp()
    kept = torch.rand(len(prior)) < (-(prior[:, 1:] @ X.mT - 1).square().sum(1) / 2).exp()
    assert snm.l1_accuracy(fit, prior[kept]).mean() > 96.5
