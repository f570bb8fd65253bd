"""Counts, weights and offsets up to 10¹², against Newton's method in mpmath and closed forms."""

import itertools
import math

import mpmath
import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import assert_close

import torch_snm as snm
from torch_snm.estimators.mode.rounding import measured_rounding
from torch_snm.targets.function import FunctionTarget
from torch_snm.targets.likelihoods import below_saturated, saturated

pytestmark = pytest.mark.cpu_only
VAST, ROWS = 1e12, 12
MEANS = {"poisson": mpmath.exp, "logit": mpmath.sigmoid, "probit": mpmath.ncdf}


def row_log_likelihood(likelihood, eta, y, trials):
    mean, y = MEANS[likelihood](eta), mpmath.mpf(y)
    if likelihood == "poisson":
        return y * eta - mean - mpmath.loggamma(y + 1)
    ways = mpmath.log(mpmath.binomial(trials, y))
    return ways + y * mpmath.log(mean) + (trials - y) * mpmath.log(MEANS[likelihood](-eta))


@mpmath.workdps(60)
def exact_laplace(start, X, y, likelihood, prior_scale, trials=1.0, weights=1.0, offset=0.0):
    """The mode, the sds and the log evidence."""
    theta = mpmath.matrix(start.tolist())
    prior = mpmath.diag([mpmath.mpf(scale) ** -2 for scale in prior_scale])
    for _ in range(2):
        gradient, precision = -prior * theta, prior
        value = ((theta.T * gradient)[0] + mpmath.log(mpmath.det(prior))) / 2
        for x, count in zip(map(mpmath.matrix, X.tolist()), y.tolist(), strict=True):
            terms = mpmath.diffs(
                lambda eta, count=count: (
                    weights * row_log_likelihood(likelihood, eta, count, trials)
                ),
                (x.T * theta)[0] + offset,
                2,
            )
            value += next(terms)
            gradient, precision = gradient + next(terms) * x, precision - next(terms) * x * x.T
        covariance = precision**-1
        theta += covariance * gradient
    sds = [float(mpmath.sqrt(covariance[j, j])) for j in range(2)]
    evidence = float(value - mpmath.log(mpmath.det(precision)) / 2)
    return torch.tensor([float(entry) for entry in theta]), torch.tensor(sds), evidence


def regression(likelihood, kind, scatter=0.0):
    x, noise = torch.randn(2, ROWS)
    X, eta = torch.stack([torch.ones(ROWS), x], 1), 0.3 * x + scatter * noise
    share = {"poisson": (eta - 1).exp(), "logit": eta.sigmoid(), "probit": torch.special.ndtr(eta)}
    size = VAST if kind in ("counts", "exposure") else 1e5
    data = {"X": X, "y": (size * share[likelihood]).round(), "prior_scale": [30.0, 30.0]}
    data |= {"likelihood": likelihood} | ({} if likelihood == "poisson" else {"trials": size})
    if kind == "exposure":
        data["offset"] = math.log(VAST)
    if kind == "weights":
        data |= {"weights": VAST, "y": torch.arange(ROWS) % 2.0}
        data.pop("trials", None)
    if kind == "column":
        data |= {"X": X * torch.tensor([1, 100]) + torch.tensor([0, VAST])}
        data["prior_scale"] = [VAST, 1.0]
    if kind == "offset":
        data |= {"offset": -VAST / 1e3, "prior_scale": [VAST, 1.0]}
    return data


def assert_gaussian(fit, mean, sd, tolerance=0.01):
    assert_close((fit.distribution.mean - mean) / sd, 0, tolerance)
    assert_close(fit.distribution.stddev / sd, 1, tolerance)


@pytest.mark.parametrize(
    ("likelihood", "kind", "scatter"),
    [
        *itertools.product(MEANS, ["counts", "weights"], [0.0, 0.2]),
        *itertools.product(["poisson"], ["exposure"], [0.0, 0.2]),
        ("poisson", "column", 0.2),
        ("logit", "offset", 0.2),
    ],
)
def test_every_gaussian_method_fits_a_vast_regression(likelihood, kind, scatter):
    data = regression(likelihood, kind, scatter)
    fits = [snm.fit_glm(**data, method=method) for method in ("laplace", "ep", "gvb", "dmvb")]
    mean, sd, _ = exact_laplace(fits[0].mode, **data)
    for fit in fits:
        assert_gaussian(fit, mean, sd)


@pytest.mark.parametrize("likelihood", MEANS)
def test_draws_give_the_evidence_of_vast_counts(likelihood):
    data = regression(likelihood, "counts")
    fit = snm.fit_glm(**data, seed=0)
    mean, sd, evidence = exact_laplace(fit.mode, **data)
    assert_gaussian(fit, mean, sd)
    assert_close(fit.log_evidence, evidence, 0.01)


@pytest.mark.parametrize("likelihood", MEANS)
@pytest.mark.parametrize("share", [0.0, 1e-12, 1e-7, 0.3, 1.0])
@mpmath.workdps(60)
def test_a_row_keeps_its_digits(likelihood, share):
    y, total = torch.tensor(VAST * share).round(), torch.tensor(VAST)
    peak = torch.tensor(share).clamp(0.5 / VAST, 1 - 0.5 / VAST)
    link = {"poisson": (peak * VAST).log(), "logit": peak.logit()}
    eta = link.get(likelihood, torch.special.ndtri(peak)) + 2e-6
    if likelihood == "poisson":
        found = below_saturated(likelihood, eta, y, torch.ones(())) + saturated(y)
    else:
        found = below_saturated(likelihood, eta, y, total - y)
        found += saturated(y) + saturated(total - y) - saturated(total)
    expected = row_log_likelihood(likelihood, mpmath.mpf(eta.item()), y.item(), VAST)
    assert_close(found, float(expected), 1e-7)


@pytest.mark.parametrize("method", ["laplace", "gvb", "dmvb"])
@pytest.mark.parametrize(
    ("likelihood", "kind"), [("poisson", "counts"), ("poisson", "exposure"), ("logit", "counts")]
)
def test_a_pyro_model_whose_terms_cancel(likelihood, kind, method):
    data = regression(likelihood, kind, scatter=1e-6)

    def model():
        beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 30.0).to_event(1))
        eta = data["X"] @ beta + data.get("offset", 0.0)
        rows = (
            dist.Poisson(eta.exp()) if likelihood == "poisson" else dist.Binomial(VAST, logits=eta)
        )
        pyro.sample("y", rows.to_event(1), obs=data["y"])

    fit = snm.AutoSkewNormal(model, method, seed=0).match()
    assert_gaussian(fit, *exact_laplace(fit.mode, **data)[:2])


@pytest.mark.parametrize("method", ["laplace", "gvb", "dmvb"])
def test_a_batch_of_rates_is_found_whatever_the_luck_of_rounding(method):
    y = (VAST * torch.rand(20, 1) + 1e6 * torch.randn(20, 3)).round()
    fit = snm.fit(
        lambda t, y: dist.Poisson(t.exp()).log_prob(y).sum(),
        torch.full((20, 1), 20.0),
        args=(y,),
        method=method,
        seed=0,
    )
    assert_gaussian(fit, y.mean(-1, keepdim=True).log(), y.sum(-1, keepdim=True).rsqrt())


@pytest.mark.parametrize("method", ["laplace", "gvb", "dmvb"])
def test_a_mean_that_lies_between_two_floats(method):
    y = VAST + torch.randn(2000)
    fit = snm.fit(lambda t: -(y - t).square().sum() / 2, torch.zeros(1), method=method, seed=0)
    assert_gaussian(fit, VAST + (y - VAST).mean(), 2000**-0.5, 0.02)


def test_rounding_is_measured_but_kinks_and_walls_are_not():
    def rounding(log_density):
        target = FunctionTarget(lambda t: log_density(t).sum(), ())
        return measured_rounding(target, torch.zeros(1, 1), torch.ones(1, 1)).item()

    spacing = math.ulp(1e13)
    assert spacing < rounding(lambda t: (1e13 + 1e6 * t) - 1e13 - 1e6 * t) < 30 * spacing
    assert rounding(lambda t: -(t - torch.linspace(0, 1e-3, 5)).abs()) < 1e-14
    assert rounding(lambda t: -(1e5 * t).exp()) == 0


def test_a_cliff_is_not_taken_for_rounding():
    with pytest.raises(snm.FitError, match="stalled"):
        snm.fit(lambda t: (-((t - 1) ** 2) - 2 * (t > 0.9)).sum(), torch.zeros(1), method="laplace")
