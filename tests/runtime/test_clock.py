"""Time limits, on a clock that moves one second each time it is read."""

import itertools
import sys
import warnings
from types import SimpleNamespace

import pytest
import torch
from multilevel_problems import group_data, group_means, matched
from problems import binary_data, fit_probit, funnel

import torch_snm as snm
from torch_snm.engines import nested
from torch_snm.runtime import clock, progress


@pytest.fixture(autouse=True)
def ticking(monkeypatch):
    monkeypatch.setattr(clock, "time", SimpleNamespace(time=itertools.count().__next__))


@pytest.mark.parametrize("family", ["msn", "copula", "mixture", "auto"])
@pytest.mark.parametrize("limit", [1, 10, 50])
def test_a_fit_that_runs_out_of_time_is_usable_and_says_so(limit, family):
    with pytest.warns(snm.ApproximationWarning, match="cut short by time_limit"):
        fit = snm.fit(funnel, torch.ones(4), family=family, seed=0, time_limit=limit)
    assert fit.flags & snm.Flag.CUT_SHORT
    assert fit.evaluations < 100_000
    assert fit.distribution.log_prob(fit.distribution.sample()).isfinite()
    assert "cut short" in repr(fit.summary())


def batch_of_groups(**options):
    group, y = map(torch.stack, zip(*(group_data() for _ in range(3)), strict=True))
    return snm.AutoSkewNormal(group_means, seed=0, **options).match_batch(group, y)


def banana(t):
    return -(t[0] ** 2) / 2 - 2 * (t[1] - t[0] ** 2) ** 2


CALLS = {
    "nested": lambda **options: matched(group_means, *group_data(), **options).fit,
    "flat from nested": lambda **options: (
        matched(group_means, *group_data(70, 700), 70, family="copula", **options).fit
    ),
    "mixture": lambda **options: snm.fit(banana, torch.ones(2), family="auto", seed=0, **options),
    "nested batch": lambda **options: batch_of_groups(family="nested", **options),
    "automatic batch": lambda **options: batch_of_groups(family="auto", **options),
}


@pytest.mark.parametrize("grace", [0, 10**6], ids=["stopped", "winding up"])
@pytest.mark.parametrize("name", CALLS)
def test_time_may_run_out_at_any_step(name, grace, monkeypatch, request, recwarn):
    def reads(limit):
        torch.manual_seed(0)
        first = clock.time.time()
        return CALLS[name](time_limit=limit), clock.time.time() - first

    monkeypatch.setattr(clock, "_GRACE", grace)
    monkeypatch.setattr(clock, "_GRACE_SHARE", 0)
    warnings.simplefilter("always")
    _, total = reads(10**9)
    # The whole suite tries more of the steps, and another seed tries other ones.
    stride = 1 + total // (12 if request.config.getoption("--all") else 4)
    for limit in range(1 + request.config.getoption("--seed") % stride, total, stride):
        recwarn.clear()
        fit, used = reads(limit)
        q = fit.distribution
        assert fit.converged.all()
        assert q.log_prob(q.sample()).isfinite().all()
        assert grace or used <= limit + 8
        if used < total:
            assert (fit.flags & snm.Flag.CUT_SHORT).any()
            assert recwarn.pop(snm.ApproximationWarning)


@pytest.mark.parametrize("family", ["msn", "mixture", "nested"])
def test_a_nested_fit_that_is_stopped_keeps_its_mode(family, monkeypatch):
    def stopped(*_):
        while True:
            clock.heartbeat()

    data = *group_data(70, 700), 70
    whole = matched(group_means, *data).fit.distribution
    monkeypatch.setattr(nested, "fit_nested", stopped)
    with pytest.warns(snm.ApproximationWarning, match="cut short"):
        fit = matched(group_means, *data, family=family, time_limit=5000).fit
    assert fit.family == family
    assert ((fit.distribution.mean - whole.mean).abs() < whole.stddev).all()
    assert "cut short" in fit.summary().diagnostics["tried"]


def test_a_batch_keeps_the_fits_that_it_had_time_for():
    with pytest.warns(snm.ApproximationWarning, match="cut short"):
        fits = fit_probit(*binary_data(200, 2, (30,)), time_limit=40, chunk_size=1)
    assert fits.converged.all()
    assert fits.doubtful[[0, -1]].tolist() == [False, True]


def test_a_limit_that_is_not_reached_changes_nothing():
    X, y = binary_data(200)
    assert torch.equal(
        fit_probit(X, y, time_limit=1e6).distribution.loc, fit_probit(X, y).distribution.loc
    )
    with pytest.raises(ValueError, match="time_limit"):
        fit_probit(X, y, time_limit=0)


def test_the_bar_names_each_stage(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    matched(group_means, *group_data())
    shown = capsys.readouterr().err
    assert all(
        stage in shown
        for stage in ("reading the model", "finding the structure", "drawing the shared")
    )
