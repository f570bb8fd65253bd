import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from problems import assert_same_fit, binary_data, fit_probit

import torch_snm as snm

FORMS = {
    "numpy": lambda X, y: (X, y),
    "lists": lambda X, y: (X.tolist(), y.tolist()),
    "integers and booleans": lambda X, y: (X.astype(np.int8), y.astype(bool)),
    "column": lambda X, y: (X, y[:, None]),
    "reversed view": lambda X, y: (X[::-1], y[::-1]),
    "strided tensor": lambda X, y: (torch.tensor(X.T).mT, torch.tensor(y.repeat(2))[::2]),
    "frame": lambda X, y: (
        pd.DataFrame(X).astype({0: bool, 1: "Int64"}),
        pd.Series(y).astype("category"),
    ),
}


@pytest.fixture
def data():
    X, y = binary_data(30, 3)
    return (2 * X).round().cpu().numpy() / [2, 1, 1], y.cpu().numpy()


@pytest.mark.parametrize("form", FORMS)
def test_inputs_as_people_have_them(form, data):
    clean = fit_probit(*(torch.from_numpy(v) for v in data), method="mmh-taylor")
    assert_same_fit(fit_probit(*FORMS[form](*data), method="mmh-taylor"), clean, 1e-10)


@pytest.mark.filterwarnings("ignore::torch_snm.ApproximationWarning")
def test_column_names_and_intercept(data):
    X, y = data
    fit = fit_probit(pd.DataFrame(X[:, 1:], columns=["age", "dose"]), y, intercept=True)
    assert fit.names == ("intercept", "age", "dose")
    assert_same_fit(fit, fit_probit(X, y))


def replaced(array, index, value):
    array = array.astype(object)
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: {"X": replaced(X, (4, 2), np.nan)}, "X is nan at row 4, column 2"),
        (
            lambda X, y: {"X": pd.DataFrame(replaced(X, (4, 1), pd.NA), columns=list("abc"))},
            "row 4, column 'b'",
        ),
        (lambda X, y: {"X": np.ma.masked_array(X, np.eye(30, 3, -2))}, "row 2, column 0"),
        (
            lambda X, y: {"X": pd.DataFrame(replaced(X, (7, 0), "low"), columns=list("abc"))},
            "'low' at row 7, column 'a'",
        ),
        (lambda X, y: {"y": replaced(y, 3, None)}, "y is nan at row 3"),
        (lambda X, y: {"y": y + 1}, "y is 2 at row .*0 and 1"),
        (lambda X, y: {"y": 2 * y - 1}, "y is -1 at row"),
        (lambda X, y: {"y": ["yes"] * 30}, "'yes' at row 0"),
        (lambda X, y: {"y": y[1:]}, "30 rows"),
        (lambda X, y: {"X": pd.DataFrame(X), "y": pd.Series(y)[::-1]}, "different orders"),
        (lambda X, y: {"X": X[:, 0]}, "X has shape"),
        (lambda X, y: {"y": y + 0.5, "likelihood": "poisson"}, "counts"),
        (lambda X, y: {"y": 3 * y, "trials": 2}, "0 to trials"),
        (lambda X, y: {"weights": -y}, "weights is -1"),
        (lambda X, y: {"prior_scale": 0.0}, "prior_scale must be positive"),
        (lambda X, y: {"prior_scale": np.eye(3) + 1}, "cholesky"),
        (lambda X, y: {"prior_scale": [1.0, 2.0]}, "3 coefficients"),
        (lambda X, y: {"likelihood": "logistic"}, "'logit'"),
    ],
)
def test_bad_data_is_located(change, message, data):
    with pytest.raises(ValueError, match=message):
        fit_probit(**dict(zip("Xy", data, strict=True)) | change(*data))


@pytest.mark.parametrize("method", ["auto", "ep", "gvb"])
@pytest.mark.parametrize("likelihood", ["probit", "logit", "poisson"])
def test_weight_zero_pads_whatever_the_row_holds(likelihood, method):
    X, y = binary_data()
    padded = torch.cat([X, X[:5] * torch.nan]), torch.cat([y, y[:5] - 7])
    settings = {"likelihood": likelihood, "method": method}
    fit = fit_probit(*padded, weights=torch.arange(35) < 30, **settings)
    assert_same_fit(fit, fit_probit(X, y, weights=1.0, **settings))


@pytest.mark.parametrize("method", ["auto", "laplace", "dm", "mmh-taylor", "ep", "gvb"])
@pytest.mark.parametrize(
    ("likelihood", "complete"),
    [("probit", True), ("logit", True), ("logit", False), ("poisson", False)],
)
def test_separation_warns_and_stays_finite(likelihood, complete, method):
    X, y = binary_data(30, 3)
    if complete:
        y = X[:, 1] > 0.2
    else:
        X[:, 2] = (y == 0) & (torch.arange(30) < 15)
    with pytest.warns(snm.ApproximationWarning, match="separation"):
        fit = fit_probit(
            X, y, likelihood=likelihood, prior_scale=100.0, method=method, progress=False
        )
    assert fit.distribution.log_prob(fit.distribution.sample((10,))).isfinite().all()


@pytest.mark.parametrize("family", ["msn", "copula"])
@pytest.mark.parametrize("method", ["auto", "dm", "mmh-taylor", "mmh-jensen", "ep"])
def test_no_silent_nan_on_hostile_designs(method, family):
    X, y = binary_data(6, 3, (12,))
    X = X * 10 ** torch.randint(-4, 5, (12, 1, 3)).double()
    X[0, :, 2], X[1, :, 2], y[2] = 0, X[1, :, 1], 1
    with warnings.catch_warnings(action="ignore", category=snm.ApproximationWarning):
        fit = fit_probit(X, y, method=method, family=family, budget=20_000, progress=False)
    assert fit.converged.sum() >= 11
    assert (fit.distribution.mean + fit.distribution.variance).isfinite().all()
