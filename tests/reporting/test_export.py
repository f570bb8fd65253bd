"""Names, chains and groups in ArviZ data. These tests hold under ArviZ 0.x and 1.x."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_snm as snm
from torch_snm.reporting.export import to_inference_data

with warnings.catch_warnings(action="ignore"):
    import arviz

pytestmark = pytest.mark.cpu_only
SLASH = "/" if arviz.__version__.startswith("0.") else "."


def test_chains_split_the_draws_in_order_and_any_group_is_kept():
    draws = torch.arange(24.0).view(12, 2)
    groups = {
        "posterior": {"energy": draws},
        "sample_stats": {"energy": -draws[:, 0], "diverging": draws[:, 0] > 19},
        "log_prior": {"energy": draws / 2},
        "constant_data": {"x": torch.ones(2)},
    }
    data = to_inference_data(groups, {"energy": ["kind"], "x": ["kind"]}, {"kind": ["a", "b"]}, 3)
    assert data["posterior"]["energy"].sel(chain=1, kind="b").values.tolist() == [9, 11, 13, 15]
    assert data["sample_stats"]["energy"].dims == ("chain", "draw")
    assert data["sample_stats"]["diverging"].sum("draw").values.tolist() == [0, 0, 2]
    assert data["log_prior"]["energy"].shape == (3, 4, 2)
    assert data["constant_data"]["x"].dims == ("kind",)
    assert "approximate" not in data["posterior"].attrs


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"chain": [], "draw": ["sample"]}, {"chain_site": [], "draw_site": ["sample_plate"]}),
        ({"sample": ["chain", "draw"]}, {"sample_site": ["chain_plate", "draw_plate"]}),
        ({"chain": [], "chain_site": []}, {"chain_site_2": [], "chain_site": []}),
        ({"z": ["chain", "chain_plate"]}, {"z": ["chain_plate_2", "chain_plate"]}),
        ({"z": ["z"], "z_plate": []}, {"z": ["z_plate_2"], "z_plate": []}),
        ({"chain": ["chain_site"]}, {"chain_site": ["chain_site_plate"]}),
        ({"a/b": ["a/c"]}, {f"a{SLASH}b": [f"a{SLASH}c"]}),
        ({"a/b": [], "a.b": []}, {"a/b" if SLASH == "/" else "a.b_2": [], "a.b": []}),
        ({"z": ["rows", "rows"], "rows_2": []}, {"z": ["rows", "rows_3"], "rows_2": []}),
        ({"a b[0]": ["α.1"]}, {"a b[0]": ["α.1"]}),
    ],
)
def test_every_variable_survives_under_a_legal_name(given, expected):
    values = {name: torch.randn(20, *[3] * len(axes)) for name, axes in given.items()}
    data = to_inference_data({"posterior": values}, given, {})
    for value, (name, axes) in zip(values.values(), expected.items(), strict=True):
        assert data["posterior"][name].dims == ("chain", "draw", *axes)
        assert np.array_equal(data["posterior"][name].values[0], value)
    assert arviz.extract(data, keep_dataset=True).sizes["sample"] == 20


def test_one_name_with_two_sizes_pads_nothing():
    values = {"a": torch.randn(9, 2), "b": torch.randn(9, 3), "c": torch.randn(9, 3)}
    values |= {"d": torch.randn(9, 4), "d_dim_0": torch.randn(9)}
    data = to_inference_data({"posterior": values}, {name: ["rows"] for name in "abc"}, {})
    found = [data["posterior"][name].dims[2:] for name in values]
    assert found == [("rows",), ("rows_2",), ("rows_2",), ("d_dim_0_plate",), ()]
    assert not any(data["posterior"][name].isnull().any() for name in values)


@pytest.mark.parametrize("plate", ["chain", "draw", "sample", "shops/open"])
def test_a_guide_exports_whatever_its_plates_are_called(plate):
    y = torch.randn(6, 2)

    def model():
        centre = pyro.sample("north/centre", dist.Normal(0.0, 0.2))
        with pyro.plate(plate, 6):
            z = pyro.sample("z", dist.Normal(centre, 0.1))
            around = dist.MultivariateNormal(z[..., None].expand(6, 2), torch.eye(2))
            pyro.sample("__sample__", around, obs=y)

    guide = snm.AutoSkewNormal(model, "laplace")
    guide.match()
    data = guide.to_arviz(num_samples=50)
    z, likelihood = data["posterior"]["z"], data["log_likelihood"]["__sample___site"]
    assert z.shape == (1, 50, 6)
    assert z.dims == likelihood.dims
    assert z.dims[2] == data["observed_data"]["__sample___site"].dims[0]
    expected = dist.Normal(torch.tensor(z.values)[..., None], 1.0).log_prob(y).sum(-1)
    assert np.allclose(likelihood.values, expected)
    assert data["posterior"][f"north{SLASH}centre"].shape == (1, 50)
