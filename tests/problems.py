"""Problems that several test files use, and exact answers for them by quadrature."""

import pyro
import pyro.distributions as dist
import torch

import torch_snm as snm


def random_msn(p, slant, batch=()):
    """A skew-normal with √(dᵀΣd) equal to ``slant``."""
    noise = torch.randn(*batch, p, p)
    tril = torch.linalg.cholesky(noise @ noise.mT / p + 0.5 * torch.eye(p))
    u = slant * torch.nn.functional.normalize(torch.randn(*batch, p), dim=-1)
    skew = torch.linalg.solve_triangular(tril.mT, u[..., None], upper=True)[..., 0]
    return snm.MultivariateSkewNormal(torch.randn(*batch, p), skew, scale_tril=tril)


def random_copula(p, batch=()):
    margins = snm.SkewNormal(
        torch.randn(*batch, p), 0.5 + torch.rand(*batch, p), 3 * torch.randn(*batch, p)
    )
    return snm.SkewNormalCopula(margins, dist.LKJCholesky(p, 2.0).sample(batch))


def binary_data(n=30, p=2, batch=()):
    X = torch.randn(*batch, n, p)
    X[..., 0] = 1
    return X, (0.7 * X.sum(-1) / p**0.5 + torch.randn(*batch, n) > 0).to(X.dtype)


def probit_log_density(theta, X, y):
    """Probit regression under a N(0, 3²) prior."""
    prior = torch.distributions.Normal(theta.new_zeros(()), theta.new_full((), 3.0))
    return torch.special.log_ndtr((2 * y - 1) * (X @ theta)).sum() + prior.log_prob(theta).sum()


def fit_probit(X, y, **options):
    return snm.fit_glm(X, y, **{"likelihood": "probit", "prior_scale": 3.0, "seed": 0} | options)


def logistic_model(X, y=None):
    beta = pyro.sample("beta", dist.Normal(X.new_zeros(X.shape[1]), 3.0).to_event(1))
    with pyro.plate("rows", len(X)):
        logits = pyro.deterministic(
            "logits", (beta @ X.mT).squeeze(-2) if beta.dim() > 2 else beta @ X.mT, event_dim=0
        )
        pyro.sample("y", dist.Bernoulli(logits=logits), obs=y)


def normal_model(y):
    loc = pyro.sample("loc", dist.Normal(y.new_zeros(()), 10.0))
    scale = pyro.sample("scale", dist.LogNormal(y.new_zeros(()), 1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(loc, scale), obs=y)


def grouped_model(y):
    """A logistic model with an intercept for each row of ``y``."""
    zero = y.new_zeros(())
    centre = pyro.sample("centre", dist.Normal(zero, 1.0))
    spread = pyro.sample("spread", dist.LogNormal(zero - 1, 0.5))
    with pyro.plate("groups", len(y), dim=-2, device=y.device):
        level = pyro.sample("level", dist.Normal(centre, spread))
        with pyro.plate("trials", y.shape[1], dim=-1, device=y.device):
            pyro.sample("y", dist.Bernoulli(logits=level), obs=y)


def funnel(theta):
    """Neal's funnel."""
    return -(theta[0] ** 2) / 18 - (theta[1:].square() * (-theta[0]).exp() + theta[0]).sum() / 2


def grid_moments(log_density, centre, width, points=301):
    """Mean, covariance, third moments and log integral of a density that takes rows of points."""
    axes = [
        torch.linspace(c - w, c + w, points)
        for c, w in zip(centre.tolist(), width.tolist(), strict=True)
    ]
    grid = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
    values = log_density(grid)
    weights = values.softmax(0)
    mean = weights @ grid
    centred = grid - mean
    log_integral = values.logsumexp(0) + (2 * width / (points - 1)).log().sum()
    return mean, centred.mT * weights @ centred, weights @ centred**3, log_integral


def probit_moments(X, y):
    def log_density(theta):
        prior = torch.distributions.Normal(0.0, 3.0).log_prob(theta).sum(-1)
        return torch.special.log_ndtr((2 * y - 1) * (theta @ X.mT)).sum(-1) + prior

    return grid_moments(log_density, torch.zeros(2), torch.full((2,), 14.0), 501)


def assert_close(actual, expected, atol=1e-7, rtol=0.0):
    actual = torch.as_tensor(actual).detach()
    expected = torch.as_tensor(expected, dtype=actual.dtype, device=actual.device).detach()
    assert actual.dim() >= expected.dim()
    torch.testing.assert_close(actual, expected.expand_as(actual), atol=atol, rtol=rtol)


def assert_same_fit(first, second, atol=1e-7):
    assert_close(first.distribution.mean, second.distribution.mean, atol)
    assert_close(first.distribution.covariance_matrix, second.distribution.covariance_matrix, atol)
    assert_close(first.distribution.skewness, second.distribution.skewness, 100 * atol)
    assert torch.equal(first.status, second.status)
