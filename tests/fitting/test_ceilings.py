"""A ceiling whose vague prior starts it above all the data, against quadrature."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from multilevel_problems import assert_moments, effects, grid_summary, matched

pytestmark = pytest.mark.cpu_only

PRIORS = {
    "uniform": lambda: dist.Uniform(0.0, 100.0),
    "wider": lambda: dist.Uniform(0.0, 10_000.0),
    "half-normal": lambda: dist.HalfNormal(20.0),
    "normal": lambda: dist.Normal(50.0, 100.0),
}


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("grouped", [True, False], ids=["nested", "flat"])
def test_the_search_leaves_the_plateau(prior, grouped):
    x, spread = 4 * torch.rand(10, 20), 0.4 * grouped
    y = (1.2 * x).clamp(max=2.5) + spread * torch.randn(20) + 0.5 * torch.randn(10, 20)

    def model():
        slope, top = (
            pyro.sample("slope", dist.Normal(0.0, 10.0)),
            pyro.sample("top", PRIORS[prior]()),
        )
        u = effects("u", 20, 0.0, torch.tensor(spread), centred=True) if grouped else 0
        pyro.factor("y", dist.Normal(torch.minimum(slope * x, top) + u, 0.5).log_prob(y).sum())

    slope, top = torch.cartesian_prod(torch.linspace(0.8, 1.8, 90), torch.linspace(1.6, 3.4, 90)).T
    noise = dist.MultivariateNormal(torch.zeros(10), spread**2 + torch.eye(10) / 4)
    residual = y - torch.minimum(slope[:, None, None] * x, top[:, None, None])
    weights = (noise.log_prob(residual.mT).sum(1) + PRIORS[prior]().log_prob(top)).softmax(0)
    draws = matched(model, family="auto").sample_posterior(20_000)
    assert_moments(draws["top"], grid_summary(top, weights), 0.08)
    assert_moments(draws["slope"], grid_summary(slope, weights), 0.08)
