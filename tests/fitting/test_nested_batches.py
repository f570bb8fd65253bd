"""Mixed models in batches: each problem gets what it would get alone, at a share of the calls."""

from concurrent.futures import ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch
from multilevel_problems import assert_moments, exact_group_means, group_data, group_means
from problems import assert_close

import torch_snm as snm
from torch_snm.estimators.nested.field import LatentField
from torch_snm.estimators.nested.marginal import Marginal

pytestmark = pytest.mark.cpu_only
DONORS = 12


def counts(donor, treated, y):
    level = pyro.sample("level", dist.Normal(0.0, 5.0))
    change = pyro.sample("change", dist.Normal(0.0, 2.0))
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("donors", int(donor.max()) + 1):
        own = pyro.sample("own", dist.Normal(0.0, spread))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Poisson((level + change * treated + own[donor]).exp()), obs=y)


def genes(size):
    """From no spread to much, and from few counts to many, so that their fits part ways."""
    donor, treated = torch.arange(4 * DONORS) // 4, torch.arange(4.0 * DONORS) % 2
    own = torch.linspace(0, 0.9, size)[:, None] * torch.randn(size, DONORS)
    rate = 1.0 + torch.arange(size)[:, None] % 3 + 0.3 * treated + own[:, donor]
    return donor.expand(size, -1), treated.expand(size, -1), torch.poisson(rate.exp())


def guide_of(model, **options):
    return snm.AutoSkewNormal(model, **{"family": "auto", "seed": 0} | options)


def assert_same(found, expected):
    points = expected.distribution.sample((8,))
    assert_close(found.distribution.log_prob(points), expected.distribution.log_prob(points), 1e-3)
    assert_close(found.accuracy, expected.accuracy, 1e-2)
    assert (found.flags, found.evaluations) == (expected.flags, expected.evaluations)


@pytest.fixture
def calls(monkeypatch):
    """Counts the plans that are made, and the calls of the marginal density."""
    seen = {"marginal": 0, "at": 0}

    def counting(owner, name):
        original = getattr(owner, name)

        def counted(*args):
            seen[name] += 1
            return original(*args)

        monkeypatch.setattr(owner, name, counted)

    counting(LatentField, "marginal")
    counting(Marginal, "at")
    return seen


def test_one_design_is_planned_once_and_its_problems_share_their_calls(calls):
    data = genes(40)
    guide_of(counts).match(*(each[20] for each in data))
    alone = dict(calls)
    fits = guide_of(counts).match_batch(*data)
    assert (fits.converged & ~fits.doubtful).all()
    assert calls["marginal"] == 2 * alone["marginal"]
    assert calls["at"] < 10 * alone["at"]


def test_each_problem_gets_what_it_would_get_alone():
    data = genes(6)
    for i, fit in enumerate(guide_of(counts).match_batch(*data)):
        assert_same(fit, guide_of(counts).match(*(each[i] for each in data)))


@pytest.mark.parametrize("options", [{"chunk_size": 2}, {"chunk_size": 3, "executor": 2}])
def test_chunks_and_executors_change_nothing(options):
    data = genes(5)
    with ThreadPoolExecutor(2) as pool:
        options = options | ({"executor": pool} if "executor" in options else {})
        parts = guide_of(counts, **options).match_batch(*data)
    for found, expected in zip(parts, guide_of(counts).match_batch(*data), strict=True):
        assert_same(found, expected)


@pytest.mark.parametrize("centred", [True, False])
def test_a_batch_has_the_exact_moments_of_each_data_set(centred, tmp_path):
    group, scales = group_data(20, 120)[0], torch.tensor([0.0, 0.3, 1.0, 3.0])
    y = (scales[:, None] * torch.randn(4, 20))[:, group] + torch.randn(4, 120)
    guide_of(group_means).match_batch(group.expand(4, -1), y, 20, centred).save(tmp_path / "fits")
    for fit, own in zip(snm.Fit.load(tmp_path / "fits"), y, strict=True):
        guide = snm.AutoSkewNormal.from_fit(group_means, fit, group, own, 20, centred)
        draws = guide.sample_posterior(20_000, group, own, 20, centred)
        tau, u, _ = exact_group_means(group, own, 20)
        assert_moments(draws["tau"], tau)
        assert_moments(draws["u"], u)


def test_a_bad_data_set_fails_alone():
    donor, treated, y = genes(4)
    sound = guide_of(counts).match_batch(donor, treated, y)
    y[0, 3] = torch.nan
    with pytest.warns(snm.ApproximationWarning, match="1 of 4 problems failed"):
        fits = guide_of(counts).match_batch(donor, treated, y)
    assert fits.converged.tolist() == [False, True, True, True]
    for i in 1, 2, 3:
        assert_same(fits[i], sound[i])


def test_indices_part_a_batch_into_designs_but_categories_and_masks_do_not(calls):
    def model(group, seen, y):
        tau = pyro.sample("tau", dist.HalfNormal(1.0))
        with pyro.plate("groups", 12):
            u = pyro.sample("u", dist.Normal(0.0, tau))
        logits = u[group, None] * torch.arange(3.0) / 2
        with pyro.plate("rows", len(y)), pyro.poutine.mask(mask=seen):
            pyro.sample("y", dist.Categorical(logits=logits), obs=y)

    group = torch.stack([torch.arange(96) % 12, torch.arange(96) // 8]).repeat(2, 1)
    data = group, torch.rand(4, 96) < 0.9, torch.randint(3, (4, 96))
    fits = guide_of(model).match_batch(*data)
    assert calls["marginal"] == 2
    assert "independent of each other" in str(fits[3].summary())
    assert_same(fits[3], guide_of(model).match(*(each[3] for each in data)))


def test_a_one_hot_matrix_that_the_model_makes_is_part_of_the_design():
    def model(group, y):
        tau = pyro.sample("tau", dist.HalfNormal(1.0))
        with pyro.plate("groups", 12):
            u = pyro.sample("u", dist.Normal(0.0, tau))
        rate = ((group[:, None] == torch.arange(12)).to(u.dtype) @ u).exp()
        pyro.sample("y", dist.Poisson(rate).to_event(1), obs=y)

    data = (
        torch.stack([torch.arange(48) % 12, torch.arange(48) // 4]),
        torch.poisson(torch.ones(2, 48)),
    )
    assert_same(guide_of(model).match_batch(*data)[1], guide_of(model).match(*(v[1] for v in data)))


@pytest.mark.parametrize("size", [5e4, 3e6])
def test_huge_counts_are_not_taken_for_gaussian_terms(size):
    def model(y):
        centre = pyro.sample("centre", dist.Normal(0.0, 30.0))
        tau = pyro.sample("tau", dist.HalfNormal(1.0))
        with pyro.plate("groups", 10):
            level = centre + tau * pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Poisson(level.exp().expand(6, -1)).to_event(2), obs=y)

    y = torch.poisson((size * torch.linspace(-0.8, 0.8, 10).exp()).expand(6, -1))
    guide = guide_of(model)
    assert "by quadrature" in guide.match(y).summary().diagnostics["structure"]
    # The levels are as good as known, which leaves a normal sample of ten.
    level, tau = y.mean(0).log(), torch.linspace(0.1, 4, 2000)
    mass = (-9 * tau.log() - 9 * level.var() / (2 * tau**2) - tau**2 / 2).softmax(0)
    exact = level.mean(), (mass @ tau**2 / 10).sqrt()
    assert_moments(guide.sample_posterior(20_000)["centre"], exact, 0.06)


def test_problems_whose_data_make_them_unlike_are_parted():
    def model(bend, y):
        tau = pyro.sample("tau", dist.HalfNormal(1.0))
        with pyro.plate("groups", len(y)):
            u = pyro.sample("u", dist.Normal(0.0, tau))
            pyro.sample("y", dist.Normal(u + bend * u.tanh(), 1.0), obs=y)

    # The middle one needs a finer quadrature.
    data = torch.tensor([0.0, 0.6, 0.0]), 2 * torch.randn(3, 15)
    fits = guide_of(model).match_batch(*data)
    assert fits.evaluations[1] > fits.evaluations[0]
    for i, fit in enumerate(fits):
        assert_same(fit, guide_of(model).match(*(each[i] for each in data)))


def test_a_plain_density_with_named_locals():
    def log_density(theta, y):
        s, u = theta[0], theta[1:]
        return -(s**2 + (u @ u) * (-2 * s).exp() + (y - u).square().sum()) / 2 - len(u) * s

    y, options = 1.5 * torch.randn(3, 10), {"family": "nested", "local": slice(1, None), "seed": 0}
    start = 0.1 * torch.randn(3, 11)
    fits = snm.fit(log_density, start, args=(y,), **options)
    assert_same(fits[2], snm.fit(log_density, start[2], args=(y[2],), **options))
