import functools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from problems import assert_same_fit, binary_data, fit_probit, logistic_model, probit_log_density

import torch_snm as snm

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
        with pytest.raises(ValueError, match="top level"):
            snm.fit(lambda t: -t @ t, torch.zeros(4, 2), **settings)
        with pytest.warns(RuntimeWarning, match="worker died"):
            fit_with_a_death(tmp_path, pool)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_dask_loses_nothing_when_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        fit_with_a_death(tmp_path, client.get_executor())
        X, y = binary_data(30, 2, (4,))
        assert_same_fit(
            fit_probit(X, y, executor=client, chunk_size=2, progress=False), fit_probit(X, y)
        )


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
