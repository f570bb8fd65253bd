import numpy as np
import pytest
import torch
from problems import assert_close
from torch.nn import functional

from torch_snm.fitting.densities import function_target
from torch_snm.targets.graph.split import Split
from torch_snm.targets.graph.terms import Terms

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
    assert_close(given.derivatives(local[:, 0], local[:, 0])[2][0], hessian, 1e-9)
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


def split_of(density):
    """With two shared coordinates and four locals."""
    start, every = torch.ones(6), torch.arange(6)
    target = function_target(lambda theta: density(theta[:2], theta[2:]), (), start)
    return Split(Terms.of(target, start[None]), every[:2], every[2:])


@pytest.mark.parametrize(
    ("density", "quadratic"),
    [
        (lambda g, b: -((b[GROUP] * g[0].exp() - g[1].sin()) ** 2).sum() / g[0], True),
        (lambda g, b: -(b @ (g[0] * b.flip(0))) + b.sum(), True),
        (lambda g, b: -functional.mse_loss(b * g[0], torch.ones(4)), True),
        (lambda g, b: -torch.addcmul(b.square(), b, b + g[0]).sum(), True),
        (lambda g, b: -torch.einsum("i,i,i", b, b, b) * g[0], False),
        (lambda g, b: -(b.square() * b).sum() * g[0], False),
        (lambda g, b: -(b**2 / (g[0] + b)).sum(), False),
        (lambda g, b: -functional.mse_loss(b * g[0], torch.ones(4), weight=b), False),
        # These are quadratic for a long way around the start.
        (lambda g, b: -torch.minimum(b, 50 * g[0]).square().sum(), False),
        (lambda g, b: -functional.softplus(b + 50 * g[0]).square().sum(), False),
    ],
)
def test_locals_are_gaussian_only_if_they_are_so_everywhere(density, quadratic):
    assert split_of(density).is_quadratic == quadratic


@pytest.mark.parametrize(
    ("density", "shifts"),
    [
        (lambda g, b: -((b + 3 * g[0]).exp() * g[1].exp()).sum(), True),
        (lambda g, b: -(b * g[0] + g[1]).exp().sum(), False),
        (lambda g, b: -(b + g[0].clamp(max=50)).exp().sum() * g[1], False),
    ],
)
def test_a_location_is_one_that_only_ever_adds_to_the_locals(density, shifts):
    assert split_of(density).shifts_only(np.array([0])) == shifts


@pytest.mark.filterwarnings("ignore:Autograd has no right second derivative")
@pytest.mark.parametrize(
    "means",
    [
        lambda b: b.new_zeros(2).scatter_reduce(0, torch.tensor([0, 0, 1, 1]), b, "sum") / 2,
        lambda b: functional.embedding_bag(torch.arange(4).view(2, 2), b[:, None])[:, 0],
    ],
    ids=["scatter_reduce", "embedding_bag"],
)
def test_rare_operations_have_a_dense_hessian(means):
    def density(g, b, means=means):
        return -(g[0] * b + means(b)[torch.tensor([1, 0, 0, 1])]).exp().sum()

    shared, local = torch.rand(1, 2), torch.rand(1, 4)
    expected = torch.func.hessian(density, 1)(shared[0], local[0], lambda b: b.view(2, 2).mean(1))
    given = split_of(density).given(shared)
    for _ in range(2):
        assert_close(given.derivatives(local, 0 * local + 1e-4)[2][0], expected, 1e-6)


def curve(g, b):
    times, (level, rate) = torch.linspace(0.1, 2, 5), b.view(2, 3, 1)
    mean = g[0] + level * (rate * times).exp() / (1 + (rate * times).exp())
    return -(mean - g[0] - times).square().sum() - b.square().sum()


def sums_by_hand(shared, local):
    return torch.stack(
        [torch.stack([curve(g, b) for b in row]) for g, row in zip(shared, local, strict=True)]
    )


@pytest.mark.parametrize("count", [1, 2])
def test_sums_are_the_same_with_the_points_side_by_side(count):
    terms = recorded(lambda t: curve(t[:1], t[1:]), torch.randn(7))
    split, shared = Split(terms, torch.arange(1), torch.arange(1, 7)), torch.randn(3, 1)
    given, owner = split.given(shared), torch.arange(sum(split.sizes)) % count
    local = torch.randn(3, 6, 20).mT
    found = given.sums(local, owner, count)
    assert_close(found, given.sums(local.contiguous(), owner, count), 1e-12)
    assert_close(found.sum(-1) + given.offset[:, None], sums_by_hand(shared, local), 1e-10)


def test_single_precision_serves_only_the_rows_that_it_can():
    terms = recorded(lambda t: curve(t[:1], t[1:]), torch.randn(7))
    split = Split(terms, torch.arange(1), torch.arange(1, 7))
    shared, local = torch.tensor([[0.5], [1e9], [0.5]]), torch.randn(3, 4, 6)
    local[2, 3, 5] = 60  # Its exponential overflows, which the first point does not show.
    owner = torch.arange(sum(split.sizes)) % 2
    given = split.given(shared).coarsened(local[:, :1], owner, 2)
    errors = (
        given.sums(local, owner, 2).sum(-1) + given.offset[:, None] - sums_by_hand(shared, local)
    )
    assert given.coarse.tolist() == [True, False, True]
    assert 0 < errors[0].abs().max() < 1e-4
    assert errors[1].abs().max() < 1e-4
    assert errors[2].abs().max() < 1e-10
