"""Device handling and synchronisation, as far as a machine without a GPU can show them."""

import pytest
import torch
from problems import (
    assert_same_fit,
    binary_data,
    fit_probit,
    funnel,
    grouped_model,
    logistic_model,
)
from study import calls
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_snm as snm
from torch_snm.engines.methods import GLM_METHODS
from torch_snm.estimators.gaussian import propagation, variational
from torch_snm.estimators.mode import newton as mode
from torch_snm.estimators.sampling import importance
from torch_snm.fitting import memory
from torch_snm.fitting.job import Job
from torch_snm.fitting.options import Options
from torch_snm.linalg.factors import running_sum
from torch_snm.matching import schemes
from torch_snm.matching.shrinkage import Remedy
from torch_snm.special import zeta
from torch_snm.targets.function import FunctionTarget
from torch_snm.targets.glm import GLMTarget

pytestmark = pytest.mark.cpu_only


@pytest.mark.filterwarnings("ignore:.*Poor fit for")  # Some random data are very skewed.
@pytest.mark.parametrize("family", ["msn", "copula"])
@pytest.mark.parametrize("method", GLM_METHODS)
def test_every_tensor_takes_the_inputs_device(method, family):
    X, y = binary_data(30, 2, (2,))
    with torch.device("meta"):
        fit = fit_probit(X, y, method=method, family=family)
        fit[0].summary()
        assert fit.distribution.log_prob(fit.distribution.sample()).isfinite().all()


def test_escalation_and_guides_take_the_inputs_device():
    (X, y), start = binary_data(), torch.ones(4)
    with torch.device("meta"):
        with pytest.warns(snm.ApproximationWarning):
            assert (
                snm.fit(funnel, start, seed=0, budget=250_000, progress=False).flags
                & snm.Flag.TEMPERED
            )
        guide = snm.AutoSkewNormal(logistic_model)
        guide.match(X, y)
        assert guide(X, y)["beta"].device == guide.quantiles([0.1])["beta"].device == X.device


def glm_target(X, y, likelihood="probit"):
    prior = {"prior_mean": X.new_zeros(1, 2), "prior_tril": 3 * X.new_ones(1, 2).diag_embed()}
    return GLMTarget(likelihood, {"X": X, "y": y} | prior).prepared(X)


def test_branch_free_code_runs_on_fake_cuda_tensors():
    with FakeTensorMode(allow_non_fake_inputs=True):
        vector, matrix = torch.empty(3, 2, device="cuda"), torch.empty(3, 2, 2, device="cuda")
        matches = [
            schemes.moments(vector, matrix, vector, Remedy()),
            schemes.derivatives(vector, matrix, vector),
            schemes.mean_mode_hessian(vector, vector, matrix),
        ]
        q = matches[0].distribution
        outputs = [*(m.distribution.skew for m in matches), q.log_prob(q.rsample()), q.entropy()]
        outputs += [q.mode, q.marginals().cdf(vector), q.marginals().icdf(vector)]
    assert {output.device.type for output in outputs} == {"cuda"}


@pytest.mark.parametrize("algorithm", ["newton", "indefinite newton", "ep", "gvb", "importance"])
def test_one_synchronisation_an_iteration(algorithm):
    target, start = glm_target(*binary_data(30, 2, (4,))), torch.zeros(4, 2)
    factor = torch.eye(2).repeat(4, 1, 1)
    heavy = FunctionTarget(lambda t: -torch.log1p((t - 1e3).square()).sum(), ())
    # Newton's method also looks once for kinks at the start, and in a GLM for collinear columns.
    work, allowed = {
        "newton": (lambda: mode.find_mode(target, start, 2), 3 + 2),
        "indefinite newton": (lambda: mode.find_mode(heavy, start, 2), 3 + 1),
        "ep": (lambda: propagation.expectation_propagation(target, start, 3), 3),
        "gvb": (
            lambda: variational.maximise_bound(variational.by_quadrature, target, start, factor, 2),
            3,
        ),
        "importance": (lambda: importance.importance_round(target, start, factor, 256, 8, 0), 0),
    }[algorithm]
    with calls.Waits() as waits:
        work()
    assert waits.count == allowed


def test_the_branch_free_path_gives_the_same_fit(monkeypatch):
    X, y = binary_data()
    expected = fit_probit(X, y, prior_mean=20.0)
    monkeypatch.setattr(zeta, "can_look", lambda x: False)
    assert_same_fit(fit_probit(X, y, prior_mean=20.0), expected)


def test_a_gpu_chunk_is_sized_from_its_free_memory(monkeypatch):
    def size(free, cached=0, **options):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free, 1 << 40))
        monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: cached + 99)
        monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 99)
        return memory.chunk_sizes(job, Options(device="cuda", **options))[0]

    X, y = binary_data(64, 8, (2,))
    job = Job(GLMTarget("probit", {"X": X, "y": y}), torch.zeros(2, 8))
    assert size(16 << 30) > 10_000
    assert size(16 << 30) == size(12 << 30, cached=4 << 30)
    assert size(16 << 30) / size(1 << 30) == pytest.approx(16, rel=0.01)
    assert size(16 << 30, memory=1 << 30) == size(2 << 30)


@pytest.mark.parametrize(("device", "words"), [("mps", "float64"), ("cuda:99", "not available")])
def test_an_unusable_device_is_refused_by_name(device, words):
    with pytest.raises(ValueError, match=words):
        fit_probit(*binary_data(), device=device)


def test_a_file_from_a_missing_gpu_opens_on_the_cpu(tmp_path, monkeypatch):
    fit, path = fit_probit(*binary_data(), method="dm"), tmp_path / "fit.pt"
    with monkeypatch.context() as patch:
        patch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:99")
        fit.save(path)
    assert b"cuda:99" in path.read_bytes()
    assert_same_fit(snm.Fit.load(path), fit, 0)
    with pytest.raises(ValueError, match="not available"):
        snm.Fit.load(path, device="cuda:99")


def _without_draws(X, y):
    fits = [fit_probit(X, y, method=m) for m in GLM_METHODS if not GLM_METHODS[m].draws]
    return [*fits, fit_probit(X, y, method="dm", family="copula")]


def _tempered(X, y):
    with pytest.warns(snm.ApproximationWarning):
        fit = snm.fit(funnel, torch.ones(4), seed=0, budget=250_000, progress=False)
    assert fit.flags & snm.Flag.TEMPERED
    return [fit]


def _nested(X, y):
    guide = snm.AutoSkewNormal(grouped_model, family="nested", seed=0, progress=False)
    guide.match(y[0].view(10, 3))
    guide.summary(y[0].view(10, 3))
    guide.mcmc(y[0].view(10, 3), num_samples=1000, seed=0).summary()
    return [guide.fit]


WHOLE_FITS = {
    "without draws": _without_draws,
    "default": lambda X, y: [fit_probit(X, y)],
    "copula": lambda X, y: [fit_probit(X, y, family="copula")],
    "mixture": lambda X, y: [fit_probit(X, y, family="mixture")],
    "tempered": _tempered,
    "nested": _nested,
}


@pytest.mark.parametrize("kind", WHOLE_FITS)
def test_the_deterministic_mode_meets_nothing_that_cuda_refuses(kind):
    X, y = torch.linspace(-1, 1, 120).view(2, 30, 2).mul(40).sin(), torch.arange(60) % 7 % 2.0
    y = y.view(2, 30)
    expected = WHOLE_FITS[kind](X, y)
    torch.use_deterministic_algorithms(True)
    try:
        with calls.Operations() as seen:
            found = WHOLE_FITS[kind](X, y)
            for fit in found:
                fit.distribution.log_prob(fit.distribution.sample())
    finally:
        torch.use_deterministic_algorithms(False)
    # From the documentation of torch.use_deterministic_algorithms.
    refused = {
        "cumsum",
        "cumsum_",
        "median.dim",
        "nanmedian.dim",
        "put",
        "put_",
        "histc",
        "bincount",
    }
    assert not {(f"aten::{name}", True) for name in refused} & seen.names
    for pair in zip(found, expected, strict=True):
        assert_same_fit(*pair)


@pytest.mark.parametrize("size", [1, 2, 5, 64, 100_001])
def test_running_sums_in_the_deterministic_mode(size):
    x = torch.randint(9, (2, size)).double()
    torch.use_deterministic_algorithms(True)
    try:
        assert torch.equal(running_sum(x), x.cumsum(-1))
    finally:
        torch.use_deterministic_algorithms(False)


def test_no_cubic_tensor():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **kwargs or {})
            self.size = max(self.size, result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    with Largest() as largest:
        for method in ("dm", "mmh-taylor"):
            snm.fit(lambda t: (9 * t - t.exp()).sum(), torch.zeros(60), method=method)
    assert 60**2 <= largest.size <= 4 * 60**2


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("family", ["msn", "copula"])
@pytest.mark.parametrize("method", GLM_METHODS)
def test_cuda_agrees_with_the_cpu(method, family):
    X, y = binary_data(30, 3, (4,))
    expected = fit_probit(X, y, method=method, family=family)
    assert_same_fit(fit_probit(X, y, method=method, family=family, device="cuda"), expected, 1e-6)
    assert fit_probit(X.cuda(), y.cuda(), method=method, family=family).mode.is_cuda
