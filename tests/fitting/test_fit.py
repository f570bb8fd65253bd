import dataclasses
import pickle
import warnings

import numpy as np
import pytest
import torch
from problems import (
    assert_close,
    assert_same_fit,
    binary_data,
    fit_probit,
    probit_log_density,
    probit_moments,
    random_msn,
)
from torch.distributions import Exponential, MultivariateNormal, Normal

import torch_snm as snm
from torch_snm.engines.methods import GLM_METHODS


def test_auto_recovers_a_skew_normal():
    truth = random_msn(4, 3.0)
    q = snm.fit(truth.log_prob, torch.zeros(4), seed=0).distribution
    x = truth.sample((20_000,))
    assert (truth.log_prob(x) - q.log_prob(x)).mean() < 0.01
    assert_close(q.skewness, truth.skewness, 0.04)


def test_copula_recovers_the_dependence_not_the_covariance():
    margins = snm.SkewNormal(torch.zeros(2), 1.0, torch.tensor([4.0, -4.0]))
    truth = snm.SkewNormalCopula(margins, torch.tensor([[1.0, 0.0], [0.8, 0.6]]))
    q = snm.fit(truth.log_prob, torch.zeros(2), family="copula", seed=0).distribution
    assert truth.covariance_matrix[0, 1] / truth.stddev.prod() < 0.77
    assert_close(q.correlation_tril, truth.correlation_tril, 0.012)
    assert_close(q.skewness, truth.skewness, 0.04)


@pytest.mark.parametrize("family", ["msn", "copula"])
@pytest.mark.parametrize("method", GLM_METHODS)
def test_every_method_and_family_is_near_the_truth(method, family):
    X, y = binary_data(60)
    mean, covariance, *_ = probit_moments(X, y)
    q = fit_probit(X, y, method=method, family=family).distribution
    assert type(q) is (snm.SkewNormalCopula if family == "copula" else snm.MultivariateSkewNormal)
    assert_close((q.mean - mean) / q.stddev, 0, 0.2)
    assert_close(q.variance, covariance.diagonal(), rtol=0.08)


def test_estimated_accuracy_tracks_the_real_one():
    with pytest.warns(snm.ApproximationWarning, match=r"theta\[0\].*too narrow"):
        fit = snm.fit(
            lambda t: (t - t.exp()).sum(), torch.zeros(1), method="laplace", check=True, seed=0
        )
    assert_close(fit.accuracy, snm.l1_accuracy(fit, torch.empty(200_000).exponential_().log()), 1.5)


def test_a_seed_repeats_the_fit_and_leaves_global_state_alone():
    def state():
        rng = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
        return rng, torch.get_default_dtype(), list(warnings.filters), Normal._validate_args

    X, y = binary_data()
    fit_probit(X, y)
    before = state()
    first, second, other = (
        snm.fit(probit_log_density, torch.zeros(2), args=(X, y), seed=s) for s in (1, 1, 2)
    )
    assert state() == before
    assert torch.equal(first.distribution.loc, second.distribution.loc)
    assert not torch.equal(first.distribution.loc, other.distribution.loc)


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_fits_without_ambient_gradients(context):
    X, y = binary_data()
    with context():
        fit = snm.fit(probit_log_density, torch.zeros(2), args=(X * 1, y), method="mmh-taylor")
    assert_same_fit(fit, fit_probit(X, y, method="mmh-taylor"))


def test_a_branch_on_theta_loops_with_one_warning_and_rejects_bad_steps():
    data = torch.tensor([0.1, -0.2, 0.15])

    def log_density(theta):
        penalty = theta[0] if theta[0] > 100 else 0.0
        return Normal(0.0, theta[0]).log_prob(data).sum() - penalty

    with pytest.warns(RuntimeWarning, match="control flow") as caught:
        fit = snm.fit(log_density, torch.tensor([3.0]), method="mmh-taylor")
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert_close(fit.mode, data.square().mean().sqrt())


def test_values_outside_a_validated_support_get_no_weight():
    def log_density(theta):
        return Exponential(1.0).log_prob(theta[0]) - (theta[0] - 2) ** 2 / 2

    with warnings.catch_warnings(action="ignore", category=snm.ApproximationWarning):
        fit = snm.fit(log_density, torch.ones(1), seed=0)
    assert_close(fit.distribution.mean, 1.2876, 0.01)  # The mean of N(1, 1) above 0.


@pytest.mark.parametrize("factorise", [torch.linalg.cholesky, torch.sqrt])
def test_failures_at_some_draws_are_confined_to_them(factorise):
    def log_density(theta):
        return 18 * factorise(theta.view(1, 1)).log().sum() - theta.sum()

    assert_close(snm.fit(log_density, torch.ones(1), seed=0).distribution.mean, 10, 0.05)


def test_filling_a_buffer_in_place_is_still_vectorised():
    def log_density(theta):
        terms = torch.zeros(2)
        terms[0], terms[1] = (theta[0] - 1) ** 2, theta[1] ** 2
        return -terms.sum()

    assert_close(snm.fit(log_density, torch.zeros(2), seed=0).distribution.mean, [1, 0], 1e-6)


@pytest.mark.parametrize("n", [50, 500])
def test_float32_on_an_uncentred_predictor_agrees_with_float64(n, float32_default):
    X = torch.stack([torch.ones(n), 2000 + torch.randn(n)], 1)
    y = X[:, 1] / 2 + torch.randn(n)
    fit = snm.fit(lambda t: -(y - X @ t).square().sum() / 2, torch.zeros(2), method="laplace")
    assert fit.distribution.loc.dtype == torch.float32
    assert_close(
        fit.distribution.variance, (X.double().mT @ X.double()).inverse().diagonal(), rtol=1e-4
    )


def test_a_posterior_narrower_than_its_dtype_warns():
    with pytest.warns(snm.ApproximationWarning, match="float64"):
        snm.fit(
            lambda t: -1e12 * (t - 1e4).square().sum(), torch.zeros(1).float(), method="laplace"
        )


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"method": "MMC"}, ValueError, "Did you mean 'mmc'"),
        ({"method": "ep"}, ValueError, "Unknown method"),
        ({"family": "normal"}, ValueError, "Unknown family"),
        ({"budjet": 1}, ValueError, "Did you mean 'budget'"),
        ({"budget": 0}, ValueError, "budget must be"),
        ({"init": 0.0}, ValueError, "init has shape"),
        ({"init": [float("nan")]}, ValueError, "init is nan"),
        ({"init": np.zeros(5000)}, ValueError, "AutoLowRankMultivariateNormal"),
        ({"init": np.zeros((3, 2)), "args": (np.zeros(5),)}, ValueError, r"args\[0\]"),
        ({"args": np.zeros(5)}, TypeError, "tuple"),
        ({"names": ["a"]}, ValueError, "names"),
        ({"log_density": lambda t: -t * t}, ValueError, "scalar"),
        ({"log_density": lambda t: t.log().sum()}, snm.FitError, "not finite at init"),
        ({"log_density": lambda t: t.sum() + torch.rand(())}, ValueError, "randomness"),
        ({"log_density": lambda t: t[0].item() - t @ t}, ValueError, "gradient disagrees"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        snm.fit(**{"log_density": lambda t: -t @ t, "init": [0.0, 0.0]} | changes)


def test_fit_is_immutable_and_errors_can_be_pickled():
    with pytest.raises(snm.FitError) as caught:
        snm.fit(lambda t: t.sum(), torch.zeros(1), method="laplace")
    fit = pickle.loads(pickle.dumps(caught.value)).fit
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.mode = None


@pytest.mark.parametrize("method", ["mmc", "mmh"])
def test_adjust_recovers_a_skew_normal_from_its_moments(method):
    truth = random_msn(3, 2.0, (2,))

    def log_density(theta, loc, skew, tril):
        return snm.MultivariateSkewNormal(loc, skew, scale_tril=tril).log_prob(theta)

    gaussian = MultivariateNormal(truth.mean, truth.covariance_matrix)
    fit = snm.adjust(
        log_density, gaussian, args=(truth.loc, truth.skew, truth.scale_tril), method=method
    )
    assert_close(fit.distribution.skew, truth.skew, 1e-5)


def test_adjust_falls_back_visibly():
    gaussian = Normal(torch.full((2,), 2.0), 0.5)
    with pytest.warns(snm.ApproximationWarning, match="falls back"):
        fit = snm.adjust(lambda t: -t @ t, gaussian)
    assert fit.shrinkage == 0
    assert_close(fit.distribution.log_prob(torch.ones(2)), gaussian.log_prob(torch.ones(2)).sum())


def test_adjusting_ep_in_closed_form_agrees_with_adjust():
    X, y = binary_data()
    base = fit_probit(X, y, method="ep")
    closed = fit_probit(X, y, method="mmc", base=base)
    assert_same_fit(closed, snm.adjust(probit_log_density, base, args=(X, y)))
    assert_close(closed.distribution.third_moments, probit_moments(X, y)[2], 0.003)
