"""Plateaus beside the peak, whose mass comes from the width of a vague prior, against grids."""

import dataclasses

import mpmath
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from multilevel_problems import matched
from scipy import stats

import torch_snm as snm
from torch_snm import Flag
from torch_snm.engines import flat, nested, nested_fit, refereed, shared_family
from torch_snm.estimators.sampling.pool import weighted_sample
from torch_snm.estimators.sampling.shelves import find_shelves
from torch_snm.fitting.densities import function_target
from torch_snm.pyro.model import scoring

pytestmark = pytest.mark.cpu_only
GRID = torch.linspace(-60, 60, 12_001, dtype=torch.float64)


def shelved(x, depth=6.0, prior=10.0):
    """A peak of sd 0.2 at 0, with level ground to its right."""
    ground = torch.nn.functional.logsigmoid(10 * x) - depth
    return torch.logaddexp(-12.5 * x**2, ground) - (x / prior) ** 2 / 2


def assert_like_the_grid(draws, log_density):
    weights = log_density.softmax(0)
    mean, far = weights @ GRID, weights[GRID.abs() > 4].sum()
    assert far > 0.03
    assert (draws.abs() > 4).double().mean() / far == pytest.approx(1, abs=0.15)
    assert draws.std() / (weights @ (GRID - mean) ** 2).sqrt() == pytest.approx(1, abs=0.1)


def shelves_of(density, d=1, sd=0.2):
    target = function_target(density, (), torch.zeros(d))
    return find_shelves(target, torch.zeros(1, d), sd * torch.eye(d)[None])


@pytest.mark.parametrize(
    "density",
    [
        lambda x: -12.5 * x @ x,
        lambda x: -(12.5 * x @ x).log1p(),
        lambda x: -7 * x.abs().sum(),
        lambda x: shelved(x, depth=14.0).sum(),
    ],
    ids=["Gaussian", "Cauchy", "exponential", "too deep"],
)
def test_a_long_tail_is_no_shelf(density):
    assert shelves_of(density) is None


def test_a_shelf_is_weighed_once_the_other_coordinates_have_followed():
    def density(x):
        return shelved(x[0]) - 12.5 * (x[1] - (10 * x[0] - 20).sigmoid()) ** 2

    clusters = shelves_of(density, 2).clusters
    _, shelf = clusters.means[0, clusters.log_weights[0].topk(2).indices]
    assert 5 < shelf[0] < 12
    assert shelf[1] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("count", "covered"), [(3, True), (4, False)])
def test_only_a_few_shelves_are_covered(count, covered):
    shelves = shelves_of(lambda x: shelved(x).sum(), count)
    assert (shelves.found.item(), shelves.covered.item()) == (True, covered)


@pytest.mark.parametrize(("end", "covered"), [(4.0, False), (12.0, False), (45.0, True)])
def test_a_shelf_is_not_covered_if_its_values_end_before_its_mass(end, covered):
    shelves = shelves_of(lambda x: shelved(x).where(x < end, torch.nan).sum())
    assert (shelves.found.item(), shelves.covered.item()) == (True, covered)


def test_a_flat_fit_covers_a_shelf():
    fit = snm.fit(lambda x: shelved(x[0]) - x[1] ** 2, torch.zeros(2), family="auto", seed=0)
    assert int(fit.flags) & Flag.MODES_COVERED
    assert_like_the_grid(fit.distribution.sample((40_000,))[:, 0], shelved(GRID))


def test_no_flow_replaces_a_mixture_that_covers_a_shelf(monkeypatch):
    monkeypatch.setattr(flat, "BEFORE_A_FLOW", flat.BEFORE_A_FLOW._replace(coordinates=1.0))
    fit = snm.fit(lambda x: shelved(x[0]) - x[1] ** 2, torch.zeros(2), family="auto", seed=0)
    assert fit.family == "mixture"
    assert "flow" not in fit.summary().diagnostics["tried"]


def test_a_family_that_cannot_cover_a_shelf_says_so():
    with pytest.warns(snm.ApproximationWarning, match="plateau"):
        snm.fit(lambda x: shelved(x[0], depth=8.0, prior=100.0), torch.zeros(1), seed=0)


def groups(prior=10.0):
    """Thirty means with unit noise, under a vague prior on the log of their spread."""
    y = 1.5 * torch.tensor(stats.norm.ppf((np.arange(30) + 0.5) / 30))

    def model():
        log_sd = pyro.sample("log_sd", dist.Normal(0.0, prior))
        with pyro.plate("groups", 30):
            mean = log_sd.exp() * pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    noise = dist.Normal(0.0, (1 + (2 * GRID[:, None]).exp()).sqrt())
    return model, noise.log_prob(y).sum(1) - GRID**2 / 200


def test_a_nested_fit_covers_a_shelf():
    model, exact = groups()
    assert_like_the_grid(matched(model, family="auto").sample_posterior(40_000)["log_sd"], exact)


def test_a_poor_fit_that_covers_a_shelf_is_kept(recwarn):
    guide = matched(groups(prior=300.0)[0], family="auto")
    assert "joint fit" not in str(guide.summary())
    assert (guide.sample_posterior(4000)["log_sd"] < -4).double().mean() > 0.3


def test_chains_cannot_clear_a_fit_that_leaves_a_shelf_out(monkeypatch):
    def at_the_peak(sample, *rest):
        values = (sample.log_weights + sample.log_proposal).where(sample.points[..., 0] > -1, -1e3)
        peak = weighted_sample(sample.points, values, sample.log_proposal)
        for fit in shared_family.fit_shared(peak, *rest):
            yield dataclasses.replace(fit, sample=sample)

    # The chains stay at the peak, as they would beside a deeper shelf.
    judge = refereed.Referee.judge
    monkeypatch.setattr(refereed.Referee, "mixed", True)
    monkeypatch.setattr(
        refereed.Referee,
        "judge",
        lambda *a: refereed.Errors.of_accuracy(0 * judge(*a).accuracy + 1),
    )
    monkeypatch.setattr(nested_fit, "fit_shared", at_the_peak)
    monkeypatch.setattr(nested, "_needs_referee", lambda _, report: report.status == 0)
    with pytest.warns(snm.ApproximationWarning, match="log_sd"):
        matched(groups()[0], family="nested")


@pytest.mark.parametrize("log_size", [-3.0, 2.0, 15.0, 24.0, 40.0, 200.0])
def test_a_negative_binomial_keeps_its_digits_out_to_the_poisson_limit(log_size):
    size, mean, y = torch.tensor(log_size).exp(), 7.0, torch.tensor([0.0, 3.0, 20.0])
    with mpmath.workdps(120):
        r = mpmath.mpf(size.item())
        exact = [
            float(
                mpmath.log(
                    mpmath.rf(r, k)
                    / mpmath.factorial(k)
                    * (r / (r + mean)) ** r
                    * (mean / (r + mean)) ** k
                )
            )
            for k in y.tolist()
        ]
    for fn in (
        dist.GammaPoisson(size, size / mean),
        dist.NegativeBinomial(size, probs=mean / (mean + size)),
        dist.NegativeBinomial(size, logits=(mean / size).log()),
    ):
        site = {"fn": fn, "value": y, "mask": None, "scale": 1.0}
        assert scoring.log_prob(site).tolist() == pytest.approx(exact, abs=2e-4)
        inflated = (0.75 * torch.tensor(exact).exp() + 0.25 * (y == 0)).log().tolist()
        for gate in ({"gate": torch.tensor(0.25)}, {"gate_logits": torch.tensor(0.25).logit()}):
            site["fn"] = dist.ZeroInflatedDistribution(fn, **gate)
            assert scoring.log_prob(site).tolist() == pytest.approx(inflated, abs=2e-4)
