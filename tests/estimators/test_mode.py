import math

import pytest
import torch
from problems import assert_close, binary_data, fit_probit

import torch_snm as snm
from torch_snm.engines.methods import GLM_METHODS
from torch_snm.linalg.factors import inverse_cholesky

PROBLEMS = {
    "indefinite start": (lambda t: -torch.log1p((t - 2).square()).sum(), [40.0, -300.0], [2, 2]),
    "saddle start": (lambda t: -(t[0] ** 2 - 1).square() - t[1] ** 2, [0.0, 0.0], [1, 0]),
    "rosenbrock": (lambda t: -100 * (t[1] - t[0] ** 2) ** 2 - (1 - t[0]) ** 2, [-1.2, 1.0], [1, 1]),
    "barrier": (lambda t: (2 * t.log() - t).sum(), [500.0, 1e-8], [2, 2]),
    "exponential wall": (lambda t: (t - t.exp()).sum(), [600.0], [0]),
    "no curvature": (lambda t: (t - t.exp()).sum(), [-900.0, -40.0], [0, 0]),
    "log cosh": (lambda t: -torch.logaddexp(t - 3, 3 - t).sum(), [1e5, -1e3], [3, 3]),
    "large constant": (lambda t: 1e9 + (t - t.exp()).sum(), [3.0], [0]),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_finds_the_mode(name):
    log_density, start, mode = PROBLEMS[name]
    assert_close(snm.fit(log_density, torch.tensor(start), method="laplace").mode.abs(), mode, 1e-6)


@pytest.mark.parametrize("start", [0.0, 30.0])
@pytest.mark.parametrize(
    "shape", [lambda z: 3 * z - z.exp(), lambda z: -2 * torch.log1p((z - math.log(3)) ** 2 * 0.75)]
)
def test_scales_from_1e_minus_6_to_1e6(shape, start):
    scale = torch.tensor([1e-6, 1.0, 1e6])
    fit = snm.fit(lambda t: shape(t / scale).sum(), start * scale, method="laplace")
    assert_close(fit.mode / scale, math.log(3))
    assert_close(fit.distribution.variance / scale**2, 1 / 3, 1e-6)


IMPROPER = {
    "flat": lambda t: -(t[0] ** 2),
    "linear": lambda t: t[1] - t[0] ** 2,
    "convex": lambda t: t[1] ** 2 - t[0] ** 2,
    "plateau": lambda t: torch.nn.functional.logsigmoid(t[1]) - t[0] ** 2,
    "ridge": lambda t: -((t[0] + 3 * t[1]) ** 2),
}


@pytest.mark.parametrize("method", ["laplace", "auto", "gvb"])
@pytest.mark.parametrize("name", IMPROPER)
def test_improper_posteriors_raise_with_a_name(name, method):
    with pytest.raises(snm.FitError, match="proper") as caught:
        snm.fit(IMPROPER[name], torch.ones(2), method=method, names=["good", "bad"], seed=0)
    assert name == "ridge" or "bad" in str(caught.value)
    assert not caught.value.fit.converged


def test_running_out_of_steps_exposes_the_last_iterate():
    with pytest.raises(snm.FitError, match="max_steps") as caught:
        snm.fit(lambda t: (t - t.exp()).sum(), torch.tensor([3.0]), max_steps=1)
    assert caught.value.fit.status == snm.Status.MAX_STEPS
    assert_close(caught.value.fit.mode, 2 + math.exp(-3))


@pytest.mark.parametrize("method", ["laplace", "auto"])
def test_a_start_without_derivatives_is_left(method):
    def log_density(t):
        # The length has no derivative at 0. Along (3, 4) the peak is at distance 6.
        return t.square().sum().sqrt() - (t - t.new_tensor([3.0, 4.0])).square().sum() / 2

    assert_close(snm.fit(log_density, torch.zeros(2), method=method, seed=0).mode, [3.6, 4.8])


@pytest.mark.parametrize("size", [1e3, 1e6])
@pytest.mark.parametrize("method", [name for name in GLM_METHODS if name != "dm"])
def test_collinear_columns_leave_their_difference_to_the_prior(method, size):
    X, y = binary_data(200)
    x, settings = size * X[:, 1:], {"method": method, "prior_scale": 1e4}
    one = fit_probit(x, y, **settings).distribution
    two = fit_probit(x.repeat(1, 2), y, **settings).distribution
    assert_close((two.mean.sum() - one.mean) / one.stddev, 0, 0.03)
    assert_close(two.stddev, 1e4 / 2**0.5, rtol=0.03)
    assert_close(two.sample((20_000,)).sum(-1).std(), one.stddev[0], rtol=0.04)


@pytest.mark.parametrize("size", [1e-60, 1e60])
@pytest.mark.parametrize("method", ["auto", "ep", "mmh-taylor"])
def test_a_glm_does_not_depend_on_its_units(method, size):
    (X, y), unit = binary_data(60), torch.tensor([1.0, size])
    plain = fit_probit(X, y, method=method).distribution
    scaled = fit_probit(X * unit, y, method=method, prior_scale=3 / unit).distribution
    assert_close(scaled.mean * unit, plain.mean)
    assert_close(scaled.stddev * unit, plain.stddev)


def test_a_singular_precision_never_has_a_factor():
    root = torch.randn(500, 4, 8)
    root[:, 3] = root[:, 0]
    assert not inverse_cholesky(root @ root.mT)[1].any()
