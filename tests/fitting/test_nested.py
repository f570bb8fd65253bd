"""The nested fit's answers, against linear algebra and quadrature."""

import dataclasses
import math
import re
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from multilevel_problems import (
    assert_moments,
    effects,
    exact_group_means,
    gaussian_moments,
    grid_summary,
    group_data,
    group_means,
    matched,
    scale_grid,
)
from problems import assert_close
from torch.nn.functional import softplus

import torch_snm as snm
from torch_snm.engines import nested, nested_fit
from torch_snm.estimators.nested.marginal import Marginal
from torch_snm.runtime import clock

pytestmark = pytest.mark.cpu_only
DRAWS = 20_000


def structure(guide):
    return guide.fit.summary().diagnostics["structure"]


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize(
    ("groups", "rows", "spread"),
    [(6, 30, 1.0), (6, 48, 0.0), (1, 10, 1.0), (40, 30, 1.0), (4, 200, 2.0)],
    ids=["ordinary", "no variance", "one group", "empty and single groups", "sharp"],
)
def test_group_means_in_either_form(groups, rows, spread, centred):
    group, y = group_data(groups, rows, spread)
    guide = matched(group_means, group, y, groups, centred, family="auto")
    tau, u, evidence = exact_group_means(group, y, groups)
    draws = guide.sample_posterior(DRAWS, group, y, groups, centred)
    assert guide.fit.family == "nested"
    assert_moments(draws["tau"], tau)
    assert_moments(draws["u"], u)
    assert_close(guide.fit.log_evidence, evidence, 0.03)


def linear_case(kind):
    """A design over effects x, and their covariance as a function of the scale."""
    t = torch.arange(40)
    if kind == "crossed":
        design = torch.cat(
            [torch.eye(25)[torch.randint(25, (200,))], torch.eye(15)[torch.randint(15, (200,))]], 1
        )
        return design, torch.eye(40)
    if kind == "nested":
        return torch.cat([torch.eye(32), torch.eye(8).repeat_interleave(4, 0)], 1).repeat(
            2, 1
        ), torch.eye(40)
    seen = torch.eye(40)[(t < 12) | (t > 19)]
    if "process" in kind:
        return seen, (-(((t[:, None] - t) / 6) ** 2) / 2).exp() + 1e-6 * torch.eye(40)
    return seen, 1.0 + torch.minimum(t[:, None], t)


def linear_effects(kind, tau, kernel):
    white = dist.Normal(0.0, 1.0).expand([40]).to_event(1)
    if kind in ("crossed", "nested"):
        return pyro.sample("x", dist.Normal(0.0, tau).expand([40]).to_event(1))
    if kind == "walk":
        x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (40,)))
        pyro.factor("steps", dist.Normal(0.0, tau).log_prob(x.diff(prepend=torch.zeros(1))).sum())
        return x
    if kind == "process":
        return pyro.sample("x", dist.MultivariateNormal(torch.zeros(40), tau**2 * kernel))
    if kind == "walk of sites":
        path = [0.0]
        for t in range(40):
            path.append(pyro.sample(f"x_{t}", dist.Normal(path[-1], tau)))
        return pyro.deterministic("x", torch.stack(path[1:]))
    return pyro.deterministic("x", tau * torch.linalg.cholesky(kernel) @ pyro.sample("z", white))


@pytest.mark.parametrize(
    ("kind", "found"),
    [
        ("crossed", "sparse"),
        ("nested", "8 independent groups of at most 5"),
        ("walk", "sparse, with"),
        ("walk of sites", "sparse, with"),
        ("whitened walk", "all tied together"),
        ("process", "all tied together"),
        ("whitened process", "all tied together"),
    ],
)
def test_each_structure_is_found_and_fitted(kind, found):
    design, kernel = linear_case(kind)
    y = design @ dist.MultivariateNormal(
        torch.zeros(40), 0.6 * kernel
    ).sample() + 0.5 * torch.randn(len(design))

    def model():
        x = linear_effects(kind, pyro.sample("tau", dist.HalfNormal(1.0)), kernel)
        pyro.sample("y", dist.Normal(design @ x, 0.5).to_event(1), obs=y)

    guide, (grid, log_prior) = matched(model), scale_grid(150, 4.0)
    weights, *x, _ = gaussian_moments(grid[:, None, None] ** 2 * kernel, log_prior, design, y, 0.5)
    draws = guide.sample_posterior(DRAWS)
    assert found in structure(guide)
    assert_moments(draws["tau"], grid_summary(grid, weights))
    assert_moments(draws["x"], x)
    contrast = torch.eye(40)[:1] - torch.eye(40)[1:2]
    joint = torch.cat([torch.eye(40), contrast])
    wider = torch.nn.functional.pad(design, (0, 1))
    _, *both, _ = gaussian_moments(
        grid[:, None, None] ** 2 * (joint @ kernel @ joint.T), log_prior, wider, y, 0.5
    )
    assert_moments(draws["x"] @ contrast[0], [v[-1] for v in both], 0.08)


LIKELIHOODS = {
    "binary": lambda u: dist.Bernoulli(logits=u),
    "counts": lambda u: dist.Poisson(u.exp()),
    "ordinal": lambda u: dist.OrderedLogistic(u, torch.tensor([-1.0, 0.0, 2.0])),
    "zero-inflated": lambda u: dist.ZeroInflatedPoisson((u + 1).exp(), gate=torch.tensor(0.2)),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_small_groups_of_any_likelihood_agree_with_quadrature(name, recwarn):
    likelihood = LIKELIHOODS[name]
    y = likelihood(1.2 * torch.randn(60).expand(4, 60)).sample()

    def model():
        u = effects("u", 60, 0.0, pyro.sample("tau", dist.HalfNormal(1.0)), centred=False)
        pyro.factor("y", likelihood(u).log_prob(y).sum())

    guide, (tau, log_prior) = matched(model), scale_grid(200, 4.0)
    z = torch.linspace(-7, 7, 281)
    u = tau[:, None] * z
    table = likelihood(u[..., None, None].clamp(max=20)).log_prob(y).sum(2) - z[:, None] ** 2 / 2
    weights, given = (table.logsumexp(1).sum(-1) + log_prior).softmax(0), table.softmax(1)
    mean, square = (weights @ (given * u[..., None] ** k).sum(1) for k in (1, 2))
    draws = guide.sample_posterior(DRAWS)
    assert "by quadrature" in structure(guide)
    # Under zero inflation a group of zeros has a shoulder, which no skewed Gaussian follows.
    assert all(name == "zero-inflated" and "wrong shape" in str(w.message) for w in recwarn)
    assert_moments(draws["tau"], grid_summary(tau, weights))
    assert_moments(draws["u"], (mean, (square - mean**2).sqrt()))


def test_beta_rates_agree_with_their_closed_form():
    n = torch.randint(1, 30, (40,)).double()
    y = dist.Binomial(n, dist.Beta(3.0, 6.0).sample((40,))).sample()

    def model():
        a = pyro.sample("a", dist.Gamma(3.0, 1.0))
        with pyro.plate("groups", 40):
            pyro.sample("y", dist.Binomial(n, pyro.sample("rate", dist.Beta(a, 6.0))), obs=y)

    a = torch.linspace(0.3, 10, 600)
    weights = (
        dist.BetaBinomial(a[:, None], 6.0, n).log_prob(y).sum(1) + dist.Gamma(3.0, 1.0).log_prob(a)
    ).softmax(0)
    rates = dist.Beta(a[:, None] + y, 6 + n - y)
    mean = weights @ rates.mean
    draws = matched(model).sample_posterior(DRAWS)
    assert_moments(draws["a"], grid_summary(a, weights))
    assert_moments(
        draws["rate"], (mean, (weights @ (rates.variance + (rates.mean - mean) ** 2)).sqrt())
    )


@pytest.mark.parametrize(("name", "step"), [("counts", 0.15), ("binary", 1.0)])
def test_a_series_of_counts_agrees_with_the_forward_backward_algorithm(name, step):
    likelihood, rng = LIKELIHOODS[name], np.random.default_rng(3)
    truth = torch.tensor(np.cumsum(step * rng.normal(size=50)) + 1.5 * (name == "counts"))
    y = torch.tensor(
        rng.poisson(truth.exp()) if name == "counts" else rng.random(50) < truth.sigmoid().numpy()
    ).double()

    def model():
        tau = pyro.sample("tau", dist.LogNormal(np.log(step), 0.4))
        x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (50,)))
        pyro.factor("walk", dist.Normal(0.0, tau).log_prob(x.diff()).sum() - x[0] ** 2 / 8)
        pyro.sample("y", likelihood(x).to_event(1), obs=y)

    tau = step * torch.linspace(-1.6, 1.6, 25).exp()
    x = torch.linspace(-1, 1, 301) * 20 * step + truth.mean()
    move = dist.Normal(x[:, None], tau[:, None, None]).log_prob(x).exp() * (x[1] - x[0])
    emit = likelihood(x).log_prob(y[:, None]).exp()
    forward = [(emit[0] * (-(x**2) / 8).exp()).expand(25, 1, -1)]
    backward = [torch.ones(25, 1, 301)]
    for t in range(1, 50):
        forward.append(forward[-1] @ move * emit[t])
        backward.append((backward[-1] * emit[-t]) @ move)
    joint = torch.cat(forward, 1) * torch.cat(backward[::-1], 1)
    joint = joint * dist.Normal(np.log(step), 0.4).log_prob(tau.log()).exp()[:, None, None]
    joint = joint / joint[:, 0].sum()
    mean = joint.sum(0) @ x
    guide = matched(model)
    draws = guide.sample_posterior(DRAWS)
    assert "corrected" in structure(guide)
    assert_moments(draws["tau"], grid_summary(tau, joint[:, 0].sum(-1)), 0.1)
    assert_moments(draws["x"], (mean, (joint.sum(0) @ x**2 - mean**2).sqrt()), 0.1)


def test_a_plain_density_takes_its_locals_as_indices():
    group, y = group_data()

    def log_density(theta):
        mu, log_tau, u = theta[0], theta[1], theta[2:]
        prior = -(mu**2) / 18 - (2 * log_tau).exp() / 2 - 5 * log_tau
        return (
            prior
            - ((u - mu) ** 2).sum() / (2 * log_tau).exp() / 2
            - ((y - u[group]) ** 2).sum() / 2
        )

    _, (mean, sd), _ = exact_group_means(group, y, 6)
    for local in (range(2, 8), slice(2, None), torch.arange(8) > 1):
        fit = snm.fit(log_density, torch.zeros(8), family="nested", local=local, seed=0)
        assert_close(fit.distribution.mean[2:] / sd, mean / sd, 0.06)
        assert_close(fit.distribution.stddev[2:] / sd, 1, 0.06)
    with pytest.raises(ValueError, match="local=indices"):
        snm.fit(log_density, torch.zeros(8), family="nested")
    with pytest.raises(ValueError, match="local must pick"):
        snm.fit(log_density, torch.zeros(8), family="nested", local=[9])


def test_a_tie_that_shows_only_near_the_posterior_is_found():
    def log_density(theta):
        g, b = theta[0], theta[1:]
        ties = torch.where(g > 10, b.diff().square(), 0).sum()
        return -((g - 20) ** 2 + b @ b + 4 * ties) / 2

    fit = snm.fit(log_density, torch.zeros(9), family="nested", local=range(1, 9), seed=0)
    steps = torch.eye(8).diff(dim=0)
    assert_close(
        fit.distribution.covariance_matrix[1:, 1:],
        (torch.eye(8) + 4 * steps.T @ steps).inverse(),
        0.02,
    )


def test_local_overrides_what_is_found():
    group, y = group_data()
    assert "2 shared" in structure(matched(group_means, group, y, local=["u_raw"]))
    with pytest.raises(ValueError, match="Did you mean 'u_raw'"):
        matched(group_means, group, y, local=["uraw"])


def test_what_cannot_be_nested_is_refused_with_its_limit():
    def walk():
        tau = pyro.sample("tau", dist.HalfNormal(1.0))
        z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([6000]).to_event(1))
        pyro.sample("y", dist.Normal(tau * z.cumsum(0), 1.0).to_event(1), obs=torch.zeros(6000))

    for family in ("nested", "auto"):
        with pytest.raises(ValueError, match=r"of 'y' reads 6,000 locals.*1,000.*centred form"):
            matched(walk, family=family)
    with pytest.raises(ValueError, match="no local sites"):
        matched(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)))
    with pytest.raises(ValueError, match="regression has no local"):
        snm.fit_glm(
            torch.randn(9, 2), torch.ones(9), likelihood="logit", prior_scale=1.0, family="nested"
        )
    with pytest.raises(ValueError, match="method='auto'"):
        matched(walk, method="laplace")


def test_more_groups_than_a_dense_fit_takes():
    groups = 6000
    group = torch.arange(groups).repeat(2)
    y = torch.randn(groups)[group] + torch.randn(2 * groups)
    with pytest.raises(ValueError, match="family='auto'"):
        matched(group_means, group, y, groups, family="msn")
    guide = matched(group_means, group, y, groups, family="auto")
    tau = torch.linspace(0.8, 1.2, 400)
    means = y.view(2, -1).mean(0)
    spread = tau**2 + 0.5
    weights = (-(groups - 1) / 2 * (spread.log() + means.var() / spread) - tau**2 / 2).softmax(0)
    assert_moments(
        guide.fit.distribution.shared.sample((DRAWS,))[:, 1].exp(), grid_summary(tau, weights)
    )
    lines = repr(guide.summary()).splitlines()
    assert len(lines) < 25
    assert [line.split()[0] for line in lines[2:5]] == ["mu", "tau", "u_raw[0]"]


@pytest.mark.parametrize("family", ["msn", "copula"])
def test_flat_families_take_a_funnel_s_draws_from_the_nested_fit(family):
    group, y = group_data(6, 48, 0.0)
    with pytest.warns(snm.ApproximationWarning, match="family='auto'"):
        fit = matched(group_means, group, y, 6, True, family=family).fit
    assert fit.flags & (snm.Flag.COLLAPSED | snm.Flag.TEMPERED) == snm.Flag.COLLAPSED
    _, (mean, sd), _ = exact_group_means(group, y, 6)
    assert_close(fit.distribution.mean[2:] / sd, mean / sd, 0.06)
    assert_close(fit.distribution.stddev[2:] / sd, 1, 0.06)


def test_a_batch_has_a_structure_for_each_data_set_and_a_status_for_a_bad_one(tmp_path):
    group, y = map(torch.stack, zip(*(group_data() for _ in range(3)), strict=True))
    y[1, 0] = torch.nan
    with pytest.warns(snm.ApproximationWarning, match="1 of 3 problems failed"):
        fits = snm.AutoSkewNormal(group_means, family="nested", seed=0).match_batch(group, y)
    fits.save(tmp_path / "fits.pt")
    fits = snm.Fit.load(tmp_path / "fits.pt")
    q = fits.distribution
    assert (fits.family, fits.converged.tolist()) == ("nested", [True, False, True])
    points = q.sample((5,))
    assert points.shape == q.marginals().cdf(points).shape == (5, 3, 8)
    assert_close(
        q.log_prob(points)[:, 2],
        matched(group_means, group[2], y[2]).fit.distribution.log_prob(points[:, 2]),
        1e-5,
    )
    guide = snm.AutoSkewNormal.from_fit(group_means, fits[2], group[2], y[2])
    assert_moments(
        guide.sample_posterior(DRAWS, group[2])["u"], exact_group_means(group[2], y[2], 6)[1]
    )


@pytest.mark.parametrize(("unit", "prior"), [(1e-6, 1e-6), (2e4, 2e4), (1e10, 1e10), (2e4, 1.0)])
def test_the_units_of_the_data_do_not_matter(unit, prior):
    group, y = group_data(30, 300, 1.0)

    def model(unit, prior):
        tau, noise = (pyro.sample(name, dist.HalfCauchy(prior)) for name in ("tau", "noise"))
        centre = pyro.sample("centre", dist.Normal(0.0, 100 * unit))
        with pyro.plate("groups", 30):
            u = pyro.sample("u", dist.Normal(centre, tau))
        pyro.sample("y", dist.Normal(u[group], noise).to_event(1), obs=unit * (10 + y))

    plain, scaled = matched(model, 1.0, prior / unit), matched(model, unit, prior)
    for name, values in scaled.quantiles([0.1, 0.9]).items():
        assert_close(values / unit, plain.quantiles([0.1, 0.9])[name], 0.05)


@pytest.mark.parametrize("seed", range(3))
def test_the_shelf_of_a_variance_that_may_be_zero_is_found(seed):
    # These means peak well away from tau = 0, which still holds a few percent of the mass.
    y = 1.28 * dist.Normal(0.0, 1.0).icdf((torch.arange(40) + 0.5) / 40)
    group = torch.arange(40)
    guide, (tau, log_prior) = matched(group_means, group, y, 40, seed=seed), scale_grid(500)
    covariances = 9 + tau[:, None, None] ** 2 * torch.eye(40)
    weights, *_ = gaussian_moments(covariances, log_prior, torch.eye(40), y)
    draws = guide.sample_posterior(100_000)["tau"]
    assert_close((draws < 0.1).double().mean() / weights[tau < 0.1].sum(), 1, 0.25)
    assert draws.max() < 4


def test_discriminations_are_shared_so_that_abilities_are_independent():
    ability, difficulty = torch.randn(60, 1), torch.linspace(-1.5, 1.5, 10)
    y = torch.bernoulli((ability - difficulty).sigmoid())

    def model():
        slope = effects("slope", 10, 0.0, pyro.sample("tau", dist.HalfNormal(0.5)), False).exp()
        with pyro.plate("people", 60, dim=-2):
            own = pyro.sample("ability", dist.Normal(0.0, 1.0))
        pyro.factor("y", dist.Bernoulli(logits=slope * (own - difficulty)).log_prob(y).sum())

    guide = matched(model)
    assert "60 local (ability), independent" in structure(guide)
    # Draws from the prior, weighted by quadrature over each ability.
    tau, z = 0.5 * torch.randn(20_000).abs(), torch.linspace(-4, 4, 25)
    logits = (tau[:, None, None] * torch.randn(20_000, 1, 10)).exp() * (z[:, None] - difficulty)
    table = logits @ y.T - (softplus(logits).sum(-1) + z**2 / 2).unsqueeze(-1)
    exact = grid_summary(tau, table.logsumexp(1).sum(-1).softmax(0))
    assert tau.mean() - exact[0] > 0.5 * exact[1], "the prior must not pass for the posterior"
    assert_moments(guide.sample_posterior(DRAWS)["tau"], exact, 0.15)


def test_too_little_memory_is_refused_with_a_value_that_does():
    group, y = group_data(150, 200)
    with pytest.raises(ValueError, match="nested fit needs about") as caught:
        matched(group_means, group, y, 150, memory=1 << 20)
    least = int(re.findall(r"memory=([\d_]+)", str(caught.value))[0])
    guide = matched(group_means, group, y, 150, memory=least)
    assert_moments(guide.sample_posterior(DRAWS)["tau"], exact_group_means(group, y, 150)[0], 0.1)


@pytest.mark.parametrize("still", [0, 1])
def test_centred_correlated_effects_survive_a_variance_near_zero(still):
    group, X = torch.arange(160) % 20, torch.stack([torch.ones(160), torch.randn(160)], 1)
    lines = 2 * torch.randn(20, 2).index_fill(1, torch.tensor(still), 0)
    design = (torch.eye(20)[group, :, None] * X[:, None]).flatten(1)
    y, prior = design @ lines.flatten() + torch.randn(160), dist.HalfNormal(1.0)
    correlation = torch.tensor([[1.0, 0.0], [0.6, 0.8]])

    def model():
        scales = torch.tensor([2.0, 2.0]).where(torch.arange(2) != still, pyro.sample("tau", prior))
        with pyro.plate("groups", 20):
            tril = scales[:, None] * correlation
            u = pyro.sample("u", dist.MultivariateNormal(torch.ones(2) / 10, scale_tril=tril))
        pyro.sample("y", dist.Normal((X * u[group]).sum(-1), 1.0).to_event(1), obs=y)

    draws, (tau, log_prior) = matched(model).sample_posterior(DRAWS), scale_grid(200, 2.0)
    trils = torch.full((200, 2), 2.0).where(torch.arange(2) != still, tau[:, None])
    blocks = [t[:, None] * correlation @ (t[:, None] * correlation).T for t in trils]
    covariances = torch.stack([torch.block_diag(*[block] * 20) for block in blocks])
    _, mean, sd, _ = gaussian_moments(covariances, log_prior, design, y - design.sum(1) / 10)
    assert_moments(draws["u"].flatten(1), (mean + 0.1, sd), 0.1)


def test_effects_beside_an_enumerated_site_stay_independent(float32_default):
    counts = torch.tensor([0.0, 1, 0, 5, 0, 3, 2, 0, 4, 6] * 3)

    def model():
        u = effects("u", 30, 0.0, pyro.sample("tau", dist.HalfNormal(1.0)), centred=False)
        with pyro.plate("sites", 30):
            present = pyro.sample("present", dist.Bernoulli(0.6), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Binomial(6, logits=(u + 9) * present - 9), obs=counts)

    guide, (tau, log_prior) = matched(model), scale_grid(200, 4.0)
    z = torch.linspace(-7, 7, 281)
    u = (tau[:, None] * z)[..., None]
    there, absent = (dist.Binomial(6, logits=v).log_prob(counts).exp() for v in (u, 0 * u - 9))
    table = ((0.6 * there + 0.4 * absent) * (-(z[:, None] ** 2) / 2).exp()).sum(1).log()
    assert "independent of each other" in structure(guide)
    exact = grid_summary(tau, (table.sum(-1) + log_prior).softmax(0))
    assert_moments(guide.sample_posterior(DRAWS)["tau"], exact)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize(
    ("kind", "groups"),
    [("sum to zero", 10), ("spline", 10), ("spline", 150)],
)
def test_coefficients_with_a_learnt_scale_join_the_effects(kind, groups, centred):
    rows = torch.arange(300)
    if kind == "spline":
        basis = (-((12 * rows[:, None] / 300 - torch.arange(13)) ** 2) / 40).exp() / 2
    else:
        basis = torch.eye(13)[rows % 13] - 1 / 13
    design = torch.cat([basis, torch.eye(groups)[rows % groups]], 1)
    y = 0.4 * design @ torch.randn(13 + groups) + torch.randn(300)

    def model():
        w = effects("w", 13, 0.0, pyro.sample("tau", dist.HalfNormal(1.0)), centred)
        u = effects("u", groups, 0.0, torch.tensor(0.4), centred)
        pyro.sample("y", dist.Normal(basis @ w + u[rows % groups], 1.0).to_event(1), obs=y)

    guide, (tau, log_prior) = matched(model, family="auto"), scale_grid(100, 4.0)
    sds = torch.cat([tau[:, None].expand(-1, 13), torch.full((100, groups), 0.4)], 1)
    weights, *x, _ = gaussian_moments(sds.square().diag_embed(), log_prior, design, y)
    draws = guide.sample_posterior(DRAWS)
    assert structure(guide).startswith("1 shared")
    assert_moments(draws["tau"], grid_summary(tau, weights), 0.1)
    assert_moments(torch.cat([draws["w"], draws["u"]], 1), x, 0.1)


def test_coefficients_with_a_fixed_prior_stay_shared():
    (group, y), X = group_data(20, 200), torch.randn(200, 8)

    def model():
        beta = pyro.sample("beta", dist.Normal(torch.zeros(8), 2.0).to_event(1))
        tau, noise = (pyro.sample(name, dist.HalfNormal(1.0)) for name in ("tau", "noise"))
        mean = X @ beta + effects("u", 20, 0.0, tau, False)[group]
        pyro.sample("y", dist.Normal(mean, noise).to_event(1), obs=y)

    assert "20 local (u_raw), independent" in structure(matched(model))


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("prior", [dist.Uniform(0.0, 1000.0), dist.HalfNormal(100.0)], ids=repr)
def test_a_vague_prior_on_a_scale_does_not_decide_the_start(prior, centred):
    y = torch.bernoulli((torch.randn(100) + 1).sigmoid().expand(6, 100))

    def model():
        u = effects("u", 100, 0.0, pyro.sample("tau", prior), centred)
        pyro.factor("y", dist.Bernoulli(logits=u + 1).log_prob(y).sum())

    tau, z = torch.linspace(0.01, 4, 200), torch.linspace(-7, 7, 141)
    table = dist.Bernoulli(logits=(tau[:, None] * z + 1)[..., None, None]).log_prob(y).sum(2)
    weights = (table - z[:, None] ** 2 / 2).logsumexp(1).sum(-1).softmax(0)
    assert_moments(matched(model).sample_posterior(DRAWS)["tau"], grid_summary(tau, weights))


def test_a_vague_precision_and_a_vague_mean_are_as_good_as_flat_priors(float32_default):
    y = 50 + 8 * torch.randn(20) + torch.randn(5, 20)

    def model():
        mu, precision = pyro.sample("mu", dist.Normal(0.0, 1e3)), dist.Gamma(1e-3, 1e-3)
        u = effects("u", 20, mu, pyro.sample("precision", precision).rsqrt(), centred=True)
        pyro.factor("y", dist.Normal(u, 1.0).log_prob(y).sum())

    log_tau, means = torch.linspace(1, 3.5, 500), y.mean(0)
    spread = (2 * log_tau).exp() + 1 / 5
    exact = grid_summary(log_tau, (-19 / 2 * (spread.log() + means.var() / spread)).softmax(0))
    assert_moments(-matched(model).sample_posterior(DRAWS)["precision"].log() / 2, exact)


def test_the_conditional_is_bounded_beyond_the_draws_that_it_was_fitted_to():
    q = matched(group_means, *group_data(6, 48, 0.0), 6, True).fit.distribution
    bounded = q.conditional
    # No fitted draw is near this corner of the polynomials' region, where they now run wild.
    frame = bounded.basis.frame.clone()
    frame[2:] *= 100
    wide = dataclasses.replace(bounded, basis=dataclasses.replace(bounded.basis, frame=frame))
    far, noise = q.shared.mean + torch.tensor([[-300.0], [300.0]]), torch.ones(2, 1, 7)
    assert wide(far).from_noise(noise).abs().max() < 100
    assert not dataclasses.replace(wide, limits=None)(far).from_noise(noise).abs().max() < 100
    bulk = q.shared.sample((100,))
    free = dataclasses.replace(bounded, limits=None)
    assert torch.equal(bounded(bulk).offset, free(bulk).offset)


def test_a_small_site_beside_a_large_one_has_its_own_polynomials():
    subject, lab = torch.arange(600).repeat(2), torch.randint(4, (1200,))
    y = torch.randn(600)[subject] + 0.1 * torch.randn(4)[lab] + torch.randn(1200)

    def model():
        u = effects("u", 600, 0.0, torch.ones(()), True)
        v = effects("v", 4, 0.0, pyro.sample("tau", dist.HalfNormal(1.0)), True)
        pyro.sample("y", dist.Normal(u[subject] + v[lab], 1.0).to_event(1), obs=y)

    # With the subjects integrated out, each pair of rows has the precision I - 1/3.
    Z, (tau, log_prior) = torch.eye(4)[lab], scale_grid(2000, 3.0)
    weighted = Z - (Z[:600] + Z[600:]).repeat(2, 1) / 3
    covariance = (Z.T @ weighted + torch.eye(4) / tau[:, None, None] ** 2).inverse()
    means = covariance @ (y @ weighted)
    weights = log_prior - 4 * tau.log() + (covariance.logdet() + means @ (y @ weighted)) / 2
    mean = weights.softmax(0) @ means
    sd = (weights.softmax(0) @ (covariance.diagonal(0, 1, 2) + (means - mean) ** 2)).sqrt()
    assert_moments(matched(model).sample_posterior(DRAWS)["v"], (mean, sd), 0.1)


def test_a_budget_too_small_for_the_nested_fit_is_given_as_the_reason(recwarn):
    group, y = group_data()
    fit = matched(group_means, group, y, family="auto", budget=120).fit
    assert "runs of the model, and budget leaves 120" in fit.summary().diagnostics["tried"]
    assert matched(group_means, group, y, budget=120).fit.family == "nested"
    assert matched(group_means, group, y, budget=1500).fit.evaluations <= 1500


@pytest.mark.parametrize("stage", ["_drawn", "fit_conditional"])
def test_a_fit_that_is_stopped_keeps_its_mode(stage, monkeypatch):
    def stop(*args, **kwargs):
        monkeypatch.setattr(clock, "time", SimpleNamespace(time=lambda: math.inf))
        clock.heartbeat()

    monkeypatch.setattr(nested_fit, stage, stop)
    group, y = group_data(30, 120, 2.0)
    with pytest.warns(snm.ApproximationWarning, match="cut short"):
        guide = matched(group_means, group, y, 30, time_limit=1000)
    monkeypatch.undo()
    tau, u, _ = exact_group_means(group, y, 30)
    draws = guide.sample_posterior(DRAWS, group, y, 30)
    assert_moments(draws["tau"], tau, 0.3)
    assert_moments(draws["u"], u, 0.5)


def test_dear_draws_go_on_until_the_shared_fit_is_accurate(monkeypatch):
    sizes, fit_shared = [], nested_fit.fit_shared

    def doubted_once(sample, *rest):
        (fit,) = fit_shared(sample, *rest)
        sizes.append(sample.points.shape[1])
        fit.errors.accuracy = fit.errors.accuracy * (len(sizes) > 1)
        return [fit]

    monkeypatch.setattr(Marginal, "work", 1 << 30)
    monkeypatch.setattr(nested_fit, "fit_shared", doubted_once)
    monkeypatch.setattr(nested, "_needs_referee", lambda _, report: report.status < 0)
    matched(group_means, *group_data(200, 2000, 1.0), 200, ess=100)
    assert sizes[1] == sizes[0] + 128


def test_draws_go_on_while_a_long_tail_leaves_an_sd_uncertain():
    def model(y):
        centre = pyro.sample("centre", dist.Normal(0.0, 10.0))
        spread = pyro.sample("spread", dist.HalfCauchy(5.0))
        with pyro.plate("groups", len(y)):
            u = pyro.sample("u", dist.Normal(centre, spread))
            pyro.sample("y", dist.Poisson(6 * u.exp()), obs=y)

    y = torch.tensor([6.0, 14.0, 32.0, 1.0, 7.0, 1.0, 2.0, 0.0, 14.0])
    u, centre = torch.linspace(-12, 5, 500), torch.linspace(-12, 12, 161)
    spread = torch.linspace(-1.5, 3.5, 60).exp()[:, None]
    given = dist.Normal(centre[:, None], spread[..., None]).log_prob(u).exp()
    groups = given @ dist.Poisson(6 * u.exp()[:, None]).log_prob(y).exp()
    prior = dist.HalfCauchy(5.0).log_prob(spread) + spread.log() - centre**2 / 200
    _, exact = grid_summary(centre, (groups.log().sum(-1) + prior).logsumexp(0).softmax(0))
    for seed in range(6):
        guide = matched(model, y, family="auto", seed=seed)
        assert abs(guide.sample_posterior(DRAWS)["centre"].std() / exact - 1) < 0.075
