import mpmath
import pytest
import torch
from problems import assert_close

import torch_snm as snm
from torch_snm.linalg import factors as linalg
from torch_snm.special.zeta import log_ndtr, ndtri_exp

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


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # Forward mode scripts its own rules.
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
