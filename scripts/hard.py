"""``match`` and then ``mcmc`` against NUTS, on a dozen hard models.

NumPyro's NUTS runs one chain of 1,000 + 4,000, compiling included. Accuracies and sds are against
a longer, cached run. Pyro's time is not measured in full: it is NumPyro's count of gradients times
the seconds that a gradient takes in a short run of Pyro's NUTS.
"""

import statistics
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import numpyro.infer
import pyro.infer
from pyro.infer.autoguide import init_to_value
from study import hard_models, nuts, report, scoring  # noqa: F401  (nuts turns on float64.)
from study.backends import for_numpyro, for_pyro

import torch_snm as snm


class Score(NamedTuple):
    mean: float
    least: float
    sd_error: float

    def __str__(self) -> str:
        return f"{self.mean:.1f} / {self.least:.1f} / {self.sd_error:.0%}"


def _scorer(reference: dict) -> Callable[[dict], Score]:
    accuracy = scoring.SiteScorer(reference, reference, most=40)
    # As in verdict.py, the outermost draws are pulled in, since some margins have no variance.
    ends = accuracy.reference.new_tensor(np.quantile(accuracy.reference, [0.0005, 0.9995], axis=0))
    limits = 2 * ends - ends.mean(0)
    sd = accuracy.reference.clamp(*limits).std(0)

    def score(draws: dict) -> Score:
        found, error = accuracy(draws), accuracy.columns(draws).clamp(*limits).std(0) / sd - 1
        return Score(found.mean().item(), found.min().item(), error.abs().max().item())

    return score


def _numpyro(case: hard_models.Case, draws: int, seed: int) -> tuple[dict, int]:
    """The draws, and the gradients that they and the warm-up took."""
    kernel = numpyro.infer.NUTS(for_numpyro(case.model, case.data))
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=draws // 4, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(seed), extra_fields=("num_steps",))
    steps = int(mcmc.get_extra_fields()["num_steps"].sum() * 1.25)
    return {name: np.asarray(value) for name, value in mcmc.get_samples().items()}, steps


def _pyro_gradient_seconds(model: Callable, draws: dict) -> float:
    # Left to itself Pyro draws from each prior, and some here are improper.
    runs, start = [], init_to_value(values={name: value[0] for name, value in draws.items()})
    kernel = pyro.infer.NUTS(
        lambda: (runs.append(1), model()),
        max_plate_nesting=1,
        init_strategy=start,
        max_tree_depth=3,
    )
    mcmc = pyro.infer.MCMC(kernel, num_samples=5, warmup_steps=10, disable_progbar=True)
    return report.timed(mcmc.run)[1] / len(runs)


def _row(name: str, draws: int, reference_draws: int, seed: int, ratios: list[float]) -> list:
    case = hard_models.cases()[name]
    model = for_pyro(case.model, case.data)
    score = _scorer(hard_models.reference(name, reference_draws)[0])
    guide = snm.AutoSkewNormal(model, family="auto", seed=seed, progress=False)
    fit, matching = report.timed(guide.match)
    chains, sampling = report.timed(lambda: guide.mcmc(num_samples=draws))
    (theirs, gradients), seconds = report.timed(lambda: _numpyro(case, draws, seed))
    pyro.set_rng_seed(seed)
    own = score(guide.sample_posterior(20_000))
    wrong = own.least < 94 or own.sd_error > 0.15
    ratios.append((matching + sampling) / seconds)
    return [
        name,
        f"{own}, {'warns' if fit.doubtful else 'WRONG IN SILENCE' if wrong else 'good'}",
        f"{score(chains.get_samples())}{', warns' * chains.doubtful}",
        score(theirs),
        f"{chains.evaluations // chains.num_chains:,}",
        f"{matching:.1f} + {sampling:.1f}",
        seconds,
        f"{ratios[-1]:.2f}",
        f"{gradients * _pyro_gradient_seconds(model, chains.get_samples()):,.0f}",
    ]


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--models", nargs="+", choices=hard_models.cases(), metavar="NAME")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    report.configure()
    names = options.models or (["ordered mixture"] if options.quick else hard_models.cases())
    sizes, ratios = (400, 800) if options.quick else (4000, 20_000), []
    report.table(
        "Hard models: mean accuracy / least accuracy / worst error of an sd",
        [
            *("model", "the fit", "`mcmc`", "NumPyro's NUTS", "batched gradients"),
            *("`match` + `mcmc`, s", "NumPyro, s", "ratio", "Pyro, s (extrapolated)"),
        ],
        (_row(name, *sizes, options.seed, ratios) for name in names),
    )
    print(f"\nThe geometric mean of the ratios is {statistics.geometric_mean(ratios):.2f}.")


if __name__ == "__main__":
    main()
