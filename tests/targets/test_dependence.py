import pytest
import torch

from torch_snm.targets.graph.dependence import DependenceTracer, coordinates_read

FIRST = torch.tensor([True, False, False])


def overwritten(t):
    x = t.exp()
    x.view(-1)[::2] = 1.0
    return x


# Each is a function of three rows of two coordinates, with the coordinates that it can depend on.
CASES = {
    "a flat hinge": (lambda t: (t[0] - 50).relu(), [0, 1]),
    "a branch not taken": (lambda t: torch.where(t[0, 0] > 50, t[1, 0], t[2, 1]), [0, 2, 5]),
    "a step": (lambda t: (t[1] > 0).double(), [2, 3]),
    "a mask": (lambda t: torch.where(FIRST, t.logsumexp(1), 0.0), [0, 1]),
    "a mask as a factor": (lambda t: t.softmax(0)[:, 1] * FIRST, [1, 3, 5]),
    "a filled mask": (lambda t: t.prod(1).masked_fill(FIRST, 0.0), [2, 3, 4, 5]),
    "the largest of a row": (lambda t: t.max(1).values[1], [2, 3]),
    "the position of the largest": (lambda t: torch.arange(3.0)[t[:, 0].argmax()], [0, 2, 4]),
    "a sorted column": (lambda t: t.sort(0).values[0, 1], [1, 3, 5]),
    "a test of rows": (lambda t: ((t > 0).reshape(3, -1).all(-1) & FIRST).any().double(), [0, 1]),
    "a design with zeros": (lambda t: torch.tensor([[1.0, 0, 1], [-1, 0, 0]]) @ t[:, 0], [0, 4]),
    "a product with a flat factor": (lambda t: (t[0] - 50).relu() @ t[1], [0, 1, 2, 3]),
    "a running sum": (lambda t: t.flatten().cumsum(0)[2], [0, 1, 2]),
    "a norm at zero": (lambda t: (t - 50).relu().norm(dim=1)[2], [4, 5]),
    "a write": (overwritten, [1, 3, 5]),
    "a batch of normals": (
        lambda t: torch.distributions.MultivariateNormal(t, torch.eye(2)).log_prob(0 * t)[1],
        [2, 3],
    ),
    "a call of unknown pattern": (lambda t: t[:2].flatten().kthvalue(2).values, [0, 1, 2, 3]),
}


def read_by(function):
    theta = torch.randn(6, requires_grad=True)
    with DependenceTracer(theta) as tracer:
        total = function(theta.view(3, 2)).sum()
    return coordinates_read(tracer.node(total), theta).nonzero()[:, 0].tolist()


@pytest.mark.parametrize("name", CASES)
def test_dependence_is_read_entry_by_entry(name):
    function, expected = CASES[name]
    assert read_by(function) == expected


def test_a_weight_at_zero_may_move():
    weights = torch.zeros(2, requires_grad=True)
    assert read_by(lambda t: weights * t[0] + torch.zeros(2) * t[1]) == [0, 1]
