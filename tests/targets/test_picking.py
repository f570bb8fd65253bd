"""Entries that are picked before they are computed are those of the whole tensor."""

import pytest
import torch
from problems import assert_close
from torch.func import vmap
from torch.utils._python_dispatch import TorchDispatchMode

from torch_snm.targets.graph.picking import recorded

pytestmark = pytest.mark.cpu_only
N = 600
GROUP = torch.arange(N) % 4 - 1


def diffused(t, X):
    state = X @ t
    for _ in range(40):
        state = (state + state.roll(1)[torch.arange(N)]).sin()
    return state


# Each with whether the other rows can be left out.
RESULTS = {
    "regression": (lambda t, X: (t[0] + X @ t).sigmoid(), True),
    "groups": (lambda t, X: (t[GROUP] * t[3].exp() + t[1] * X[:, 0]).exp(), True),
    "a table": (lambda t, X: (t[:, None] * X[:150, 0] - t[None, :1]).T.tanh(), True),
    "branches": (lambda t, X: torch.where(X[:, 0] > 0, (X @ t).clamp(max=1), 2.0) ** 2, True),
    "integers": (lambda t, X: GROUP * t[0] + (X @ t > 0), True),
    "a running sum": (lambda t, X: (X @ t).cumsum(0).sin(), False),
    "centred": (lambda t, X: X @ t - (X @ t).mean(), False),
    "a long loop": (diffused, False),
}


class Largest(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        self.size = max(self.size, result.numel())
        return result


@pytest.mark.parametrize("own", [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize("name", RESULTS)
def test_early_picks_change_no_value(name, own):
    rows, is_rowwise = RESULTS[name]

    def function(theta, picks, X):
        return torch.cat([theta[:1].exp(), rows(theta, X).reshape(-1).gather(0, picks)])

    first, second = ([torch.randint(N, (7,)), torch.randn(N, 4)] for _ in range(2))
    record, points = recorded(function, torch.randn(4), first, own), torch.randn(50, 4)
    data = [new if varies else old for old, new, varies in zip(first, second, own, strict=True)]
    with Largest() as largest:
        found = vmap(lambda theta: record(theta, *data))(points)
    assert_close(found, torch.stack([function(theta, *data) for theta in points]), 1e-9)
    assert (largest.size < len(points) * N) == is_rowwise
