"""The screen of margins changes the time that a verdict takes, and not the verdict."""

import pytest
import torch
from problems import assert_close

import torch_snm as snm
from torch_snm.checks import flat, reference


def test_cleared_margins_are_not_compared_and_no_verdict_changes(monkeypatch):
    X = torch.randn(60, 80, 4)
    y = (X[..., 0] + 2 * torch.randn(60, 80) > 0).double()
    y[:3] = (X[:3, :, 0] > 0).double()  # Nearly separated, and so poor.
    compared, compare = [], reference.compare

    def counting(values, *rest):
        compared[-1] += len(values) * values.shape[-1]
        return compare(values, *rest)

    def fitted():
        compared.append(0)
        with pytest.warns(snm.ApproximationWarning, match="doubtful"):
            return snm.fit_glm(X, y, likelihood="probit", prior_scale=3.0, seed=0)

    monkeypatch.setattr(reference, "compare", counting)
    screened = fitted()
    monkeypatch.setattr(flat, "_CLEAR_ACCURACY", 2.0)
    whole = fitted()
    assert compared[0] < 0.85 * compared[1]
    assert torch.equal(screened.flags, whole.flags)
    assert_close(screened.accuracy, whole.accuracy, 1e-9)
