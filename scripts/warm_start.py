"""ELBO against SVI steps and seconds, from matched, Laplace and cold starts."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyro
import torch
from study import report, scoring, training

import torch_snm as snm
from torch_snm.families.offsets import ordinary_start
from torch_snm.fitting.densities import function_target
from torch_snm.pyro.guide.matching import Prepared

MODELS = (
    "robust regression",
    "count regression",
    "multinomial regression",
    "Gaussian process",
    "linear intercepts, centred",
    "binomial intercepts, non-centred",
    "eight schools, non-centred",
)
FAMILIES = ("msn", "copula")
COLD_RATES = (0.01, 0.03, 0.1)
WARM_RATE = 0.01
TOLERANCE = 0.1
GAUSSIAN = "AutoMultivariateNormal"


@dataclass
class Run:
    """One training run. Seconds include building the guide, and so the match."""

    steps: list[int]
    seconds: list[float]
    elbos: list[float]
    before: float
    after: float

    def reaches(self, level: float) -> tuple[int, float] | None:
        """The steps and seconds of the first checkpoint within the tolerance of ``level``."""
        hits = zip(self.steps, self.seconds, self.elbos, strict=True)
        return next(((n, t) for n, t, elbo in hits if elbo >= level - TOLERANCE), None)


def cold_guide(model: Callable, prepared: Prepared, family: str) -> snm.AutoSkewNormal:
    """Our guide with no match: symmetric, scale 0.1, and at the mode search's own start."""
    guide = snm.AutoSkewNormal(model, family=family)
    guide._install(prepared.density.layout, *ordinary_start(prepared.start), None)
    return guide


def compare(name: str, options: argparse.Namespace) -> dict[str, Run]:
    model, prepared, accuracy, _ = scoring.load(name, 400 if options.quick else 100_000)
    target = function_target(prepared.density, (), prepared.start)

    def elbo(guide: Callable) -> float:
        points, log_density = scoring.sobol_draws(scoring.posterior(guide), 4096)
        return (target.value(points[None])[0] - log_density).mean().nan_to_num(-np.inf).item()

    def train(build: Callable, rate: float, steps: int) -> Run:
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        guide = build()
        run = Run(
            [0], [report.timed(guide)[1]], [elbo(guide)], accuracy(scoring.posterior(guide)), 0
        )
        step = training.stepper(model, guide, rate, decay=0.02 ** (1 / steps))
        for stop in np.unique(np.geomspace(5, steps, 30).round().astype(int)).tolist():
            try:
                _, seconds = report.timed(lambda n=stop - run.steps[-1]: [step() for _ in range(n)])
            except (ValueError, torch.linalg.LinAlgError):
                return run  # This learning rate diverged.
            run.steps.append(stop)
            run.seconds.append(run.seconds[-1] + seconds)
            run.elbos.append(elbo(guide))
        run.after = accuracy(scoring.posterior(guide))
        return run

    def tuned(build: Callable) -> Run:
        """Of the learning rates that end nearly as high as the best, the quickest."""
        runs = [train(build, rate, options.steps) for rate in COLD_RATES]
        best = max(run.elbos[-1] for run in runs)
        return min(
            (r for r in runs if r.elbos[-1] >= best - TOLERANCE / 2),
            key=lambda r: r.reaches(r.elbos[-1]),
        )

    snm.AutoSkewNormal(model, "laplace").match()  # Pays for torch's lazy imports.
    runs = {GAUSSIAN: tuned(lambda: training.gaussian_guide(model))}
    for family in FAMILIES:
        runs[f"cold {family}"] = tuned(lambda f=family: cold_guide(model, prepared, f))
        for label, method in (("Laplace", "laplace"), ("matched", "auto")):
            runs[f"{label} {family}"] = train(
                lambda m=method, f=family: snm.AutoSkewNormal(model, m, f, seed=0, progress=False),
                WARM_RATE,
                options.steps // 3,
            )
    return runs


def _steps_row(name: str, family: str, runs: dict[str, Run]) -> list:
    level = runs[f"cold {family}"].elbos[-1]
    arms = [f"{start} {family}" for start in ("cold", "Laplace", "matched")] + [GAUSSIAN]
    hits = [runs[arm].reaches(level) for arm in arms]
    cells = ["never" if hit is None else f"{hit[0]} ({hit[1]:.1f} s)" for hit in hits]
    met = hits[2] is not None and hits[0] is not None and 10 * hits[2][0] <= hits[0][0]
    gap = runs[arms[2]].elbos[0] - level
    return [name, family, f"{gap:+.2f}", *cells, "yes" if met else "**no**"]


def plot(results: dict[str, dict[str, Run]], path: Path) -> None:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(
        2,
        len(results),
        figsize=(2.6 * len(results), 5.6),
        sharey=True,
        layout="constrained",
        squeeze=False,
    )
    colours = {"matched": "C0", "Laplace": "C1", "cold": "C2", GAUSSIAN: "0.4"}
    for column, (name, runs) in zip(axes.T, results.items(), strict=True):
        best = max(max(run.elbos) for run in runs.values())
        for arm, run in runs.items():
            style = {"color": colours[arm.split()[0]], "ls": "--" if "copula" in arm else "-"}
            gap = best - np.array(run.elbos) + 0.01
            column[0].loglog(np.array(run.steps) + 1, gap, label=arm, **style)
            column[1].loglog(run.seconds, gap, **style)
        column[0].set(xlabel="steps + 1", ylim=(0.008, 100))
        column[0].set_title(name, fontsize="small")
        column[1].set(xlabel="seconds", xlim=(0.03, None))
    figure.supylabel("best ELBO − ELBO + 0.01")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument(
        "--steps", type=int, default=3000, help="for cold starts; warm ones get a third"
    )
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--plot", type=Path, help="where to save the curves")
    options = parser.parse_args()
    if options.quick:
        options.steps, options.models = 10, MODELS[:1]
    report.configure()
    results: dict[str, dict[str, Run]] = {}

    def rows():
        for name in options.models:
            results[name] = compare(name, options)
            yield from (_steps_row(name, family, results[name]) for family in FAMILIES)

    header = [
        "model",
        "family",
        "match − cold's final ELBO",
        "cold",
        "Laplace",
        "matched",
        f"`{GAUSSIAN}`",
        "a tenth",
    ]
    report.table("Steps to within 0.1 of the cold start's final ELBO", header, rows())
    header = ["model", "MSN, matched", "after SVI", "copula, matched", "after SVI", f"`{GAUSSIAN}`"]
    accuracies = (
        [
            name,
            *(
                getattr(runs[f"matched {f}"], when)
                for f in FAMILIES
                for when in ("before", "after")
            ),
            runs[GAUSSIAN].after,
        ]
        for name, runs in results.items()
    )
    report.table("Marginal accuracy", header, accuracies)
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
