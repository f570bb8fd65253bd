"""The public calls on a strict second device, against the same calls on the CPU."""

import io
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import assert_close, grouped_model, logistic_model, probit_log_density
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from second_device import second_device

import torch_snm as snm

with warnings.catch_warnings(action="ignore"):
    import arviz  # noqa: F401
    import matplotlib.figure

pytestmark = pytest.mark.cpu_only
QUIET = {"seed": 0, "progress": False}
GLM = {"likelihood": "probit", "prior_scale": 3.0, **QUIET}
_rng = np.random.default_rng(0)
X, Y = _rng.normal(size=(2, 40, 2)), _rng.integers(2, size=(2, 40)).astype(float)
DRAWS = _rng.normal(size=(500, 2)) / 4


@pytest.fixture
def device():
    with second_device() as device:
        yield device


def on(device, *arrays):
    return tuple(torch.from_numpy(array).to(device) for array in arrays)


def read(fit):
    """Tensors that depend on the whole of a fit, and on no random numbers."""
    q, margins = fit.distribution, fit.distribution.marginals()
    assert q.log_prob(q.rsample((2,))).isfinite().all()
    assert fit.message
    levels = margins.cdf(q.mean)
    return [q.mean, q.covariance_matrix, q.skewness, q.log_prob(q.mean), margins.icdf(levels)]


def regressions(device):
    x, y = on(device, X, Y)
    batch = snm.fit_glm(x, y, **GLM)
    assert batch[[1, 0]][0].summary().to_pandas().shape == (2, 7)
    return read(batch) + read(snm.fit_glm(x[0], y[0], method="mmh-taylor", family="copula", **GLM))


def numpy_beside_tensors(device):
    (x,) = on(device, X[0])
    extras = {"weights": 1 + Y[1], "offset": Y[1] / 3, "trials": 2 + Y[1], "prior_mean": Y[0, :2]}
    glm = snm.fit_glm(x, Y[0], **extras, **GLM | {"prior_scale": np.array([2.0, 3.0])})
    density = snm.fit(probit_log_density, x[0], args=(X[0], Y[0]), **QUIET)
    return read(glm) + read(density)


def sent_to_the_device(device):
    fits = [
        snm.fit_glm(X, Y, device=device, chunk_size=1, method="dm", **GLM),
        snm.fit(probit_log_density, X[:, 0], args=(X, Y), device=device, **QUIET),
    ]
    assert all(fit.mode.is_cpu for fit in fits)
    return [value.to(device) for fit in fits for value in read(fit)]


def closures(device):
    """The start is on one side, and the density's own tensors are on the other."""
    x, y = on(device, X[0], Y[0])
    mixed = [(torch.zeros(2), (x, y)), (x[0], on("cpu", X[0], Y[0]))]
    fits = [
        snm.fit(lambda t, data=data: probit_log_density(t, *data), start, method="dm")
        for start, data in mixed
    ]
    return [fit.distribution.mean.to(device) for fit in fits]


def densities(device):
    x, y = on(device, X[0], Y[0])
    fit = snm.fit(probit_log_density, x[0], args=(x, y), family="mixture", ess=2000, **QUIET)
    gaussian = dist.MultivariateNormal(fit.distribution.mean, fit.distribution.covariance_matrix)
    adjusted = snm.adjust(probit_log_density, gaussian, args=(x, y), **QUIET)
    assert fit.resample(9, probit_log_density, args=(X[0], y), seed=0).device == x.device
    assert fit.to_arviz(9, seed=0)["posterior"]["theta"].shape == (1, 9, 2)
    return read(fit) + read(adjusted)


def chains(device):
    x, y = on(device, X[0], Y[0])
    fit = snm.fit_glm(x, y, **GLM)
    found = fit.mcmc(probit_log_density, args=(x, Y[0]), num_samples=500, **QUIET)
    assert found.summary().names
    assert found.diagnostics()["theta"]["r_hat"].max() < 1.1
    assert "sample_stats" in found.to_arviz()
    assert found.get_samples().device == x.device
    assert_close(found.get_samples().mean(0), fit.distribution.mean, 0.05)
    return []


def reports(device):
    fit = snm.fit_glm(*on(device, X[0], Y[0]), method="dm", **GLM)
    (draws,), axes = on(device, DRAWS), matplotlib.figure.Figure().subplots(3)
    snm.plot_marginals(fit, draws=draws, axes=axes[:2])
    snm.plot_pair(fit, draws=DRAWS, log_density=lambda t: -(draws @ t).square().sum(), ax=axes[2])
    on_cpu = snm.fit_glm(X[0], Y[0], method="dm", **GLM)
    pairs = [(fit, DRAWS), (fit, draws), (on_cpu, draws), (draws[:99], DRAWS), (DRAWS[:99], draws)]
    return [snm.l1_accuracy(*pair).to(device) for pair in pairs]


def distributions(device):
    mean, third, root = on(device, X[0, 0], X[0, 1] / 20, X[0].T / 6)
    covariance, mode = root @ root.mT, mean - third
    matches = [
        snm.match_moments(mean, covariance, 90 * third, infeasible="weighted"),
        snm.match_derivatives(mode, covariance, third),
        snm.match_mean_mode_hessian(mean, mode, covariance),
        snm.match_mean_mode_covariance(mean, X[0, 0] - 0.05, covariance),
    ]
    q = snm.MultivariateSkewNormal.from_azzalini(*matches[1].distribution.to_azzalini())
    copula = snm.SkewNormalCopula(q.marginals(), torch.eye(2, device=device))
    single, gaussian = snm.SkewNormal(mean, 1.0, 2.0), dist.MultivariateNormal(mean, covariance)
    return [
        *(match.distribution.mean for match in matches),
        *(q.mode, q.marginal([1]).mean, q.affine(covariance, 1.0).third_moments, snm.zeta(3, mean)),
        *(single.mode, single.entropy(), single.icdf(single.cdf(mode)), copula.log_prob(mode)),
        *(torch.distributions.kl_divergence(p, gaussian) for p in (q, copula)),
    ]


def use(guide, *args):
    """Everything that reads a guide."""
    like = guide.get_posterior().mean
    drawn = guide.sample_posterior(5, *args, resample=True) | guide(*args)
    assert {value.device for value in drawn.values()} == {like.device}
    assert guide.summary(*args).names
    assert "log_likelihood" in guide.to_arviz(*args, num_samples=9)
    return [like, *guide.median().values(), *guide.quantiles([0.1]).values()]


def flat_guide(device):
    x, y = on(device, X, Y)
    guide = snm.AutoSkewNormal(logistic_model, **QUIET)
    guide.match(x[0], y[0])
    guide.refine(x[0], Y[0])
    assert guide.mcmc(x[0], Y[0], num_samples=100).get_samples()["logits"].device == x.device
    batch = guide.match_batch(x, y)
    other = snm.AutoSkewNormal.from_fit(logistic_model, batch[1], x[1], y[1])
    found = use(guide, X[0], Y[0]) + read(batch) + list(other.median().values())
    assert Predictive(logistic_model, guide=guide, num_samples=2)(x[0])["y"].device == x.device
    assert SVI(logistic_model, guide, pyro.optim.Adam({}), Trace_ELBO()).step(x[0], y[0]) > 0
    return found


def nested_guide(device):
    (y,) = on(device, Y[0].reshape(10, 4))
    guide = snm.AutoSkewNormal(grouped_model, family="nested", **QUIET)
    guide.match(y)
    found = use(guide, y)
    assert SVI(grouped_model, guide, pyro.optim.Adam({}), Trace_ELBO()).step(y) > 0
    return found


def nested_batch(device):
    (y,) = on(device, Y[:2].reshape(2, 10, 4))
    fits = snm.AutoSkewNormal(grouped_model, family="nested", **QUIET).match_batch(y)
    return [fits.mode, fits.log_evidence, fits.distribution.log_prob(fits.mode)]


def sum_to_zero(device):
    """A wide term among the locals, and the referee's chains."""
    (y,) = on(device, Y.ravel())

    def log_density(theta):
        x = theta[1:]
        prior = theta[0] ** 2 + x @ x + x.diff() @ x.diff() + 100 * x.sum() ** 2
        return (y * (theta[0] + x) - (theta[0] + x).exp()).sum() - prior / 2

    fit = snm.fit(log_density, y.new_zeros(81), family="nested", local=slice(1, None), **QUIET)
    assert "1 wide term" in str(fit.summary())
    assert fit.distribution.sample((200,))[:, 1:].sum(1).std() < 0.2
    return []


def bounded_model(y):
    chance = pyro.sample("chance", dist.Uniform(y.new_zeros(2), 1 + y.new_zeros(2)).to_event(1))
    pyro.sample("y", dist.Bernoulli(chance).expand([20, 2]).to_event(2), obs=y.view(20, 2))


def moved_guides(device):
    found = []
    for model, family, data in (
        (bounded_model, "copula", (Y[0],)),
        (grouped_model, "nested", (Y[0].reshape(10, 4),)),
    ):
        pyro.clear_param_store()
        guide = snm.AutoSkewNormal(model, family=family, **QUIET)
        guide.match(*on("cpu", *data))
        found += guide.to(device).median().values()
        assert all(v.device == found[-1].device for v in guide.sample_posterior(3, *data).values())
        found += [value.to(device) for value in guide.to("cpu").median().values()]
    return found


def opened_on_the_device(device):
    fit, file = snm.fit_glm(X, Y, method="dm", **GLM), io.BytesIO()
    torch.save(fit.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()))
    state["columns"] = {name: value.to(device) for name, value in state["columns"].items()}
    return read(snm.Fit.from_state_dict(snm.Fit.from_state_dict(state).state_dict()))


def skewed_gaussian_guide(device):
    x, y = on(device, X[0], Y[0])
    gaussian = AutoNormal(logistic_model, init_loc_fn=pyro.infer.autoguide.init_to_mean)
    gaussian(x, y)
    return read(snm.AutoSkewNormal.from_guide(gaussian, x, y, method="mmh").fit)


@pytest.mark.parametrize(
    "calls",
    [
        regressions,
        numpy_beside_tensors,
        sent_to_the_device,
        closures,
        densities,
        chains,
        reports,
        distributions,
        flat_guide,
        nested_guide,
        nested_batch,
        sum_to_zero,
        moved_guides,
        opened_on_the_device,
        skewed_gaussian_guide,
    ],
)
def test_calls_agree_with_the_cpu(calls, device):
    found = calls(device)
    assert all(value.device.type == device.type for value in found)
    pyro.clear_param_store()
    for value, expected in zip(found, calls("cpu"), strict=True):
        assert_close(value.cpu(), expected, 1e-4)


def test_the_device_is_strict(device):
    here, there = torch.ones(2), torch.ones(2, device=device)
    there[:1].add_(here[0])
    assert there.tolist() == [2, 1]
    for mistake in (
        lambda: here + there,
        lambda: here[there.long() - 1],
        lambda: there.normal_(generator=torch.Generator()),
        there.numpy,
    ):
        with pytest.raises((RuntimeError, TypeError), match=r"device"):
            mistake()
