"""New times, places and rows, against closed forms. Each model is Gaussian, so its fit is exact."""

import dataclasses

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import assert_close
from pyro import infer

import torch_snm as snm
from torch_snm.pyro.model import rows

N, AHEAD, STEP, NOISE, DRAWS = 12, 3, 0.5, 0.4, 3000
pytestmark = pytest.mark.usefixtures("float32_default")


def matched(model, *args):
    guide = snm.AutoSkewNormal(model, "laplace")
    guide.match(*args)
    return guide


def series():
    return 2 + torch.arange(N).div(2).sin()


def assert_moments(draws, mean, sd):
    assert_close((draws.mean(0) - mean) / sd, 0, 5 / len(draws) ** 0.5)
    assert_close(draws.std(0) / sd, 1, 4 / len(draws) ** 0.5)


def kalman(y, rho):
    """The mean and sd of the next states of an autoregression whose first state has sd 3."""
    mean, variance, ahead = 0.0, 9.0, []
    for value in [*y.tolist(), *[None] * AHEAD]:
        if value is None:
            ahead.append((mean, variance**0.5))
        else:
            gain = variance / (variance + NOISE**2)
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        mean, variance = rho * mean, rho**2 * variance + STEP**2
    return torch.tensor(ahead).mT


def flat(n):
    return pyro.sample("x", dist.Normal(0.0, 1e3).expand([n]).to_event(1))


def by_factor(n, rho):
    x = flat(n)
    pyro.factor("start", dist.Normal(0.0, 3.0).log_prob(x[0]))
    pyro.factor("steps", dist.Normal(rho * x[:-1], STEP).log_prob(x[1:]).sum())
    return x


def by_observing(n, rho):
    x = flat(n)
    pyro.sample("start", dist.Normal(0.0, 3.0), obs=x[0])
    steps = dist.Normal(x[1:] - rho * x[:-1], STEP).to_event(1)
    pyro.sample("steps", steps, obs=torch.zeros(n - 1))
    return x


def on_the_positive_scale(n, rho):
    x = pyro.sample("x", dist.ImproperUniform(dist.constraints.positive, (), (n,)))
    pyro.factor("start", dist.LogNormal(0.0, 3.0).log_prob(x[0]))
    pyro.factor("steps", dist.LogNormal(rho * x[:-1].log(), STEP).log_prob(x[1:]).sum())
    return x.log()


def by_innovations(n, rho):
    start = pyro.sample("start", dist.Normal(0.0, 3.0))
    with pyro.plate("steps", n - 1):
        steps = pyro.sample("step", dist.Normal(0.0, STEP))
    powers = rho ** torch.arange(n)
    return powers * (torch.cat([start[None], steps]) / powers).cumsum(0)


def by_loop(n, rho):
    x = [pyro.sample("x_0", dist.Normal(0.0, 3.0))]
    for t in range(1, n):
        x.append(pyro.sample(f"x_{t}", dist.Normal(rho * x[-1], STEP)))
    return torch.stack(x)


def by_joint_prior(n, rho):
    lags = torch.arange(n)[:, None] - torch.arange(n)
    tril = (rho ** lags.abs()).tril() * torch.tensor([3.0] + [STEP] * (n - 1))
    return pyro.sample("x", dist.MultivariateNormal(torch.zeros(n), scale_tril=tril))


def by_a_second_site(n, rho):
    x = by_factor(N, rho)
    if n > N:
        x = torch.cat([x, pyro.sample("next", dist.Normal(0.0, 1e3).expand([n - N]).to_event(1))])
        pyro.factor("later", dist.Normal(rho * x[N - 1 : -1], STEP).log_prob(x[N:]).sum())
    return x


def state_space(states, rho=1.0):
    def model(t, y=None):
        level = pyro.deterministic("level", states(len(t), rho))
        with pyro.plate("times", len(t)):
            pyro.sample("y", dist.Normal(level, NOISE), obs=y)

    return model


@pytest.mark.parametrize(
    ("states", "rho"),
    [
        (by_factor, 1.0),
        (by_observing, 0.7),
        (on_the_positive_scale, 0.9),
        (by_innovations, 1.0),
        (by_loop, 0.7),
        (by_joint_prior, 0.7),
        (by_a_second_site, 0.7),
    ],
)
def test_forecasts_are_the_kalman_filters(states, rho):
    model, t = state_space(states, rho), torch.arange(N + AHEAD)
    draws = matched(model, t[:N], series()).sample_posterior(DRAWS, t)
    assert_moments(draws["level"][:, N:], *kalman(series(), rho))
    if states is not on_the_positive_scale:  # Predictive cannot start from an improper prior.
        latents = {name: value[:4] for name, value in draws.items() if name != "level"}
        assert_close(infer.Predictive(model, latents)(t)["level"][:, 0], draws["level"][:4], 1e-4)


def test_chains_forecast_by_the_same_rule():
    t = torch.arange(N + AHEAD)
    chains = matched(state_space(by_factor), t[:N], series()).mcmc(t[:N], series(), seed=0)
    draws = chains.predict(t)["x"]
    assert_close(draws[:, :N], chains.get_samples()["x"])
    assert_moments(draws[::3, N:], *kalman(series(), 1.0))


def test_held_out_observations_do_not_inform_a_forecast():
    t, y = torch.arange(N + AHEAD), torch.cat([series(), torch.full((AHEAD,), 50.0)])
    data = matched(state_space(by_factor), t[:N], y[:N]).to_arviz(t, y, num_samples=DRAWS)
    assert_moments(torch.tensor(data["posterior"]["x"].values[0, :, N:]), *kalman(y[:N], 1.0))


def test_a_count_for_the_length_and_an_older_file():
    def model(n, y=None):
        pyro.sample("y", dist.Normal(by_factor(n, 1.0), NOISE).to_event(1), obs=y)

    guide = matched(model, N, series())
    assert_moments(guide.sample_posterior(DRAWS, N + AHEAD)["x"][:, N:], *kalman(series(), 1.0))
    with pytest.warns(UserWarning, match="'x' follows the matched rows, and y does not"):
        guide.sample_posterior(2, N, -series())
    guide._layout = dataclasses.replace(guide._layout, ties=None, observed=None)
    assert_moments(guide.sample_posterior(DRAWS, N + AHEAD)["x"][:, N:], *kalman(series(), 1.0))


def kernel(x):
    return (-(x[:, None] - x).square() / 2).exp() + 1e-4 * torch.eye(len(x))


def process(whitened, coded=False):
    def model(x, codes, y=None):
        tril, zeros = torch.linalg.cholesky(kernel(x)), torch.zeros(len(x))
        if whitened:
            z = pyro.sample("z", dist.Normal(zeros, 1.0).to_event(1))
            f = pyro.deterministic("f", tril @ z)
        else:
            f = pyro.sample("f", dist.MultivariateNormal(zeros, scale_tril=tril))
        pyro.sample("y", dist.Normal(f[codes] if coded else f, NOISE).to_event(1), obs=y)

    return model


@pytest.mark.parametrize("coded", [False, True])
@pytest.mark.parametrize("whitened", [False, True])
def test_a_gaussian_process_at_new_inputs(whitened, coded):
    x, new = torch.linspace(0, 8, N), torch.tensor([2.5, 8.5, 12.0])
    codes = torch.arange(N).repeat(1 + coded)
    guide = matched(process(whitened, coded), x, codes if coded else None, series()[codes])
    both = kernel(torch.cat([x, new]).double())
    gain = both[N:, :N] @ (both[:N, :N] + NOISE**2 / (1 + coded) * torch.eye(N)).inverse()
    sd = (both[N:, N:] - gain @ both[:N, N:]).diag().sqrt()
    draws = guide.sample_posterior(DRAWS, torch.cat([x, new]), codes)
    assert_moments(draws["f"][:, N:], gain @ series().double(), sd)
    for other in (new, x + 0.3, torch.cat([new, x])):
        with pytest.raises(ValueError, match=r"x does not start with.*then the new ones"):
            guide.sample_posterior(2, other, codes % 3)


def test_a_new_area_of_a_map_is_near_its_neighbours():
    def model(edges, area, y=None):
        x = flat(int(edges.max()) + 1)
        pyro.factor("map", -(x[edges[0]] - x[edges[1]]).square().sum() / 2)
        pyro.sample("y", dist.Normal(x[area], NOISE).to_event(1), obs=y)

    edges = torch.stack([torch.arange(N), torch.arange(N).roll(1)])
    guide = matched(model, edges, torch.arange(N), series())
    more = torch.cat([edges, torch.tensor([[N, N, N], [0, 3, 7]])], 1)
    x = guide.sample_posterior(DRAWS, more, torch.tensor([N]))["x"]
    assert_moments(x[:, N] - x[:, [0, 3, 7]].mean(1), 0, 3**-0.5)


def test_a_changed_covariate_beside_a_series_keeps_the_series():
    def model(x, y=None):
        mean = pyro.deterministic("mean", by_innovations(len(x), 1.0) + x)
        pyro.sample("y", dist.Normal(mean, NOISE).to_event(1), obs=y)

    x = torch.linspace(0, 1, N)
    guide = matched(model, x, series())
    pyro.set_rng_seed(0)
    with pytest.warns(UserWarning, match="keeps its matched values"):
        changed = guide.sample_posterior(5, x + 1)
    pyro.set_rng_seed(0)
    assert_close(changed["mean"], guide.sample_posterior(5, x)["mean"] + 1, 1e-5)
    with pytest.raises(ValueError, match="'step' follows the matched rows"):
        guide.sample_posterior(5, x[:3] + 1)


def heavy_tailed(n, rho):
    pyro.factor("steps", dist.StudentT(3.0, 0.0, STEP).log_prob((x := flat(n)).diff()).sum())
    return x


def centred_by_its_mean(n, rho):
    return (x := by_innovations(n, rho)) - x.mean()


def on_a_unit_interval(n, rho):
    return by_innovations(n, rho) / n**0.5


@pytest.mark.parametrize(
    ("states", "message"),
    [
        (heavy_tailed, "'x'.*not a proper Gaussian.*innovations"),
        (centred_by_its_mean, "'step'.*changes at the matched rows"),
        (on_a_unit_interval, "'step'.*changes at the matched rows"),
    ],
)
def test_what_cannot_be_extended_is_refused(states, message):
    guide = matched(state_space(states), torch.arange(N), series())
    with pytest.raises(ValueError, match=message):
        guide.sample_posterior(50, torch.arange(N + AHEAD))


def survival(mean, y):
    pyro.factor("y", (mean - y * mean.exp()).sum())


def squares(mean, y):
    with pyro.plate("rows", len(y)):
        pyro.factor("y", dist.Normal(mean, NOISE).log_prob(y))


def partly_censored(mean, y):
    pyro.sample("y", dist.Normal(mean, NOISE).mask(y < 2).to_event(1), obs=y)
    pyro.factor("censored", torch.special.log_ndtr((mean[y >= 2] - 2) / NOISE).sum())


def residuals(mean, y):
    pyro.sample("y", dist.Normal(0 * y, NOISE).to_event(1), obs=y - mean)


def row_by_row(mean, y):
    for i, value in enumerate(y):
        pyro.factor(f"y_{i}", -(mean[i] - value).square())


@pytest.mark.parametrize("likelihood", [survival, squares, partly_censored, residuals, row_by_row])
def test_a_likelihood_in_a_factor_does_not_inform_a_new_group(likelihood):
    def model(codes, x, y):
        b = pyro.sample("b", dist.Normal(0.0, 100.0).expand([2]).to_event(1))
        with pyro.plate("groups", int(codes.max()) + 1):
            u = pyro.sample("u", dist.Normal(0.0, 2.0).expand([2]).to_event(1))
        likelihood((b + u[codes])[:, 0] + (b + u[codes])[:, 1] * x, y)

    guide = matched(model, torch.arange(N) % 3, torch.arange(N).cos(), series())
    new = torch.arange(N + 2) % 4, torch.ones(N + 2), torch.full((N + 2,), 9.0)
    assert_moments(guide.sample_posterior(DRAWS, *new)["u"][:, 3], 0, 2)
    guide._layout = dataclasses.replace(guide._layout, ties=None, observed=None)
    assert_moments(guide.sample_posterior(DRAWS, *new)["u"][:, 3], 0, 2)


@pytest.mark.parametrize("states", [by_factor, by_innovations, by_loop])
def test_a_likelihood_in_a_factor_does_not_inform_a_forecast(states):
    def model(y):
        squares(pyro.deterministic("level", states(len(y), 1.0)), y)

    y = torch.cat([series(), torch.full((AHEAD,), 50.0)])
    draws = matched(model, y[:N]).sample_posterior(DRAWS, y)
    assert_moments(draws["level"][:, N:], *kalman(y[:N], 1.0))


def test_a_prior_that_reads_the_times_is_no_likelihood():
    def model(t, y):
        x = pyro.sample("x", dist.Normal(0 * t, 1.0).to_event(1))
        pyro.factor("f1", dist.Normal(0.0, t.diff().sqrt()).log_prob(x.diff()).sum())
        pyro.factor("f2", -(y - x).square().sum())

    t = torch.arange(N + 1.0).square() / 23  # The last step is 1.
    y = torch.cat([series(), torch.tensor([50.0])])
    x = matched(model, t[:N], series()).sample_posterior(DRAWS, t, y)["x"]
    assert_moments(x[:, N] - x[:, N - 1] / 2, 0, 0.5**0.5)


def test_a_factor_of_prior_and_likelihood_together_is_warned_of():
    def model(y):
        x = flat(len(y))
        pyro.factor("both", -(y - x).square().sum() - x.diff().square().sum())

    with pytest.warns(UserWarning, match="'x' are drawn given a factor that may hold data"):
        matched(model, series()).sample_posterior(2, torch.cat([series(), series()]))


def test_a_walk_with_known_inputs_is_still_extended():
    def model(push, y=None):
        x = pyro.sample("x", dist.Normal(0 * push, 30.0).to_event(1))
        pyro.factor("steps", dist.Normal(push[1:], 0.1).log_prob(x.diff()).sum())
        pyro.sample("y", dist.Normal(x, NOISE).to_event(1), obs=y)

    push = 3 + torch.arange(N + 1).sin()
    with pytest.warns(UserWarning, match="may hold data"):
        x = matched(model, push[:N], push[:N].cumsum(0)).sample_posterior(DRAWS, push)["x"]
    assert_moments(x[:, N] - x[:, N - 1], push[N], 0.1)


def test_a_prior_that_looks_like_a_likelihood_is_warned_of():
    def model(guess, codes, y=None):
        pyro.factor("near", -((x := flat(len(guess))) - guess).square().sum())
        pyro.sample("y", dist.Normal(x[codes], NOISE).to_event(1), obs=y)

    guide = matched(model, torch.arange(3.0), torch.arange(N) % 3, series())
    with pytest.warns(UserWarning, match="very vague prior that leaves out 'near'"):
        guide.sample_posterior(2, torch.arange(4.0), torch.tensor([3]))


def test_rows_that_were_matched_with_a_constant_covariate():
    guide = matched(in_a_plate, torch.zeros(N), series())
    assert_moments(guide.sample_posterior(DRAWS, torch.zeros(N))["e"], series() / 2, 0.5**0.5)
    assert_moments(guide.sample_posterior(DRAWS, series())["e"], 0, 1)


def test_latents_of_rows_whose_likelihood_is_a_factor():
    def model(y):
        squares(pyro.sample("e", dist.Normal(0 * y, NOISE).to_event(1)), y)

    guide = matched(model, series())
    assert_moments(guide.sample_posterior(DRAWS, series())["e"], series() / 2, NOISE / 2**0.5)
    assert_moments(guide.sample_posterior(DRAWS, -series())["e"], 0, NOISE)


def test_a_measurement_that_new_rows_ignore_is_warned_of():
    def model(w, y=None):
        with pyro.plate("rows", len(w)):
            x = pyro.sample("x", dist.Normal(0.0, 2.0))
            pyro.sample("w", dist.Normal(x, NOISE), obs=w)
            pyro.sample("y", dist.Normal(2 * x, NOISE), obs=y)

    guide = matched(model, series(), 2 * series())
    assert_moments(guide.sample_posterior(DRAWS, -series(), series())["x"], 0, 2)
    with pytest.warns(UserWarning, match="'x' is drawn from its prior.*outcome masked"):
        guide.sample_posterior(2, -series())


def test_new_rows_in_a_parallel_predictive():
    x = torch.linspace(0, 1, 5)
    predictive = infer.Predictive(
        in_a_plate, guide=matched(in_a_plate, x, x + 4), num_samples=DRAWS, parallel=True
    )
    assert_moments(predictive(-x)["y"], -x, 2**0.5)


def in_a_plate(x, y=None):
    with pyro.plate("rows", len(x)):
        e = pyro.deterministic("own", pyro.sample("e", dist.Normal(0.0, 1.0)), 0)
        pyro.sample("y", dist.Normal(x + e, 1.0), obs=y)


def as_a_vector(x, y=None):
    e = pyro.deterministic("own", pyro.sample("e", dist.Normal(0 * x, 1.0).to_event(1)))
    pyro.sample("y", dist.Normal(x + e, 1.0).to_event(1), obs=y)


def one_by_one(x, y=None):
    e = [pyro.sample(f"e_{i}", dist.Normal(0.0, 1.0)) for i in range(len(x))]
    for i, mean in enumerate(x + pyro.deterministic("own", torch.stack(e))):
        pyro.sample(f"y_{i}", dist.Normal(mean, 1.0), obs=None if y is None else y[i])


@pytest.mark.parametrize("model", [in_a_plate, as_a_vector, one_by_one])
def test_latents_of_rows_go_with_those_rows_data(model, tmp_path):
    x = torch.linspace(0, 1, 5)
    matched(model, x, x + 4).save(tmp_path / "guide.pt")
    guide = snm.AutoSkewNormal.load(tmp_path / "guide.pt", model)
    longer = guide.sample_posterior(DRAWS, x=torch.linspace(0, 1.5, 7).double())["own"]
    assert_moments(longer[:, :5], 2, 0.5**0.5)
    assert_moments(longer[:, 5:], 0, 1)
    for other in (x + 0.01, x.flip(0), x[3:]):
        assert_moments(guide.sample_posterior(DRAWS, other)["own"], 0, 1)
    for given, mean in ((x, 2), (-x, 0)):
        own = infer.Predictive(model, guide=guide, num_samples=40)(given)["own"]
        assert_close(own.mean(), mean, 0.35)
    with pytest.warns(UserWarning, match="drawn afresh"):
        guide.sample_posterior(2, -x, x + 4)


@pytest.mark.cpu_only
def test_rows_in_a_data_frame():
    def model(frame):
        y = torch.tensor(frame["y"].values) if "y" in frame else None
        in_a_plate(torch.tensor(frame["x"].values), y)

    frame = pd.DataFrame({"x": [0.0, 1.0, 2.0], "y": [4.0, 5.0, 6.0], "name": list("abc")})
    guide = matched(model, frame)
    assert_moments(guide.sample_posterior(DRAWS, frame[["x"]])["e"], 2, 0.5**0.5)
    assert_moments(guide.sample_posterior(DRAWS, frame[["x"]] + 1)["e"], 0, 1)


def test_rows_with_a_fixed_count_and_another_mask():
    def model(x, seen, y=None):
        with pyro.plate("rows", 3):
            mean = x + pyro.sample("e", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(mean, 1.0).mask(seen), obs=y)

    x, seen = torch.arange(3.0), torch.tensor([True, True, False])
    guide = matched(model, x, seen, torch.full((3,), 4.0))
    assert_moments(guide.sample_posterior(DRAWS, x, ~seen)["e"][:, 0], 2, 0.5**0.5)
    assert_moments(guide.sample_posterior(DRAWS, -x, seen)["e"], 0, 1)


def test_a_latent_for_each_vector_of_observations_is_not_kept_in_silence():
    def model(x, y=None):
        with pyro.plate("rows", len(x)):
            mean = x + pyro.sample("e", dist.Normal(0.0, 1.0))[:, None]
            pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)

    x = series().view(4, 3)
    with pytest.warns(UserWarning, match="'e' follows the matched rows"):
        matched(model, x, 2 * x).sample_posterior(2, -x)


def test_a_constraint_on_the_sum_of_new_groups_is_warned_of():
    def model(codes, y=None):
        x = flat(int(codes.max()) + 1)
        pyro.factor("sum", -(100 * x.sum()).square())
        pyro.sample("y", dist.Normal(x[codes], 1.0).to_event(1), obs=y)

    with pytest.warns(UserWarning, match="fixes the sum of 'x'"):
        matched(model, torch.arange(N) % 3, series()).sample_posterior(100, torch.tensor([3]))


def test_coefficients_as_many_as_the_rows_are_kept():
    def model(x, y=None):
        with pyro.plate("columns", 4):
            b = pyro.sample("b", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 4):
            pyro.sample("y", dist.Normal(x @ b, 1.0), obs=y)

    guide = matched(model, torch.eye(4), torch.arange(4.0))
    assert_moments(guide.sample_posterior(DRAWS, -torch.eye(4))["b"], torch.arange(4) / 2, 0.5**0.5)


def by_obs_mask(x):
    with pyro.plate("predictors", len(x)):
        return pyro.sample("x", dist.Normal(0.0, 1.0), obs=x.nan_to_num(), obs_mask=~x.isnan())


def by_hand(x):
    prior = dist.Normal(0.0, 1.0).expand([int(x.isnan().sum())]).mask(False).to_event(1)
    full = x.index_put((x.isnan().nonzero()[:, 0],), pyro.sample("missing", prior))
    return pyro.sample("x", dist.Normal(0.0, 1.0).expand([len(x)]).to_event(1), obs=full)


@pytest.mark.parametrize("impute", [by_obs_mask, by_hand])
@pytest.mark.parametrize("size", [4, 6])
def test_new_rows_with_a_missing_predictor(impute, size):
    def model(x, y=None):
        mean = pyro.deterministic("mean", 2 * impute(x))
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)

    x = torch.tensor([torch.nan, torch.nan, 0.1, 0.2, 0.3, 0.4])
    guide, new = matched(model, x, torch.full((6,), 5.0)), torch.tensor([torch.nan, 1.0] * 3)[:size]
    assert_moments(guide.sample_posterior(DRAWS, x)["mean"][:, :2], 4, 0.8**0.5)
    draws = guide.sample_posterior(DRAWS, new)
    assert_moments(draws["mean"][:, ::2], 0, 2)
    latents = {name: value[:4] for name, value in draws.items() if name not in ("x", "mean")}
    assert_close(infer.Predictive(model, latents)(new)["mean"].squeeze(), draws["mean"][:4])


def test_dynamics_with_inputs_on_a_narrow_base_are_not_dropped_in_silence():
    def model(push, y=None):
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([len(push)]).to_event(1))
        pyro.factor("steps", dist.Normal(0.8 * x[:-1] + push[1:], STEP).log_prob(x[1:]).sum())
        pyro.sample("y", dist.Normal(x, NOISE).to_event(1), obs=y)

    push = 2 * torch.arange(N + AHEAD).mul(2).sin()
    guide = matched(model, push[:N], push[:N])
    with pytest.warns(UserWarning, match="'x' are drawn from a prior that leaves out 'steps'"):
        guide.sample_posterior(10, push)


@pytest.mark.parametrize("appended", [True, False])
def test_a_process_in_an_orthogonal_basis_is_refused_at_new_inputs(appended):
    def model(x, y=None):
        values, vectors = torch.linalg.eigh(kernel(x))
        z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([len(x)]).to_event(1))
        pyro.sample("y", dist.Normal(vectors * values.sqrt() @ z, NOISE).to_event(1), obs=y)

    x = torch.arange(N).float()
    guide, new = matched(model, x, series()), torch.tensor([2.5, 13.0])
    with pytest.raises(ValueError, match="site 'z'"):
        guide.sample_posterior(10, torch.cat([x, new]) if appended else new)


def test_a_new_group_among_effects_that_are_centred_by_their_mean_is_refused():
    def model(group, y=None):
        with pyro.plate("groups", int(group.max()) + 1):
            effect = pyro.sample("effect", dist.Normal(0.0, 5.0))
        pyro.sample("y", dist.Normal((effect - effect.mean())[group], NOISE).to_event(1), obs=y)

    guide = matched(model, torch.arange(N) % 4, series())
    with pytest.raises(ValueError, match="'effect' change the loc of 'y' in every row"):
        guide.sample_posterior(10, torch.tensor([0, 3, 4]))


def test_a_new_player_can_be_compared_with_a_matched_one():
    def model(pairs, y=None):
        with pyro.plate("players", int(pairs.max()) + 1):
            skill = pyro.sample("skill", dist.Normal(0.0, 5.0))
        lead = skill[pairs[:, 0]] - skill[pairs[:, 1]]
        pyro.sample("y", dist.Normal(lead, NOISE).to_event(1), obs=y)

    guide = matched(model, torch.combinations(torch.arange(4)).repeat(2, 1), series())
    assert_moments(guide.sample_posterior(DRAWS, torch.tensor([[0, 4]]))["skill"][:, 4], 0, 5)


@pytest.mark.parametrize("block", [1, 9, None])
def test_a_long_table_is_doubled_only_if_latents_may_follow_its_rows(block, monkeypatch):
    lengths = set()

    def model(y):
        lengths.add(len(y))
        level = pyro.sample("level", dist.Normal(0.0, 3.0))
        group = torch.arange(len(y)) // block if block else (y > 2).long()
        x = pyro.sample(
            "x", dist.Normal(torch.zeros(int(group[-1]) + 1 if block else 2), STEP).to_event(1)
        )
        pyro.sample("y", dist.Normal(level + x[group], NOISE).to_event(1), obs=y)

    monkeypatch.setattr(rows, "_LONG", 5)
    ties = {tie.sites: tie.lengths for tie in matched(model, series())._layout.ties}
    assert (2 * N in lengths) == bool(block)
    assert ties.get(("x",), ()) == ((N,) if block else ())
