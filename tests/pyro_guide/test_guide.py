"""The guide as Pyro's tools use it."""

import copy
import io

import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import (
    assert_close,
    assert_same_fit,
    binary_data,
    fit_probit,
    grid_moments,
    logistic_model,
    normal_model,
    random_msn,
)
from pyro import infer, poutine
from pyro.infer import autoguide
from pyro.infer.reparam import NeuTraReparam

import torch_snm as snm
from torch_snm.families.msn import MSN

pytestmark = pytest.mark.usefixtures("both_dtypes")

FAMILIES = ["msn", "copula"]


def train(model, guide, steps, *args, rate=0.01, particles=1):
    elbo = infer.Trace_ELBO(
        num_particles=particles, vectorize_particles=particles > 1, max_plate_nesting=1
    )
    svi = infer.SVI(model, guide, pyro.optim.Adam({"lr": rate}), elbo)
    for _ in range(steps):
        svi.step(*args)


def elbo(model, guide, *args):
    pyro.set_rng_seed(1)
    return -infer.Trace_ELBO(20_000, 1, vectorize_particles=True).loss(model, guide, *args)


@pytest.mark.parametrize("family", FAMILIES)
def test_match_includes_the_jacobian_and_the_guide_starts_there(family, rounding):
    y = 2 * torch.randn(15)

    def log_density(theta):
        prior = dist.Normal(0.0, torch.tensor([10.0, 1.0])).log_prob(theta).sum(-1)
        return prior + dist.Normal(theta[:, :1], theta[:, 1:].exp()).log_prob(y).sum(-1)

    mean, covariance, _, log_evidence = grid_moments(
        log_density, torch.zeros(2), torch.tensor([6.0, 3.0])
    )
    guide = snm.AutoSkewNormal(normal_model, family=family)
    fit, q = guide.match(y), guide.get_posterior()
    assert_close(q.mean, mean, 0.005)
    assert_close(q.covariance_matrix, covariance, 0.01)
    x = q.sample((9,))
    assert_close(q.log_prob(x), fit.distribution.log_prob(x), 1e-7 + rounding)
    assert log_evidence - 0.06 < elbo(normal_model, guide, y) < log_evidence + 0.005


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", ["Trace", "TraceGraph", "TraceEnum", "JitTrace", "Renyi"])
def test_every_safe_elbo_trains_from_a_first_call(kind, family):
    y, guide = torch.randn(20), snm.AutoSkewNormal(normal_model, family=family)
    loss = getattr(infer, "RenyiELBO" if kind == "Renyi" else f"{kind}_ELBO")
    objective = loss(num_particles=64, vectorize_particles=True, strict_enumeration_warning=False)
    svi = infer.SVI(normal_model, guide, pyro.optim.Adam({"lr": 0.01}), objective)
    losses = [svi.step(y) for _ in range(3)]
    assert_close(torch.tensor(losses), -guide.fit.log_evidence, 0.3)
    assert guide.offsets.any()


@pytest.mark.parametrize("family", FAMILIES)
def test_svi_learns_skew_from_a_symmetric_start(family):
    def model():
        pyro.sample("x", dist.Exponential(1.0))

    guide = snm.AutoSkewNormal(model, "laplace", family)
    train(model, guide, 250, particles=1024)
    assert guide.get_posterior().skewness < -0.55


@pytest.mark.parametrize("family", FAMILIES)
def test_adam_does_not_wreck_scales_of_1e_minus_3_and_1e3(family):
    def model():
        pyro.sample(
            "x",
            snm.SkewNormal(5.0, torch.tensor([1e-3, 1e3]), torch.tensor([2.0, 0.0])).to_event(1),
        )

    guide = snm.AutoSkewNormal(model, family=family)
    before = elbo(model, guide)
    train(model, guide, 200)
    assert elbo(model, guide) > before - 0.05


@pytest.mark.parametrize("family", FAMILIES)
def test_quantiles_agree_with_draws_on_every_kind_of_support(family):
    class Negative(dist.TorchDistribution):
        arg_constraints, support = {}, dist.constraints.less_than(0.0)

        def log_prob(self, value):
            return dist.Gamma(6.0, 1.0).log_prob(-value)

    def model():
        scale = torch.tensor([[1.0, 0.9], [0.9, 1.0]])
        pyro.sample(
            "pair", snm.MultivariateSkewNormal(torch.zeros(2), torch.tensor([2.0, 0.0]), scale)
        )
        pyro.sample("negative", Negative())
        pyro.sample("factor", dist.LKJCholesky(3, 8.0))
        with pyro.plate("groups", 2):
            pyro.sample("share", dist.Beta(8.0, 5.0))
            pyro.sample("weights", dist.Dirichlet(torch.tensor([6.0, 9.0, 12.0])))

    guide, levels = snm.AutoSkewNormal(model, family=family), [0.1, 0.5, 0.9]
    draws = guide.sample_posterior(20_000)
    for name, found in guide.quantiles(levels).items():
        assert found.shape == (3, *draws[name].shape[1:])
        assert (
            (found - draws[name].quantile(torch.tensor(levels), 0)).abs()
            <= 0.06 * draws[name].std(0)
        ).all()
    assert_close(guide.median()["pair"], draws["pair"].median(0).values, 0.03)
    assert_close(guide.median()["weights"].sum(-1), 1)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_can_make_the_first_call(parallel):
    X, y = binary_data()
    guide = snm.AutoSkewNormal(logistic_model, seed=0)
    draws = infer.Predictive(logistic_model, guide=guide, num_samples=5, parallel=parallel)(X, y)
    assert draws["logits"].numel() == 5 * 30
    assert_same_fit(guide.fit, fit_probit(X, y, likelihood="logit"))


def test_predictive_without_observations_does_not_match_the_prior():
    def model(y=None):
        pyro.sample("y", dist.Normal(pyro.sample("loc", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    with pytest.raises(ValueError, match="y is None"):
        infer.Predictive(model, guide=snm.AutoSkewNormal(model), num_samples=2)()


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_a_first_call_without_gradients_can_still_be_trained(context):
    y, guide = torch.randn(20), snm.AutoSkewNormal(normal_model)
    with context():
        guide(y)
    train(normal_model, guide, 2, y)
    assert guide.offsets.any()


def test_two_guides_and_a_copy_keep_their_own_state():
    y = torch.randn(20)
    first, second = snm.AutoSkewNormal(normal_model), snm.AutoSkewNormal(normal_model)
    train(normal_model, first, 5, y)
    twin, kept = copy.deepcopy(first), first.offsets.clone()
    second(y + 5)
    assert not second.offsets.any()
    for other in (second, twin):
        train(normal_model, other, 5, y + 5)
        assert not torch.equal(other.offsets, kept)
    assert torch.equal(first.offsets, kept)
    assert first.match(y).converged
    assert twin.match(y).converged


@pytest.mark.filterwarnings("ignore:.*Poor fit for")  # Some rows are very skewed.
def test_matching_again_replaces_the_state_even_at_a_new_size(rounding):
    guide = snm.AutoSkewNormal(logistic_model, seed=0)
    for p in (2, 2, 3):
        X, y = binary_data(60, p)
        guide.match(X, y)
        expected = fit_probit(X, y, likelihood="logit").distribution.mean
        assert_close(guide.get_posterior().mean, expected, 1e-7 + rounding)
        train(logistic_model, guide, 2, X, y)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interrupted_match_leaves_everything_as_it_was(failure):
    calls = []

    def model(y, limit):
        calls.append(None)
        if len(calls) > limit:
            raise failure
        normal_model(y)

    guide = snm.AutoSkewNormal(model)
    guide.match(torch.randn(20), 1e9)
    before = copy.deepcopy(guide.state_dict())
    with pytest.raises(failure):
        guide.match(torch.randn(20) + 3, len(calls) + 12)
    assert all(torch.equal(value, before[name]) for name, value in guide.state_dict().items())
    assert not pyro.poutine.runtime._PYRO_STACK
    assert dist.Normal._validate_args
    assert len(pyro.plate("rows", 9, subsample_size=3).indices) == 3


def test_a_seeded_match_leaves_the_generator_alone():
    y = torch.randn(20)
    state = torch.get_rng_state()
    snm.AutoSkewNormal(normal_model, seed=3).match(y)
    assert torch.equal(torch.get_rng_state(), state)


def test_an_unmatched_guide_says_so():
    with pytest.raises(RuntimeError, match=r"guide\.match"):
        snm.AutoSkewNormal(normal_model).median()


def test_part_of_a_guide_list_trains_from_an_ordinary_start():
    y, guide = 3 + torch.randn(20), autoguide.AutoGuideList(normal_model)
    guide.append(snm.AutoSkewNormal(poutine.block(normal_model, expose=["loc"])))
    guide.append(autoguide.AutoNormal(poutine.block(normal_model, hide=["loc"])))
    with pytest.warns(snm.ApproximationWarning, match="ordinary start"):
        train(normal_model, guide, 250, y, rate=0.05)
    assert_close(guide.median()["loc"], y.mean(), 0.3)
    assert guide.quantiles([0.1, 0.9])["loc"].shape == (2,)


@pytest.mark.parametrize("family", FAMILIES)
def test_neutra(family, rounding):
    y, guide = torch.randn(20), snm.AutoSkewNormal(normal_model, family=family)
    guide(y)
    pushed = dist.TransformedDistribution(guide.get_base_dist(), guide.get_transform())
    x = pushed.sample((5,))
    assert_close(pushed.log_prob(x), guide.get_posterior().log_prob(x), 1e-7 + rounding)
    trace = poutine.trace(NeuTraReparam(guide).reparam(normal_model)).get_trace(y)
    assert trace.log_prob_sum().isfinite()


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_jit_trace_saves_and_loads():
    y, guide, file = torch.randn(20), snm.AutoSkewNormal(normal_model), io.BytesIO()
    guide(y)
    torch.jit.save(torch.jit.trace_module(guide, {"call": (y,)}, check_trace=False), file)
    file.seek(0)
    loaded = torch.jit.load(file)
    pyro.set_rng_seed(2)
    expected = guide.call(y)
    pyro.set_rng_seed(2)
    assert_close(torch.stack(loaded.call(y)), torch.stack(expected))


def test_module_local_params_with_a_torch_optimiser():
    with pyro.settings.context(module_local_params=True):
        y, guide = torch.randn(20), snm.AutoSkewNormal(normal_model)
        loss = infer.Trace_ELBO()(normal_model, guide)
        loss(y).backward()
    assert [name for name, _ in loss.named_parameters()] == ["guide.offsets"]
    assert guide.offsets.grad.any()


@pytest.mark.parametrize("method", ["mmc", "mmh"])
@pytest.mark.parametrize(
    "kind",
    [
        "Normal",
        "DiagonalNormal",
        "MultivariateNormal",
        "LowRankMultivariateNormal",
        "LaplaceApproximation",
    ],
)
def test_from_guide(kind, method):
    y = torch.randn(8)
    gaussian = getattr(autoguide, f"Auto{kind}")(
        normal_model, init_loc_fn=autoguide.init_to_feasible
    )
    train(normal_model, gaussian, 80, y, rate=0.03, particles=32)
    guide = snm.AutoSkewNormal.from_guide(gaussian, y, method=method)
    centre = (gaussian if kind == "LaplaceApproximation" else gaussian.median)()
    q = guide.get_posterior()
    assert_close(q.mean, torch.stack([centre["loc"], centre["scale"].log()]))
    assert_close(q.mode, snm.AutoSkewNormal(normal_model, "laplace").match(y).mode, 1e-6)
    assert kind == "LaplaceApproximation" or q.skewness[1] > 0.1


@pytest.mark.parametrize("family", FAMILIES)
def test_a_stack_of_data_sets(family):
    X, y = binary_data(40, 2, (4,))
    y[0, 3] = 2
    guide = snm.AutoSkewNormal(logistic_model, family=family, seed=0)
    with pytest.warns(snm.ApproximationWarning, match="1 of 4 problems failed"):
        batch = guide.match_batch(X, y=y)
    assert_same_fit(batch[2], guide.match(X[2], y[2]))
    chosen = snm.AutoSkewNormal.from_fit(logistic_model, batch[2], X[2], y[2])
    assert_close(chosen.median()["beta"], guide.median()["beta"])


def test_resampling_corrects_the_remaining_error():
    def model():
        pyro.sample("x", dist.Gamma(2.0, 1.0))

    guide = snm.AutoSkewNormal(model, "laplace")
    plain, corrected = (
        guide.sample_posterior(20_000, resample=r)["x"].mean() for r in (False, True)
    )
    assert plain > 2.4
    assert_close(corrected, 2, 0.05)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("narrowing", [0.0, 1.5], ids=["near the match", "far from it"])
@pytest.mark.filterwarnings("ignore:.*Poor fit for")  # Six rows give heavy tails.
def test_training_gradients_are_unbiased(family, narrowing, rounding):
    guide = snm.AutoSkewNormal(normal_model, family=family)
    guide.match(torch.randn(6))
    guide.offsets.data.uniform_(-0.4, 0.4).mul_(guide.reference_steps != 0)
    guide.offsets.data[2, 0] -= narrowing
    sampler, q = guide._posterior(training=True), guide.get_posterior()
    x = sampler.rsample((1_000_000 if family == "msn" else 100_000,))
    parts = sampler.score_parts(x)
    assert_close(parts.entropy_term, q.log_prob(x), 1e-6 + rounding, rounding)
    exact = (q.third_moments + 3 * q.mean * q.variance + q.mean**3).sum() + q.entropy()
    (slope,) = torch.autograd.grad(exact, guide.offsets)
    for log_q in (parts.log_prob, parts.entropy_term):
        estimate = (x.pow(3).sum(-1) - log_q).mean()
        (found,) = torch.autograd.grad(estimate, guide.offsets, retain_graph=True)
        assert_close(found, slope, 0.02, 0.03)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("particles", [1, 4])
@pytest.mark.filterwarnings("ignore:.*Poor fit for")  # Six rows give heavy tails.
def test_the_elbo_gradient_has_no_noise_at_the_posterior(family, particles):
    guide = snm.AutoSkewNormal(normal_model, family=family)
    exact = guide.match(torch.randn(6)).distribution

    def model():
        pyro.sample("x", exact)

    guide = snm.AutoSkewNormal.from_fit(model, guide.fit)
    infer.Trace_ELBO(particles, 0, vectorize_particles=True).loss_and_grads(model, guide)
    assert_close(guide.offsets.grad, 0, 1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_svi_follows_a_posterior_far_from_the_match(family):
    def model(scale):
        pyro.sample("x", dist.Normal(torch.zeros(6), scale).to_event(1))

    guide = snm.AutoSkewNormal(model, family=family)
    guide.match(1.0)
    train(model, guide, 300, 0.2, rate=0.03, particles=8)
    assert_close(guide.get_posterior().stddev, 0.2, 0.05)


@pytest.mark.parametrize("slant", [0.0, 1e-6, 0.05, 1.0, 30.0, 1e6])
def test_zero_offsets_give_the_reference_back(slant, rounding):
    q = random_msn(3, slant)
    reference = MSN().reference(q)
    found = MSN().at_offsets(reference, torch.zeros(5, 3), training=False)
    assert_close(found.skew, q.skew, 1e-12, 1e-8 + 10 * rounding)
    assert_close(found.scale_tril, q.scale_tril, 1e-7 + rounding)
