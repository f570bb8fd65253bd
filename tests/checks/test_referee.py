"""The referee, on exact fits that are spoilt where their own checks cannot see it."""

import contextlib
import dataclasses

import pyro
import pyro.distributions as dist
import pytest
import torch
from multilevel_problems import (
    assert_moments,
    exact_group_means,
    gaussian_moments,
    group_data,
    group_means,
    matched,
    scale_grid,
)
from problems import assert_close

import torch_snm as snm
from torch_snm import Flag
from torch_snm.checks import referee
from torch_snm.distributions.nested import Nested
from torch_snm.engines import nested, refereed, shared_family
from torch_snm.estimators.nested.shared_draws import SharedProposer
from torch_snm.families import transport
from torch_snm.families.table import family_of, from_tensors, to_tensors

pytestmark = pytest.mark.cpu_only


def narrow_last_local(q):
    c = q.conditional
    coefficients, s = c.coefficients.clone(), c.skeleton
    last = s.size + s.sparse + len(s.child) + s.core**2 - 1 if s.core else s.size + s.sparse - 1
    coefficients[0, last] -= 0.4
    return Nested(q.shared, dataclasses.replace(c, coefficients=coefficients), q.order)


def shift_locals(q):
    c = dataclasses.replace(q.conditional, base=q.conditional.base + 0.15)
    return Nested(q.shared, c, q.order)


def shift_shared(q):
    tensors = to_tensors(q.shared)
    moved = {k: v + 0.4 * q.shared.stddev if k.endswith("loc") else v for k, v in tensors.items()}
    return Nested(from_tensors(moved), q.conditional, q.order)


@pytest.fixture
def spoil(monkeypatch):
    """Changes a nested fit once its own checks have passed it, and calls the referee."""

    def install(change):
        def spoilt(fit, *rest):
            q = from_tensors({k: v[None] for k, v in to_tensors(change(fit.first)).items()})
            shared = dataclasses.replace(
                fit.shared, answer=fit.shared.answer._replace(distribution=q.shared)
            )
            return refereed.refereed(
                dataclasses.replace(fit, shared=shared, conditional=q.conditional), *rest
            )

        monkeypatch.setattr(nested, "refereed", spoilt)
        monkeypatch.setattr(nested, "_needs_referee", lambda _, report: report.status == 0)

    return install


@pytest.fixture
def no_second_match(monkeypatch):
    monkeypatch.setattr(refereed, "_second_matches", lambda *_: ())
    monkeypatch.setattr(refereed, "_FLOWS", 0)


def test_an_exact_fit_does_not_pay_for_it():
    assert not matched(group_means, *group_data()).fit.flags & Flag.REFEREED


@pytest.mark.parametrize(
    ("k", "covered", "called"), [(0.6, 6, True), (0.45, 6, True), (-1, 0, True), (-1, 6, False)]
)
def test_uneven_shared_weights_call_it_unless_their_tail_is_known_to_be_light(
    monkeypatch, k, covered, called
):
    def uneven(*args, **kwargs):
        draws = draw(*args, **kwargs)
        draws.sample.pareto_k, draws.sample.ess = 0 * draws.sample.ess + k, draws.sample.ess / 2
        return draws

    draw = SharedProposer.finish
    monkeypatch.setattr(SharedProposer, "finish", uneven)
    monkeypatch.setattr("torch_snm.checks.nested._COVERED", covered)
    assert bool(matched(group_means, *group_data()).fit.flags & Flag.REFEREED) == called


def test_a_right_fit_is_confirmed(spoil):
    spoil(lambda q: q)
    fit = matched(group_means, *group_data(12, 120), 12).fit
    assert fit.flags & Flag.REFEREED
    assert 96 < fit.accuracy.mean() < 99.5


def test_few_chains_confirm_many_locals_well_within_their_allowance(spoil, monkeypatch):
    spoil(lambda q: q)
    runs, collect = [], referee.collect
    monkeypatch.setattr(transport, "_MOST_CHAINS", 20)
    monkeypatch.setattr(referee, "collect", lambda *args: runs.append(collect(*args)) or runs[0])
    fit = matched(group_means, *group_data(1000, 2000), 1000).fit
    assert fit.flags & Flag.REFEREED
    assert runs[0].gradients < 750


@pytest.mark.parametrize("change", [narrow_last_local, shift_locals, shift_shared])
def test_a_spoilt_fit_is_caught_and_mcmc_is_named(change, spoil, no_second_match):
    spoil(change)
    with pytest.warns(snm.ApproximationWarning, match="Poor fit for .*mcmc"):
        matched(group_means, *group_data(12, 120), 12, True)


@pytest.mark.parametrize("change", [narrow_last_local, shift_locals, shift_shared])
def test_a_spoilt_fit_is_mended_from_the_chains(change, spoil):
    spoil(change)
    group, y = group_data(12, 240, 2.0)
    guide = matched(group_means, group, y, 12, True)
    tau, u, _ = exact_group_means(group, y, 12)
    draws = guide.sample_posterior(20_000, group, y, 12, True)
    assert guide.fit.flags & Flag.REMATCHED
    assert_moments(draws["tau"], tau, 0.125)
    assert_moments(draws["u"], u, 0.125)


def test_shared_parameters_are_mended_where_the_chains_keep_only_some(spoil, monkeypatch):
    def without_room(*given, start_at=referee.Referee.start_at):
        found = start_at(*given[:-1], dataclasses.replace(given[-1], memory=1))
        assert found.draws is None
        return found

    spoil(shift_shared)
    monkeypatch.setattr(referee.Referee, "start_at", without_room)
    group, y = group_data(12, 240, 2.0)
    guide = matched(group_means, group, y, 12, True)
    tau, *_ = exact_group_means(group, y, 12)
    assert guide.fit.flags & Flag.REMATCHED
    assert_moments(guide.sample_posterior(20_000, group, y, 12, True)["tau"], tau, 0.125)


def test_the_correlations_of_dense_locals_are_mended(spoil):
    design = torch.randn(30, 16).cumsum(1)
    y = design @ torch.randn(16) + torch.randn(30)

    def log_density(theta):
        log_tau, u = theta[0], theta[1:]
        prior = -(2 * log_tau).exp() / 2 - 15 * log_tau - u @ u / (2 * log_tau).exp() / 2
        return prior - (y - design @ u).square().sum() / 2

    def halve_correlations(q):
        c, s = q.conditional, q.conditional.skeleton
        share = torch.ones(c.coefficients.shape[1])
        share[s.size : s.size + s.core**2] = (0.85 + 0.15 * torch.eye(s.core)).flatten()
        return Nested(
            q.shared, dataclasses.replace(c, coefficients=c.coefficients * share), q.order
        )

    spoil(halve_correlations)
    fit = snm.fit(log_density, torch.zeros(17), family="nested", local=slice(1, None), seed=0)
    tau, log_prior = scale_grid(150, 3.0)
    both = torch.cat([torch.eye(16), design])
    covariances = tau[:, None, None] ** 2 * (both @ both.T)
    _, *exact, _ = gaussian_moments(covariances, log_prior, torch.eye(46)[16:], y)
    assert fit.flags & Flag.REMATCHED
    assert_moments(fit.distribution.sample((20_000,))[:, 1:] @ both.T, exact, 0.125)


@pytest.mark.parametrize("lasting", [False, True])
def test_a_narrow_fault_stands_only_if_more_chains_see_it(
    lasting, spoil, no_second_match, monkeypatch
):
    sizes, judge = [], referee.Referee.judge

    def with_a_fault(self, q):
        errors = judge(self, q)
        errors.spread[0, 0] = 0.14 * (lasting or not sizes)
        sizes.append(len(self.values))
        return errors

    spoil(lambda q: q)
    monkeypatch.setattr(referee.Referee, "judge", with_a_fault)
    with pytest.warns(snm.ApproximationWarning) if lasting else contextlib.nullcontext():
        matched(group_means, *group_data(12, 120), 12)
    assert sizes == [sizes[0], 2 * sizes[0]]


def test_a_second_match_that_passes_narrowly_must_face_new_chains(spoil, monkeypatch):
    referees, judge = [], referee.Referee.judge

    def with_a_near_fault(self, q):
        errors = judge(self, q)
        referees.append(self)
        if self is referees[0]:
            errors.spread[0, q.order[0]] = 0.1
        return errors

    spoil(shift_shared)
    monkeypatch.setattr(referee.Referee, "judge", with_a_near_fault)
    fit = matched(group_means, *group_data(12, 240, 2.0), 12, True).fit
    assert fit.flags & Flag.REMATCHED
    assert referees[-1] is not referees[0]


def test_shared_parameters_that_no_simpler_family_follows_get_a_flow(spoil, monkeypatch):
    y = torch.randn(20) * 2**0.5

    def log_density(theta):
        g, u = theta[:2], theta[2:]
        peaked = -(g[0].square() + 0.01).sqrt()
        return peaked - (g[1] ** 2 + u @ u + (y - u).square().sum()) / 2

    spoil(lambda q: q)
    for name in "_FOR_SLICES", "_FOR_A_SEARCH":
        monkeypatch.setattr(shared_family, name, 10**9)
    fit = snm.fit(log_density, torch.zeros(22), family="nested", local=slice(2, None), seed=0)
    draws, grid = fit.distribution.sample((20_000,)), torch.linspace(-20, 20, 4001)
    mass = (-(grid.square() + 0.01).sqrt()).softmax(0)
    assert "2 shared (flow)" in str(fit.summary())
    assert_close((draws[:, 0].abs() < 0.505).double().mean(), mass[grid.abs() < 0.505].sum(), 0.04)
    assert_moments(draws[:, 2:], (y / 2, 0.5**0.5), 0.125)


def test_a_fit_too_large_to_keep_draws_of_is_judged_all_the_same(spoil):
    spoil(shift_locals)
    with pytest.warns(snm.ApproximationWarning, match="Poor fit for"):
        fit = matched(group_means, *group_data(60, 600), 60, True, memory=4 << 20).fit
    assert not fit.flags & Flag.REMATCHED


def test_chains_that_stay_put_confirm_nothing(spoil, monkeypatch):
    def stuck(*args, **kwargs):
        run = collect(*args, **kwargs)
        return dataclasses.replace(run, draws=run.draws[:, :1].expand_as(run.draws))

    collect = referee.collect
    monkeypatch.setattr(referee, "collect", stuck)
    spoil(lambda q: q)
    with pytest.warns(snm.ApproximationWarning, match="unreliable"):
        matched(group_means, *group_data())


def test_a_budget_that_cannot_pay_for_the_referee_gives_a_warning(spoil, monkeypatch):
    spoil(lambda q: q)
    monkeypatch.setattr(referee, "_USELESS_GRADIENTS", 10**6)
    with pytest.warns(snm.ApproximationWarning, match="Raise budget"):
        matched(group_means, *group_data())


def long_tailed(y):
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.1))
    with pyro.plate("groups", len(y)):
        effect = pyro.sample("effect", dist.StudentT(2.5, 0.0, scale))
        pyro.sample("y", dist.Normal(effect, 6.0), obs=y)


@pytest.mark.parametrize("family", ["nested", "flow"])
def test_long_tailed_effects_get_splines_or_else_a_flow(family, monkeypatch):
    if family == "flow":
        monkeypatch.setattr(
            refereed, "_with_shapes", lambda fit, _: (refereed._Match(fit.first, fit.shared), 0)
        )
        monkeypatch.setattr(refereed, "_FLOWS", 0)
    y = torch.linspace(-4, 4, 8)
    fit = matched(long_tailed, y, family="auto").fit
    assert fit.family == family
    # Quadrature over the scale and each effect.
    grid, score = torch.linspace(-40, 40, 4001), torch.linspace(-4, 4, 41)
    prior = dist.StudentT(2.5, 0.0, (0.1 * score).exp()[:, None, None]).log_prob(grid)
    joint = prior + dist.Normal(grid, 6.0).log_prob(y[:, None])
    mass = (joint.logsumexp(2).sum(1) - score.square() / 2).softmax(0)
    cdf = (mass[:, None, None] * joint.softmax(2)).sum(0).cumsum(1)
    q, at = fit.distribution, torch.tensor([1500, 1800, 1920, 2000, 2080, 2200, 2500])
    below = (q.sample((40_000,))[:, 1:, None] < grid[at] + 0.01).double().mean(0)
    assert (below - cdf[:, at]).abs().mean() < 0.01
    base, transform = family_of(q).base_and_transform(q)
    x = base.sample()
    volume = torch.autograd.functional.jacobian(transform, x).slogdet()[1]
    assert_close(q.log_prob(transform(x)), base.log_prob(x) - volume, 1e-8)


def _with_a_shoulder(share):
    """A density whose first coordinate has this ``share`` of its mass spread four times as wide."""
    y = torch.randn(20) * 2**0.5
    margin = dist.MixtureSameFamily(
        dist.Categorical(torch.tensor([1 - share, share])),
        dist.Normal(0.0, torch.tensor([1.0, 4.0])),
    )

    def log_density(theta):
        g, u = theta[:2], theta[2:]
        return margin.log_prob(g[0]) - (g[1] ** 2 + u @ u + (y - u).square().sum()) / 2

    return log_density, float(margin.stddev)


def _of_sd(sd):
    def change(q):
        zero, factor = q.shared.mean * 0, q.shared.mean.new_tensor([sd, 1.0]).diag()
        shared = snm.MultivariateSkewNormal(zero, zero, scale_tril=factor)
        return Nested(shared, q.conditional, q.order)

    return change


def test_a_long_tail_that_the_fit_lacks_warns_and_gets_a_long_run(spoil):
    log_density, sd = _with_a_shoulder(0.2)
    spoil(_of_sd(1.0))
    with pytest.warns(snm.ApproximationWarning, match="too narrow.*long tail.*mcmc"):
        fit = snm.fit(log_density, torch.zeros(22), family="nested", local=slice(2, None), seed=0)
    chains = fit.mcmc(log_density, seed=0)
    assert not fit.flags & Flag.REMATCHED
    assert chains.evaluations >= 10_000 * chains.num_chains
    assert chains.get_samples()[:, 0].std() == pytest.approx(sd, rel=0.125)


def test_a_fit_that_is_narrow_without_a_long_tail_is_mended(spoil):
    log_density, sd = _with_a_shoulder(1e-9)
    spoil(_of_sd(0.6))
    fit = snm.fit(log_density, torch.zeros(22), family="nested", local=slice(2, None), seed=0)
    assert fit.flags & Flag.REMATCHED
    assert fit.distribution.stddev[0] == pytest.approx(sd, rel=0.125)


def test_long_tails_are_not_looked_for_in_constrained_sites(spoil):
    def model(y):
        scale = pyro.sample("scale", dist.Exponential(1.0))
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        with pyro.plate("groups", len(y)):
            own = pyro.sample("own", dist.Normal(level, 1.0))
            pyro.sample("y", dist.Normal(own + 0 * scale, 1.0), obs=y)

    asked, finds = [], referee.Referee.finds_a_long_tail
    spoil(lambda q: q)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            referee.Referee, "finds_a_long_tail", lambda *a: asked.append(a[1]) or finds(*a)
        )
        snm.AutoSkewNormal(model, family="nested", local=["own"], seed=0).match(torch.randn(20))
    assert asked[0].tolist() == [1]
