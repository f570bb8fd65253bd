import pickle
import subprocess
import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import assert_close, binary_data, fit_probit, logistic_model, normal_model

import torch_snm as snm
from torch_snm.fitting.storage import FORMAT_VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"


def constrained_model():
    pyro.sample("share", dist.Dirichlet(torch.tensor([8.0, 5.0, 11.0])))
    with pyro.plate("groups", 2):
        pyro.sample("bounded", dist.AffineBeta(6.0, 9.0, torch.tensor([-2.0, 1.0]), 5.0))


def crossed_model():
    scale, row = pyro.sample("scale", dist.LogNormal(0.0, 0.3)), torch.arange(240)
    with pyro.plate("subjects", 30):
        subject = pyro.sample("subject", dist.Normal(0.0, scale))
    with pyro.plate("items", 8):
        item = pyro.sample("item", dist.Normal(1.0, 0.5))
    with pyro.plate("rows", 240):
        rate = (subject[row // 8] + item[row % 8]).exp()
        pyro.sample("y", dist.Poisson(rate), obs=(row % 3 + row // 8 % 5).double())


def kinked_model():
    x = pyro.sample("x", dist.Laplace(0.0, 1.0).expand([4]).to_event(1))
    pyro.sample("z", dist.Normal(x[0].tanh() * x[1].tanh(), 0.3 * (x[2] / 3).tanh().exp()))
    pyro.sample("total", dist.Normal(x.sum(), 0.1), obs=torch.tensor(1.0))


def long_tailed_model():
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.1))
    with pyro.plate("groups", 8):
        effect = pyro.sample("effect", dist.StudentT(2.5, 0.0, scale))
        pyro.sample("y", dist.Normal(effect, 6.0), obs=torch.linspace(-3, 3, 8))


def model_for(family):
    own = {"nested": crossed_model, "flow": kinked_model, "shaped": long_tailed_model}
    return own.get(family, constrained_model)


def refined_guide(family):
    guide = snm.AutoSkewNormal(model_for(family), family=family)
    svi = pyro.infer.SVI(
        model_for(family), guide, pyro.optim.Adam({"lr": 0.01}), pyro.infer.Trace_ELBO()
    )
    for _ in range(5):
        svi.step()
    return guide


@pytest.mark.parametrize("family", ["msn", "copula"])
@pytest.mark.parametrize("route", ["file", "state_dict", "pickle"])
@pytest.mark.filterwarnings("ignore::torch_snm.ApproximationWarning")
def test_a_guide_comes_back_whole(route, family, tmp_path):
    guide = refined_guide(family)
    if route == "file":
        guide.save(tmp_path / "guide.pt")
        loaded = snm.AutoSkewNormal.load(tmp_path / "guide.pt")
    elif route == "pickle":
        loaded = pickle.loads(pickle.dumps(guide))
    else:
        loaded = snm.AutoSkewNormal(constrained_model)
        loaded.load_state_dict(guide.state_dict())
    assert repr(loaded.summary()) == repr(guide.summary())
    assert loaded()["bounded"].shape == (2,)
    assert torch.equal(loaded.offsets, guide.offsets)
    assert guide.model is constrained_model


def test_a_new_process_predicts_without_the_training_data(tmp_path):
    guide = snm.AutoSkewNormal(logistic_model)
    guide.match(*binary_data())
    guide.save(tmp_path / "guide.pt")
    program = f"""
import pyro, torch, torch_snm as snm
from problems import logistic_model
torch.load({str(tmp_path / "guide.pt")!r}, weights_only=True)
guide = snm.AutoSkewNormal.load({str(tmp_path / "guide.pt")!r}, logistic_model, device="cpu")
predictive = pyro.infer.Predictive(logistic_model, guide=guide, num_samples=7)
assert predictive(torch.ones(3, 2, dtype=torch.float64))["y"].shape == (7, 3)
print(*guide.median()["beta"].tolist())
"""
    output = subprocess.check_output(
        [sys.executable, "-c", program], cwd=FIXTURES.parent, text=True
    )
    assert_close(guide.median()["beta"], [float(v) for v in output.split()], 1e-12)


@pytest.mark.parametrize("family", ["msn", "copula"])
@pytest.mark.parametrize("batch", [(), (2, 3)])
def test_a_fit_comes_back_whole(batch, family, tmp_path):
    fit = fit_probit(*binary_data(40, 2, batch), family=family, names=["a", "b"])
    fit.save(tmp_path / "fit.pt")
    loaded = snm.Fit.load(tmp_path / "fit.pt")
    assert (loaded.names, loaded.method, loaded.family) == (("a", "b"), "auto", family)
    torch.testing.assert_close(
        loaded.state_dict()["columns"], fit.state_dict()["columns"], rtol=0, atol=0
    )


@pytest.mark.cpu_only
@pytest.mark.parametrize(
    ("version", "family"),
    [
        (v, f)
        for v in range(1, FORMAT_VERSION + 1)
        for f in (["msn", "copula", "mixture", "nested"][: 2 * v] if v < 4 else ["flow", "shaped"])
    ],
)
def test_every_released_format_opens(version, family):
    name = "expected-shaped.pt" if family == "shaped" else "expected.pt"
    expected = torch.load(FIXTURES / f"v{version}" / name, weights_only=True)[family]
    guide = snm.AutoSkewNormal.load(
        FIXTURES / f"v{version}" / f"guide-{family}.pt", model_for(family)
    )
    fit = snm.Fit.load(FIXTURES / f"v{version}" / f"fit-{family}.pt")
    # These guides' margins come from draws, which another release of torch may change.
    tolerance = {"atol": 0.02, "rtol": 0} if family in ("nested", "flow", "shaped") else {}
    torch.testing.assert_close(guide.median(), expected["median"], **tolerance)
    assert_close(guide.get_posterior().log_prob(expected["points"]), expected["guide"])
    assert_close(fit.distribution.log_prob(expected["points"]), expected["fit"])
    assert fit.message == guide.fit.message


@pytest.mark.cpu_only
def test_a_released_guide_with_a_sum_to_zero_opens():
    expected = torch.load(FIXTURES / "v3" / "expected-wide.pt", weights_only=True)
    guide = snm.AutoSkewNormal.load(FIXTURES / "v3" / "guide-wide.pt")
    assert_close(guide.get_posterior().log_prob(expected["points"]), expected["guide"], 1e-8)
    assert_close(guide.sample_posterior(2000)["x"].sum(1).std(), 0.01, 0.001)


@pytest.mark.cpu_only
def test_a_released_batch_of_unlike_fits_opens():
    expected = torch.load(FIXTURES / "v2" / "expected.pt", weights_only=True)["batch"]
    fits = snm.Fit.load(FIXTURES / "v2" / "fit-batch.pt")
    assert [fit.family for fit in fits] == ["msn", "mixture"]
    assert_close(fits.distribution.log_prob(expected["points"]), expected["fit"])


def test_an_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupted(state, file):
        file.write(b"half")
        raise KeyboardInterrupt

    fit, path = fit_probit(*binary_data(), method="dm"), tmp_path / "fit.pt"
    fit.save(path)
    before = path.read_bytes()
    monkeypatch.setattr(torch, "save", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


@pytest.mark.cpu_only
def test_damaged_newer_and_foreign_files_are_explained(tmp_path):
    fit, path = fit_probit(*binary_data(), method="dm"), tmp_path / "fit.pt"
    fit.save(path)
    whole = path.read_bytes()
    with pytest.raises(ValueError, match=r"Use torch_snm\.Fit\.load"):
        snm.AutoSkewNormal.load(path)
    for content in (
        b"",
        whole[:500],
        whole.replace(fit.distribution.loc.numpy().tobytes(), bytes(16)),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            snm.Fit.load(path)
    for state, message in (
        (fit.state_dict() | {"format_version": 99}, "Upgrade"),
        ([1], "not a saved"),
    ):
        torch.save(state, path)
        with pytest.raises(ValueError, match=message):
            snm.Fit.load(path)


def test_a_param_store_alone_is_not_mistaken_for_a_guide(tmp_path):
    y, store = torch.randn(20), pyro.get_param_store()
    snm.AutoSkewNormal(normal_model)(y)
    state = pickle.dumps(store.get_state())
    store.clear()
    store.set_state(pickle.loads(state))
    with pytest.warns(UserWarning, match=r"guide\.save"):
        snm.AutoSkewNormal(normal_model)(y)
