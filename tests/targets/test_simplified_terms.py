"""Terms that are simplified, and replayed without vmap, against the density's own code."""

import math

import pytest
import torch
from problems import assert_close
from torch.distributions import Normal
from torch.nn.functional import logsigmoid

from torch_snm.fitting.densities import function_target
from torch_snm.targets.graph.graph import needed_for
from torch_snm.targets.graph.split import Split
from torch_snm.targets.graph.terms import Terms

pytestmark = pytest.mark.cpu_only
GROUP = torch.arange(12) % 6
MATRIX = torch.arange(72.0, dtype=torch.float64).view(12, 6).sin()
EXPOSURE = torch.tensor([0.0, 1.0, 2.0] * 4, dtype=torch.float64)


def reused(g, b, y):
    """Each result is needed again after a call that could have overwritten it."""
    eta = b[GROUP] + g[0]
    view = (doubled := 2 * eta).view(3, 4)
    return (eta.exp() * eta - (doubled + 1) ** 2).sum() - (view * y.view(3, 4)).sum()


# Each with the calls that must be gone.
DENSITIES = {
    "normal": (lambda g, b, y: Normal(b[GROUP], g[0].exp()).log_prob(y).sum(), "log"),
    "counts": (lambda g, b, y: (y.xlogy(r := (g[0] + b[GROUP]).exp()) - r).sum(), "xlogy"),
    "no exposure": (
        lambda g, b, y: ((y * EXPOSURE).xlogy(r := EXPOSURE * b[GROUP].exp()) - r).sum() - g @ g,
        "xlogy",
    ),
    "an offset at minus infinity": (
        lambda g, b, y: (y * EXPOSURE).xlogy((EXPOSURE.log() + g[0] * b[GROUP]).exp()).sum(),
        "xlogy",
    ),
    "far logits": (lambda g, b, y: logsigmoid(900 * g[0] * b[GROUP] + y).sum(), ""),
    "a log of a log sigmoid": (
        lambda g, b, y: (-logsigmoid(19 + (g[0] + b).sin())).log().sum(),
        "",
    ),
    "repeated terms": (lambda g, b, y: (g[0].expand(12) * b[0] - g[1] - y).sum(), "expand"),
    "a constant matrix": (lambda g, b, y: -(MATRIX @ b - g[0] * y).square().sum(), ""),
    "a matrix of data": (lambda g, b, y: -(y.view(2, 6) @ b - g).square().sum(), ""),
    "a shared factor": (lambda g, b, y: (b.view(3, 2) @ g.outer(g).T).sin().sum(), ""),
    "two local factors": (lambda g, b, y: (b.view(3, 2) @ b.view(2, 3) * g[0]).sin().sum(), ""),
    "a local matrix": (lambda g, b, y: (b.view(3, 2) @ g).sin().sum(), ""),
    "lookups in a matrix": (
        lambda g, b, y: ((2 * b).view(3, 2)[GROUP % 3, 1] * g[0]).cos().sum(),
        "",
    ),
    "a call that needs vmap": (lambda g, b, y: (g[0] * b).cumsum(0).logsumexp(0) - b @ b, ""),
    "a mask as a factor": (lambda g, b, y: (-(g[0] * b[GROUP]).exp() * (y > 0)).sum(), ""),
    "bytes as a factor": (lambda g, b, y: (-(g[0] * b[GROUP]).exp() * y.byte()).sum(), ""),
    "whole exposures": (
        lambda g, b, y: y.xlogy((3 + y.long()) * (g[0] * b[GROUP]).exp()).sum(),
        "xlogy",
    ),
    "reused results": (reused, ""),
}


@pytest.mark.parametrize("problems", [1, 3])
@pytest.mark.parametrize("name", DENSITIES)
def test_values_and_slopes_are_the_density_s(name, problems):
    (density, gone), y = DENSITIES[name], torch.poisson(torch.ones(problems, 12))
    start = torch.randn(8).expand(problems, -1)
    target = function_target(lambda t, y: density(t[:2], t[2:], y), (y,), start)
    terms = Terms.of(target, start)
    assert not {call.name for call in needed_for(terms.nodes)} & set(gone.split())

    owner, shared, local = torch.arange(4) % problems, torch.randn(4, 2), torch.randn(4, 5, 6)
    given = Split(terms, torch.arange(2), torch.arange(2, 8)).given(shared, owner)
    before, points = local.clone(), local.clone().requires_grad_()
    rows = zip(shared, points, y[owner], strict=True)
    expected = torch.stack([torch.stack([density(g, b, own) for b in row]) for g, row, own in rows])
    assert_close(given.terms(local).sum(-1) + given.offset[:, None], expected.detach(), 1e-9)
    assert torch.equal(local, before)
    (slope,) = torch.autograd.grad(expected.sum(), points)
    known = slope.nan_to_num(math.inf).isfinite()  # Torch's own slope of 0 log 0 is NaN.
    assert_close(given.value_and_gradient(local)[1][known], slope[known], 1e-8)
