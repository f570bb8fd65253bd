"""Sums to zero and other wide terms among sparse locals, against dense linear algebra."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from multilevel_problems import assert_moments, gaussian_moments, grid_summary, matched, scale_grid
from problems import assert_close
from pyro.infer import SVI, Trace_ELBO

import torch_snm as snm
from torch_snm.distributions.lazy_core import gains_by_laziness
from torch_snm.estimators.budget import Budget
from torch_snm.estimators.chains.maps import FixedLinks, Innovations
from torch_snm.estimators.nested.field import LatentField
from torch_snm.estimators.nested.inner_mode import Guess
from torch_snm.estimators.nested.integrators import Conjugate
from torch_snm.fitting.densities import function_target
from torch_snm.targets.description import Block
from torch_snm.targets.graph.terms import Terms

pytestmark = pytest.mark.cpu_only
SIDE, N = 10, 100


def differences():
    """A row for each edge of a lattice."""
    cells = torch.eye(N).view(SIDE, SIDE, N)
    return torch.cat([cells.diff(dim=axis).flatten(0, 1) for axis in (0, 1)])


def neighbours(x):
    grid = x.view(SIDE, SIDE)
    return -(grid.diff(dim=0).square().sum() + grid.diff(dim=1).square().sum()) / 2


def free(name, size):
    return pyro.sample(name, dist.Normal(0.0, 1.0).expand([size]).to_event(1).mask(False))


def area_model(y, constraint):
    tau, level = pyro.sample("tau", dist.HalfNormal(1.0)), pyro.sample("level", dist.Normal(0, 3.0))
    x = free("x", N - (constraint == "hard"))
    if constraint == "hard":
        x = torch.cat([x, -x.sum(0, keepdim=True)])
    else:
        pyro.factor("centring", dist.Normal(0.0, 0.001).log_prob(x.sum()))
    pyro.factor("neighbours", neighbours(x))
    mean = pyro.deterministic("mean", level + tau * x)
    pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)


def area_data():
    return 2 + 2 * torch.arange(N).div(15).sin() + torch.randn(N)


def exact_areas(y):
    tau, log_prior = scale_grid()
    rows = differences()
    field = torch.linalg.pinv(rows.T @ rows, rtol=1e-9, hermitian=True)
    weights, mean, sd = gaussian_moments(
        tau[:, None, None] ** 2 * field + 9, log_prior, torch.eye(N), y
    )[:3]
    return grid_summary(tau, weights), (mean, sd)


@pytest.mark.parametrize(
    ("constraint", "terms"), [("soft", "1 wide term"), ("hard", "3 wide terms")]
)
def test_a_sum_to_zero_stays_sparse(constraint, terms):
    y = area_data()
    guide = matched(area_model, y, constraint, family="auto")
    draws, (tau, mean) = guide.sample_posterior(20_000, y, constraint), exact_areas(y)
    assert terms in str(guide.fit.summary())
    assert_moments(draws["tau"], tau, 0.06)
    assert_moments(draws["mean"], mean, 0.06)
    if constraint == "soft":
        assert_close(draws["x"].sum(1).std() / 0.001, 1, 0.05)


def test_a_scale_so_small_that_only_the_constraint_holds_the_field_gives_no_false_peak():
    y = area_data()

    def log_density(theta):
        x = torch.cat([theta[1:], -theta[1:].sum(0, keepdim=True)])
        return neighbours(x) - (y - theta[0].exp() * x).square().sum() / 2

    start = torch.zeros(N)
    terms = Terms.of(function_target(log_density, (), start), start[None])
    field = LatentField.of(terms, start, [Block("x", np.arange(1, N))])
    marginal = field.marginal(Budget()).by(Conjugate())
    scales, guess = -torch.arange(8.0, 20).view(1, -1, 1), Guess(y[None, 1:], 1 + 0 * y[None, 1:])
    heights = marginal.heights(scales, guess)[0]
    assert_close(heights[heights.isfinite()], heights[0], 0.1)


def test_chains_svi_and_files_follow_the_constraint(tmp_path):
    y = area_data()
    guide = matched(area_model, y, "soft")
    chains = guide.mcmc(y, "soft")
    assert_moments(chains.get_samples()["mean"], exact_areas(y)[1], 0.12)
    assert chains.evaluations < 500 * chains.num_chains
    SVI(area_model, guide, pyro.optim.Adam({"lr": 0.01}), Trace_ELBO()).step(y, "soft")
    guide.save(tmp_path / "guide.pt")
    q, loaded = guide.get_posterior(), snm.AutoSkewNormal.load(tmp_path / "guide.pt")
    points = q.sample((2000,))
    assert_close(loaded.get_posterior().log_prob(points), q.log_prob(points), 1e-8)
    assert loaded.float().sample_posterior(2000)["x"].sum(1).std() < 0.002


def test_a_wide_term_of_higher_rank_is_dense():
    def log_density(theta):
        x = theta[1:]
        return -(theta[0] ** 2 + x @ x) / 2 - x.logsumexp(0)

    fit = snm.fit(log_density, torch.zeros(81), family="nested", local=slice(1, None), seed=0)
    assert "all tied together" in str(fit.summary())


def test_locals_that_only_a_wide_term_pins_down_get_an_anchor():
    def log_density(theta):
        x = theta[1:]
        return -(theta[0] ** 2 + x.diff() @ x.diff() + x.sum() ** 2) / 2

    fit = snm.fit(log_density, torch.zeros(81), family="nested", local=slice(1, None), seed=0)
    assert "2 shared" in str(fit.summary())
    assert "1 wide term" in str(fit.summary())
    steps = torch.eye(80).diff(dim=0)
    sd = (steps.T @ steps + 1).inverse().diagonal().sqrt()
    assert_moments(fit.distribution.sample((20_000,))[:, 1:], (0 * sd, sd), 0.05)


def test_the_chains_map_with_a_lazy_core_is_the_fits_own():
    q = matched(area_model, area_data(), "hard").fit.distribution
    assert gains_by_laziness(q.conditional)
    transport, noise = Innovations(q), torch.randn(3, len(q.order)) / 2
    theta, log_jacobian, pull_back = transport(noise)
    assert_close(transport.inverse(theta), noise, 1e-8)
    assert_close(q.innovations(theta)[1], noise[:, 2:], 1e-8)
    step, slope = 1e-6 * torch.randn_like(noise), torch.randn_like(noise)
    ahead, behind = (transport(noise + sign * step) for sign in (1, -1))
    change = ((ahead[0] - behind[0]) * slope).sum(1) + ahead[1] - behind[1]
    assert_close(1e6 * (pull_back(slope) * step).sum(1), 1e6 * change / 2, 1e-4)
    own = q.innovations(theta)[2] + log_jacobian
    assert_close(own, dist.Normal(0.0, 1.0).log_prob(noise[:, 2:]).sum(1), 1e-8)


def test_the_chains_map_with_fixed_links_has_its_inverse_and_jacobian():
    q = matched(area_model, area_data(), "soft").fit.distribution
    transport, noise = FixedLinks(q), torch.randn(2, len(q.order))
    theta, log_jacobian, pull_back = transport(noise)
    assert_close(transport.inverse(theta), noise, 1e-7)
    step, slope = 1e-6 * torch.randn_like(noise), torch.randn_like(noise)
    ahead, behind = (transport(noise + sign * step) for sign in (1, -1))
    change = ((ahead[0] - behind[0]) * slope).sum(1) + ahead[1] - behind[1]
    assert_close(1e6 * (pull_back(slope) * step).sum(1), 1e6 * change / 2, 1e-4)
    steps = 1e-6 * torch.eye(len(q.order))
    volumes = [(transport(x + steps)[0] - transport(x - steps)[0]).slogdet()[1] for x in noise]
    assert_close(log_jacobian.diff()[0], volumes[1] - volumes[0], 1e-3)
    assert_moments(transport(torch.randn(8000, len(q.order)))[0], (q.mean, q.stddev), 0.2)
