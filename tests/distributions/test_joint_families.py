import pytest
import torch
from problems import assert_close, grid_moments, random_copula, random_msn
from scipy import stats

import torch_snm as snm
from torch_snm import MultivariateSkewNormal, SkewNormal, SkewNormalCopula


@pytest.mark.parametrize("make", [lambda: random_msn(2, 3.0), lambda: random_copula(2)])
def test_moments_agree_with_quadrature(make):
    q = make()
    mean, covariance, third, log_integral = grid_moments(q.log_prob, q.mean, 9 * q.stddev)
    assert_close(log_integral, 0)
    assert_close(q.mean, mean)
    assert_close(q.covariance_matrix, covariance, 1e-5)
    assert_close(q.third_moments, third, 1e-6)


@pytest.mark.parametrize("make", [lambda: random_msn(2, 3.0), lambda: random_copula(2)])
def test_marginals_integrate_the_joint(make):
    q = make()
    x, y = (q.mean + q.stddev * torch.linspace(-9, 9, 601)[:, None]).unbind(-1)
    joint = q.log_prob(torch.cartesian_prod(x[::60], y)).exp().view(-1, 601)
    assert_close(q.marginals().log_prob(x[::60, None])[:, 0].exp(), torch.trapezoid(joint, y))


def test_msn_density_agrees_with_scipy():
    q = random_msn(4, 2.0)
    x = q.sample((5,))
    gaussian = stats.multivariate_normal(q.loc.tolist(), q.scale_matrix.tolist()).pdf(x.tolist())
    assert_close(
        q.log_prob(x).exp(), 2 * gaussian * stats.norm.cdf(((x - q.loc) @ q.skew).tolist())
    )


def test_affine_maps_and_subvectors_keep_the_moments():
    q, matrix, shift = random_msn(4, 3.0, (2,)), torch.randn(3, 4), torch.randn(3)
    image = q.affine(matrix, shift)
    assert_close(image.mean, q.mean @ matrix.mT + shift)
    assert_close(image.covariance_matrix, matrix @ q.covariance_matrix @ matrix.mT)
    assert_close(q.marginal([3, 1]).skewness, q.skewness[:, [3, 1]])
    with pytest.raises(ValueError, match="dependent rows"):
        q.marginal([1, 1])


def test_azzalini_parameters():
    q = random_msn(3, 2.0)
    xi, omega, alpha = q.to_azzalini()
    x = q.sample((4,))
    tilt = torch.special.ndtr((x - xi) / omega.diagonal().sqrt() @ alpha)
    density = 2 * torch.distributions.MultivariateNormal(xi, omega).log_prob(x).exp() * tilt
    assert_close(q.log_prob(x).exp(), density)
    assert_close(MultivariateSkewNormal.from_azzalini(xi, omega, alpha).skew, q.skew)


@pytest.mark.parametrize("size", [0.0, 2.0])
@pytest.mark.parametrize("family", ["msn", "copula"])
def test_gradients_agree_with_finite_differences(family, size):
    def function(loc, skew, raw):
        torch.manual_seed(0)
        tril = raw.tril() + 2 * torch.eye(2)
        if family == "msn":
            q = MultivariateSkewNormal(loc, skew, scale_tril=tril)
        else:
            sd = tril.norm(dim=-1)
            q = SkewNormalCopula(SkewNormal(loc, sd, skew), tril / sd[:, None])
        return q.rsample((3,)), q.log_prob(torch.tensor([0.3, -0.2])), q.entropy()

    inputs = [torch.randn(2), size * torch.randn(2), torch.rand(2, 2)]
    assert torch.autograd.gradcheck(function, [v.requires_grad_() for v in inputs])


def test_sampler_follows_parameters_changed_in_place():
    q = random_msn(2, 3.0)
    q.sample()
    q.skew.neg_()
    assert_close(q.sample((20_000,)).mean(0), q.mean, 0.05)


def test_copula_density_is_finite_deep_in_the_short_tail():
    margins = SkewNormal(torch.zeros(2), 1.0, torch.tensor([50.0, -50.0]))
    x = torch.tensor([[-3.0, 3.0], [40.0, -40.0]])
    assert_close(SkewNormalCopula(margins, torch.eye(2)).log_prob(x), margins.log_prob(x).sum(-1))


def test_draws_follow_an_update_through_data():
    skew, tril = torch.tensor([4.0, 0.0]), torch.eye(2)
    q = snm.MultivariateSkewNormal(torch.zeros(2), skew, scale_tril=tril)
    q.sample(), q.to_azzalini()
    skew.data.mul_(-0.5)
    tril.data.mul_(2)
    assert_close(q.sample((40_000,)).mean(0), [-2 * (2 / torch.pi * 16 / 17) ** 0.5, 0], 0.05)
    assert_close(q.to_azzalini()[1], 4 * torch.eye(2))


@pytest.mark.parametrize(("p", "other"), [(1, 2), (2, 1)])
def test_kl_needs_equal_dimensions(p, other):
    diagonal = torch.distributions.Independent(torch.distributions.Normal(torch.zeros(other), 1), 1)
    full = torch.distributions.MultivariateNormal(torch.zeros(other), torch.eye(other))
    copula = snm.SkewNormalCopula(snm.SkewNormal(torch.zeros(p), 1.0, 1.0), torch.eye(p))
    for ours in (random_msn(p, 1.0), copula):
        for gaussian in (diagonal, full):
            with pytest.raises(ValueError, match="event shapes"):
                torch.distributions.kl_divergence(ours, gaussian)
