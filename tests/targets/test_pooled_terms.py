"""Rows that are taken together within groups keep their total, and others are left alone."""

import pytest
import torch
from problems import assert_close

from torch_snm.fitting.densities import function_target
from torch_snm.targets.graph.pooling import pooled
from torch_snm.targets.graph.split import Split
from torch_snm.targets.graph.terms import Terms

pytestmark = pytest.mark.cpu_only
ROW = torch.arange(24)
GROUP, X, Y = ROW * 5 % 7 % 4, ROW.double().sin(), (ROW % 5).double()
EXPOSURE = (ROW % 5 + ROW % 2).double()  # It is 0 only where the count is.


def counts(rate, y=Y):
    return torch.distributions.Poisson(rate, validate_args=False).log_prob(y).sum()


def binary(eta, y=Y % 2):
    return torch.nn.functional.logsigmoid((2 * y - 1) * eta).sum()


# Each with how many terms read the four locals afterwards.
DENSITIES = {
    "centred": (lambda g, b: counts((g[0] + g[1] * X + b[GROUP]).exp()), 4),
    "scaled before": (lambda g, b: counts((g[0] * X - (g[1] * b)[GROUP]).exp()), 4),
    "scaled after": (lambda g, b: counts((g[0] + g[1] * b[GROUP]).exp()), 4),
    "no offset": (lambda g, b: counts(b[GROUP].exp()), 4),
    "an exposure": (lambda g, b: counts(EXPOSURE * (g[0] + b[GROUP]).exp()), 4),
    "its log": (lambda g, b: counts((EXPOSURE.log() + g[0] + b[GROUP]).exp()), 4),
    "huge and cancelling": (lambda g, b: counts((g[0] * X + 900 + (b - 900)[GROUP]).exp()), 4),
    "so in each group": (
        lambda g, b: counts((900.0 * GROUP + (b - 900 * ROW[:4])[GROUP]).exp()),
        4,
    ),
    "a table": (lambda g, b: counts((b[:, None] + g[0] * X[:6]).exp(), Y.view(4, 6)), 4),
    "waiting times": (lambda g, b: ((eta := g[0] + b[GROUP]) - X.abs() * eta.exp()).sum(), 4),
    "a random slope": (lambda g, b: counts((g[0] + X * b[GROUP]).exp()), 24),
    "crossed effects": (lambda g, b: counts((b[GROUP] + b[ROW % 3]).exp()), 24),
    "another link": (lambda g, b: counts((g[0] + b[GROUP]).exp() + 1), 24),
    "binary": (lambda g, b: binary(g[0] + g[1] * X + b[GROUP]), 4),
    "binary, scaled after": (lambda g, b: binary(g[0] * X - g[1] * b[GROUP]), 4),
    "binary, with no offset": (lambda g, b: binary(b[GROUP]), 4),
    "a binary table": (lambda g, b: binary(b[:, None] + g[0] * X[:6], Y.view(4, 6) % 2), 4),
    "unequal groups": (lambda g, b: binary(g[0] * X + b[(ROW - 20).clamp(min=0)]), 6),
    "odds that overflow": (lambda g, b: binary(g[0] * X + 900 + (b - 900)[GROUP]), 4),
    "a product that does": (lambda g, b: binary(200 * X + b[GROUP] * 100), 4),
    "certain rows": (lambda g, b: binary((Y % 2 - 0.5) * 1e30 + g[0] + b[GROUP]), 4),
    "shares": (lambda g, b: binary(g[0] + b[GROUP], Y / 4), 24),
    "a binary slope": (lambda g, b: binary(g[0] + X * b[GROUP]), 24),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_pooled_terms_add_up_to_the_density(name):
    (density, size), start, order = DENSITIES[name], torch.randn(6), torch.arange(6).split([2, 4])
    terms = Terms.of(function_target(lambda t: density(t[:2], t[2:]), (), start), start[None])
    local = Split(terms, *order).kinds.moving
    nodes = [pooled(node, local, terms.data, start.device) for node in terms.nodes]
    split = Split(terms.with_nodes(nodes), *order)
    assert max(split.sizes) == size
    points = torch.randn(5, 6)
    given = split.given(points[:, :2])
    expected = torch.stack([density(t[:2], t[2:]) for t in points])
    assert_close(given.terms(points[:, None, 2:]).sum((1, 2)) + given.offset, expected, 1e-10)
    (g, b), step = points[0].split([2, 4]), 1e-6 * torch.eye(4)
    slopes = torch.stack([density(g, b + h) - density(g, b - h) for h in step]) / 2e-6
    assert_close(given.value_and_gradient(points[:, None, 2:])[1][0, 0], slopes, 1e-4, 1e-4)


def test_each_problem_of_a_batch_packs_its_own_outcomes():
    def density(theta, y):
        return binary(theta[0] * X + theta[1:][GROUP], y)

    y, points = (torch.rand(3, 24) < 0.5).double(), torch.randn(3, 5)
    terms = Terms.of(function_target(density, (y,), points), points)
    order = torch.arange(5).split([1, 4])
    local = Split(terms, *order).kinds.moving
    nodes = [pooled(node, local, terms.data, y.device) for node in terms.nodes]
    split = Split(terms.with_nodes(nodes), *order)
    given = split.given(points[:, :1], torch.arange(3))
    found = given.terms(points[:, None, 1:]).sum((1, 2)) + given.offset
    assert split.sizes == [4]
    assert_close(found, torch.stack([*map(density, points, y)]), 1e-10)
