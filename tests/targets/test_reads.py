"""Patterns and linear predictors as the graph gives them, against Jacobians."""

import numpy as np
import pytest
import torch
from torch.nn import functional

from torch_snm.targets.graph.affine import Affine
from torch_snm.targets.graph.graph import leaves_of, needed_for
from torch_snm.targets.graph.reads import Patterns
from torch_snm.targets.graph.tracer import Tracer

pytestmark = pytest.mark.cpu_only
INDEX = torch.tensor([2, 0, 0, 3, 1, 11, 7])
HOT = torch.eye(12, dtype=torch.float64)[INDEX]
MASK = torch.arange(12) % 3 == 0
BLOCKS = torch.block_diag(*[torch.eye(3, dtype=torch.float64) + 1] * 3)


def written(x):
    out = torch.zeros(2, 12)
    out[0, 2:5], out[1, INDEX[:2]] = x[:3], x[10:]
    out[:, 3] += x[6]
    return out


def kernels(x):
    rows = x.view(4, 3)
    return rows[..., None] * rows[:, None] + 9 * torch.eye(3)


LINEAR = {
    "lookups": lambda x: 2 * x[INDEX] - x.view(3, 4)[INDEX % 3, 1],
    "a one-hot matrix": lambda x: HOT @ x,
    "a sparse matrix": lambda x: (HOT.to_sparse() @ x[:, None])[:, 0],
    "a matrix on the right": lambda x: x.view(1, 12) @ HOT.T,
    "a product and a sum": lambda x: (HOT * x).sum(-1),
    "einsum": lambda x: torch.einsum("nk,k", HOT, x),
    "einsum with a batch": lambda x: torch.einsum("...k,jk->j...", x.view(2, 2, 3), BLOCKS[:2, :3]),
    "linear": lambda x: functional.linear(x.view(4, 3), BLOCKS[:2, :3], x[:2]),
    "a batch of products": lambda x: BLOCKS[:3, :3].expand(4, 3, 3) @ x.view(4, 3, 1),
    "differences": lambda x: x.view(4, 3).diff(n=2, dim=0, prepend=torch.ones(1, 3)),
    "a convolution": lambda x: functional.conv1d(x.view(1, 1, 12), torch.ones(1, 1, 4)),
    "windows": lambda x: x.unfold(0, 4, 1).sum(-1),
    "accumulation": lambda x: torch.ones(3).index_add(0, torch.arange(12) % 3, x, alpha=-2),
    "a hard sum to zero": lambda x: torch.cat([x, -x.sum(0, keepdim=True)]),
    "padding": lambda x: functional.pad(x.roll(2).flip(0), (1, -2), value=3.0),
    "means": lambda x: x.view(2, 3, 2).mean((0, -1), keepdim=True),
    "choices": lambda x: (
        x.where(MASK, x.flip(0)) + torch.where(MASK, 0, x).masked_fill(MASK.roll(1), 1)
    ),
    "writes": written,
    "empty pieces": lambda x: torch.cat([x[:0], 2 * x]).index_put((INDEX[:0],), x[:0]),
    "tensor_split": lambda x: sum((2 * x).tensor_split(3)),
    "vecdot": lambda x: torch.linalg.vecdot(HOT, x, dim=-1),
    "tensordot": lambda x: torch.tensordot(HOT, x, 1),
    "addmv": lambda x: torch.addmv(x[:7], HOT, x),
    "keywords": lambda x: functional.linear(HOT, weight=x[None]),
    "pooling": lambda x: functional.avg_pool1d(x[None], 3, 1),
    "triangles": lambda x: x.view(3, 4).tril() + x[:4].diag()[:3],
    "pieces": lambda x: torch.stack(
        [a - b for a, b in zip((2 * x).split(4), x.unbind(), strict=False)]
    ),
    "a solve in blocks": lambda x: torch.linalg.solve(BLOCKS, x[:9]),
}
CURVED = {
    "lines": lambda x: x.view(3, 4).softmax(1) + x.view(3, 4).logsumexp(0),
    "norms": lambda x: x.view(3, 4).norm(dim=1) * torch.linalg.vector_norm(x.view(4, 3), 3, 0),
    "pointwise": lambda x: (
        functional.softplus(x).lgamma() + functional.logsigmoid(x.roll(1)).erfc()
    ),
    "a product of two": lambda x: x[:6].view(3, 2) @ x[6:].view(2, 3),
    "determinants": lambda x: torch.linalg.cholesky(kernels(x)).diagonal(0, 1, 2).log().sum(-1),
    "a batch of solves": lambda x: torch.linalg.solve(kernels(x), x.flip(0).view(4, 3, 1)),
    "classes": lambda x: functional.cross_entropy(x.view(4, 3), INDEX[:4] % 3, reduction="none"),
    "a scaled sparse matrix": lambda x: (x[0] * HOT + HOT.roll(1, 1)) @ x,
    "a scaled block matrix": lambda x: (x[11].exp() * BLOCKS).inverse() @ x[:9],
}
# For these the pattern is only a bound.
LOOSE = {
    "running sums": lambda x: x.view(3, 4).cumsum(1),
    "a table": lambda x: HOT[0][torch.bucketize(x, boundaries=HOT[1, :2].sort().values)] * x,
    "a normed embedding": lambda x: functional.embedding(
        INDEX % 3, x.view(3, 4) * 9, max_norm=99.0
    ),
    "sorting": lambda x: x.view(3, 4).sort(0).values,
    "a lookup by value": lambda x: x[(x[:3] > 0).long()],
    "a choice by value": lambda x: torch.where(x[0] > 9, x.roll(1), x),
    "a solve from the right": lambda x: torch.linalg.solve(
        BLOCKS[:3, :3], x.view(4, 3), left=False
    ),
    "a repeated label": lambda x: torch.einsum("ii->i", x[:9].view(3, 3)),
    "a triangular solve": lambda x: torch.linalg.solve_triangular(
        x[:9].view(3, 3).exp(), x[9:, None], upper=False
    ),
}


@pytest.mark.parametrize("name", LINEAR | CURVED | LOOSE)
def test_a_pattern_holds_every_slope_and_no_more_where_it_is_known(name):
    function, theta = (LINEAR | CURVED | LOOSE)[name], torch.randn(12)
    with Tracer(theta) as tracer:
        result = function(theta)
    node = tracer.node(result)
    leaves = leaves_of(calls := needed_for([node]), [node])
    columns = {leaf: leaf.coordinates.numpy() for leaf in leaves}
    found = Patterns([node]).reads([node], columns, 12).matrix().toarray()
    slopes = [torch.autograd.functional.jacobian(function, x) for x in (theta, theta + 20, -theta)]
    expected = (torch.stack(slopes) != 0).any(0).reshape(-1, 12).numpy()
    assert (found >= expected).all()
    assert name in LOOSE or np.array_equal(found, expected)
    assert name in LOOSE or (node in Affine(calls, leaves).affine) == (name in LINEAR)


def test_a_row_s_effects_are_one_predictor_however_it_is_used():
    theta = torch.randn(13)
    with Tracer(theta) as tracer:
        scale, x = theta[0].exp(), theta[1:]
        plain, scaled = x[INDEX] + HOT @ x, (scale * x).diff()
        results = (3 * plain + functional.logsigmoid(-plain), (scaled - 1).square(), x.square())
    nodes = [tracer.node(result) for result in results]
    calls = needed_for(nodes)
    kinds = Affine(calls, [n for n in leaves_of(calls, nodes) if n.coordinates.dim()])
    assert kinds.predictors(nodes) == [tracer.node(plain), tracer.node(scaled)]
    assert [node in kinds.scaled for node in kinds.predictors(nodes)] == [False, True]
