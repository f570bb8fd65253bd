import numpy as np
import pytest
import torch
from problems import assert_close
from torch.nn import functional

from torch_snm.fitting.densities import function_target
from torch_snm.targets.graph.terms import Split, Terms

GROUP = [2, 0, 0, 3, 1, 2]


def accumulated(g, b):
    total = 0
    for i in GROUP:
        total += -((b[i] - g[0]) ** 2)
    return total


def filled_in_place(g, b):
    steps = torch.zeros(4)
    for t in range(1, 4):
        steps[t] = b[t] - g[1] * b[t - 1]
    return -steps.square().sum()


# Each with the most locals that one of its terms reads.
DENSITIES = {
    "a sum over a scale": (lambda g, b: -0.5 * (b**2).sum() / g[0].exp() - g @ g, 1),
    "a dot product": (lambda g, b: -(b @ b) * g[1] + 3.0, 1),
    "a mean": (lambda g, b: 6 * (b[GROUP] * g[0]).sin().mean(), 1),
    "a sum used twice": (lambda g, b: (s := b.exp().sum()) - 3 * s, 1),
    "a stack": (
        lambda g, b: torch.stack([b.cos().sum(), b.diff().square().sum(), g.sum()]).sum(),
        2,
    ),
    "a loss": (
        lambda g, b: (
            -functional.binary_cross_entropy_with_logits(
                b[GROUP] + g[0], torch.ones(6), reduction="sum"
            )
        ),
        1,
    ),
    "a loop": (accumulated, 1),
    "writes in place": (filled_in_place, 2),
    "a broadcast": (lambda g, b: (b.square().sum() + g).sum(), 1),
    "not a sum": (lambda g, b: -b.square().sum().sqrt(), 4),
}


def recorded(density, start):
    return Terms.of(function_target(density, (), start), start[None])


@pytest.mark.parametrize("name", DENSITIES)
def test_terms_add_up_to_the_density_and_show_its_sparsity(name):
    density, most = DENSITIES[name]
    terms = recorded(lambda t: density(t[:2], t[2:]), torch.randn(6))
    split, order = Split(terms, torch.arange(2), torch.tensor([4, 2, 5, 3])), [1, 3, 0, 2]
    shared, local = torch.randn(3, 2), torch.randn(3, 5, 4)
    given = split.given(shared)
    expected = torch.stack(
        [
            torch.stack([density(g, b[order]) for b in row])
            for g, row in zip(shared, local, strict=True)
        ]
    )
    assert_close(given.terms(local).sum(-1) + given.offset[:, None], expected, 1e-10)
    hessian = torch.autograd.functional.hessian(lambda b: density(shared[0], b[order]), local[0, 0])
    assert_close(given.derivatives(local[:, 0])[2][0], hessian, 1e-9)
    assert terms.reads(np.arange(2, 6)).counts.max() == most


def test_a_long_density_is_replayed_without_its_python():
    runs = []

    def density(theta):
        runs.append(None)
        state = theta[0]
        for t in range(120):
            state = (theta[1] * state + t % 3).sin()
        return -(state**2) - theta @ theta

    target, points = function_target(density, (), torch.ones(2)), torch.rand(1, 3, 2)
    expected = target.untraced().derivatives(points[0])
    before = len(runs)
    for found, wanted in zip(target.derivatives(points[0]), expected, strict=True):
        assert_close(found, wanted, 1e-9)
    assert len(runs) == before
