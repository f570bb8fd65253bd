"""The graph stands for the density as it is written, or else it is not used."""

import pyro
import pytest
import torch
from problems import assert_close
from pyro.distributions import ImproperUniform, constraints
from torch.nn import functional

import torch_snm as snm
from torch_snm.fitting.densities import function_target
from torch_snm.targets.graph.split import Split
from torch_snm.targets.graph.terms import Terms


def plain_derivatives(density, point):
    """By torch's own autograd, with nothing in between."""
    gradient = torch.autograd.functional.jacobian(density, point)
    return density(point), gradient, -torch.autograd.functional.hessian(density, point)


def strided(t):
    K = torch.outer(t, t).clone()
    K.view(-1)[::4] += 2
    return K


def diagonal(t):
    K = torch.outer(t, t)
    K.diagonal().add_(t.exp())
    return K


def view_taken_before_the_write(t):
    x = 2 * t
    head = x[:2]
    x[1] = t[2] ** 2
    return head


def row_of_a_constant(t):
    K = torch.ones(2, 3)
    row = K[1]
    row *= t
    K[0, 0] = 5.0
    return K.T


def constant_changed_after_use(t):
    weights = torch.ones(3)
    first = weights * t
    weights[0] = 7.0
    return first + weights * t**2


def buffer_used_twice(t):
    buffer, total = torch.zeros(3), 0
    for k in (1, 2):
        buffer[k:].copy_(k * t[k:])
        total = total + buffer.cumsum(0)
    return total


def chunks_and_transposes(t):
    K = torch.outer(t, t + 1)
    left, _, right = K.T.unbind()
    left.zero_()
    right.add_(t)
    return K


def filled_diagonal(t):
    K = torch.outer(t, t)
    K[:2, :2].fill_diagonal_(3.0)
    K[[0, 2], [2, 0]] = t[:2]
    return K


@pytest.mark.parametrize(
    "write",
    [
        strided,
        diagonal,
        view_taken_before_the_write,
        row_of_a_constant,
        constant_changed_after_use,
        buffer_used_twice,
        chunks_and_transposes,
        filled_diagonal,
    ],
)
def test_writes_through_views_are_followed(write):
    def density(t):
        x = write(t).flatten()
        return (x * torch.arange(1, len(x) + 1)).sin().sum()

    target, points = function_target(density, (), torch.zeros(3)), torch.randn(1, 4, 3)
    assert target.is_replayed
    values, gradients = target.value_and_gradient(points)
    assert_close(values[0], [density(point) for point in points[0]], 1e-12)
    for point, gradient in zip(points[0], gradients[0], strict=True):
        slopes = [(density(point + h) - density(point - h)) / 2e-6 for h in 1e-6 * torch.eye(3)]
        assert_close(gradient, slopes, 1e-5, 1e-5)


def test_a_write_through_a_view_of_a_float32_tensor_is_kept():
    def density(t):
        buffer[:2].fill_(3.0)
        return -(t - buffer).square().sum()

    buffer = torch.zeros(3, dtype=torch.float32)
    assert_close(snm.fit(density, torch.zeros(3), method="laplace").mode, [3, 3, 0], 1e-6)


def test_an_untraced_density_may_write_to_what_it_computed_from_constants():
    def density(t):
        centre = 2 * torch.arange(3.0)
        centre[0] = t[1]
        return -(t - centre).square().sum()

    target, points = function_target(density, (), torch.zeros(3)).untraced(), torch.randn(1, 4, 3)
    assert target.vectorised
    assert_close(target.value(points)[0], [density(point) for point in points[0]], 1e-12)


@pytest.mark.parametrize(
    "check",
    [
        lambda g, b: torch.distributions.Exponential(g.exp()).log_prob(b).sum(),
        lambda g, b: torch.distributions.Gamma(2.0, b).mean.sum(),
        lambda g, b: torch.linalg.cholesky(b.diag_embed())[0, 0],
    ],
)
def test_checks_that_read_locals_are_kept(check):
    def density(t):
        return check(t[0], t[1:]) - t @ t

    target, local = function_target(density, (), torch.ones(3)), torch.tensor([[1.0, 2], [1, -2]])
    given = Split(
        Terms.of(target, torch.ones(1, 3)), torch.tensor([0]), torch.tensor([1, 2])
    ).given(torch.ones(1, 1))
    whole = target.value(functional.pad(local, (1, 0), value=1.0)[None])
    for found in (whole, given.terms(local[None]).sum(-1) + given.offset):
        assert_close(found[0].nan_to_num(-1e9, 0, -1e9), [density(torch.tensor([1.0, 1, 2])), -1e9])


@pytest.mark.parametrize("method", ["auto", "laplace"])
def test_a_density_may_write_to_its_argument(method):
    def density(t):
        t[0] -= 3
        return -t @ t / 2

    fit = snm.fit(density, torch.zeros(2), method=method, seed=0)
    assert_close(fit.distribution.mean, [3, 0], 0.02)


def test_a_density_that_changes_its_data_is_refused():
    def density(t, y):
        y -= 1
        return -(t - y).square().sum()

    with pytest.raises(ValueError, match="change no data in place"):
        snm.fit(density, torch.zeros(1), args=(torch.ones(3),))


def unseen(function):
    """``function`` as compiled code runs it: with derivatives, but out of the tracer's sight."""

    def run(x):
        with torch._C.DisableTorchFunction():
            return function(x)

    return run


WALL = unseen(lambda t: 4 * (t[0] - 1).relu() ** 3)


def walled(t):
    """Near 0 the record, which takes the wall for a constant, is right."""
    return -((t[0] - 2) ** 2) / 2 - (t[1] - t[0]) ** 2 - WALL(t)


@pytest.mark.parametrize("method", ["auto", "laplace"])
def test_a_record_that_disagrees_at_the_draws_is_left(method):
    assert function_target(walled, (), torch.zeros(2)).is_replayed

    def model():
        t = pyro.sample("t", ImproperUniform(constraints.real_vector, (), (2,)))
        pyro.factor("walled", walled(t))

    fit = snm.AutoSkewNormal(model, method, seed=0).match()
    assert "record of the model (disagreed" in str(fit.summary())
    assert_close(fit.mode, [1.25, 1.25], 1e-4)


def test_a_record_that_is_wrong_only_in_a_tail_is_left():
    cliff = unseen(lambda t: torch.where(t[0].abs() > 4, 1.0, 0.0))
    target = function_target(lambda t: -t @ t / 2 + cliff(t), (), torch.zeros(1))
    assert not target.agrees_with_model(torch.linspace(-2, 2, 32).view(1, -1, 1))
    assert target.agrees_with_model(torch.linspace(-0.5, 0.5, 32).view(1, -1, 1))


def test_a_point_that_only_the_record_calls_impossible_is_noticed():
    lift = unseen(lambda t: (-t - 0.5).relu())
    target = function_target(lambda t: (1 + t + lift(t)).log().sum() - t @ t, (), torch.zeros(1))
    points = torch.tensor([[[0.0], [-2.0], [1.0], [0.0]]])
    assert target.value(points).isnan().any()
    assert not target.agrees_with_model(points)


def test_rounding_that_the_density_itself_has_is_no_disagreement():
    # Zero but for its rounding, which far from 0 is many nats.
    noise = unseen(lambda t: (20 * t[0]).exp() - (10 * t[0]).exp().square())
    target = function_target(lambda t: -t @ t + noise(t), (), torch.zeros(1))
    points = torch.linspace(2.0, 2.1, 32).view(1, -1, 1)
    assert (target.value(points) - target.untraced().value(points)).abs().max() > 1
    assert target.agrees_with_model(points)


@pytest.mark.parametrize("how", ["mcmc", "resample"])
def test_exact_draws_do_not_rest_on_a_wrong_record(how):
    # A fit of another density, so that the draws start where the record is right.
    fit = snm.fit(lambda t: -t @ t / 4, torch.zeros(2), method="laplace")
    if how == "mcmc":
        draws = fit.mcmc(walled, num_samples=2000, seed=0).get_samples()
    else:
        draws = fit.resample(2000, walled, seed=0)
    grid = torch.linspace(-5, 4, 2001)
    weights = (-((grid - 2) ** 2) / 2 - 4 * (grid - 1).relu() ** 3).softmax(0)
    assert_close(draws.mean(0), (weights @ grid).expand(2), 0.15)


SOFTPLUS = {
    "clamp": lambda x: x.clamp(min=0) + (-x.abs()).exp().log1p(),
    "relu": lambda x: x.relu() + (-x.abs()).exp().log1p(),
    "maximum": lambda x: torch.max(x, torch.zeros(())) + (-torch.maximum(x, -x)).exp().log1p(),
    "clamp above": lambda x: x - x.clamp(max=0) + (-x.abs()).exp().log1p(),
    "in place": lambda x: x.clone().clamp_(min=0) + (-x.abs()).exp().log1p(),
    "Binomial": lambda x: -torch.distributions.Binomial(1, logits=x).log_prob(torch.zeros(())),
    "comparison": lambda x: x * (x > 0) + (-x.abs()).exp().log1p(),
    "sign": lambda x: (x + x * x.sign()) / 2 + (-x * x.sign()).exp().log1p(),
    "amax": lambda x: torch.stack([x, 0 * x]).amax(0) + (-x.abs()).exp().log1p(),
}


@pytest.mark.parametrize("form", list(SOFTPLUS)[:6])
@pytest.mark.parametrize("zero", [0.0, -0.0])
def test_kinks_that_cancel_have_the_smooth_functions_derivatives(form, zero):
    target = function_target(lambda t: SOFTPLUS[form](t).sum(), (), torch.zeros(1))
    for route in (target, target.untraced()):
        _, slope, curvature = route.derivatives(torch.full((1, 1), zero))
        assert_close([slope.item(), curvature.item()], [0.5, -0.25], 1e-12)


@pytest.mark.parametrize("form", SOFTPLUS)
def test_a_start_on_kinks_that_cancel_reaches_the_mode(form):
    def density(t, successes):
        return (successes * t - 8 * SOFTPLUS[form](t) - t**2 / 2).sum()

    successes = torch.tensor([0.0, 2.0, 5.0, 8.0])
    mode = snm.fit(density, torch.zeros(4, 1), args=(successes,), method="laplace").mode[:, 0]
    assert_close(8 * mode.sigmoid() + mode, successes, 1e-5)


DOSE = torch.tensor([0.0, 0.5, 2.0], dtype=torch.float64)
SOME = DOSE[1:]
# Each as users write it, and without the entry that has no slope.
NAN_SLOPES = {
    "a learnt power": (
        lambda t: (DOSE * t[0].exp()) ** t[1].sigmoid(),
        lambda t: (SOME * t[0].exp()) ** t[1].sigmoid(),
    ),
    "a named exponent": (
        lambda t: (DOSE * t[0].exp()).pow(exponent=t[1].sigmoid()),
        lambda t: (SOME * t[0].exp()) ** t[1].sigmoid(),
    ),
    "a root": (lambda t: (DOSE * t[0].exp()).sqrt(), lambda t: (SOME * t[0].exp()).sqrt()),
    "a log dose": (
        lambda t: (t[1].exp() * (DOSE.log() - t[0])).sigmoid(),
        lambda t: (t[1].exp() * (SOME.log() - t[0])).sigmoid(),
    ),
    "a ratio": (
        lambda t: 1 / (1 + (t[0].exp() / DOSE) ** t[1].exp()),
        lambda t: 1 / (1 + (t[0].exp() / SOME) ** t[1].exp()),
    ),
    "a hidden branch": (
        lambda t: torch.where(DOSE > 0, (DOSE * t[0].exp()).log() * t[1], 0),
        lambda t: (SOME * t[0].exp()).log() * t[1],
    ),
    "a hidden NaN": (
        lambda t: torch.where(DOSE > 0, torch.outer(DOSE * DOSE / DOSE, DOSE[1:]) @ t, 0),
        lambda t: torch.outer(SOME, SOME) @ t,
    ),
    "nansum": (
        lambda t: (DOSE / DOSE * t[0] - t[1]).pow(2).nansum(),
        lambda t: 2 * t.diff() ** 2,
    ),
    "an empty class": (
        lambda t: ((DOSE * t[0].exp()).log() + t[1]).logsumexp(0),
        lambda t: ((SOME * t[0].exp()).log() + t[1]).logsumexp(0),
    ),
    "a softmax": (
        lambda t: (DOSE.log() * t[0].exp()).softmax(0) * DOSE,
        lambda t: (SOME.log() * t[0].exp()).softmax(0) * SOME,
    ),
    "a log softmax": (
        lambda t: (DOSE.log() * t[0].exp()).log_softmax(0)[1:],
        lambda t: (SOME.log() * t[0].exp()).log_softmax(0),
    ),
    "xlogy": (
        lambda t: torch.xlogy(DOSE, DOSE * t[0].exp()),
        lambda t: torch.xlogy(SOME, SOME * t[0].exp()),
    ),
    "a distance": (
        lambda t: torch.outer(DOSE, t.exp()).norm(dim=-1),
        lambda t: torch.outer(SOME, t.exp()).norm(dim=-1),
    ),
    "a spread": (
        lambda t: torch.outer(DOSE, t.exp()).std(-1),
        lambda t: torch.outer(SOME, t.exp()).std(-1),
    ),
    "a running product": (
        lambda t: (DOSE.flip(0) * t[0].exp()).cumprod(0) ** t[1].exp(),
        lambda t: (SOME.flip(0) * t[0].exp()).cumprod(0) ** t[1].exp(),
    ),
}


@pytest.mark.parametrize("name", NAN_SLOPES)
def test_an_entry_without_a_slope_spoils_no_derivative(name):
    written, sound = (lambda t, f=f: f(t).sum().sin() for f in NAN_SLOPES[name])
    point = torch.tensor([0.3, -0.4])
    target, expected = function_target(written, (), point), plain_derivatives(sound, point)
    assert (target.is_replayed, target.exact_orders) == (True, 3)
    for route in (target, target.untraced()):
        for found, wanted in zip(route.derivatives(point[None]), expected, strict=True):
            assert_close(found[0], wanted, 1e-10)


@pytest.mark.parametrize("length", [torch.linalg.vector_norm, lambda t: (t @ t).sqrt()])
def test_a_start_at_the_tip_of_a_cone_is_left(length):
    centre = torch.tensor([3.0, 4.0])
    fit = snm.fit(lambda t: -length(t) - (t - centre).square().sum() / 2, 0 * centre, method="dm")
    assert_close(fit.mode, 0.8 * centre, 1e-5)
