import decimal
import math

import numpy as np
import pandas as pd
import pytest
import torch
from problems import assert_close, assert_same_fit, binary_data, fit_probit, logistic_model
from scipy import sparse

import torch_snm as snm


def laplace(X, y, **options):
    return fit_probit(X, y, method="laplace", **options)


@pytest.fixture
def table():
    X, y = binary_data(30, 3)
    return pd.DataFrame(X[:, 1:].tolist(), columns=["a", "b"]), pd.Series(y.tolist())


@pytest.mark.parametrize("name", ["y", "weights", "offset", "trials"])
def test_every_labelled_argument_has_the_rows_of_x(name, table):
    X, y = table
    given = {"y": y.drop(3), name: (0 * y + 1).drop(7)}
    with pytest.raises(ValueError, match=f"X and {name} have different indexes: row 3"):
        laplace(X.drop(3), **given)


def test_labels_are_compared_without_x_and_in_models(table):
    X, y = table
    with pytest.raises(ValueError, match="y and weights"):
        laplace(X.to_numpy(), y, weights=y[::-1])
    with pytest.raises(ValueError, match="argument 0 and y"):
        snm.AutoSkewNormal(logistic_model).match(X.drop(3), y=y.drop(7))
    with pytest.raises(ValueError, match=r"args\[0\] and args\[1\]"):
        snm.fit(lambda t, X, y: -t @ t, torch.zeros(1), args=(X, y[::-1]))


def test_a_default_index_is_paired_by_position(table):
    X, y = table
    with pytest.warns(UserWarning, match="paired by position"):
        assert_same_fit(laplace(X.set_axis(X.index * 2), y), laplace(X, y))
    dated = X.set_axis(pd.date_range("2020-01-01", periods=30))
    assert_same_fit(laplace(dated, y), laplace(X, y))


def test_a_labelled_prior_goes_by_name(table):
    scale = pd.Series({"b": 0.1, "const": 5.0, "a": 2.0})
    named = laplace(*table, intercept=True, prior_scale=scale, prior_mean=scale)
    ordered = [5.0, 2.0, 0.1]
    assert_same_fit(named, laplace(*table, intercept=True, prior_scale=ordered, prior_mean=ordered))
    with pytest.raises(ValueError, match="prior_mean is labelled"):
        laplace(*table, prior_mean=pd.Series({"a": 1.0, "c": 2.0}))


def test_categories_are_not_quantities(table):
    X, y = table
    with pytest.raises(ValueError, match="'ward' of X is categorical"):
        laplace(X.assign(ward=pd.Categorical([0, 1, 2] * 10)), y)
    with pytest.raises(ValueError, match="'ward' of argument 0 is categorical"):
        snm.AutoSkewNormal(logistic_model).match(X.assign(ward=pd.Categorical([4, 7] * 15)), y)
    indicator = X.assign(treated=[0, 1] * 15)
    assert_same_fit(laplace(indicator.astype({"treated": "category"}), y), laplace(indicator, y))


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    "form",
    [
        lambda X, y: (X.astype("Float64"), y.astype("boolean")),
        lambda X, y: (X.map(decimal.Decimal), y.astype("UInt8")),
        lambda X, y: (X.astype(pd.SparseDtype(float, 0)), y.to_frame()),
        lambda X, y: (sparse.csr_matrix(X.to_numpy()), y),
        lambda X, y: (torch.tensor(X.to_numpy()).to_sparse(), y),
    ],
)
def test_nullable_decimal_and_sparse_data(form, table):
    assert_same_fit(laplace(*form(*table)), laplace(*table))


def test_the_null_model(table):
    X, y = table
    fit = laplace(X[[]], y, intercept=True, likelihood="poisson", prior_scale=1e6)
    assert fit.names == ("intercept",)
    assert_close(fit.mode, math.log(y.mean()))


def test_no_exposure():
    X, y, exposure = np.ones((3, 1)), [3, 0, 5], torch.tensor([1.0, 0.0, 3.0])
    settings = {"likelihood": "poisson", "prior_scale": 1e6, "offset": exposure.log()}
    assert_close(laplace(X, y, **settings).mode, math.log(2))
    with pytest.raises(ValueError, match=r"offset is -inf at row 1.*no exposure"):
        laplace(X, [3, 1, 5], **settings)


def test_counts_with_rounding_error():
    X = np.ones((2, 1))
    rough = laplace(X, [0.57 * 100, 0.07 * 100], trials=[100, 0.07 * 100])
    assert_same_fit(rough, laplace(X, [57, 7], trials=[100, 7]))
    with pytest.raises(ValueError, match=r"y is 56\.9999999 at row 0"):
        laplace(X, [56.9999999, 7], trials=100)


def test_an_exposure_in_place_of_its_log_is_named():
    settings = {"likelihood": "poisson", "prior_scale": 5.0, "offset": [2.0, 3e6]}
    with pytest.raises(ValueError, match=r"offset is 3000000 at row 1.*log of the exposure"):
        snm.fit_glm([[1.0], [1.0]], [0, 40], **settings)
