import sys
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import (
    assert_close,
    binary_data,
    fit_probit,
    logistic_model,
    normal_model,
    probit_log_density,
    probit_moments,
)
from scipy import stats

import torch_snm as snm
from torch_snm.reporting.accuracy import evaluation_grid, kernel_density

with warnings.catch_warnings(action="ignore"):
    import arviz
    import matplotlib
    from matplotlib import pyplot

matplotlib.use("Agg")
pytestmark = pytest.mark.cpu_only


def test_kernel_density_agrees_with_scipy():
    draws = torch.randn(3000, 1).exp()
    grid = evaluation_grid(draws.mean(0), draws.std(0))
    bandwidth = 0.9 * stats.iqr(draws) / 1.34 * 3000**-0.2
    expected = stats.gaussian_kde(draws[:, 0], bandwidth / draws.std().item())(grid[:, 0])
    assert_close(kernel_density(draws, grid)[:, 0], expected, 2e-3)


def test_l1_accuracy_of_a_shifted_gaussian():
    draws, shift = torch.randn(200_000, 2), torch.tensor([0.0, 1.0])
    shifted = torch.distributions.MultivariateNormal(shift, torch.eye(2))
    for approximation in (shifted, shifted.sample((200_000,)).numpy()):
        assert_close(
            snm.l1_accuracy(approximation, draws), 200 * torch.special.ndtr(-shift / 2), 0.7
        )
    with pytest.raises(ValueError, match="1 columns"):
        snm.l1_accuracy(shifted, draws[:, 0])


def test_fit_summary_in_text_html_and_pandas():
    fit = fit_probit(*binary_data(), names=["<b>a</b>", "b"])
    summary, margins = fit.summary(), fit.distribution.marginals()
    peer = stats.skewnorm(margins.slant, margins.loc, margins.scale)
    frame = summary.to_pandas()
    assert_close(torch.tensor(frame["95%"].tolist()), peer.ppf(0.95))
    assert list(frame.index) == ["<b>a</b>", "b"]
    assert repr(summary).splitlines()[-1] == frame.attrs["verdict"] == fit.message
    assert "<b>a" not in summary._repr_html_()
    assert "&lt;b&gt;a" in summary._repr_html_()
    assert "Good fit" in repr(fit)


def test_guide_summary_is_on_the_constrained_scale():
    guide = snm.AutoSkewNormal(lambda: pyro.sample("rate", dist.Gamma(9.0, 3.0)))
    assert "unmatched" in repr(guide)
    guide.match()
    assert "constrained scale" in repr(guide.summary())
    row = guide.summary().to_pandas().loc["rate"]
    assert_close(torch.tensor(row.tolist()[:3]), [3, 1, 2 / 3], 0.04)


def test_fit_resample_reaches_the_exact_mean():
    X, y = binary_data(20)
    draws = fit_probit(X, y, method="laplace").resample(
        20_000, probit_log_density, args=(X, y), seed=0
    )
    assert_close(draws.mean(0), probit_moments(X, y)[0], 0.03)


@pytest.mark.parametrize("family", ["msn", "copula"])
def test_plots_draw_the_densities_on_the_given_axes(family):
    X, y = binary_data()
    fit = fit_probit(X, y, family=family, names=["a$", "b"])
    compare = {"Laplace": fit_probit(X, y, method="laplace")}
    figure, axes = pyplot.subplots(1, 2)
    draws = fit.distribution.sample((500,))
    (ax,) = snm.plot_marginals(fit, compare=compare, draws=draws, coordinates=["b"], axes=axes[0])
    x, height = ax.lines[0].get_data()
    assert ax is axes[0]
    assert_close(torch.tensor(np.trapezoid(x * height, x)), fit.distribution.mean[1], 0.01)
    ax = snm.plot_pair(
        fit, compare=compare, log_density=lambda t: probit_log_density(t, X, y), ax=axes[1]
    )
    inside = (
        ax.collections[1].get_paths()[-1].contains_points(fit.distribution.sample((4000,)).numpy())
    )
    assert 0.93 < inside.mean() < 0.97
    figure.canvas.draw()
    pyplot.close(figure)


@pytest.mark.filterwarnings("ignore:.*chain", "ignore::DeprecationWarning", "ignore::FutureWarning")
def test_guide_to_arviz():
    (X, y), guide = binary_data(100), snm.AutoSkewNormal(logistic_model)
    data = guide.to_arviz(X, y, num_samples=1000)
    logits = data["posterior"]["logits"]
    assert (logits.dims, logits.shape) == (("chain", "draw", "rows"), (1, 1000, 100))
    assert data["observed_data"]["y"].dims == ("rows",)
    assert "approximate" in data["posterior"].attrs
    expected = dist.Bernoulli(logits=torch.tensor(logits.values)).log_prob(y)
    assert_close(expected, data["log_likelihood"]["y"].values)
    assert len(arviz.summary(data, var_names=["beta"], kind="stats")) == 2
    loo = arviz.loo(data)
    assert 1 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 4
    getattr(arviz, "plot_posterior", getattr(arviz, "plot_dist", None))(data, var_names=["beta"])
    pyplot.close("all")


def test_log_likelihood_of_a_mixture_sums_out_the_assignments():
    y = torch.randn(12)

    def model():
        gap = pyro.sample("gap", dist.Normal(1.0, 0.2))
        with pyro.plate("rows", 12):
            z = pyro.sample("z", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Normal(gap * z, 1.0), obs=y)

    data = snm.AutoSkewNormal(model).to_arviz(num_samples=5)
    gap = data["posterior"]["gap"].values[..., None]
    expected = 0.7 * stats.norm.pdf(y.numpy()) + 0.3 * stats.norm.pdf(y.numpy() - gap)
    assert_close(torch.tensor(expected).log(), data["log_likelihood"]["y"].values)


def test_fit_to_arviz_keeps_names():
    data = fit_probit(*binary_data(), names=["a", "b"]).to_arviz(100, seed=0)
    assert data["posterior"]["theta"].sel(parameter="b").shape == (1, 100)


@pytest.mark.parametrize(
    ("module", "call"),
    [
        ("arviz", lambda fit: fit.to_arviz()),
        ("pandas", lambda fit: fit.summary().to_pandas()),
        ("matplotlib.pyplot", snm.plot_marginals),
    ],
)
def test_a_missing_extra_says_what_to_install(module, call, monkeypatch):
    fit = snm.AutoSkewNormal(normal_model, "dm").match(torch.randn(9))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {module.partition('.')[0]}"):
        call(fit)
