import dataclasses

import numpy as np
import pytest
import torch
from problems import assert_close
from scipy import sparse
from scipy.spatial import Delaunay

from torch_snm.linalg import skeleton
from torch_snm.linalg.elimination import Elimination
from torch_snm.linalg.ordering import TooDense

pytestmark = pytest.mark.cpu_only


def edges(kind):
    ids, rng = np.arange(144), np.random.default_rng(0)
    grid = ids.reshape(12, 12)
    return {
        "independent": (ids[:0], ids[:0]),
        "pairs": (ids[::2], ids[1::2]),
        "series": (ids[:-1], ids[1:]),
        "series with a border": (np.r_[ids[:-2], ids[:-1]], np.r_[ids[1:-1], 0 * ids[1:] + 143]),
        "nested": (ids[12:], ids[12:] % 12),
        "crossed": (rng.integers(20, 144, 1500), rng.integers(20, size=1500)),
        "lattice": (
            np.r_[grid[1:].ravel(), grid[:, 1:].ravel()],
            np.r_[grid[:-1].ravel(), grid[:, :-1].ravel()],
        ),
        "full": np.triu_indices(144, 1),
    }[kind]


def planned(kind):
    """A plan, two random matrices of its pattern in its order, and their entries."""
    row, column = edges(kind)
    graph = sparse.coo_array((np.ones(len(row)), (row, column)), (144, 144)).tocsr()
    plan = Elimination.plan((graph + graph.T).sign(), torch.device("cpu"))
    pattern = torch.tensor((graph + graph.T).toarray() > 0)[plan.order][:, plan.order]
    noise = torch.randn(2, 144, 144)
    matrix = (noise + noise.mT) * pattern
    matrix = matrix + (matrix.abs().sum(-1) + torch.rand(2, 144) + 0.1).diag_embed()
    row, column = matrix[0].triu().nonzero().mT
    entries = torch.zeros(2, plan.entries)
    entries[:, plan.entry(row.numpy(), column.numpy())] = matrix[:, row, column]
    return plan, matrix, entries


def solve(precision, vector):
    return precision.colour(precision.pull_back(vector.unsqueeze(1))).squeeze(1)


KINDS = [
    "independent",
    "pairs",
    "series",
    "series with a border",
    "nested",
    "crossed",
    "lattice",
    "full",
]


@pytest.mark.parametrize("wide", [0, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_a_sparse_precision_agrees_with_dense_algebra(kind, wide):
    plan, matrix, entries = planned(kind)
    precision, vector = plan.factorise(entries), torch.randn(2, 144)
    if wide:
        precision.wide = 1 + torch.randn(2, wide, 144)
        matrix = matrix + precision.wide.mT @ precision.wide
    assert precision.definite.all()
    assert_close(solve(precision, vector), torch.linalg.solve(matrix, vector), 1e-9)
    assert_close(precision.half_log_det(), matrix.logdet() / 2, 1e-9)
    axes = precision.colour(torch.eye(144).expand(2, -1, -1))
    assert_close(axes.mT @ axes, matrix.inverse(), 1e-9)
    assert_close(precision.unscaled(precision.gather(axes)), torch.eye(144), 1e-9)


@pytest.mark.parametrize("kind", ["series", "crossed", "full"])
def test_an_indefinite_matrix_is_marked_and_still_gives_a_step_uphill(kind):
    plan, _, entries = planned(kind)
    entries[0] *= -1
    precision, vector = plan.factorise(entries), torch.randn(2, 144)
    assert precision.definite.tolist() == [False, True]
    assert ((solve(precision, vector) * vector).sum(-1) > 0).all()


def scattered_map(n):
    """The graph of neighbouring areas, and one coordinate that touches them all."""
    corners = Delaunay(np.random.default_rng(n).random((n, 2))).simplices
    ends = np.hstack([[corners.ravel(), corners[:, [1, 2, 0]].ravel()], [range(n), [n] * n]])
    graph = sparse.coo_array((np.ones(ends.shape[1]), ends), (n + 1, n + 1)).tocsr()
    return (graph + graph.T).sign()


def test_a_map_is_dissected_and_agrees_with_dense_algebra():
    graph = scattered_map(900)
    plan = Elimination.plan(graph, torch.device("cpu"))
    weights = torch.tensor(graph.toarray())[plan.order][:, plan.order] * torch.rand(2, 901, 901)
    matrix = -(weights + weights.mT)
    matrix = matrix + (0.1 - matrix.sum(-1)).diag_embed()
    row, column = matrix[0].triu().nonzero().mT
    entries, vector = torch.zeros(2, plan.entries), torch.randn(2, 901)
    entries[:, plan.entry(row.numpy(), column.numpy())] = matrix[:, row, column]
    assert plan.places
    assert_close(plan.half_log_det(entries), matrix.logdet() / 2, 1e-8)
    assert_close(
        solve(plan.factorise(entries.clone()), vector),
        matrix.inverse().mul(vector[:, None]).sum(-1),
        1e-9,
    )
    entries[0, plan.skeleton.sparse - 1] = -1
    assert plan.half_log_det(entries).isfinite().tolist() == [False, True]
    spoilt = plan.factorise(entries)
    assert spoilt.definite.tolist() == [False, True]
    assert ((solve(spoilt, vector) * vector).sum(-1) > 0).all()


def test_crossed_factors_with_a_thin_cut_but_no_map_keep_a_dense_core():
    rng, half = np.random.default_rng(0), np.repeat([0, 250], 6000)
    ends = np.hstack([rng.integers(250, size=(2, 12_000)) + half, [[0], [499]]])
    graph = sparse.coo_array((np.ones(ends.shape[1]), ends), (500, 500)).tocsr()
    plan = Elimination.plan((graph + graph.T).sign(), torch.device("cpu"))
    assert len(plan.skeleton.levels()) < 10


def test_a_map_s_factor_grows_little_faster_than_its_areas():
    small, large = (Elimination.plan(scattered_map(n), torch.device("cpu")) for n in (1000, 8000))
    assert large.entries < 2 * 8 * small.entries


@pytest.mark.parametrize("method", ["colour", "pull_back"])
def test_substitution_has_the_right_slopes(method):
    plan, _, entries = planned("series with a border")
    precision = plan.factorise(entries)

    def apply(links, x):
        return getattr(dataclasses.replace(precision, links=links), method)(x)

    inputs = precision.links.requires_grad_(), torch.randn(2, 3, 144, requires_grad=True)
    assert torch.autograd.gradcheck(apply, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(apply, inputs, fast_mode=True)


def test_a_long_series_takes_few_levels_and_links():
    graph = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(20_000, 20_000)).tocsr()
    skeleton = Elimination.plan(graph, torch.device("cpu")).skeleton
    assert (skeleton.core, len(skeleton.levels()) < 20, len(skeleton.child) < 40_000) == (
        0,
        True,
        True,
    )


def test_too_large_a_core_is_refused_before_it_is_built():
    with pytest.raises(TooDense):
        Elimination.dense(100_000, torch.device("cpu"))


@pytest.mark.parametrize("upward", [False, True])
@pytest.mark.parametrize(("factors", "rows", "vectors"), [(1, 3, 2), (2, 2, 1), (2, 1, 5)])
def test_the_compiled_solve_agrees_with_dense_algebra(factors, rows, vectors, upward):
    s = planned("lattice")[0].skeleton
    links, x = torch.randn(factors, len(s.child)) / 9, torch.randn(rows, vectors, 144)
    matrix = torch.eye(144).repeat(factors, 1, 1)
    matrix[:, s.child, s.parent] = links
    expected, before = x @ (matrix if upward else matrix.mT).inverse(), x.clone()
    assert skeleton._scipy_substitutes()
    assert_close(skeleton._by_scipy(s, upward, links, x), expected, 1e-10)
    assert torch.equal(x, before)


def test_damaged_links_never_reach_the_compiled_solve():
    s = planned("lattice")[0].skeleton
    damaged = dataclasses.replace(s, parent=s.parent + 144)
    with pytest.raises(ValueError, match="damaged"):
        skeleton._by_scipy(damaged, True, torch.ones(1, len(s.child)), torch.ones(1, 50, 144))
