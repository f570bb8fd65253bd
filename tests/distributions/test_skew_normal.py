import math

import mpmath
import pytest
import torch
from problems import assert_close
from scipy import stats

from torch_snm import SkewNormal

SLANTS = [0.0, 0.3, -0.3, 5.0, -5.0, 500.0, -500.0]
LEVELS = [1e-12, 1e-6, 1e-3, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6]


def exact_cdf(x, slant):
    with mpmath.workdps(30):
        scale = 1 / math.hypot(1, slant)
        breaks = {x - k * width for k in (0, 1, 4, 12) for width in (scale, 1)}
        breaks |= {k * scale for k in (-8, -2, 0, 2, 8)}
        points = [-mpmath.inf, *sorted(b for b in breaks if b <= x)]
        return float(mpmath.quad(lambda t: 2 * mpmath.npdf(t) * mpmath.ncdf(slant * t), points))


@pytest.mark.parametrize("slant", SLANTS)
def test_cdf_and_icdf_have_small_relative_error(slant):
    q, levels = SkewNormal(0.0, 1.0, slant), torch.tensor(LEVELS)
    x = q.icdf(levels)
    expected = [exact_cdf(v, slant) for v in x.tolist()]
    assert_close(levels, expected, atol=0, rtol=1e-9)
    assert_close(q.cdf(x), expected, atol=0, rtol=1e-9)


def test_icdf_is_finite_and_monotone_in_both_tails():
    tail = torch.logspace(-12, -0.31, 200)
    x = SkewNormal(0.0, 1.0, torch.tensor(SLANTS)[:, None]).icdf(
        torch.cat([tail, 1 - tail.flip(0)])
    )
    assert x.isfinite().all()
    assert (x.diff() > 0).all()


def test_values_that_other_libraries_got_wrong():
    assert_close(SkewNormal(0.0, 1.0, 500.0).icdf(torch.tensor(0.01)), 0.0125335)
    assert_close(SkewNormal(0.0, 1.0, 5.0).cdf(torch.tensor(-3.0)), 4.14e-55, atol=1e-57)
    assert SkewNormal(0.0, 1.0, -1.0).cdf(torch.tensor(50.0)) == 1
    ends, q = torch.tensor([-math.inf, math.inf]), SkewNormal(0.0, 1.0, 0.0)
    assert q.cdf(ends).tolist() == [0, 1]
    assert torch.equal(q.icdf(torch.tensor([0.0, 1.0])), ends)
    assert q.log_prob(ends).tolist() == [-math.inf] * 2


@pytest.mark.parametrize("slant", [0.0, 0.3, -2.0, 5.0, 40.0])
def test_agrees_with_scipy(slant):
    q, peer = SkewNormal(1.5, 2.0, slant), stats.skewnorm(slant, 1.5, 2.0)
    x = torch.linspace(0, 6, 13)
    assert_close(q.log_prob(x), peer.logpdf(x.tolist()), rtol=1e-10)
    assert_close(
        torch.stack([q.mean, q.variance, q.skewness]), [float(v) for v in peer.stats("mvs")]
    )
    assert_close(q.entropy(), float(peer.entropy()), atol=1e-6)
    assert stats.kstest(q.sample((20_000,)).tolist(), peer.cdf).pvalue > 1e-3


@pytest.mark.parametrize("method", ["cdf", "icdf", "log_prob"])
def test_gradients_agree_with_finite_differences(method):
    def function(loc, scale, slant, value):
        return getattr(SkewNormal(loc, scale, slant), method)(value)

    inputs = [
        [0.0, 0.5, 0.1, 0.2],
        [1.0, 2.0, 0.5, 1.0],
        [0.0, -3.0, 8.0, 2.0],
        [0.2, 0.5, 0.01, 0.9],
    ]
    inputs = [torch.tensor(v, requires_grad=True) for v in inputs]
    assert torch.autograd.gradcheck(function, inputs)
    assert torch.autograd.gradgradcheck(function, inputs)


def test_cdf_works_under_vmap():
    q, x = SkewNormal(0.0, 1.0, 3.0, validate_args=False), torch.linspace(-1, 2, 5)
    assert_close(torch.func.vmap(torch.func.grad(q.cdf))(x), q.log_prob(x).exp())


def test_icdf_rejects_values_that_are_not_probabilities():
    with pytest.raises(ValueError, match="between 0 and 1"):
        SkewNormal(0.0, 1.0, 1.0).icdf(torch.tensor(1.5))
