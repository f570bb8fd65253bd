"""Posteriors that are hard for any approximation, with simulated data, against ``backends.py``."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from .backends import for_numpyro
from .cache import Arrays, cached
from .models import normal_vector, ordered_vector


class Case(NamedTuple):
    """A model, its data, the sites to score, and how to ask for a form that NUTS mixes well in."""

    model: Callable
    data: Arrays
    sites: tuple[str, ...]
    easier: tuple[tuple[str, bool], ...] = ()
    exact: Callable[..., Arrays] | None = None
    """Gives reference draws, where NUTS cannot."""


def _vector(b, name, size, prior):
    return b.sample(name, prior.expand([size]).to_event(1))


def _observe(b, likelihood, y):
    b.sample("y", likelihood.to_event(y.ndim), obs=y)


def horseshoe(b, X, y):
    sigma, tau = b.sample("sigma", b.dist.HalfNormal(2.0)), b.sample("tau", b.dist.HalfCauchy(0.1))
    width = tau * _vector(b, "local", X.shape[1], b.dist.HalfCauchy(1.0))
    raw = normal_vector(b, "raw", X.shape[1], 1.0)
    beta = b.deterministic("beta", raw * width / b.xp.sqrt(1 + (width / 2) ** 2))
    _observe(b, b.dist.Normal(X @ beta, sigma), y)


def _horseshoe(rng):
    X = rng.normal(size=(60, 20)) + 0.5 * rng.normal(size=(60, 1))
    y = X[:, :3] @ [1.2, -0.8, 0.4] + rng.normal(size=60)
    return Case(horseshoe, {"X": X, "y": y}, ("sigma", "tau", "beta"))


def broken_line(b, t, hinges, y):
    line, sigma = normal_vector(b, "line", 2, 5.0), b.sample("sigma", b.dist.HalfNormal(1.0))
    changes = _vector(b, "changes", hinges.shape[1], b.dist.Laplace(0.0, 0.1))
    _observe(b, b.dist.Normal(line[0] + line[1] * t + hinges @ changes, sigma), y)


def _broken_line(rng):
    t = np.linspace(0, 1, 120)
    hinges = (t[:, None] - np.linspace(0.05, 0.85, 20)).clip(0)
    y = 1 + t - 1.5 * (t - 0.4).clip(0) + 0.8 * (t - 0.7).clip(0) + 0.04 * rng.normal(size=120)
    return Case(broken_line, {"t": t, "hinges": hinges, "y": y}, ("line", "sigma", "changes"))


def items(b, y, pooled=False):
    people, count = y.shape
    if pooled:
        centre = b.sample("centre", b.dist.Normal(0.0, 1.0))
        spread = b.sample("spread", b.dist.HalfNormal(0.5))
        raw = normal_vector(b, "raw", count, 1.0)
        slope = b.deterministic("slope", b.xp.exp(centre + spread * raw))
    else:
        slope = _vector(b, "slope", count, b.dist.LogNormal(0.0, 0.5))
    difficulty = normal_vector(b, "difficulty", count, 2.0)
    with b.plate("people", people):
        ability = b.sample("ability", b.dist.Normal(0.0, 1.0))
    _observe(b, b.dist.Bernoulli(logits=slope * (ability[:, None] - difficulty)), y)


def simulated_items(rng, people, count, pooled):
    logits = rng.lognormal(0.1, 0.3, count) * (
        rng.normal(size=(people, 1)) - rng.normal(size=count)
    )
    y = (rng.logistic(size=logits.shape) < logits).astype(float)
    sites = ("centre", "spread") * pooled + ("slope", "difficulty", "ability")
    return Case(functools.partial(items, pooled=pooled), {"y": y}, sites)


def _concentration(xp, t, own):
    """One compartment, with the logs of the excess absorption rate, clearance and volume."""
    excess, clearance, volume = (xp.exp(own[:, k : k + 1]) for k in range(3))
    decay = clearance / volume
    return xp.log(100 * (1 + decay / excess) / volume * -xp.expm1(-excess * t)) - decay * t


def drug(b, t, guess, y):
    typical = b.sample("typical", b.dist.Normal(guess, 1.0).to_event(1))
    omega = _vector(b, "omega", 3, b.dist.HalfNormal(0.5))
    sigma = b.sample("sigma", b.dist.HalfNormal(0.5))
    with b.plate("subjects", len(y)):
        raw = normal_vector(b, "raw", 3, 1.0)
    own = b.deterministic("own", typical + omega * raw)
    _observe(b, b.dist.Normal(_concentration(b.xp, t, own), sigma), y)


def _drug(rng):
    t, guess = np.array([0.5, 1.5, 4, 10, 24]), np.array([0.0, 1.0, 3.0])
    own = guess + [0.2, -0.2, 0.3] + [0.4, 0.3, 0.2] * rng.normal(size=(14, 3))
    y = _concentration(np, t, own) + 0.15 * rng.normal(size=(14, 5))
    return Case(drug, {"t": t, "guess": guess, "y": y}, ("typical", "omega", "sigma", "own"))


def two_splines(b, basis, y):
    level, wiggle = (
        normal_vector(b, "level", 2, 2.0),
        _vector(b, "wiggle", 2, b.dist.HalfNormal(2.0)),
    )
    mean, noise = (
        level[k] + wiggle[k] * (basis @ normal_vector(b, f"weights_{k}", basis.shape[1], 1.0))
        for k in range(2)
    )
    b.deterministic("mean", mean[::10])
    b.deterministic("noise", b.xp.exp(noise[::10]))
    _observe(b, b.dist.Normal(mean, b.xp.exp(noise)), y)


def _two_splines(rng):
    x, k = np.linspace(0, 1, 100), np.arange(1, 11)
    y = np.sin(7 * x) * x + np.exp(-2.2 + 1.8 * np.sin(3 * x) ** 2) * rng.normal(size=100)
    basis = np.cos(np.pi * k * x[:, None]) / k**1.5
    return Case(two_splines, {"basis": basis, "y": y}, ("level", "wiggle", "mean", "noise"))


def _steps(level, season):
    return level[1:] - level[:-1], season[3:] + season[2:-1] + season[1:-2] + season[:-3]


def seasonal(b, y):
    n, scales = len(y), _vector(b, "scales", 3, b.dist.HalfNormal(1.0))
    level, season = normal_vector(b, "level", n, 10.0), normal_vector(b, "season", n, 10.0)
    for k, steps in enumerate(_steps(level, season)):
        b.factor(f"steps_{k}", b.dist.Normal(0.0, scales[k]).log_prob(steps).sum())
    _observe(b, b.dist.Normal(level + season, scales[2]), y)


def _seasonal_posterior(y, draws):
    """By importance resampling of the scales, given which the states are Gaussian."""
    rng, n, width = np.random.default_rng(0), len(y), 0.4
    first, second = np.split(np.eye(2 * n), 2)
    rows = *_steps(first, second), first + second
    grams = np.stack([r.T @ r for r in rows])

    def given(scales):
        tril = np.linalg.cholesky(np.tensordot(scales**-2, grams, 1) + np.eye(2 * n) / 100)
        return tril, linalg.solve_triangular(tril, y @ rows[2] / scales[2] ** 2, lower=True)

    def log_weight(scales):
        tril, pull = given(scales)
        volume = np.log(scales) @ [len(r) for r in rows] + np.log(tril.diagonal()).sum()
        prior = scales @ scales * (width**-2 - 1)
        return (pull @ pull - y @ y / scales[2] ** 2 + prior) / 2 - volume

    def states(scales):
        tril, pull = given(scales)
        return linalg.solve_triangular(tril.T, pull + rng.normal(size=2 * n))

    # Below this, rounding swamps the factorisation, and there is next to no mass.
    proposed = width * np.abs(rng.normal(size=(40 * draws, 3))).clip(1e-4)
    scales = rng.choice(proposed, draws, p=special.softmax([*map(log_weight, proposed)]))
    level, season = np.split(np.array([*map(states, scales)]), 2, 1)
    return {"scales": scales, "level": level, "season": season}


def _seasonal(rng):
    y = 0.3 * rng.normal(size=32).cumsum() + np.tile([1.0, -0.4, 0.2, -0.8], 8)
    y += 0.4 * rng.normal(size=32)
    return Case(seasonal, {"y": y}, ("scales", "level", "season"), exact=_seasonal_posterior)


def ordered_mixture(b, y):
    means, sds = (
        ordered_vector(b, "means", 3, 4.0),
        _vector(b, "sds", 3, b.dist.LogNormal(0.0, 0.4)),
    )
    weights = b.sample("weights", b.dist.Dirichlet(4 * b.xp.ones(3)))
    each = b.xp.exp(b.dist.Normal(means, sds).log_prob(y[:, None]))
    b.factor("y", b.xp.log(each @ weights).sum())


def _ordered_mixture(rng):
    y = rng.choice([-3.0, 0.0, 2.5], 150, p=[0.3, 0.4, 0.3]) + 0.9 * rng.normal(size=150)
    return Case(ordered_mixture, {"y": y}, ("means", "sds", "weights"))


def network(b, X, y):
    inner = b.sample("inner", b.dist.Normal(0.0, 1.0).expand([X.shape[1], 5]).to_event(2))
    outer, sigma = normal_vector(b, "outer", 5, 1.0), b.sample("sigma", b.dist.HalfNormal(1.0))
    curve = b.xp.tanh(X @ inner) @ outer
    b.deterministic("curve", curve[::4])
    _observe(b, b.dist.Normal(curve, sigma), y)


def _network(rng):
    X = np.column_stack([np.ones(40), rng.normal(size=(40, 2))])
    y = np.sin(1.5 * X[:, 1]) + 0.4 * X[:, 2] ** 2 + 0.4 * rng.normal(size=40)
    return Case(network, {"X": X, "y": y}, ("sigma", "curve"))


def disease_map(b, ends, scaling, expected, y):
    n, level = len(y), b.sample("level", b.dist.Normal(0.0, 2.0))
    sigma, share = (
        b.sample("sigma", b.dist.HalfNormal(1.0)),
        b.sample("share", b.dist.Beta(1.0, 1.0)),
    )
    field = b.sample("field", b.dist.ImproperUniform(b.dist.constraints.real, (), (n,)))
    b.factor("neighbours", -((field[ends[0]] - field[ends[1]]) ** 2).sum() / 2)
    b.factor("centring", b.dist.Normal(0.0, 0.001 * n).log_prob(field.sum()))
    effect = b.xp.sqrt(share / scaling) * field + b.xp.sqrt(1 - share) * normal_vector(
        b, "own", n, 1.0
    )
    risk = b.deterministic("risk", b.xp.exp(level + sigma * effect))
    _observe(b, b.dist.Poisson(expected * risk), y)


def _disease_map(rng):
    places = np.stack(np.divmod(np.arange(64), 8), 1)
    adjacent = np.abs(places[:, None] - places).sum(-1) == 1
    variances = np.linalg.pinv(np.diag(adjacent.sum(1)) - adjacent, 1e-9).diagonal()
    expected = rng.uniform(3, 15, 64)
    risk = np.exp(0.4 * np.sin(places / 2).sum(1) + 0.2 * rng.normal(size=64))
    data = {
        "ends": np.stack(np.triu(adjacent).nonzero()),
        "scaling": np.exp(np.log(variances).mean()).round(6),
        "expected": expected,
        "y": rng.poisson(expected * risk).astype(float),
    }
    return Case(disease_map, data, ("level", "sigma", "share", "risk"))


def funnel(b, se, y, centred=True):
    mu, tau = b.sample("mu", b.dist.Normal(0.0, 2.0)), b.sample("tau", b.dist.HalfNormal(1.0))
    with b.plate("studies", len(y)):
        if centred:
            effect = b.sample("effect", b.dist.StudentT(4.0, mu, tau))
        else:
            raw = b.sample("raw", b.dist.StudentT(4.0, 0.0, 1.0))
            effect = b.deterministic("effect", mu + tau * raw)
        b.sample("y", b.dist.Normal(effect, se), obs=y)


def _funnel(rng):
    se = rng.uniform(0.3, 1.0, 20)
    y = 0.5 + 0.2 * rng.normal(size=20) + se * rng.normal(size=20)
    return Case(funnel, {"se": se, "y": y}, ("mu", "tau", "effect"), (("centred", False),))


def _response(xp, spend, decay, half):
    weights = decay[:, None] ** xp.arange(spend.shape[-1])
    stock = (spend * weights).sum(-1) / weights.sum(-1)
    return stock / (stock + half)


def media_mix(b, spend, y):
    base, sigma = (
        b.sample("base", b.dist.Normal(0.0, 2.0)),
        b.sample("sigma", b.dist.HalfNormal(1.0)),
    )
    with b.plate("channels", spend.shape[1]):
        ceiling = b.sample("ceiling", b.dist.HalfNormal(1.0))
        decay = b.sample("decay", b.dist.Beta(2.0, 3.0))
        half = b.sample("half", b.dist.Gamma(2.0, 2.0))
    _observe(b, b.dist.Normal(base + _response(b.xp, spend, decay, half) @ ceiling, sigma), y)


def _media_mix(rng):
    weekly = rng.exponential(1.0, (85, 3)) * (rng.random((85, 3)) < 0.6)
    spend = np.lib.stride_tricks.sliding_window_view(weekly, 6, 0)[..., ::-1].copy()
    response = _response(np, spend, np.array([0.5, 0.2, 0.6]), np.array([0.6, 1.0, 1.5]))
    y = 1 + response @ [0.8, 0.5, 0.3] + 0.08 * rng.normal(size=80)
    return Case(media_mix, {"spend": spend, "y": y}, ("base", "sigma", "ceiling", "decay", "half"))


@functools.cache
def cases() -> dict[str, Case]:
    """Every hard model, by name."""
    makers = {
        "horseshoe": _horseshoe,
        "broken line": _broken_line,
        "two-parameter items": functools.partial(
            simulated_items, people=150, count=5, pooled=False
        ),
        "pooled items": functools.partial(simulated_items, people=60, count=12, pooled=True),
        "drug levels": _drug,
        "two splines": _two_splines,
        "seasonal series": _seasonal,
        "ordered mixture": _ordered_mixture,
        "neural network": _network,
        "disease map": _disease_map,
        "funnel": _funnel,
        "media mix": _media_mix,
    }
    return {name: make(np.random.default_rng(0)) for name, make in makers.items()}


def reference(name: str, draws: int = 20_000) -> tuple[Arrays, float]:
    """Reference draws of the scored sites of one case, and their worst R-hat."""
    from .nuts import model_reference

    case = cases()[name]
    model = for_numpyro(functools.partial(case.model, **dict(case.easier)), case.data)
    label = f"hard-{name.replace(' ', '-')}"
    # Rounding keeps the key the same where another library's sines differ in the last digit.
    inputs = [np.round(value, 6) + 0.0 for value in case.data.values()]
    if (exact := case.exact) is not None:
        return cached(label, [*inputs, draws], lambda: exact(**case.data, draws=draws)), 1.0
    return model_reference(label, model, inputs, draws, case.sites, accept=0.95)
