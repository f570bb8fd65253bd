"""Ordinary Pyro models against long NUTS runs, beside Pyro's Gaussian guides."""

import argparse
import contextlib

import pyro
import torch
from study import catalogue, report, scoring, training
from study.nuts import R_HAT_LIMIT

import torch_snm as snm

RATES = (0.02, 0.1)


def row(name: str, options: argparse.Namespace) -> list:
    model, prepared, accuracy, r_hat = scoring.load(name, 400 if options.quick else 100_000)
    if r_hat > R_HAT_LIMIT and not options.quick:
        raise SystemExit(f"NUTS has R-hat {r_hat:.3f} on {name}. Run it for longer.")
    steps = 10 if options.quick else 3000
    pyro.set_rng_seed(0)
    laplace = training.laplace_guide(model, steps)
    cells = [
        name,
        len(prepared.start),
        "fails" if laplace is None else accuracy(scoring.posterior(laplace)),
    ]
    scores = []
    for rate in RATES:
        gaussian = training.gaussian_guide(model)
        with contextlib.suppress(ValueError, torch.linalg.LinAlgError):  # This rate diverged.
            training.train(model, gaussian, steps, rate)
            scores.append(accuracy(scoring.posterior(gaussian)))
    cells.append(max(scores, default="fails"))
    times = []
    for family in ("msn", "copula"):
        fit, seconds = report.timed(
            snm.AutoSkewNormal(model, family=family, seed=0, progress=False).match
        )
        cells += [f"{accuracy(fit.distribution):.1f}{', warns' if fit.doubtful else ''}"]
        times.append(f"{seconds:.1f}")
    return [*cells, ", ".join(times)]


def main() -> None:
    options = report.parser(__doc__).parse_args()
    report.configure()
    names = list(catalogue.problems())[: 3 if options.quick else None]
    header = ["model", "p", "Laplace", "`AutoMultivariateNormal`", "MSN", "copula", "seconds"]
    report.table(
        "Accuracy on the constrained scale", header, (row(name, options) for name in names)
    )


if __name__ == "__main__":
    main()
