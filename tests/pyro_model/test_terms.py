"""Each term counts once, with the meaning that Pyro gives its mask, scale and states."""

import math

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import assert_close, assert_same_fit
from pyro import infer, poutine
from pyro.infer.reparam import ProjectedNormalReparam

import torch_snm as snm
from torch_snm.pyro.guide.matching import prepare
from torch_snm.pyro.model.density import Arguments

SUMMED = {"enumerate": "parallel"}


def with_loc(likelihood):
    return lambda: likelihood(pyro.sample("loc", dist.Normal(0.0, 1.0)))


def fitted(likelihood, method="dm"):
    return snm.AutoSkewNormal(with_loc(likelihood), method).match()


def written_out(log_likelihood):
    return snm.fit(lambda t: log_likelihood(t[0]).sum() - t @ t / 2, torch.zeros(1), method="dm")


def rows(loc, x=(6,), y=(6,), event=0, mask=(), scale=(), plate=-1):
    outer = pyro.plate("rows", 6, dim=plate) if plate else poutine.scale(scale=1)
    with outer, poutine.mask(mask=torch.ones(mask) > 0), poutine.scale(scale=torch.ones(scale)):
        pyro.sample("y", dist.Normal(loc.expand(x), 1.0).to_event(event), obs=torch.ones(y))


def factor_column(loc):
    with pyro.plate("rows", 6):
        pyro.factor("y", -(loc - torch.ones(6, 1)).square() / 2)


@pytest.mark.parametrize(
    "shapes",
    [
        {"x": (6, 1), "y": (6, 1)},
        {"x": (6, 1)},
        {"x": (), "plate": -2},
        {"event": 1},
        {"x": (6, 2), "y": (6, 2), "event": 2},
        {"x": (6, 1), "event": 2, "plate": None},
        {"mask": (6, 1)},
        {"scale": (6, 1)},
        {"mask": (6,), "event": 1, "plate": None},
        {"scale": (6,), "event": 1, "plate": None},
        None,
    ],
    ids=str,
)
def test_repeated_terms_are_refused(shapes):
    with pytest.raises(ValueError, match=r"'y'.*6 times"):
        fitted(factor_column if shapes is None else lambda loc: rows(loc, **shapes))


@pytest.mark.parametrize(
    ("shapes", "count"),
    [
        ({"y": (6, 1), "mask": (6,), "scale": (6,)}, 6),
        ({"x": (6, 1), "y": (6, 1), "plate": -2}, 6),
        ({"x": (6, 1), "y": (6, 1), "plate": None}, 6),
        ({"y": (), "scale": (6,)}, 6),
        ({"y": (6, 6), "event": 1, "mask": (6,)}, 36),
        ({"x": (2,), "y": (2,), "event": 1}, 12),
    ],
    ids=str,
)
def test_declared_terms_count_once(shapes, count):
    assert_close(fitted(lambda loc: rows(loc, **shapes)).distribution.variance, 1 / (1 + count))


@pytest.mark.parametrize("plated", [False, True])
def test_scaled_enumeration_agrees_with_trace_enum_elbo(plated):
    y = torch.randn(4)

    def likelihood(loc):
        pyro.sample("other", dist.Normal(loc, 1.0), obs=y[0])
        for name, scale in (("a", 2.5), ("b", 2.5)):
            with poutine.scale(scale=scale):
                z = 0 if plated else pyro.sample(name, dist.Bernoulli(0.4), infer=SUMMED)
                with pyro.plate(f"rows_{name}", 4):
                    z = pyro.sample(name, dist.Bernoulli(0.4), infer=SUMMED) if plated else z
                    pyro.sample(f"y_{name}", dist.Normal(loc + z, 1.0), obs=y)

    model, point = with_loc(likelihood), torch.tensor(0.3)
    elbo = infer.TraceEnum_ELBO(max_plate_nesting=1)
    loss = elbo.loss(model, lambda: pyro.sample("loc", dist.Delta(point)))
    assert_close(prepare(model, Arguments((), {})).density(point[None]), -loss)


def test_counts_that_only_some_states_allow():
    y, sizes = torch.tensor([0.0, 3.0, 1.0]), torch.arange(5.0)[:, None]

    def likelihood(loc):
        with pyro.plate("sites", 3):
            size = pyro.sample("size", dist.Categorical(torch.ones(5)), infer=SUMMED)
            pyro.sample("y", dist.Binomial(size, logits=loc), obs=y)

    ways = torch.tensor([[math.comb(n, int(k)) for k in y] for n in range(5)])

    def exact(loc):
        return (ways * (y * loc).exp() / (1 + loc.exp()) ** sizes).sum(0).log()

    assert_same_fit(fitted(likelihood), written_out(exact))
    y[1] = 7
    with pytest.raises(ValueError, match=r"observes 7\.0 at row 1"):
        fitted(likelihood)


def test_zero_inflation_by_enumeration_and_zero_exposure():
    y, exposure = torch.tensor([0.0, 2.0, 0.0, 4.0]), torch.tensor([1.0, 1.0, 0.0, 2.0])

    def likelihood(loc):
        with pyro.plate("rows", 4):
            z = pyro.sample("z", dist.Bernoulli(0.7), infer=SUMMED)
            pyro.sample("y", dist.Poisson(loc.exp() * exposure * z), obs=y)

    def exact(loc):
        return (0.3 * (y == 0) + 0.7 * (y * loc - loc.exp() * exposure).exp()).log()

    assert_same_fit(fitted(likelihood), written_out(exact))


@pytest.mark.parametrize("form", ["markov", "hmm"])
def test_a_chain_with_unreachable_states(form):
    y = torch.tensor([0.1, 0.9, 1.2, 2.4])
    moves = torch.tensor([[0.6, 0.4, 0.0], [0.0, 0.6, 0.4], [0.0, 0.0, 1.0]])

    def likelihood(loc):
        levels, state = (1 + loc) * torch.arange(3), 0
        if form == "hmm":
            hmm = dist.DiscreteHMM(torch.eye(3)[0].log(), moves.log(), dist.Normal(levels, 1.0))
            pyro.sample("y", hmm, obs=y)
            return
        for t in pyro.markov(range(4)):
            state = pyro.sample(f"z{t}", dist.Categorical(logits=moves.log()[state]), infer=SUMMED)
            pyro.sample(f"y{t}", dist.Normal(levels[state], 1.0), obs=y[t])

    def exact(loc):
        belief = torch.eye(3)[0]
        for value in y:
            belief = belief @ moves * (-((value - (1 + loc) * torch.arange(3)) ** 2) / 2).exp()
        return belief.sum().log()

    assert_same_fit(fitted(likelihood), written_out(exact))


@pytest.mark.parametrize("component", [dist.Normal, dist.LogNormal])
def test_a_masked_mixture(component):
    y = torch.tensor([0.4, torch.nan, 2.0])

    def mixture(loc):
        parts = component(loc + torch.arange(2), 1.0)
        return dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts)

    def likelihood(loc):
        with pyro.plate("rows", 3), poutine.mask(mask=y == y):
            pyro.sample("y", mixture(loc), obs=y)

    assert_same_fit(fitted(likelihood), written_out(lambda loc: mixture(loc).log_prob(y[::2])))


@pytest.mark.parametrize(
    ("family", "exact"),
    [
        (lambda loc, **k: dist.Poisson(loc.exp(), **k), lambda t: 0.9 * t - 2 * t.exp()),
        (lambda loc, **k: dist.Bernoulli(logits=loc, **k), lambda t: 0.9 * t - 2 * t.exp().log1p()),
    ],
)
def test_fractions_need_validate_args_false(family, exact):
    def likelihood(loc, **options):
        with pyro.plate("rows", 2):
            pyro.sample("y", family(loc, **options), obs=torch.tensor([0.2, 0.7]))

    assert_same_fit(fitted(lambda loc: likelihood(loc, validate_args=False)), written_out(exact))
    with pytest.raises(ValueError, match="validate_args=False"):
        fitted(likelihood)


@pytest.mark.parametrize("parameter", ["probs", "logits"])
def test_multinomial_rows_of_any_total(parameter):
    counts = torch.tensor([[3.0, 1, 6], [0, 0, 0], [9, 0, 12]])

    def model(validate):
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        given = {parameter: shares if parameter == "probs" else shares.log()}
        with pyro.plate("rows", 3):
            pyro.sample("counts", dist.Multinomial(**given, validate_args=validate), obs=counts)

    guide = snm.AutoSkewNormal(model, seed=0)
    guide.match(False)
    assert_close(guide.sample_posterior(20_000)["shares"].mean(0), (1 + counts.sum(0)) / 34, 0.004)
    with pytest.raises(ValueError, match="validate_args=False to allow rows of any total"):
        guide.match(None)


def test_a_param_that_is_a_power_of_zeros_is_learnt():
    dose = torch.linspace(0, 4, 30)

    def model():
        size, shape = (
            pyro.sample("size", dist.LogNormal(0.0, 1.0)),
            pyro.param("shape", torch.tensor(0.7)),
        )
        pyro.sample("y", dist.Normal((size * dose) ** shape, 0.01).to_event(1), obs=dose**0.4)

    snm.AutoSkewNormal(model, seed=0).refine()
    assert_close(pyro.param("shape").detach(), 0.4, 0.005)


def test_reading_probs_keeps_the_logits():
    def likelihood(loc):
        outcome = dist.Bernoulli(logits=loc + 50)
        pyro.deterministic("chance", outcome.probs)
        pyro.sample("y", outcome, obs=torch.zeros(()))

    assert_close(fitted(likelihood).mode, -1)


@pytest.mark.cpu_only
def test_a_series_as_the_observation():
    y = pd.Series([1.0, 2.0, 6.0], dtype="Float64")
    fit = fitted(lambda loc: pyro.sample("y", dist.Normal(loc, 1.0).expand([3]).to_event(1), obs=y))
    assert_close(fit.mode, 9 / 4)


@pytest.mark.filterwarnings("ignore:vmap cannot run")
def test_a_start_at_a_kink_is_left():
    def model():
        direction = pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.factor("pull", 4 * direction.square().sum().sqrt() + direction[0])

    assert_close(snm.AutoSkewNormal(model, "laplace").match().mode, [5, 0], 1e-6)

    def projected():
        direction = pyro.sample("x", dist.ProjectedNormal(torch.zeros(2)))
        pyro.factor("pull", direction[0])

    reparameterised = poutine.reparam(projected, {"x": ProjectedNormalReparam()})
    assert prepare(reparameterised, Arguments((), {})).start.norm() > 0.01


def test_an_undefined_branch_that_is_hidden_does_no_harm():
    fit = fitted(lambda loc: pyro.factor("f", torch.where(loc > 9, (loc - 9).sqrt(), loc)))
    assert_close(torch.cat([fit.mode, fit.distribution.variance]), [1, 1])


def test_errors_blame_nan_only_where_there_is_one():
    with pytest.raises(ValueError, match="site 'f' is not finite") as caught:
        fitted(lambda loc: pyro.factor("f", loc - torch.inf))
    assert "NaN" not in str(caught.value)
    with pytest.raises(ValueError, match=r"\['loc'\] are masked"):
        snm.AutoSkewNormal(poutine.mask(with_loc(rows), mask=False)).match()
