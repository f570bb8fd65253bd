"""The locals' derivatives as they are assembled from linear predictors, against autograd's."""

import numpy as np
import pytest
import torch
from problems import assert_close
from torch.nn.functional import logsigmoid

from torch_snm.estimators.budget import Budget
from torch_snm.estimators.nested.field import LatentField
from torch_snm.estimators.nested.inner_mode import Guess
from torch_snm.estimators.nested.integrators import Conjugate, Quadrature
from torch_snm.fitting.densities import function_target
from torch_snm.targets.description import Block
from torch_snm.targets.graph.terms import Terms

pytestmark = pytest.mark.cpu_only
N, RNG = 72, np.random.default_rng(0)
FACTORS = torch.tensor(RNG.integers(12, size=(6, 300)) + 12 * np.arange(6)[:, None])
BASIS, GROUP = torch.tensor(RNG.normal(size=(300, 12)) / 3), torch.arange(300) % 60
TIMES = torch.linspace(0, 3, 12, dtype=torch.float64)


def curves(g, x):
    kernel = (-((TIMES[:, None] - TIMES) ** 2) * g[0].exp()).exp() + 0.01 * torch.eye(12)
    return x.view(6, 12) @ torch.linalg.cholesky(kernel).T


def closed(x):
    return torch.cat([x, -x.sum(0, keepdim=True) / 9])


def mean_and_spread(g, x):
    mean, log_sd = BASIS @ x[:12] + x[12:][GROUP], g[1] * (BASIS.flip(1) @ x[:12]) / 9
    return -((mean * (-log_sd).exp()) ** 2) / 9 - log_sd


# Terms beside a unit prior, with the runs of the stencil and the wide arguments that they need.
TERMS = {
    "crossed factors": (lambda g, x: logsigmoid(g[0] + x[FACTORS].sum(0)), 3, 0),
    "scaled factors": (
        lambda g, x: logsigmoid(sum(g[k % 2] * x[i] for k, i in enumerate(FACTORS))),
        3,
        0,
    ),
    "no exposure": (lambda g, x: -((GROUP % 7).double().log() + x[FACTORS].sum(0)).exp(), 3, 0),
    "a spline": (lambda g, x: -(g[0] * (BASIS @ x[:12]) + x[12:][GROUP]).exp(), 3, 0),
    "two predictors": (mean_and_spread, 7, 0),
    "curves in groups": (lambda g, x: -curves(g, x).cosh(), 3, 0),
    "a dense walk": (lambda g, x: -(g[0] * x.cumsum(0) / 9).cosh(), 3, 0),
    "a soft sum": (lambda g, x: -x.diff().square().sum() - (g[0] * x.sum() / 9).cosh(), 3, 1),
    "a hard sum": (lambda g, x: -closed(x).diff().square().sum() - closed(x).exp().sum(), 3, 2),
    "no predictor": (lambda g, x: -(x[1:].exp() + x[:-1].exp() + g[0] ** 2).log(), 7, 0),
}


def marginal_of(terms):
    def density(theta):
        return terms(theta[:2], theta[2:]).sum() - theta @ theta / 2

    start = torch.ones(2 + N)
    recorded = Terms.of(function_target(density, (), start), start[None])
    field = LatentField.of(recorded, start, [Block("x", np.arange(2, 2 + N))])
    return field.marginal(Budget())


@pytest.mark.parametrize("name", TERMS)
def test_one_pass_gives_autograd_s_gradient_and_hessian(name):
    terms, runs, wide = TERMS[name]
    marginal = marginal_of(terms)
    structure, plan = marginal.structure, marginal.structure.plan
    assert (len(structure.assembly.stencil.moves), structure.wide) == (runs, wide)
    for _ in range(2):  # The second call may reuse the maps.
        given, local = marginal.split.given(torch.rand(3, 2) + 0.3), torch.randn(3, N) / 9
        found = structure.derivatives(given, structure.maps(given), local, 0 * local + 3e-4)
        value, gradient, hessian = given.derivatives(local, local)
        precision = plan.factorise(found.entries)
        precision.wide = found.wide
        axes = precision.colour(torch.eye(N).expand(3, -1, -1))
        assert_close(found.value, value, 1e-9)
        assert_close(found.gradient, gradient, 1e-4)
        assert_close(axes @ -hessian @ axes.mT, torch.eye(N), 1e-4)


@pytest.mark.parametrize(
    ("terms", "integrator"),
    [
        (
            lambda g, x: logsigmoid(g[0] * x.view(-1, 2).sum(1)[GROUP % 36] + g[1] * BASIS[:, 0]),
            Quadrature(11),
        ),
        (lambda g, x: -((curves(g, x) - g[1] * TIMES) ** 2), Conjugate()),
    ],
    ids=["by quadrature", "Gaussian"],
)
def test_the_marginal_s_slopes_are_those_of_its_values(terms, integrator):
    marginal, shared = marginal_of(terms).by(integrator), torch.rand(1, 1, 2) + 0.3
    guess = Guess(torch.zeros(1, N), torch.ones(1, N))
    up, down = (marginal.heights(shared + h * torch.eye(2), guess) for h in (1e-3, -1e-3))
    assert marginal.has_slopes
    assert_close(marginal.slopes(marginal(shared, guess))[0], (up - down) / 2e-3, 0.02)
