"""The kernel, the metric and the diagnostics, against closed forms and ArviZ."""

import math
import warnings

import numpy as np
import pytest
import torch
from problems import assert_close
from scipy import stats

import torch_snm as snm
from torch_snm.estimators.chains.diagnostics import mixing, worst_mixing
from torch_snm.estimators.chains.kernel import State, move
from torch_snm.estimators.chains.maps import Skewed
from torch_snm.estimators.chains.metric import LowRankMetric, learn_metric


def density_of(log_density):
    def density(points):
        assert points.isfinite().all()
        points = points.detach().requires_grad_()
        values = log_density(points)
        return State(points.detach(), values.detach(), torch.autograd.grad(values.sum(), points)[0])

    return density


def moved(log_density, points, step, leaps, moves, metric=None):
    density = density_of(log_density)
    state, p = density(points), points.shape[-1]
    metric = metric or LowRankMetric(torch.ones(p), torch.ones(0, p), torch.ones(0), 1, 0)
    for _ in range(moves):
        noise, uniform = torch.randn_like(points), torch.rand_like(state.values)
        result = move(density, state, noise, torch.tensor(step), leaps, uniform, metric)
        state = result.state
    return result


def assert_follows(draws, law):
    assert stats.kstest(draws.cpu(), law.cdf).pvalue > 1e-5


def test_rough_steps_under_any_metric_leave_a_skewed_density_alone():
    start = torch.distributions.Gamma(1.5, 1.0).sample((20_000, 2)).log()
    axis, stretch = torch.tensor([[0.6, 0.8]]), torch.tensor([1.8])
    metric = LowRankMetric(torch.tensor([0.6, 1.1]), axis, stretch, 1, 0)
    result = moved(lambda x: (1.5 * x - x.exp()).sum(-1), start, 0.8, 3, 10, metric)
    assert 0.2 < result.chance.mean() < 0.8
    for column in result.state.points.mT:
        assert_follows(column, stats.loggamma(1.5))


def test_a_funnel_is_left_alone_although_moves_in_its_neck_diverge():
    def funnel(x):
        return (
            -x[:, 0].square() / 8 - 3 * x[:, 0] - (x[:, 1:] / x[:, :1].exp()).square().sum(-1) / 2
        )

    start = torch.randn(20_000, 4)
    start[:, 0] *= 2
    start[:, 1:] *= start[:, :1].exp()
    result = moved(funnel, start, 0.3, 5, 10)
    log_scale, effect = result.state.points.mT[:2]
    assert_follows(log_scale, stats.norm(0, 2))
    assert_follows(effect / log_scale.exp(), stats.norm())
    assert result.divergent[log_scale < -3].double().mean() > 0.9
    assert not result.divergent[log_scale > 3].any()


def test_a_wall_blocks_moves_and_is_no_divergence():
    def half_normal(x):
        return (-x.square() / 2).where(x > 0, math.nan).sum(-1)

    result = moved(half_normal, torch.randn(20_000, 1).abs(), 0.4, 3, 10)
    assert_follows(result.state.points[:, 0], stats.halfnorm())
    assert result.blocked.any()
    assert not result.divergent.any()


def test_a_unit_gaussian_of_any_size_is_drawn_afresh_in_one_step():
    start = torch.randn(4, 50_000)
    result = moved(lambda x: -(x - 3).square().sum(-1) / 2, start + 3, math.pi / 2, 1, 1)
    assert result.chance.min() > 1 - 1e-6
    assert ((result.state.points - 3) * start).mean().abs() < 0.015


@pytest.mark.parametrize(("p", "worst"), [(12, 1.2), (600, 4.0)])
def test_the_metric_whitens_a_gaussian_with_a_thin_and_a_wide_direction(p, worst):
    axes = torch.linalg.qr(torch.randn(p, 2)).Q
    factor = torch.eye(p) + axes * torch.tensor([0.1 - 1, 10.0 - 1]) @ axes.mT
    factor = torch.logspace(-4, 4, p)[:, None] * factor
    noise = torch.randn(1000, p)
    metric = learn_metric(noise @ factor.mT, -noise @ factor.inverse())
    assert torch.linalg.cond(metric.colour(torch.eye(p)) @ factor.inverse().mT) < worst


def autoregressive(memories, chains=20, moves=101):
    memories, x = torch.tensor(memories), [torch.randn(chains, len(memories))]
    for _ in range(moves - 1):
        x.append(memories * x[-1] + (1 - memories**2).sqrt() * torch.randn_like(x[0]))
    return torch.stack(x, 1)


@pytest.mark.cpu_only
def test_effective_sizes_are_arvizs():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ's own.
        arviz = pytest.importorskip("arviz")
    draws = autoregressive([-0.3, 0.0, 0.6, 0.95, 0.999]).exp()
    draws[:, 1::3] = draws[:, :-1:3]  # Rejections make ties.
    found = mixing(draws)
    for j, column in enumerate(draws.unbind(-1)):
        bulk = arviz.ess(column.numpy(), method="bulk")
        tail = arviz.ess(column.numpy(), method="tail", prob=(0.05, 0.95))
        np.testing.assert_allclose([found.ess_bulk[j], found.ess_tail[j]], [bulk, tail], rtol=0.01)


def test_r_hat_passes_many_short_chains_and_fails_a_drift_or_a_split():
    draws = autoregressive([0.3] * 4, chains=400, moves=12)
    draws[..., 1] += torch.linspace(0, 1.5, 12)
    draws[:100, :, 2] *= 4
    draws[..., 3] = 1.0
    sound, drifting, unlike, constant = mixing(draws).r_hat
    assert sound < 1.01 < 1.03 < min(drifting, unlike)
    assert constant.isnan()


def test_the_slowest_of_many_quantities_is_found():
    index, size, _ = worst_mixing(autoregressive([0.0] * 150 + [0.9] + [0.0] * 150))
    assert index == 150
    assert size < 300


def test_chance_among_many_coordinates_does_not_lengthen_the_trajectories():
    x = torch.randn(100, 5000)
    assert learn_metric(x, -x).spread < 1.01
    x[:, 0] = torch.randn(100).exp() * torch.randn(100).sign()
    assert learn_metric(x, torch.cat([-x[:, :1].sign(), -x[:, 1:]], 1)).spread > 1.05


def test_a_skewed_map_has_its_inverse_and_gradient():
    margins = snm.SkewNormal(torch.zeros(2), torch.tensor([1.0, 3.0]), torch.tensor([6.0, -2.0]))
    q = snm.SkewNormalCopula(margins, torch.tensor([[1.0, 0.0], [0.6, 0.8]]))
    transport, noise = Skewed.whitening(q), torch.randn(4, 2, requires_grad=True)
    (theta, log_jacobian, pull_back), slope = transport(noise), torch.randn(4, 2)
    (expected,) = torch.autograd.grad((theta * slope).sum() + log_jacobian.sum(), noise)
    volumes = torch.func.vmap(torch.func.jacrev(lambda z: transport(z)[0]))(noise).logdet()
    assert_close(pull_back(slope), expected, 1e-10)
    assert_close(transport.inverse(theta), noise, 1e-10)
    assert_close(log_jacobian.diff(), volumes.diff(), 1e-10)
