import mpmath
import pytest
import torch
from problems import assert_close
from scipy import stats

import torch_snm as snm
from torch_snm.linalg import factors as linalg
from torch_snm.special.skew_normal_cdf import rough_cdf
from torch_snm.special.zeta import log_ndtr, ndtri_exp, zeta_terms

POINTS = [-1e8, -1e4, -100, -36.1, -35.9, -30, -12.1, -10, -5.01, -4.99, -1, 0, 0.5, 3, 10, 25, 38]


def exact_zetas(x):
    with mpmath.workdps(120):
        x = mpmath.mpf(x)
        first = mpmath.npdf(x) / mpmath.ncdf(x)
        second = -first * (x + first)
        third = -second * (x + first) - first * (1 + second)
        return [float(v) for v in (mpmath.log(mpmath.ncdf(x)), first, second, third)]


@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float64, 1e-10), (torch.float32, 2e-5)])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_zeta_agrees_with_mpmath(order, dtype, rtol):
    x = torch.tensor(POINTS, dtype=dtype)
    expected = [exact_zetas(v)[order] for v in x.tolist()]
    assert_close(snm.zeta(order, x), expected, atol=torch.finfo(dtype).tiny, rtol=rtol)


def test_repeated_differentiation_under_vmap():
    function, x = log_ndtr, torch.tensor(POINTS)
    for order in range(4):
        expected = [exact_zetas(v)[order] for v in POINTS]
        assert_close(torch.func.vmap(function)(x), expected, atol=1e-15, rtol=1e-10)
        function = torch.func.grad(function)


def test_derivatives_past_the_third_agree_with_finite_differences():
    x = torch.tensor([-8.0, -2.0, 0.0, 3.0], requires_grad=True)
    assert torch.autograd.gradcheck(lambda v: snm.zeta(3, v), x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda v: snm.zeta(3, v), x)


def test_ndtri_exp_inverts_log_ndtr_past_underflow():
    x = -torch.logspace(-3, 4, 200)
    assert_close(ndtri_exp(torch.special.log_ndtr(x)), x, atol=1e-12, rtol=1e-12)


def test_factor_shortcuts_agree_with_lapack():
    v, noise = torch.randn(3, 5), torch.randn(3, 5, 9)
    outer = torch.eye(5) + v[..., None] * v[:, None]
    assert_close(linalg.rank_one_cholesky(v), torch.linalg.cholesky(outer))
    precision = noise @ noise.mT
    assert_close(linalg.inverse_cholesky(precision)[0], torch.linalg.cholesky(precision.inverse()))


@pytest.mark.parametrize("x", [-7.9, -5.0, -1.0, 2.0, 12.0])
def test_log_ndtr_by_plain_operations_is_as_accurate(x):
    function = log_ndtr
    for expected in exact_zetas(x):
        assert_close(torch.func.vmap(function)(torch.tensor([x])), expected, 1e-10)
        function = torch.func.grad(function)


@pytest.mark.parametrize("x", [-20.0, 0.4])
def test_forward_mode_nests(x):
    def twice(function, transform=torch.func.jacfwd):
        return transform(transform(function))(torch.tensor(x))

    assert_close(twice(log_ndtr), exact_zetas(x)[2])
    assert_close(twice(lambda v: snm.zeta(1, v)), exact_zetas(x)[3])
    q = snm.SkewNormal(x - 0.5, 1.0, 2.0, validate_args=False)
    assert_close(twice(q.cdf), torch.func.grad(lambda v: q.log_prob(v).exp())(torch.tensor(x)))


def test_a_kept_graph_can_be_differentiated_again():
    x = torch.tensor(-1.0, requires_grad=True)
    value = log_ndtr(x)
    for _ in range(3):
        (slope,) = torch.autograd.grad(value, x, create_graph=True)
        assert_close(torch.autograd.grad(slope, x)[0], exact_zetas(-1)[2])


def test_function_modes_see_single_calls():
    seen = []

    class Names(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            seen.append(func)
            return func(*args, **kwargs or {})

    x = torch.randn(3)
    with Names():
        log_ndtr(x), snm.zeta(2, x)
    assert seen == [log_ndtr, snm.zeta]


@pytest.mark.parametrize(
    ("slant", "error"), [(0.0, 1e-14), (-12.0, 1e-5), (3.0, 1e-6), (1e6, 2e-3)]
)
def test_the_rough_cdf_is_as_close_as_it_says(slant, error):
    x = torch.linspace(-5, 5, 1001)
    assert_close(rough_cdf(x, torch.tensor(slant)), stats.skewnorm.cdf(x.cpu(), slant), error)


@pytest.mark.parametrize("order", range(4))
def test_log_phi_is_the_same_without_looking_at_values(order, monkeypatch):
    x = torch.cat([-torch.logspace(-2, 6, 400), torch.linspace(0, 50, 100)])
    expected = zeta_terms(x, order)
    monkeypatch.setattr("torch_snm.special.zeta.can_look", lambda _: False)
    for found, wanted in zip(zeta_terms(x, order), expected, strict=True):
        assert_close(found, wanted, 1e-15, 1e-10)
