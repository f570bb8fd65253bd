"""Multilevel models for the tests, with exact posteriors from linear algebra and quadrature."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import torch_snm as snm


def matched(model, *args, **options):
    guide = snm.AutoSkewNormal(model, **{"family": "nested", "seed": 0} | options)
    guide.match(*args)
    return guide


def effects(name, size, mean, scale, centred):
    with pyro.plate(f"{name}_plate", size):
        if centred:
            return pyro.sample(name, dist.Normal(mean, scale))
        raw = pyro.sample(f"{name}_raw", dist.Normal(torch.zeros_like(scale), 1.0))
        return pyro.deterministic(name, mean + scale * raw, event_dim=0)


def group_means(group, y=None, groups=6, centred=False):
    zero = torch.zeros(
        (), dtype=torch.get_default_dtype() if y is None else y.dtype, device=group.device
    )
    mu = pyro.sample("mu", dist.Normal(zero, 3.0))
    tau = pyro.sample("tau", dist.HalfNormal(zero + 1))
    u = effects("u", groups, mu, tau, centred)
    with pyro.plate("rows", len(group)):
        # With vectorised particles, the groups' plate and the rows' share an axis.
        pyro.sample("y", dist.Normal(u[..., group], 1.0), obs=y)


def group_data(groups=6, rows=30, spread=1.0):
    group = torch.randint(groups, (rows,))
    return group, spread * torch.randn(groups)[group] + torch.randn(rows)


def gaussian_moments(covariances, log_prior, design, y, noise=1.0):
    """For x ~ N(0, one of ``covariances``) and y ~ N(design x, noise²): weights, mean and sd."""
    total = design @ covariances @ design.T + noise**2 * torch.eye(len(y))
    log_joint = dist.MultivariateNormal(0 * y, total).log_prob(y) + log_prior
    gain = torch.linalg.solve(total, design @ covariances).mT
    means, variances = gain @ y, (covariances - gain @ design @ covariances).diagonal(0, 1, 2)
    weights = log_joint.softmax(0)
    mean = weights @ means
    return (
        weights,
        mean,
        (weights @ (variances + (means - mean) ** 2)).sqrt(),
        log_joint.logsumexp(0),
    )


def scale_grid(points=300, top=5.0):
    """Midpoints for a HalfNormal(1) scale, and the log of each cell's prior mass."""
    grid = (torch.arange(points) + 0.5) * top / points
    return grid, dist.HalfNormal(1.0).log_prob(grid) + np.log(top / points)


def exact_group_means(group, y, groups):
    """The mean and sd of tau and of each group's mean, and the log evidence."""
    tau, log_prior = scale_grid()
    covariances = 9 + tau[:, None, None] ** 2 * torch.eye(groups)
    weights, mean, sd, evidence = gaussian_moments(
        covariances, log_prior, torch.eye(groups)[group], y
    )
    return grid_summary(tau, weights), (mean, sd), evidence


def grid_summary(grid, weights):
    mean = weights @ grid
    return mean, (weights @ (grid - mean) ** 2).sqrt()


def assert_moments(draws, exact, tolerance=0.06):
    """The mean and the sd are each within ``tolerance`` sds."""
    mean, sd = exact
    assert ((draws.mean(0) - mean) / sd).abs().max() < tolerance
    assert (draws.std(0) / sd - 1).abs().max() < tolerance
