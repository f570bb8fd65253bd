import contextlib
import functools
import multiprocessing
import os
import threading
import time
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from multilevel_problems import group_data, group_means
from problems import (
    assert_close,
    assert_same_fit,
    binary_data,
    fit_probit,
    logistic_model,
    probit_log_density,
)

import torch_snm as snm
from torch_snm.runtime.executors import on_executor, spans
from torch_snm.runtime.randomness import seeded

pytestmark = pytest.mark.cpu_only


def dies_once(marker, parent, theta, X, y):
    """A density that ends the first worker process to evaluate it."""
    if os.getpid() != parent:
        try:
            Path(marker).touch(exist_ok=False)
        except FileExistsError:
            pass
        else:
            os._exit(1)
    return probit_log_density(theta, X, y)


def fit_with_a_death(tmp_path, executor):
    X, y = binary_data(30, 2, (8,))
    density = functools.partial(dies_once, tmp_path / "died", os.getpid())
    fit = snm.fit(
        density,
        torch.zeros(8, 2),
        args=(X, y),
        seed=0,
        chunk_size=2,
        executor=executor,
        progress=False,
    )
    assert (tmp_path / "died").exists()
    assert_same_fit(fit, fit_probit(X, y))


def assert_same_mixed_models(executor):
    group = group_data(20, 120)[0]
    data = group.expand(4, -1), torch.randn(4, 20)[:, group] + torch.randn(4, 120), 20
    remote, local = (
        snm.AutoSkewNormal(group_means, family="auto", seed=0, **settings).match_batch(*data)
        for settings in ({"executor": executor, "chunk_size": 2}, {})
    )
    assert remote[0].family == "nested"
    points = local.distribution.sample((8,))
    assert_close(remote.distribution.log_prob(points), local.distribution.log_prob(points), 1e-3)


@pytest.mark.filterwarnings("ignore::torch_snm.ApproximationWarning")
def test_process_pool(tmp_path):
    X, y = binary_data(30, 2, (6,))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        settings = {"executor": pool, "chunk_size": 2, "progress": False}
        assert_same_fit(fit_probit(X, y, **settings), fit_probit(X, y))
        remote, local = (
            snm.AutoSkewNormal(logistic_model, seed=0, **s).match_batch(X, y)
            for s in (settings, {})
        )
        assert_same_fit(remote, local)
        assert_same_mixed_models(pool)
        with pytest.raises(ValueError, match="top level"):
            snm.fit(lambda t: -t @ t, torch.zeros(4, 2), **settings)
        with pytest.warns(RuntimeWarning, match="worker died"):
            fit_with_a_death(tmp_path, pool)


class Shared:
    """Leaves a mark each time that it arrives in a process."""

    def __init__(self, folder):
        self.folder = folder

    def __setstate__(self, state):
        vars(self).update(state)
        with (self.folder / f"arrived {os.getpid()}").open("a") as file:
            file.write("x")


def deadly_at_13(parent, shared, theta, centre):
    # This constant loses its last digits in float32.
    offset = torch.tensor(1_000_000_001.0) - 1e9
    if os.getpid() != parent and centre == 13:
        os._exit(1)
    if os.getpid() == parent and centre > 0:
        (shared.folder / "ran in the caller").touch()
    return -(theta - centre - offset).square().sum() / 2


def fit_centres(folder, executor, centres, **options):
    density = functools.partial(deadly_at_13, os.getpid(), Shared(folder))
    start = torch.zeros(len(centres), 1)
    fits = snm.fit(density, start, args=(centres,), executor=executor, seed=0, **options)
    assert not (folder / "ran in the caller").exists()
    assert fits.status.tolist() == [snm.Status.WORKER_LOST * (c == 13) for c in centres.tolist()]
    assert_close(fits.distribution.mean[fits.converged, 0], centres[fits.converged] + 1, 1e-3)
    return fits


def assert_sent_once(folder):
    marks = [p.read_text() for p in folder.glob("arrived *") if p.name != f"arrived {os.getpid()}"]
    assert marks
    assert set(marks) == {"x"}


@pytest.mark.slow
def test_a_pool_loses_only_the_deadly_problem(tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        fit_centres(tmp_path, pool, torch.arange(6.0), chunk_size=1, method="laplace")
        assert_sent_once(tmp_path)
        with (
            pytest.warns(RuntimeWarning, match="worker died"),
            pytest.warns(snm.ApproximationWarning, match="1 of 4 problems failed"),
        ):
            fit_centres(tmp_path, pool, torch.tensor([0.0, 2, 13, 4]), chunk_size=2)


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    import dask

    def make(**settings):
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 60}
        made = stack.enter_context(
            distributed.LocalCluster(threads_per_worker=1, **local, **settings)
        )
        return stack.enter_context(distributed.Client(made))

    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set({"distributed.scheduler.allowed-failures": 0}))
        yield make


dask_noise = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


@dask_noise
@pytest.mark.filterwarnings("ignore:.*Poor fit for")  # Some rows are very skewed.
def test_dask_gets_shared_data_once_and_the_callers_dtype(tmp_path, cluster):
    client = cluster(n_workers=1)
    fit_centres(tmp_path, client, torch.arange(8.0), chunk_size=1, method="laplace")
    assert_sent_once(tmp_path)
    assert set(client.run(torch.get_default_dtype).values()) == {torch.float32}
    X, y = binary_data(30, 2, (4,))
    assert_same_fit(fit_probit(X, y, executor=client, chunk_size=2), fit_probit(X, y))
    assert_same_mixed_models(client)


@dask_noise
@pytest.mark.slow
def test_dask_loses_only_the_deadly_problem(tmp_path, cluster):
    client = cluster(n_workers=1)
    fit_with_a_death(tmp_path, client.get_executor())
    with pytest.warns(snm.ApproximationWarning, match="1 of 4 problems failed"):
        fit_centres(tmp_path, client, torch.tensor([0.0, 2, 13, 4]), chunk_size=2, method="dm")


MEETING = {}


def wait_for_others(part):
    """Returns only once three workers are in here at the same time."""
    MEETING["started"].set()
    return MEETING["barrier"].wait(60)


@dask_noise
def test_dask_uses_workers_that_join_later(cluster):
    def join():
        MEETING["started"].wait(60)
        client.cluster.scale(3)

    client = cluster(n_workers=1, processes=False, protocol="tcp://")
    MEETING.update(started=threading.Event(), barrier=threading.Barrier(3))
    with ThreadPoolExecutor(1) as helper:
        helper.submit(join)
        results = list(on_executor(client, wait_for_others, lambda span: span.start, spans(3, 1)))
    assert sorted(place for _, place in results) == [0, 1, 2]


class Fragile:
    """An executor where certain items kill a worker. The first death takes a bystander too."""

    _max_workers = 2

    def __init__(self, deadly, error):
        self.deadly, self.error, self.guilt = deadly, error, []

    def submit(self, function, part):
        future, bystander = Future(), self.guilt == [True]
        self.guilt.append(bool(self.deadly & set(part)))
        if self.guilt[-1] or bystander:
            future.set_exception(self.error)
        else:
            future.set_result(function(part))
        return future


def run_fragile(deadly, error):
    items = list(range(40))
    results = on_executor(Fragile(deadly, error), list, items.__getitem__, spans(40, 8))
    return sorted((i, found is None) for span, found in results for i in items[span])


def test_deaths_are_traced_to_the_items_at_fault():
    killed = pytest.importorskip("distributed").KilledWorker("task", None, 1)
    deadly = {3, 4, 21, 39}
    assert run_fragile(deadly, killed) == [(i, i in deadly) for i in range(40)]
    with pytest.raises(RuntimeError, match="killed its worker"):
        run_fragile(set(range(40)), killed)
    with pytest.raises(ZeroDivisionError):
        run_fragile({21}, ZeroDivisionError())
    # An executor that is broken for good keeps what it finished.
    outcome = run_fragile({39}, BrokenExecutor())
    assert outcome == [(i, i >= 32) for i in range(40)]


def test_chunks_in_flight_are_bounded():
    class Counting(ThreadPoolExecutor):
        submitted, most = [], 0

        def submit(self, *args):
            self.submitted.append(super().submit(*args))
            self.most = max(self.most, sum(not future.done() for future in self.submitted))
            return self.submitted[-1]

    with Counting(2) as pool:
        fit_probit(*binary_data(30, 2, (20,)), method="dm", chunk_size=1, executor=pool)
    assert len(pool.submitted) == 20
    assert pool.most <= 4


def test_pyro_models_can_share_threads():
    X, y = binary_data(30, 2, (6,))
    with ThreadPoolExecutor(3) as pool:
        threaded = snm.AutoSkewNormal(
            logistic_model, "dm", executor=pool, chunk_size=1
        ).match_batch(X, y)
    assert_same_fit(threaded, snm.AutoSkewNormal(logistic_model, "dm").match_batch(X, y))
    assert torch.distributions.Distribution._validate_args


def test_threads_do_not_draw_from_each_other_s_seeds():
    def draws(seed):
        with seeded(seed, torch.device("cpu")):
            time.sleep(0.05)
            return float(torch.rand((), device="cpu"))

    state = torch.get_rng_state()
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(draws, range(3))) == list(map(draws, range(3)))
    assert torch.equal(state, torch.get_rng_state())
