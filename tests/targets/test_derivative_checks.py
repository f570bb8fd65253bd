"""Densities whose derivatives autograd gets wrong, or cannot give."""

import math
import subprocess
import sys

import pytest
import torch
from problems import assert_close, assert_same_fit
from scipy import stats
from torch.distributions import Bernoulli, LogNormal, MultivariateNormal, Normal
from torch.nn import functional
from torch.special import log_ndtr

import torch_snm as snm
from torch_snm.fitting.densities import function_target
from torch_snm.targets.function import FunctionTarget


class Exp(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return x.exp()

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)


class ExpOnce(Exp):
    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0].exp()


class ExpTwice(Exp):
    @staticmethod
    def backward(ctx, grad):
        return grad * ExpOnce.apply(ctx.saved_tensors[0])


class ExpWrong(Exp):
    @staticmethod
    def backward(ctx, grad):
        return 2 * grad * ctx.saved_tensors[0].exp()


class OldExp(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.exp()

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0].exp()


def exp_without_grad(x):
    with torch.no_grad():
        return x.exp()


def exp_beside_numpy(x):
    return x.exp() * float(torch.ones(1).cpu().numpy()[0])


def log_gamma(exp, method="dm", unit=1.0):
    """The logs of Gamma(4, 1) and Gamma(9, 1) variables."""
    shape = torch.tensor([4.0, 9.0])
    return snm.fit(
        lambda t: (shape * t / unit - exp(t / unit)).sum(), torch.zeros(2), method=method
    )


@pytest.mark.parametrize(
    "exp",
    [
        lambda x: x.detach().exp(),
        lambda x: x.data.exp(),
        lambda x: 0.999 * x.exp() + 0.001 * x.exp().detach(),
        lambda x: x.exp() + (0 * x).sqrt(),
        exp_without_grad,
        exp_beside_numpy,
    ],
)
def test_a_term_that_autograd_loses_counts_all_the_same(exp):
    fit = log_gamma(exp)
    assert_close(fit.mode.exp(), [4, 9])
    assert_same_fit(fit, log_gamma(torch.exp))


@pytest.mark.parametrize("method", ["dm", "mmh-taylor"])
@pytest.mark.parametrize(
    ("function", "words"),
    [(ExpOnce, "second derivative"), (ExpTwice, "third derivative"), (OldExp, "setup_context")],
)
def test_custom_functions_get_every_derivative(function, words, method):
    with pytest.warns(RuntimeWarning, match=words):
        fit = log_gamma(function.apply, method)
    assert_same_fit(fit, log_gamma(torch.exp, method), 1e-5)


def test_a_wrong_backward_is_refused_under_vmap():
    with pytest.raises(ValueError, match="gradient disagrees"):
        log_gamma(ExpWrong.apply)


@pytest.mark.parametrize("unit", [1e-7, 1e-3, 1e6])
def test_sound_densities_pass_in_any_units(unit):
    assert_close(log_gamma(torch.exp, unit=unit).mode / unit, [math.log(4), math.log(9)])


@pytest.mark.parametrize(
    "term",
    [
        lambda t: 1e14 + t.sin(),
        lambda t: -t.abs(),
        lambda t: (1e4 * t).sin(),
        lambda t: (t - t.max().detach()).exp().sum().log() + t.max().detach(),
        lambda t: torch.lgamma(1e9 + t) - torch.lgamma(1e9 - t),
        lambda t: torch.lgamma(t.exp()),
        lambda t: (t + 1e8) - 1e8,
    ],
)
def test_rounding_and_kinks_raise_no_alarm(term):
    for start in (torch.zeros(3), 3 * torch.randn(3)):
        target = function_target(lambda t: term(t).sum() - t @ t, (), start)
        assert target.exact_orders == 3


@pytest.mark.parametrize("link", [torch.sigmoid, lambda eta: Normal(0.0, 1.0).cdf(eta)])
def test_predictors_that_saturate_a_link_raise_no_alarm(link):
    for _ in range(25):
        X, y = torch.randn(20, 2) * 10 ** (6 * torch.rand(2)), torch.randn(20).gt(0).double()
        target = function_target(
            lambda t, X, y: Bernoulli(link(X @ t)).log_prob(y).sum(), (X, y), torch.zeros(2)
        )
        assert target.exact_orders == 3


def test_a_lost_prior_is_noticed_where_it_has_no_slope():
    y = 3 + torch.randn(10)
    with pytest.raises(ValueError, match="gradient disagrees"):
        snm.fit(lambda t: -(y - t).square().sum() - 50 * t.item() ** 2, torch.zeros(1))


@pytest.mark.parametrize("p", [1, 2])
def test_cdist_has_higher_derivatives(p):
    x, y = torch.linspace(0, 3, 6)[:, None], torch.randn(6)

    def fit(distances):
        def log_density(t):
            kernel = (-distances(t.exp())).exp() + 0.2 * torch.eye(6)
            return MultivariateNormal(0 * y, kernel, validate_args=False).log_prob(y) - t @ t

        return snm.fit(log_density, torch.zeros(1), method="dm")

    assert_same_fit(fit(lambda s: torch.cdist(s * x, s * x, p)), fit(lambda s: s * (x - x.T).abs()))


def test_eigenvalues_follow_the_triangle_that_is_read():
    def log_density(t):
        matrix = torch.tensor([[0.0, 0.0], [1.0, 0.0]]) * t + torch.tensor([2.0, 0.0]).diag()
        return -torch.linalg.eigvalsh(matrix).square().sum() + 8 * t.sum()  # −4 − 2t² + 8t

    fit = snm.fit(log_density, torch.ones(1), method="laplace")
    assert_close(torch.cat([fit.mode, fit.distribution.variance]), [2, 1 / 4])


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_a_sparse_design_is_vectorised(layout):
    X, y = torch.randn(20, 3).relu(), torch.randn(20)
    sparse = X.to_sparse(layout=layout)
    fit = snm.fit(
        lambda t: -(y - sparse @ t).square().sum() - t @ t, torch.zeros(3), method="mmh-taylor"
    )
    assert_close(fit.distribution.mean, torch.linalg.solve(X.T @ X + torch.eye(3), X.T @ y))


@pytest.mark.cpu_only
@pytest.mark.parametrize("z", [0.3, 9.0, 50.0])
@pytest.mark.parametrize(
    "log_tail",
    [
        lambda z: Normal(z, 1.0).cdf(0 * z).log(),
        lambda z: torch.log(1 - Normal(0.0, 2.0).cdf(2 * z)),
        lambda z: torch.log1p(-LogNormal(0.0, 1.0).cdf(z.exp())),
        lambda z: (1 - torch.special.ndtr(z)).log(),
        lambda z: ((1 + torch.erf(-z / math.sqrt(2))) / 2).log(),
    ],
)
def test_both_tails_of_the_normal_cdf(log_tail, z):
    value, slope, _ = FunctionTarget(log_tail, ()).derivatives(torch.tensor([[z]]))
    assert_close(value, stats.norm.logsf(z), rtol=1e-10)
    assert_close(slope, -math.exp(stats.norm.logpdf(z) - stats.norm.logsf(z)), rtol=1e-9)


@pytest.mark.cpu_only
@pytest.mark.parametrize("z", [-12.0, 0.2, 12.0])
def test_an_interval_far_in_a_tail(z):
    unit = Normal(0.0, 1.0)
    target = FunctionTarget(lambda t: (unit.cdf(t + 0.5) - unit.cdf(t - 0.5)).log(), ())
    exact = stats.norm.sf(abs(z) - 0.5) - stats.norm.sf(abs(z) + 0.5)
    assert_close(target.value(torch.tensor([[[z]]])), math.log(exact), rtol=1e-10)


@pytest.mark.cpu_only
def test_a_closure_follows_the_points_to_another_device():
    x = torch.randn(4)

    def log_density(theta, y):
        buffer = torch.zeros(4)
        buffer += theta * x
        return Normal(buffer, torch.ones(4)).log_prob(y).sum()

    target = function_target(log_density, (torch.randn(3, 4),), torch.zeros(3, 1))
    points = torch.zeros(3, 1, device="meta")
    assert all(v.is_meta for v in target.prepared(points).derivatives(points))


def test_only_general_densities_pay_for_the_transforms():
    program = """
import sys, torch, torch_snm as snm
X, y = torch.linspace(-1, 1, 20)[:, None], torch.arange(20) % 2
for family in ("msn", "copula"):
    snm.fit_glm(X, y, likelihood="probit", prior_scale=1.0, family=family).summary()
assert "torch._dynamo" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_derivatives_come_from_the_transforms(monkeypatch):
    vjp, calls = torch.func.vjp, []
    monkeypatch.setattr(torch.func, "vjp", lambda *a, **k: calls.append(1) or vjp(*a, **k))
    target = function_target(lambda t: -t.cosh().sum(), (), torch.zeros(2))
    calls.clear()
    assert_close(target.derivatives(torch.ones(1, 2))[2], math.cosh(1) * torch.eye(2))
    assert len(calls) == 2


ORDINARY = {
    "powers": lambda x: (x.square() + 1).sqrt() + 1 / x**3 + torch.addcmul(x, x, -x) / (1 - x),
    "logs": lambda x: x.expm1().log1p() * x.exp().lgamma() + torch.xlogy(x, x) * x.log(),
    "links": lambda x: (
        x.sigmoid() * x.tanh() + functional.logsigmoid(x) * functional.softplus(x) * log_ndtr(x)
    ),
    "runs": lambda x: x.cumprod(0) * x.cumsum(0) * x.mean() * (x @ x),
    "moves": lambda x: (
        functional.pad(torch.stack([x, x * x]).diagonal(), (1, 0)) * torch.cat([x[2:], x[:2]]) ** 3
    ),
    "branches": lambda x: torch.where(x > 0.25, x**4, x.clamp(max=1) ** 5).masked_fill(x < 0, 0),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_calls_whose_higher_derivatives_are_trusted_have_right_ones(name):
    theta = torch.tensor([0.2, 0.4, 0.7])
    target = function_target(lambda x: ORDINARY[name](x).sum(), (), theta)
    assert target.graph.is_ordinary
    assert max(target._first(theta)._errors(theta, 3)) == 0
