import pyro
import pyro.distributions as dist
import pytest
import torch
from multilevel_problems import group_data, group_means, matched
from problems import assert_close, binary_data, fit_probit, logistic_model
from scipy import stats

import torch_snm as snm
from torch_snm.checks.comparison import compare


@pytest.mark.cpu_only
@pytest.mark.parametrize("shared", [True, False], ids=["shared draws", "separate draws"])
@pytest.mark.parametrize(("shift", "scale"), [(0.0, 1.0), (0.3, 1.0), (0.0, 1.3), (0.0, 0.75)])
def test_a_comparison_measures_known_differences(shift, scale, shared):
    n, fit = 8000, stats.norm(shift, scale)
    if shared:
        x = 1.4 * torch.randn(n)
        truth, own = (
            torch.tensor(d.logpdf(x) - stats.norm(0, 1.4).logpdf(x)).softmax(0)
            for d in (stats.norm, fit)
        )
    else:
        x = torch.cat([torch.randn(n), shift + scale * torch.randn(n)])
        truth = (torch.arange(2 * n) < n) / n
        own = 1 / n - truth
    values = torch.stack([x, 1e6 + 1e-3 * x, 0 * x], -1)[None]
    found = compare(values, truth[None], own[None], torch.ones(1, 1))
    grid = torch.linspace(-8, 8, 4001)
    misplaced = abs(fit.pdf(grid) - stats.norm.pdf(grid)).sum() * 0.004 / 2
    assert_close(found.accuracy[0, :2], 1 - misplaced, 0.03)
    assert_close(found.spread[0, :2].exp(), scale, 0.06)
    assert_close(found.high[0, :2], fit.ppf(0.975) - 1.96, 0.3)
    assert_close(found.low[0, :2], fit.ppf(0.025) + 1.96, 0.3)
    assert (found.faults().amax(-1)[0] > 1).tolist() == [misplaced > 0.05] * 2 + [False]


DOSE, DEATHS = [-0.86, -0.30, -0.05, 0.73], [0.0, 1.0, 3.0, 5.0]


def bioassay():
    alpha, beta = (pyro.sample(name, dist.Normal(0.0, 100.0)) for name in ("alpha", "beta"))
    with pyro.plate("doses", 4):
        pyro.sample(
            "deaths",
            dist.Binomial(5, logits=alpha + beta * torch.tensor(DOSE)),
            obs=torch.tensor(DEATHS),
        )


def test_a_tail_that_no_site_declares_is_checked_and_auto_mends_it():
    with pytest.warns(snm.ApproximationWarning, match=r"of deaths\[\d\].*Pass family='auto'"):
        matched(bioassay, family="msn")
    grid = torch.cartesian_prod(torch.linspace(-5, 10, 400), torch.linspace(-10, 70, 400))
    logits = grid[:, :1] + grid[:, 1:] * torch.tensor(DOSE)
    density = (
        dist.Binomial(5, logits=logits).log_prob(torch.tensor(DEATHS)).sum(1)
        - grid.square().sum(1) / 2e4
    )
    risk, order = logits[:, 0].sigmoid().sort()
    exact = risk[(density.softmax(0)[order].cumsum(0) < 0.975).sum()]
    draws = matched(bioassay, family="auto").sample_posterior(100_000)
    assert_close((draws["alpha"] + DOSE[0] * draws["beta"]).sigmoid().quantile(0.975), exact, 0.012)


def test_the_same_regression_warns_through_fit_glm_with_a_remedy_that_suits_it():
    settings = {
        "likelihood": "logit",
        "prior_scale": 100.0,
        "trials": 5,
        "intercept": True,
        "seed": 0,
    }
    X, y = torch.tensor(DOSE)[:, None], torch.tensor(DEATHS)
    with pytest.warns(
        snm.ApproximationWarning, match="Poor fit for the .*Pass family='auto'"
    ) as caught:
        snm.fit_glm(X, y, **settings)
    assert "centred" not in str(caught[0].message)
    assert not snm.fit_glm(X, y, family="auto", **settings).doubtful


def test_group_means_that_are_too_wide_are_called_that():
    group, y = group_data(12, 1200)
    with pytest.warns(
        snm.ApproximationWarning, match=r"Poor fit for u\[\d+\]: it is about .* times too wide"
    ):
        guide = matched(group_means, group, y, 12, family="msn")
    accuracy = guide.summary(group, y, 12).to_pandas()["accuracy"]
    assert accuracy.filter(regex=r"^u\[").min() < 90 < accuracy["mu"]


def test_good_margins_do_not_hide_a_curved_ridge_in_a_plain_density():
    def ridge(t):
        along, across = t[0] + t[1], t[0] - t[1]
        return -(along**2) / 2 - ((across - 0.03 * along**2) / 0.01) ** 2 / 2

    with pytest.warns(snm.ApproximationWarning, match="thinnest direction|log density"):
        fit = snm.fit(ridge, torch.zeros(2), seed=0)
    assert fit.accuracy.min() > 96
    assert fit.flags & snm.Flag.POOR_QUANTITIES


def test_a_method_without_draws_says_that_it_is_unchecked():
    X, y = binary_data(300)
    assert "unchecked" in fit_probit(X, y, method="mmh-taylor").message
    assert (
        "accuracy"
        not in matched(logistic_model, X, y, method="laplace", family="msn").summary().columns
    )
    assert fit_probit(X, y, method="mmh-taylor", check=True).message.startswith("Good fit")
