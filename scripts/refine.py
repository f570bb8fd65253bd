"""What ``refine`` does to a fit's accuracy, and how fast it learns ``pyro.param`` values."""

import argparse
from collections.abc import Callable

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy.optimize import minimize
from study import report, scoring, training
from warm_start import MODELS

import torch_snm as snm

METHODS, RATES = ("auto", "laplace", "mmh-taylor"), (0.01, 0.03, 0.1)
TOLERANCE = 0.02
POSITIVE = dist.constraints.positive


def _accuracy_row(name: str, options: argparse.Namespace) -> list:
    model, _, accuracy, _ = scoring.load(name, 400 if options.quick else 100_000)
    cells = [name]
    for method in METHODS:
        pyro.clear_param_store()
        guide = snm.AutoSkewNormal(model, method, seed=0, progress=False)
        before = accuracy(guide.match().distribution)
        cells.append(f"{before:.1f} → {accuracy(guide.refine().distribution):.1f}")
    return cells


def _line() -> tuple[Callable, Callable]:
    """A model with parameters ``level`` and ``spread``, and its log marginal likelihood."""
    x = 2 * torch.rand(5000)
    y = 2 * x + 3 + 0.1 * torch.randn(5000)

    def model() -> None:
        slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
        level = pyro.param("level", torch.tensor(0.0))
        spread = pyro.param("spread", torch.tensor(1.0), constraint=POSITIVE)
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(level + slope * x, spread), obs=y)

    def evidence(level: float, spread: float) -> torch.Tensor:
        noise = torch.full_like(y, spread**2)
        return dist.LowRankMultivariateNormal(level + 0 * y, 10 * x[:, None], noise).log_prob(y)

    return model, evidence


def _groups() -> tuple[Callable, Callable]:
    counts = dist.Binomial(8, logits=1 + 1.3 * torch.randn(50)).sample()
    nodes, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(60))

    def model() -> None:
        level = pyro.param("level", torch.tensor(0.0))
        spread = pyro.param("spread", torch.tensor(0.3), constraint=POSITIVE)
        with pyro.plate("groups", len(counts)):
            effect = pyro.sample("effect", dist.Normal(level, spread))
            pyro.sample("counts", dist.Binomial(8, logits=effect), obs=counts)

    def evidence(level: float, spread: float) -> torch.Tensor:
        chances = dist.Binomial(8, logits=level + spread * nodes).log_prob(counts[:, None]).exp()
        return (chances @ weights).log().sum()

    return model, evidence


def _parameter_row(name: str, build: Callable, steps: int) -> list:
    pyro.set_rng_seed(0)
    model, evidence = build()
    best = minimize(lambda v: -float(evidence(*v)), [1.0, 1.0], method="Nelder-Mead").x

    def error() -> float:
        found = [pyro.param(key).item() for key in ("level", "spread")]
        return np.abs(np.array(found) / np.abs(best) - np.sign(best)).max()

    def gaussian(rate: float) -> tuple[float, float]:
        """Seconds until the parameters first stay close for 100 steps, and the error then."""
        step = training.stepper(model, training.gaussian_guide(model), rate, 0.02 ** (1 / steps))
        total, close = 0.0, []
        for _ in range(steps):
            total += report.timed(step)[1]
            close = [*close, total] if error() < TOLERANCE else []
            if len(close) == 100:
                return close[0], error()
        return np.inf, error()

    pyro.clear_param_store()
    _, seconds = report.timed(snm.AutoSkewNormal(model, seed=0, progress=False).refine)
    ours, (theirs, left) = error(), min(map(gaussian, RATES))
    rival = f"{theirs:.1f}" if theirs < np.inf else f"never: {left:.1%} off"
    return [name, f"{ours:.1%}", f"{seconds:.2f}", rival, theirs / seconds]


def main() -> None:
    options = report.parser(__doc__).parse_args()
    report.configure()
    rows = (_accuracy_row(name, options) for name in MODELS[: 1 if options.quick else None])
    report.table("Accuracy before and after", ["model", *(f"`{m}`" for m in METHODS)], rows)
    models = {"a line's intercept and noise": _line, "50 groups' mean and spread": _groups}
    rows = (_parameter_row(*pair, 10 if options.quick else 4000) for pair in models.items())
    header = ["parameters", "error", "`refine`, s", "`AutoMultivariateNormal`, s", "ratio"]
    report.table("Parameters", header, rows)


if __name__ == "__main__":
    main()
