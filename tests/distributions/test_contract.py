"""What torch and Pyro expect of any distribution, over one table of examples."""

import copy
import pickle

import pyro
import pytest
import torch
from problems import assert_close, random_copula, random_msn
from pyro.distributions.testing.gof import auto_goodness_of_fit
from torch.distributions import Independent, MultivariateNormal, Normal, kl_divergence

from torch_snm import MultivariateSkewNormal, SkewNormal, SkewNormalCopula

EXAMPLES = {
    "scalar": lambda: SkewNormal(1.0, 2.0, -3.0),
    "broadcast scalar": lambda: SkewNormal(torch.randn(2, 1), 0.5, torch.randn(3)),
    "msn": lambda: random_msn(3, 2.0),
    "batched msn": lambda: random_msn(2, 4.0, (3,)),
    "broadcast msn": lambda: MultivariateSkewNormal(
        torch.randn(2, 1, 2), torch.randn(2), torch.eye(2) + torch.rand(3, 1, 1)
    ),
    "copula": lambda: random_copula(3),
    "batched copula": lambda: random_copula(2, (3,)),
}
INVALID = {
    "scale": lambda: SkewNormal(0.0, -1.0, 0.0),
    "slant": lambda: SkewNormal(0.0, 1.0, torch.nan),
    "scale_matrix": lambda: MultivariateSkewNormal(torch.zeros(2), torch.zeros(2), -torch.eye(2)),
    "scale_tril": lambda: MultivariateSkewNormal(
        torch.zeros(2), torch.zeros(2), None, torch.ones(2, 2)
    ),
    "skew": lambda: MultivariateSkewNormal(torch.zeros(2), torch.zeros(3), torch.eye(2)),
    "exactly one": lambda: MultivariateSkewNormal(torch.zeros(2), torch.zeros(2)),
    "correlation_tril": lambda: SkewNormalCopula(
        SkewNormal(torch.zeros(2), 1.0, 0.0), 2 * torch.eye(2)
    ),
    "marginals": lambda: SkewNormalCopula(SkewNormal(torch.zeros(3), 1.0, 0.0), torch.eye(2)),
}


@pytest.fixture(params=EXAMPLES)
def q(request, clean_state):
    return EXAMPLES[request.param]()


@pytest.mark.parametrize("name", INVALID)
def test_invalid_parameters_are_named(name):
    with pytest.raises(ValueError, match=name):
        INVALID[name]()


def test_shapes(q):
    shape = q.batch_shape + q.event_shape
    assert q.mean.shape == q.variance.shape == q.skewness.shape == q.sample().shape == shape
    assert q.entropy().shape == q.batch_shape
    assert q.log_prob(q.rsample((4, 5))).shape == (4, 5, *q.batch_shape)
    assert q.log_prob(torch.zeros(q.event_shape)).shape == q.batch_shape
    assert type(q).__name__ in repr(q)


def test_nan_and_misshapen_values_raise(q):
    with pytest.raises(ValueError, match="support"):
        q.log_prob(q.sample() * torch.nan)
    if q.event_shape:
        with pytest.raises(ValueError, match="event_shape"):
            q.log_prob(torch.zeros(7))


def test_expand_keeps_class_and_density(q):
    expanded, x = q.expand([4, *q.batch_shape]), q.sample((4,))
    assert type(expanded) is type(q)
    assert_close(expanded.log_prob(x), q.log_prob(x))
    assert_close(expanded.variance, q.variance)
    assert expanded.sample().std(0).min() > 0


def test_pickle_and_deepcopy(q):
    x = q.sample()
    for twin in (pickle.loads(pickle.dumps(q)), copy.deepcopy(q)):
        assert torch.equal(twin.log_prob(x), q.log_prob(x))


def test_moments_and_entropy_agree_with_draws(q):
    x = q.sample((60_000,))
    z = (x - q.mean) / q.stddev
    assert_close(z.mean(0), 0, 0.02)
    assert_close(z.var(0), 1, 0.03)
    assert_close(z.pow(3).mean(0), q.skewness, 0.08)
    assert_close(-q.log_prob(x).mean(0), q.entropy(), 0.02)
    if q.event_shape:
        outer = (z[..., None] * z[..., None, :]).mean(0)
        assert_close(
            outer, q.covariance_matrix / q.stddev[..., None] / q.stddev[..., None, :], 0.03
        )


@pytest.mark.cpu_only
@pytest.mark.parametrize("name", ["scalar", "msn", "copula"])
def test_sampler_fits_density(name):
    q = EXAMPLES[name]()
    x = q.sample((20_000,))
    assert auto_goodness_of_fit(x, q.log_prob(x).exp()) > 1e-3


@pytest.mark.parametrize("name", [name for name in EXAMPLES if "copula" not in name])
def test_gradient_vanishes_at_the_mode(name):
    q = EXAMPLES[name]()
    mode = q.mode.requires_grad_()
    assert_close(torch.autograd.grad(q.log_prob(mode).sum(), mode)[0], 0, 1e-9)


def test_kl_to_a_gaussian_agrees_with_draws(q):
    gaussians = [Normal(q.mean + 0.2, 1.3 * q.stddev)]
    if q.event_shape:
        gaussians = [
            Independent(gaussians[0], 1),
            MultivariateNormal(q.mean + 0.1, 1.2 * q.covariance_matrix),
        ]
    x = q.sample((40_000,))
    for gaussian in gaussians:
        assert_close(
            kl_divergence(q, gaussian), (q.log_prob(x) - gaussian.log_prob(x)).mean(0), 0.025
        )


def test_pyro_sites_latent_and_observed(q):
    def model():
        with pyro.plate("rows", 5, dim=-1 - len(q.batch_shape)):
            pyro.sample("latent", q)
            pyro.sample("observed", q, obs=q.mean)

    trace = pyro.poutine.trace(model).get_trace()
    trace.compute_log_prob()
    assert trace.nodes["latent"]["value"].shape == (5, *q.shape())
    assert_close(trace.nodes["observed"]["log_prob_sum"], 5 * q.log_prob(q.mean).sum())


def test_infer_shapes():
    assert MultivariateSkewNormal.infer_shapes((4, 1, 2), (2,), scale_tril=(3, 2, 2)) == (
        (4, 3),
        (2,),
    )
    assert SkewNormalCopula.infer_shapes((4, 2), (2, 2)) == ((4,), (2,))
    assert SkewNormal.infer_shapes(loc=(3,), scale=(), slant=(2, 1)) == ((2, 3), ())


def test_subclass_survives_expand():
    class Child(MultivariateSkewNormal):
        pass

    assert type(Child(torch.zeros(2), torch.ones(2), torch.eye(2)).expand((3,))) is Child
