"""Kinds of model that must work, each against a known answer."""

import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import (
    assert_close,
    assert_same_fit,
    binary_data,
    fit_probit,
    logistic_model,
    normal_model,
)
from pyro import infer, poutine
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroSample

import torch_snm as snm


def matched(model, *args, **options):
    guide = snm.AutoSkewNormal(model, seed=0, progress=False, **options)
    guide.match(*args)
    return guide


def same_posterior(first, second, *args):
    assert_same_fit(matched(first, *args).fit, matched(second, *args).fit, 1e-6)


PRIORS = {
    "positive": lambda: dist.Gamma(torch.tensor([5.0, 9.0]), 2.0).to_event(1),
    "interval": lambda: dist.AffineBeta(6.0, 9.0, -2.0, 5.0),
    "simplex": lambda: dist.Dirichlet(torch.tensor([8.0, 5.0, 11.0])),
    "covariance": lambda: dist.Wishart(torch.tensor(20.0), torch.tensor([[1.0, 0.5], [0.5, 2.0]])),
    "very wide": lambda: dist.Normal(1e5, 1e6),
}


@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_alone_is_recovered_on_each_support(name):
    prior = PRIORS[name]()

    def model():
        pyro.sample("x", prior)

    guide = matched(model, family="copula")
    ours, exact = guide.sample_posterior(20_000)["x"], prior.sample((20_000,))
    assert_close(guide.fit.log_evidence, 0, 0.02)
    assert ((ours.mean(0) - exact.mean(0)).abs() <= 0.05 * exact.std(0) + 1e-9).all()
    assert_close(infer.Trace_ELBO(500, 0, vectorize_particles=True).loss(model, guide), 0, 0.15)


@pytest.mark.parametrize("prior", [dist.LKJCholesky, dist.LKJ])
def test_correlations_have_the_lkj_variance(prior):
    guide = matched(lambda: pyro.sample("x", prior(3, 6.0)))
    x = guide.sample_posterior(20_000)["x"]
    correlation = x if prior is dist.LKJ else x @ x.mT
    assert_close(correlation[:, [1, 2, 2], [0, 0, 1]].var(0), 1 / 14, 0.004)
    assert_close(guide.fit.log_evidence, 0, 0.02)


def test_ordered_improper_uniform_and_factor():
    def model():
        x = pyro.sample("x", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,)))
        pyro.factor("pull", -(x - torch.tensor([0.0, 3.0])).square().sum(-1) / 2)

    pairs = torch.randn(100_000, 2) + torch.tensor([0.0, 3.0])
    with warnings.catch_warnings(action="ignore", category=snm.ApproximationWarning):
        ours = matched(model).sample_posterior(20_000)["x"]
    assert_close(ours.mean(0), pairs[pairs[:, 0] < pairs[:, 1]].mean(0), 0.06)


def test_nested_and_sequential_plates():
    y = torch.randn(3, 2)

    def nested():
        with pyro.plate("columns", 2), pyro.plate("rows", 3):
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    def sequential():
        for i in pyro.plate("rows", 3):
            pyro.sample(
                f"y{i}", dist.Normal(pyro.sample(f"x{i}", dist.Normal(0.0, 1.0)), 1.0), obs=y[i, 0]
            )

    guide = matched(nested)
    assert_close(guide.median()["x"], y / 2, 0.01)
    loss = infer.Trace_ELBO(50, 2, vectorize_particles=True).loss(nested, guide)
    assert_close(-loss, dist.Normal(0.0, 2**0.5).log_prob(y).sum(), 0.02)
    assert_close(matched(sequential).median()["x2"], y[2, 0] / 2, 0.01)


def test_unscaled_heights_reach_one_mode_from_every_seed():
    y = 155 + 8 * torch.randn(50)

    def model(flat=False):
        mean = pyro.sample("mean", dist.Normal(178.0, 20.0))
        sd = pyro.sample("sd", dist.Uniform(0.0, 50.0))
        if flat:
            pyro.sample("loose", dist.ImproperUniform(dist.constraints.real, (), ()))
        pyro.sample("y", dist.Normal(mean, sd).expand([50]).to_event(1), obs=y)

    mode = matched(model).fit.mode
    for seed in range(20):
        guide = snm.AutoSkewNormal(
            model, "laplace", seed=seed, init_loc_fn=infer.autoguide.init_to_sample
        )
        assert_close(guide.match().mode, mode)
    with pytest.raises(snm.FitError, match="loose"):
        matched(model, True)


def test_param_is_left_alone_and_deterministic_is_returned():
    def model():
        x = pyro.sample("x", dist.Normal(pyro.param("centre", torch.tensor(2.0)), 1.0))
        pyro.deterministic("twice", 2 * x)

    guide = matched(model)
    draws = guide.sample_posterior(1000)
    assert_close(guide.median()["x"], 2, 0.01)
    assert_close(draws["twice"], 2 * draws["x"])
    assert pyro.param("centre") == 2
    assert pyro.param("centre").unconstrained().grad is None


@pytest.mark.parametrize("style", ["handler", "method"])
def test_a_masked_nan_is_the_same_as_dropping_it(style):
    y = torch.randn(20).index_fill(0, torch.tensor(4), torch.nan)

    def masked():
        loc = pyro.sample("loc", dist.Normal(0.0, 10.0))
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        if style == "method":
            return pyro.sample(
                "y", dist.Normal(loc, scale).expand([20]).mask(y == y).to_event(1), obs=y
            )
        with pyro.plate("rows", 20), poutine.mask(mask=y == y):
            return pyro.sample("y", dist.Normal(loc, scale), obs=y)

    same_posterior(masked, lambda: normal_model(y[y == y]))


def test_obs_mask_imputes_only_the_missing_entries():
    y, seen = torch.tensor([1.0, 0.0, 3.0]), torch.tensor([True, False, True])

    def model():
        loc = pyro.sample("loc", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Normal(loc, 1.0), obs=y, obs_mask=seen)

    guide = matched(model)
    assert guide.fit.names == ("loc", "y_unobserved[1]")
    assert_close(guide.get_posterior().mean, 4 / 3, 0.01)
    assert_close(guide.get_posterior().variance, [1 / 3, 4 / 3], 0.02)
    loss = infer.Trace_ELBO(50, 1, vectorize_particles=True).loss(model, guide)
    assert_close(-loss, guide.fit.log_evidence, 0.02)


def test_pyro_module_with_dotted_names():
    class Regression(PyroModule):
        def __init__(self):
            super().__init__()
            self.linear = PyroModule[torch.nn.Linear](2, 1, bias=False)
            self.linear.weight = PyroSample(dist.Normal(0.0, 3.0).expand([1, 2]).to_event(2))

        def forward(self, X, y):
            pyro.sample("y", dist.Bernoulli(logits=self.linear(X)[:, 0]).to_event(1), obs=y)

    X, y = binary_data()
    guide = matched(Regression(), X, y)
    assert guide(X, y)["linear.weight"].shape == (1, 2)
    assert_same_fit(guide.fit, fit_probit(X, y, likelihood="logit"))


def hierarchy(y, noise=0.3):
    tau = pyro.sample("tau", dist.HalfNormal(2.0))
    with pyro.plate("groups", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(0.0, tau)), noise), obs=y)


@pytest.mark.parametrize(("noise", "centred"), [(0.3, True), (4.0, False)])
@pytest.mark.filterwarnings("ignore:.*Poor fit for")  # The MSN's effects are too wide.
def test_hierarchical_models_centred_or_reparameterised(noise, centred):
    y, tau = 2 * torch.randn(8), torch.linspace(1e-3, 12, 3000)
    marginal = dist.Normal(0.0, (tau[:, None] ** 2 + noise**2).sqrt()).log_prob(y).sum(-1)
    exact = (marginal - tau**2 / 8).softmax(0) @ tau
    model = hierarchy if centred else poutine.reparam(hierarchy, {"effect": LocScaleReparam(0.0)})
    draws = matched(model, y, noise).sample_posterior(20_000, y, noise)
    assert_close(draws["tau"].mean(), exact, rtol=0.06)
    assert draws["effect"].shape == (20_000, 8)


def test_a_funnel_has_no_mode_and_auto_suggests_the_remedy():
    y = torch.randn(8)
    with pytest.raises(snm.FitError, match="needs a mode"):
        matched(hierarchy, y, 4.0, method="mmh-taylor")
    with pytest.warns(snm.ApproximationWarning, match="family='auto'"):
        guide = matched(hierarchy, y, 4.0, budget=50_000)
    assert guide.fit.flags & snm.Flag.NO_MODE
    assert 0.5 < guide.median()["tau"] < 2


@pytest.mark.parametrize("uniform", [False, True])
@pytest.mark.parametrize("about_the_mean", [False, True])
def test_the_neck_of_a_funnel_is_neither_improper_nor_the_answer(uniform, about_the_mean):
    y = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
    se = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
    prior = dist.Uniform(0.0, 50.0) if uniform else dist.HalfCauchy(5.0)

    def model():
        mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", prior)
        inside, outside = (mu, 0.0) if about_the_mean else (0.0, mu)
        with pyro.plate("schools", 8):
            effect = pyro.sample("effect", dist.Normal(inside, tau))
            pyro.sample("y", dist.Normal(outside + effect, se), obs=y)

    tau = torch.linspace(0.01, 49.99, 2000)
    covariance = 25 + (tau[:, None] ** 2 + se**2).diag_embed()
    marginal = dist.MultivariateNormal(0 * y, covariance).log_prob(y) + prior.log_prob(tau)
    exact = tau[(marginal.softmax(0).cumsum(0) < 0.5).sum()]
    with pytest.warns(snm.ApproximationWarning):
        guide = matched(model, budget=100_000)
    assert 0.6 < guide.median()["tau"] / exact < 1.6


@pytest.mark.filterwarnings("ignore::torch_snm.ApproximationWarning")
def test_a_concentration_does_not_run_off_to_where_lgamma_cancels():
    y = torch.tensor([4.0, 6, 5, 9, 3, 5, 7, 4, 6, 8])

    def model(collapsed):
        mean = pyro.sample("mean", dist.Uniform(0.0, 1.0))
        size = pyro.sample("size", dist.Pareto(1.0, 1.5))
        shapes = mean * size, (1 - mean) * size
        with pyro.plate("groups", len(y)):
            if collapsed:
                pyro.sample("y", dist.BetaBinomial(*shapes, 20), obs=y)
            else:
                pyro.sample("y", dist.Binomial(20, pyro.sample("p", dist.Beta(*shapes))), obs=y)

    full, collapsed = (matched(model, c, budget=100_000).median()["size"] for c in (False, True))
    assert_close(full, collapsed, rtol=0.25)


def test_subsampled_observations_match_on_all_the_data():
    y, sizes = 3 + torch.randn(100), []

    def model(size):
        loc = pyro.sample("loc", dist.Normal(0.0, 10.0))
        with pyro.plate("rows", 100, subsample_size=size) as rows:
            sizes.append(len(rows))
            pyro.sample("y", dist.Normal(loc, 1.0), obs=y[rows])

    guide = matched(model, 10)
    assert_same_fit(guide.fit, matched(model, None).fit)
    infer.SVI(model, guide, pyro.optim.Adam({}), infer.Trace_ELBO()).step(10)
    assert sizes[-1] == 10


def mixture(y, summed=False):
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(2)))
    means = pyro.sample("means", dist.Normal(torch.tensor([-2.0, 2.0]), 0.5).to_event(1))
    with pyro.plate("rows", len(y)):
        if summed:
            return pyro.sample(
                "y",
                dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, 1.0)),
                obs=y,
            )
        z = pyro.sample("z", dist.Categorical(weights), infer={"enumerate": "parallel"})
        return pyro.sample("y", dist.Normal(pyro.deterministic("centre", means[z], 0), 1.0), obs=y)


@pytest.mark.parametrize("block", [None, {"hide": ["z"]}, {"expose": ["weights", "means"]}])
def test_enumerated_latents_are_summed_out(block):
    y = torch.randn(40) + 2 * torch.randn(40).sign()
    guide = matched(poutine.block(mixture, **block) if block else mixture, y)
    assert_same_fit(guide.fit, matched(mixture, y, True).fit)
    loss = infer.TraceEnum_ELBO(20, max_plate_nesting=1).loss(mixture, guide, y)
    assert_close(-loss, guide.fit.log_evidence, 0.2)
    assert set(guide.sample_posterior(3, y)) == {"weights", "means"}


def test_an_enumerated_markov_chain():
    y, moves = torch.randn(6), torch.tensor([[0.8, 0.2], [0.3, 0.7]])

    def chain():
        gap, state = pyro.sample("gap", dist.Normal(1.0, 0.3)), 0
        for t in pyro.markov(range(6)):
            state = pyro.sample(
                f"z{t}", dist.Categorical(moves[state]), infer={"enumerate": "parallel"}
            )
            pyro.sample(f"y{t}", dist.Normal(gap * state, 1.0), obs=y[t])

    def forward():
        gap, belief = pyro.sample("gap", dist.Normal(1.0, 0.3)), torch.tensor([1.0, 0.0])
        for value in y:
            belief = belief @ moves * dist.Normal(gap * torch.arange(2), 1.0).log_prob(value).exp()
        pyro.factor("y", belief.sum().log())

    same_posterior(chain, forward)


def test_a_support_that_depends_on_another_latent():
    def model():
        a = pyro.sample("a", dist.Uniform(0.0, 1.0))
        with pyro.plate("copies", 2):
            pyro.sample("b", dist.Uniform(0.0, 1 - a))

    with warnings.catch_warnings(action="ignore", category=snm.ApproximationWarning):
        guide = matched(model)
    for draws in (
        guide.sample_posterior(5000),
        infer.Predictive(model, guide=guide, num_samples=5000, parallel=True)(),
    ):
        assert (draws["a"].view(-1, 1) + draws["b"] < 1).all()
        assert_close(draws["b"].mean(0), 0.25, 0.02)
    assert_close(infer.Trace_ELBO(2000, 1, vectorize_particles=True).loss(model, guide), 0.04, 0.04)
    assert_close(guide.quantiles([0.5])["b"], 0.187, 0.02)


def test_a_model_that_vmap_cannot_run_loops_with_one_warning():
    y = torch.randn(20)

    def model():
        loc = pyro.sample("loc", dist.Normal(0.0, 10.0))
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        pyro.sample(
            "y", dist.Normal(loc, scale if scale > 0 else 1.0).expand([20]).to_event(1), obs=y
        )

    with pytest.warns(RuntimeWarning, match="control flow") as caught:
        guide = matched(model, method="mmh-taylor")
    assert len(caught) == 1
    assert_same_fit(guide.fit, matched(normal_model, y, method="mmh-taylor").fit)


def test_a_cholesky_failure_at_some_draws():
    y = dist.MultivariateNormal(torch.zeros(2), torch.tensor([[1.0, 0.7], [0.7, 1.0]])).sample(
        (15,)
    )

    def model(bounded):
        rho = pyro.sample("rho", dist.Uniform(-1.0, 1.0) if bounded else dist.Normal(0.0, 100.0))
        covariance = torch.eye(2) + rho * (1 - torch.eye(2))
        pyro.sample(
            "y", dist.MultivariateNormal(torch.zeros(2), covariance).expand([15]).to_event(1), obs=y
        )

    with warnings.catch_warnings(action="ignore", category=snm.ApproximationWarning):
        free, bounded = (
            matched(model, b).sample_posterior(20_000)["rho"].mean() for b in (False, True)
        )
    assert_close(free, bounded, 0.01)


@pytest.mark.parametrize("form", ["log_ndtr", "cdf", "binomial"])
def test_likelihoods_get_right_third_derivatives(form):
    X, y = binary_data()

    def model():
        eta = X @ pyro.sample("beta", dist.Normal(0.0, 3.0).expand([2]).to_event(1))
        if form == "log_ndtr":
            return pyro.factor("y", torch.special.log_ndtr((2 * y - 1) * eta).sum())
        chance = dist.Normal(0.0, 1.0).cdf(eta)
        return pyro.sample(
            "y",
            (dist.Bernoulli(chance) if form == "cdf" else dist.Binomial(1, chance)).to_event(1),
            obs=y,
        )

    assert_same_fit(matched(model, method="dm").fit, fit_probit(X, y, method="dm"))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("family", ["msn", "copula"])
def test_the_guide_follows_the_models_dtype(dtype, family, float32_default):
    X, y = (v.to(dtype) for v in binary_data())

    def model():
        beta = pyro.sample("beta", dist.Normal(0.0, 3.0).expand([2]).to_event(1))
        pyro.sample("y", dist.Bernoulli(logits=X @ beta).to_event(1), obs=y)

    guide = matched(model, family=family)
    infer.SVI(model, guide, pyro.optim.Adam({}), infer.Trace_ELBO()).step()
    assert guide.offsets.dtype == guide()["beta"].dtype == guide.median()["beta"].dtype == dtype
    assert_same_fit(guide.fit, fit_probit(X, y, likelihood="logit", family=family), 1e-5)


def test_arrays_and_frames_as_arguments():
    X, y = binary_data()
    given = pd.DataFrame(X.tolist()), np.array(y.tolist(), dtype=bool)
    assert_same_fit(matched(logistic_model, *given).fit, matched(logistic_model, X, y).fit)


@pytest.mark.parametrize(
    "change",
    [
        lambda X, y: (X.tolist(), y.long().tolist()),
        lambda X, y: (X.long(), y.bool()),
        lambda X, y: (X, y[:, None]),
    ],
)
def test_lists_integers_and_columns_as_arguments(change):
    def model(X, y):
        beta = pyro.sample("beta", dist.Normal(0.0, 3.0).expand([2]).to_event(1))
        with pyro.plate("rows", len(X)):
            pyro.sample("y", dist.Bernoulli(logits=X @ beta), obs=y)

    X, y = binary_data()
    assert_same_fit(matched(model, *change(X.round(), y)).fit, matched(model, X.round(), y).fit)


@pytest.mark.filterwarnings("ignore:Using a non-tuple sequence")
@pytest.mark.parametrize("extra", [{}, {"label": "text"}])
def test_a_model_that_reads_its_own_data_frame(extra):
    y = torch.randn(20)
    frame = pd.DataFrame({"y": y.tolist()} | extra)
    guide = matched(lambda data: normal_model(torch.tensor(data["y"].tolist())), frame)
    assert_same_fit(guide.fit, matched(normal_model, y).fit)


def test_multinomial_counts_are_vectorised():
    def model():
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        pyro.sample("counts", dist.Multinomial(30, shares), obs=torch.tensor([14.0, 9.0, 7.0]))

    draws = matched(model).sample_posterior(20_000)["shares"]
    assert_close(draws.mean(0), torch.tensor([15.0, 10.0, 8.0]) / 33, 0.003)
