"""A Gaussian with a sparse precision matrix, against torch's dense algebra."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from multilevel_problems import assert_moments, gaussian_moments, grid_summary, matched, scale_grid
from problems import assert_close

from torch_snm.targets.graph.graph import needed_for
from torch_snm.targets.graph.operations import by_precision
from torch_snm.targets.graph.tracer import Tracer

pytestmark = pytest.mark.cpu_only


def adjacency(side):
    line = torch.ones(side - 1).diag(1) + torch.ones(side - 1).diag(-1)
    return torch.kron(line, torch.eye(side)) + torch.kron(torch.eye(side), line)


FORMS = {
    "conditional": lambda g, W: g[0].exp() * (W.sum(1).diag() - g[1] * W),
    "varying diagonal": lambda g, W: (4 + (g[0] + W.sum(1)).exp()).diag() - g[1] * W,
    "squared": lambda g, W: (root := torch.eye(len(W)) - g[1] * W / 5).T @ root * g[0].exp(),
    "filled by index": lambda g, W: (5 * torch.eye(len(W))).index_put(W.nonzero().unbind(1), -g[1]),
    "constant": lambda g, W: 5 * torch.eye(len(W)) - W,
}


@pytest.mark.parametrize(("side", "batch"), [(7, (2,)), (27, ())])
@pytest.mark.parametrize("form", FORMS)
def test_its_record_has_the_same_values_and_slopes_and_no_dense_factor(form, side, batch):
    W, n = adjacency(side), side * side

    def density(theta):
        fn = dist.MultivariateNormal(theta[2] + 0 * W[0], None, FORMS[form](theta, W), None, False)
        x, fn = theta[3:].view(*batch, n), fn.expand(batch)
        return by_precision(fn.log_prob(x), x - fn.loc, fn.precision_matrix).sum()

    theta = torch.rand(3 + n * (1 + len(batch)))
    with Tracer(theta) as tracer:
        value = density(theta)
    graph, point = tracer.graph(value), torch.rand_like(theta)
    assert "cholesky_ex" not in {call.name for call in needed_for([graph.total, *graph.checks])}
    assert form in ("squared", "filled by index") or max(graph.sizes) < 8 * n
    found, expected = (
        torch.func.grad_and_value(f)(point) for f in (lambda t: graph(t, {}, False), density)
    )
    assert_close(found[0], expected[0], 1e-8)
    assert_close(found[1], expected[1], 1e-8)
    if form == "conditional":
        assert graph(point.index_fill(0, torch.tensor(1), 1.5), {}, False) == -torch.inf


def test_a_proper_autoregression_stays_sparse():
    precision = 4.2 * torch.eye(81) - adjacency(9)
    y = 1.5 * dist.MultivariateNormal(torch.zeros(81), precision_matrix=precision).sample()
    y = y + 0.5 * torch.randn(81)

    def model():
        tau = pyro.sample("tau", dist.HalfNormal(1.0))
        x = pyro.sample("x", dist.MultivariateNormal(0 * y, precision_matrix=precision / tau**2))
        pyro.sample("y", dist.Normal(x, 0.5).to_event(1), obs=y)

    guide, (tau, log_prior) = matched(model), scale_grid(150, 4.0)
    covariances = tau[:, None, None] ** 2 * precision.inverse()
    weights, *x, _ = gaussian_moments(covariances, log_prior, torch.eye(81), y, 0.5)
    draws = guide.sample_posterior(20_000)
    assert "sparse" in guide.fit.summary().diagnostics["structure"]
    assert_moments(draws["tau"], grid_summary(tau, weights))
    assert_moments(draws["x"], x)
