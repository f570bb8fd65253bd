"""Densities that are regressions take a regression's kernels, and no answer changes."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import assert_close, assert_same_fit
from torch.nn import functional
from torch.special import log_ndtr, ndtr

import torch_snm as snm
from torch_snm.targets.binary import BinaryKernel
from torch_snm.targets.function import FunctionTarget
from torch_snm.targets.regression import RegressionTarget

B, N, P = 40, 12, 3


def data():
    X = torch.randn(B, N, P)
    return X, (torch.rand(B, N) < 0.5).to(X.dtype)


def with_prior(rows):
    return lambda t, X, y: rows(t, X, y).sum() - t @ t / 2


def correlated_prior(t, X, y):
    precision = torch.eye(P) + 0.3
    return log_ndtr((2 * y - 1) * (X @ t)).sum() - (t - 1) @ precision @ (t - 1) / 2


REGRESSIONS = {
    "signed rows": with_prior(lambda t, X, y: log_ndtr(((2 * y - 1)[:, None] * X) @ t)),
    "both tails": with_prior(lambda t, X, y: y * log_ndtr(X @ t) + (1 - y) * log_ndtr(-X @ t)),
    "logits": with_prior(lambda t, X, y: dist.Bernoulli(logits=X @ t).log_prob(y)),
    "probabilities": with_prior(lambda t, X, y: dist.Bernoulli(ndtr(X @ t)).log_prob(y)),
    "intercept": with_prior(
        lambda t, X, y: dist.Binomial(3, logits=t[0] + X[:, 1:] @ t[1:]).log_prob(y)
    ),
    "offset": with_prior(lambda t, X, y: (t[0] + 30 + (X[:, 1:] * t[1:]).sum(-1) - y).sin()),
    "counts": with_prior(lambda t, X, y: dist.Poisson((X @ t + X[:, 0]).exp()).log_prob(y)),
    "unknown scale": with_prior(
        lambda t, X, y: dist.StudentT(4, X[:, :2] @ t[:2], t[2].exp()).log_prob(y)
    ),
    "layer": with_prior(lambda t, X, y: -functional.linear(X, t[None], y[:1]).cosh()),
    "shared design": with_prior(lambda t, X, y: y * torch.sin(torch.eye(N, P).cumsum(0) @ t)),
    "undefined branch": with_prior(lambda t, X, y: torch.where(X @ t > 0, (X @ t) ** 3.5, y)),
    "correlated prior": correlated_prior,
    "binary, with an offset": lambda t, X, y: (
        (log_ndtr((1 - 2 * y) * (t[0] + X[:, 0] + X[:, 1:] @ t[1:])) + 3 * y).sum()
        - (t[1:] - 2).square().sum()
    ),
    "a tilted prior": lambda t, X, y: log_ndtr(X @ t).sum() - t[1:].square().sum() + t[0],
    "priors of their own": lambda t, X, y: log_ndtr(X @ t).sum() - (t - y[:P]).square().sum(),
    "weights": with_prior(lambda t, X, y: (1 + y) * log_ndtr(X @ t)),
    "three kinds of rows": with_prior(lambda t, X, y: log_ndtr((y - y.flip(0)) * (X @ t))),
    "two links": with_prior(
        lambda t, X, y: torch.where(y > 0, log_ndtr(eta := X @ t), functional.logsigmoid(eta))
    ),
    "a far floor": with_prior(lambda t, X, y: log_ndtr(X @ t).clamp(min=-500)),
}
GLMS = {"signed rows", "logits", "correlated prior", "binary, with an offset"}
OTHERS = {
    "softmax": with_prior(lambda t, X, y: (X @ t).log_softmax(0) * y),
    "products": with_prior(lambda t, X, y: log_ndtr(X @ (t * t[0]))),
    "pairs": with_prior(lambda t, X, y: ((X @ t).tanh()[:, None] * (X @ t).sin()).exp()),
}


def prepared(log_density, args, theta):
    target = FunctionTarget(log_density, args, few_runs=True)
    target.inspect(theta[0])
    return target.prepared(theta).for_batch(theta)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_regression_is_recognised_and_has_the_derivatives_of_its_code(name):
    theta, factor = 0.3 * torch.randn(B, P), torch.randn(B, P, P).tril()
    target = prepared(REGRESSIONS[name], data(), theta)
    assert isinstance(target.kernel, BinaryKernel if name in GLMS else RegressionTarget)
    found, expected = (
        [
            t.value(factor / 3),
            *t.value_and_gradient(factor / 3),
            *t.derivatives(theta),
            t.third_along(theta, factor),
            t.third_trace(theta, factor),
        ]
        for t in (target.kernel, target.untraced())
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, 1e-7, 1e-7)


@pytest.mark.parametrize("name", OTHERS)
def test_other_densities_keep_their_route(name):
    target = prepared(OTHERS[name], data(), torch.randn(B, P))
    assert target.kernel is target
    assert not target.is_replayed


def sites(link):
    def model(X, y):
        intercept = pyro.sample("intercept", dist.StudentT(3, 0, 2.5))
        prior = dist.MultivariateNormal(torch.zeros(P), torch.eye(P) + 0.5)
        eta = intercept + X @ pyro.sample("slopes", prior)
        with pyro.plate("rows", N):
            pyro.sample("y", link(eta), obs=y)

    return model


@pytest.mark.parametrize(
    "link",
    [
        lambda eta: dist.Bernoulli(logits=eta),
        lambda eta: dist.Bernoulli(dist.Normal(0, 1).cdf(eta)),
        lambda eta: dist.Poisson(2 * eta.exp()),
    ],
)
@pytest.mark.filterwarnings("ignore:1 of 40 problems:torch_snm.ApproximationWarning")
def test_a_stack_of_models_equals_small_batches_whatever_one_of_them_holds(link, monkeypatch):
    calls, original = [], RegressionTarget.third_trace
    monkeypatch.setattr(
        RegressionTarget, "third_trace", lambda *args: calls.append(1) or original(*args)
    )
    X, y = data()
    X[5, 0, 0] = torch.nan
    whole, pieces = (
        snm.AutoSkewNormal(sites(link), method="mmh-taylor", chunk_size=size).match_batch(X, y)
        for size in (B, B // 2)
    )
    assert len(calls) == 1
    assert whole.converged.tolist() == [i != 5 for i in range(B)]
    assert_same_fit(whole, pieces, 1e-6)


@pytest.mark.parametrize("name", ["logits", "counts"])
def test_a_kernel_that_differs_for_one_problem_is_caught(name):
    theta = torch.zeros(B, P)
    target = prepared(REGRESSIONS[name], data(), theta)
    tensors = getattr(target.kernel, "_glm", target.kernel).data
    name = next(name for name, value in tensors.items() if value.shape == (B, P, N))
    tensors[name] = tensors[name].clone()
    tensors[name][7] *= 1.01
    assert target.agrees_with_model(torch.randn(B, 6, P)).tolist() == [i != 7 for i in range(B)]
