"""Time limits, on a clock that moves one second each time it is read."""

import itertools
import sys
from types import SimpleNamespace

import pytest
import torch
from multilevel_problems import group_data, group_means, matched
from problems import binary_data, fit_probit, funnel

import torch_snm as snm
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


def test_a_nested_match_and_a_batch_run_out_of_time():
    with pytest.warns(snm.ApproximationWarning, match="cut short"):
        guide = matched(group_means, *group_data(), time_limit=1)
    assert guide.sample_posterior(5)["tau"].isfinite().all()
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
