"""Models with few parameters and a dear density, as Pyro's users write them, with simulated data.

Those with discrete states have a twin that sums them out by hand, for NumPyro's reference.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from .models import normal_vector

ENUMERATED = {"enumerate": "parallel"}


def _chain_parameters(b):
    levels = b.sample("levels", b.dist.Normal(b.xp.asarray([-1.0, 1.0]), 0.5).to_event(1))
    stay = b.sample("stay", b.dist.Beta(8.0, 2.0).expand([2]).to_event(1))
    transition = stay[:, None] * b.xp.eye(2) + (1 - stay[:, None]) * (1 - b.xp.eye(2))
    return levels, transition, b.sample("noise", b.dist.LogNormal(-0.7, 0.5))


def hidden_markov(b, y):
    levels, transition, noise = _chain_parameters(b)
    first = torch.tensor([0.0, -50.0])
    pyro.sample("y", dist.DiscreteHMM(first, transition.log(), dist.Normal(levels, noise)), obs=y)


def enumerated_chain(b, y):
    (levels, transition, noise), state = _chain_parameters(b), 0
    for t in pyro.markov(range(len(y))):
        state = pyro.sample(f"state_{t}", dist.Categorical(transition[state]), infer=ENUMERATED)
        pyro.sample(f"y_{t}", dist.Normal(levels[state], noise), obs=y[t])


def forward_algorithm(b, y):
    levels, transition, noise = _chain_parameters(b)

    def step(belief, value):
        joint = belief @ transition * b.xp.exp(b.dist.Normal(levels, noise).log_prob(value))
        return joint / joint.sum(), b.xp.log(joint.sum())

    b.factor("y", b.scan(step, b.xp.asarray([1.0, 0.0]), y).sum())


def _predation(xp, rates, z):
    return z * xp.stack([rates[0] - rates[1] * z[1], rates[3] * z[0] - rates[2]])


def _runge_kutta(xp, rates, z, h=0.25):
    k1 = _predation(xp, rates, z)
    k2 = _predation(xp, rates, z + h / 2 * k1)
    k3 = _predation(xp, rates, z + h / 2 * k2)
    return z + h / 6 * (k1 + 2 * k2 + 2 * k3 + _predation(xp, rates, z + h * k3))


def two_species(b, y):
    rates = b.sample("rates", b.dist.LogNormal(0.0, 0.3).expand([4]).to_event(1))
    start = b.sample("start", b.dist.LogNormal(b.xp.log(y[0]), 0.5).to_event(1))
    noise = b.sample("noise", b.dist.HalfNormal(0.5))
    path = b.scan(lambda z, _: (_runge_kutta(b.xp, rates, z),) * 2, start, y)
    b.sample("y", b.dist.LogNormal(b.xp.log(path), noise).to_event(2), obs=y)


def garch(b, y):
    floor = b.sample("floor", b.dist.HalfNormal(1.0))
    shares = b.sample("shares", b.dist.Dirichlet(b.xp.asarray([2.0, 6.0, 2.0])))

    def step(variance, value):
        return floor + shares[0] * value**2 + shares[1] * variance, variance

    b.sample("y", b.dist.Normal(0.0, b.xp.sqrt(b.scan(step, 1 + 0 * floor, y))).to_event(1), obs=y)


def _capture_parameters(b, occasions):
    survival = b.sample("survival", b.dist.Beta(4.0, 2.0).expand([occasions]).to_event(1))
    return survival, b.sample("detection", b.dist.Beta(1.0, 1.0))


def capture_recapture(b, y):
    (survival, detection), alive = _capture_parameters(b, len(y)), 1.0
    animals = pyro.plate("animals", y.shape[1], dim=-1)
    for t in pyro.markov(range(len(y))):
        with animals:
            alive = pyro.sample(f"alive_{t}", dist.Bernoulli(survival[t] * alive), infer=ENUMERATED)
            pyro.sample(f"seen_{t}", dist.Bernoulli(detection * alive), obs=y[t])


def capture_recapture_summed(b, y):
    (survival, detection), alive, dead = _capture_parameters(b, len(y)), 1.0, 0.0
    for t, seen in enumerate(y):
        dead = (dead + alive * (1 - survival[t])) * (1 - seen)
        alive = alive * survival[t] * b.xp.where(seen > 0, detection, 1 - detection)
    b.factor("y", b.xp.log(alive + dead).sum())


def horseshoe(b, X, y):
    noise = b.sample("noise", b.dist.HalfNormal(2.0))
    overall = b.sample("overall", b.dist.HalfCauchy(1.0))
    local = b.sample("local", b.dist.HalfCauchy(1.0).expand([X.shape[1]]).to_event(1))
    beta = b.deterministic("beta", overall * local * normal_vector(b, "raw", X.shape[1], 1.0))
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.Normal(X @ beta, noise), obs=y)


def cases() -> dict[str, tuple]:
    """By name: the model, the one for NumPyro, the data and the sites to score."""
    rng = np.random.default_rng(0)
    levels = 2.0 * (np.cumsum(rng.random(400) < 0.1) % 2) - 1 + 0.5 * rng.normal(size=400)
    z, path = np.array([2.0, 0.6]), []
    for _ in range(40):
        path.append(z := _runge_kutta(np, [1.1, 0.9, 1.0, 0.8], z))
    variance, returns = 1.0, []
    for shock in rng.normal(size=300):
        returns.append(variance**0.5 * shock)
        variance = 0.2 + 0.25 * returns[-1] ** 2 + 0.6 * variance
    seen = np.cumprod(rng.random((6, 200)) < 0.8, 0) * (rng.random((6, 200)) < 0.6)
    X, chain = rng.normal(size=(400, 50)), ("levels", "stay", "noise")
    return {
        "`DiscreteHMM`, 400 steps": (hidden_markov, forward_algorithm, {"y": levels}, chain),
        "enumerated chain, 100 steps": (
            enumerated_chain,
            forward_algorithm,
            {"y": levels[:100]},
            chain,
        ),
        "two-species ODE": (
            two_species,
            two_species,
            {"y": path * rng.lognormal(0, 0.2, (40, 2))},
            ("rates", "start", "noise"),
        ),
        "GARCH, 300 steps": (garch, garch, {"y": np.array(returns)}, ("floor", "shares")),
        "capture-recapture": (
            capture_recapture,
            capture_recapture_summed,
            {"y": 1.0 * seen},
            ("survival", "detection"),
        ),
        "horseshoe": (
            horseshoe,
            horseshoe,
            {"X": X, "y": 2 * X[:, 0] - X[:, 1] + rng.normal(size=400)},
            ("noise", "beta"),
        ),
    }
