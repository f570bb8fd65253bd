import re
import sys
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import (
    assert_close,
    assert_same_fit,
    binary_data,
    fit_probit,
    logistic_model,
    probit_log_density,
)
from study import memory
from torch.nn.functional import logsigmoid
from torch.utils._python_dispatch import TorchDispatchMode

import torch_snm as snm
from torch_snm.engines.methods import GLM_METHODS
from torch_snm.fitting import chunks
from torch_snm.runtime import progress


@pytest.mark.parametrize("family", ["msn", "copula"])
@pytest.mark.parametrize("method", GLM_METHODS)
@pytest.mark.filterwarnings("ignore::torch_snm.ApproximationWarning")
def test_a_glm_batch_equals_its_single_fits(method, family):
    X, y = binary_data(40, 3, (2, 2))
    batch = fit_probit(X, y, method=method, family=family)
    assert batch.batch_shape == (2, 2)
    for index in [(0, 1), (1, 0)]:
        assert_same_fit(batch[index], fit_probit(X[index], y[index], method=method, family=family))


@pytest.mark.parametrize("method", ["auto", "dm", "mmh-taylor", "mmh-il", "gvb"])
def test_chunk_size_and_memory_change_nothing(method):
    def fit(**options):
        return snm.fit(
            probit_log_density,
            torch.zeros(5, 3),
            args=(X, y),
            method=method,
            seed=0,
            progress=False,
            **options,
        )

    X, y = binary_data(40, 3, (5,))
    whole = fit()
    assert_same_fit(fit(chunk_size=2), whole)
    assert_same_fit(fit(memory=1 << 23), whole)


def test_only_hard_problems_escalate_and_they_too_equal_their_single_fits():
    def log_density(theta, depth):
        return (
            -(theta[0] ** 2) / 2
            - (theta[1:].square() * (-depth * theta[0]).exp() + depth * theta[0]).sum() / 2
        )

    depths = torch.tensor([0.0, 1.5, 0.1])
    settings = {"seed": 0, "budget": 250_000, "progress": False}
    with warnings.catch_warnings(action="ignore", category=snm.ApproximationWarning):
        batch = snm.fit(log_density, torch.ones(3, 6), args=(depths,), **settings)
        single = snm.fit(log_density, torch.ones(6), args=(depths[1],), **settings)
    assert (batch.flags & snm.Flag.TEMPERED > 0).tolist() == [False, True, False]
    assert_same_fit(batch[1], single, 1e-5)


@pytest.mark.parametrize("method", ["auto", "mmh-taylor"])
def test_one_bad_problem_changes_no_other(method):
    def log_density(theta, rate):
        return (rate * (3 * theta - theta.exp()) * 10).sum()

    rates = torch.tensor([1.0, 0.0, 2.0, torch.nan])
    with pytest.warns(snm.ApproximationWarning, match="2 of 4 problems failed") as caught:
        batch = snm.fit(log_density, torch.zeros(4, 2), args=(rates,), method=method, seed=0)
    assert len(caught) == 1
    assert batch.converged.tolist() == [True, False, True, False]
    assert batch.status[3] == snm.Status.NON_FINITE_START
    assert_same_fit(
        batch[2], snm.fit(log_density, torch.zeros(2), args=(rates[2],), method=method, seed=0)
    )


def test_invalid_data_in_a_batch_gets_a_status():
    X, y = binary_data(30, 2, (3,))
    X[1, 5, 1] = torch.nan
    with pytest.warns(snm.ApproximationWarning, match="problem 1, row 5, column 1"):
        batch = fit_probit(X, y)
    assert batch.status.tolist() == [0, snm.Status.INVALID_DATA, 0]


@pytest.mark.parametrize("method", ["auto", "ep", "mmh-il"])
@pytest.mark.parametrize("likelihood", ["probit", "poisson"])
@pytest.mark.filterwarnings("ignore:.*Poor fit for")  # Some rows are very skewed.
def test_shared_design_and_batched_priors(likelihood, method):
    X, y = binary_data(30)
    ys, means = torch.stack([y, 1 - y, y.flip(0)]), torch.randn(3, 2)
    batch = fit_probit(X, ys, prior_mean=means, likelihood=likelihood, method=method)
    assert_same_fit(
        batch[2], fit_probit(X, ys[2], prior_mean=means[2], likelihood=likelihood, method=method)
    )


def test_indexing():
    fit = fit_probit(*binary_data(30, 2, (3, 4)), method="dm")
    mask = fit.mode[..., 0] > fit.mode[..., 0].median()
    for index in (1, (slice(None), 2), (..., -1), mask, [2, 0]):
        assert_close(fit[index].distribution.entropy(), fit.distribution.entropy()[index])
    assert [item.batch_shape for item in fit] == [(4,)] * 3
    with pytest.raises(ValueError, match=r"fit\[0\]"):
        fit.summary()


def test_float32_draws_keep_the_accuracy():
    X, y = binary_data(60, 4, (3,))
    exact = fit_probit(X, y)
    assert_same_fit(fit_probit(X, y, draws_dtype=torch.float32), exact, 1e-4)
    generic = snm.fit(
        probit_log_density, torch.zeros(3, 4), args=(X, y), seed=0, draws_dtype=torch.float32
    )
    assert_same_fit(generic, exact, 1e-4)


def raise_gpu_error():
    raise torch.OutOfMemoryError


@pytest.mark.parametrize(
    "exhaust",
    [raise_gpu_error, lambda: torch.empty(1 << 58, device="cpu"), lambda: bytearray(1 << 61)],
)
def test_backs_off_when_memory_runs_out(exhaust, monkeypatch):
    def cramped(job, *rest):
        if len(job.start) > 2:
            exhaust()
        return solve(job, *rest)

    X, y = binary_data(30, 2, (7,))
    expected, solve = fit_probit(X, y), chunks.solve
    monkeypatch.setattr(chunks, "solve", cramped)
    assert_same_fit(fit_probit(X, y), expected)


def test_too_little_memory_is_refused_with_a_value_that_does():
    X, y = binary_data(500, 3)
    with pytest.raises(ValueError, match="Pass memory=") as caught:
        fit_probit(X, y, memory=1000)
    least = int(re.findall(r"memory=([\d_]+)", str(caught.value))[0])
    assert_same_fit(fit_probit(X, y, memory=least), fit_probit(X, y))


def test_a_tall_design_is_worked_through_in_blocks():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **kwargs or {})
            if torch.is_tensor(result) and result.untyped_storage().data_ptr() != X.data_ptr():
                self.size = max(self.size, result.numel())
            return result

    X, y = binary_data(10_000, 30)
    with Largest() as largest:
        small = fit_probit(X, y, method="mmh-taylor", memory=1 << 22)
    assert largest.size < X.numel() / 8
    assert_same_fit(small, fit_probit(X, y, method="mmh-taylor"))


def prepare_tall_match(allowed):
    X, y = binary_data(100_000, 20)
    snm.AutoSkewNormal(logistic_model).match(X[:100], y[:100])
    return lambda: bool(snm.AutoSkewNormal(logistic_model, memory=allowed).match(X, y).converged)


@pytest.mark.slow
@pytest.mark.cpu_only
@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")
def test_peak_memory_keeps_to_the_option():
    converged, _, megabytes = memory.measure(prepare_tall_match, 128 << 20)
    assert converged
    assert megabytes < 1.25 * 128


@pytest.mark.parametrize("general", [False, True])
def test_float32_first_steps_leave_no_trace(general):
    def fit(**options):
        if general:
            return snm.fit(probit_log_density, torch.zeros(160, 4), args=(X, y), **options)
        return fit_probit(X, y, **options)

    X, y = binary_data(64, 4, (160,))
    # These are beyond float32: in range, and in digits.
    X[0, :, 1] *= 1e25
    X[1, :, 1] += 1e4
    whole, pieces = fit(method="mmh-taylor"), fit(method="mmh-taylor", chunk_size=20)
    assert whole.converged.all()
    sd = pieces.distribution.stddev
    assert_close((whole.mode - pieces.mode) / sd, 0, 1e-8)
    assert_close((whole.distribution.mean - pieces.distribution.mean) / sd, 0, 1e-6)
    assert_close(whole.distribution.stddev / sd, 1, 1e-6)


def test_a_large_batch_reaches_the_modes_and_failures_of_small_ones():
    def log_density(theta, centres, depth):
        bumps = -(theta - centres).square().sum(-1) / 2
        return (bumps.logsumexp(0) * depth).sum() + logsigmoid(theta[0]) * (depth == 0)

    centres, depth = 3 * torch.randn(200, 30, 2), torch.arange(200.0).clamp(max=1)
    with pytest.warns(snm.ApproximationWarning, match="1 of 200"):
        whole, pieces = (
            snm.fit(log_density, torch.zeros(200, 2), args=(centres, depth), method="laplace", **o)
            for o in ({}, {"chunk_size": 25})
        )
    assert torch.equal(whole.status, pieces.status)
    assert_close(whole.mode[1:], pieces.mode[1:])


@pytest.mark.parametrize("terminal", [True, False])
@pytest.mark.parametrize("enabled", [True, False])
def test_long_work_shows_progress_only_on_a_terminal(enabled, terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    fit_probit(*binary_data(30, 2, (4,)), method="dm", chunk_size=2, progress=enabled)
    written = capsys.readouterr().err
    assert "2/4" in written if enabled and terminal else not written


def test_problems_whose_data_steer_the_code_are_run_one_at_a_time():
    def log_density(theta, centre):
        return -(theta - (centre if centre > 0 else -centre)).square().sum() / 2

    centres = torch.tensor([1.0, -2, 3])
    fits = snm.fit(log_density, torch.zeros(3, 1), args=(centres,), method="laplace")
    assert_close(fits.mode[:, 0], centres.abs())


def rare_columns(X, y):
    slopes = pyro.sample("slopes", dist.Normal(X.new_zeros(X.shape[1]), 2.0).to_event(1))
    pyro.deterministic("odds", (X @ slopes).exp())
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=X @ slopes), obs=y)


@pytest.mark.parametrize("size", [None, 1])
@pytest.mark.filterwarnings("ignore::torch_snm.ApproximationWarning")
def test_each_problem_picks_the_rows_that_its_verdict_watches(size):
    X = 0.3 * torch.randn(3, 200, 3)
    X[0] = 0  # Nothing moves here, so this problem could not choose for the others.
    X[1, 7], X[2, 150] = 8.0, -8.0
    y = (torch.rand(3, 200) < 0.5).to(X.dtype)
    guide = snm.AutoSkewNormal(rare_columns, seed=0, chunk_size=size)
    found = [guide.match_batch(X[order], y[order])[-1] for order in ([0, 2], [1, 2], [2])]
    alone = guide.match(X[2], y[2])
    assert "odds[150]" in alone._quantities
    for fit in found:
        assert fit.flags == alone.flags
        assert_close(fit._quantity_accuracy.sort().values, alone._quantity_accuracy.sort().values)


def seen_rows(x, y):
    slopes, seen = pyro.sample("slopes", dist.Normal(x.new_zeros(2), 2.0).to_event(1)), ~y.isnan()
    rate = (slopes[0] + slopes[1] * x[seen]).exp()
    pyro.sample("y", dist.Poisson(rate).to_event(1), obs=y[seen])


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [1, 0, 2, 3], [2, 0, 1, 3]])
@pytest.mark.filterwarnings("ignore::torch_snm.ApproximationWarning")
def test_data_sets_that_keep_different_rows_are_each_watched_in_their_own(order):
    x = torch.linspace(-1, 2, 40).expand(4, -1)
    y = torch.poisson(0.3 * x.exp())
    y[0], y[1, 4:], y[2, 15:] = torch.nan, torch.nan, torch.nan
    guide = snm.AutoSkewNormal(seen_rows, seed=0)
    found, alone = guide.match_batch(x[order], y[order])[3], guide.match(x[3], y[3])
    assert found.flags == alone.flags
    assert_close(found._quantity_accuracy.sort().values, alone._quantity_accuracy.sort().values)
