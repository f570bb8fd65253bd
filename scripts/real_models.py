"""Ordinary Pyro models against long NUTS runs, beside Pyro's Gaussian guides."""

import argparse
import contextlib
from collections.abc import Callable

import pyro
import torch
from study import catalogue, report, scoring, training
from study.nuts import R_HAT_LIMIT

import torch_snm as snm

RATES = (0.02, 0.1)


def _rivals(model: Callable, accuracy: Callable, steps: int) -> list:
    pyro.set_rng_seed(0)
    laplace, scores = training.laplace_guide(model, steps), []
    for rate in RATES:
        gaussian = training.gaussian_guide(model)
        with contextlib.suppress(ValueError, torch.linalg.LinAlgError):  # This rate diverged.
            training.train(model, gaussian, steps, rate)
            scores.append(accuracy(scoring.posterior(gaussian)))
    first = "fails" if laplace is None else accuracy(scoring.posterior(laplace))
    return [first, max(scores, default="fails")]


def row(name: str, options: argparse.Namespace) -> list:
    draws = 400 if options.quick else 100_000
    model, prepared, accuracy, r_hat = scoring.load(name, draws)
    if r_hat > R_HAT_LIMIT and not options.quick:
        raise SystemExit(f"NUTS has R-hat {r_hat:.3f} on {name}. Run it for longer.")
    cells = [name, len(prepared.start)]
    cells += _rivals(model, accuracy, 10 if options.quick else 3000) if options.rivals else []
    for family in ("msn", "copula", "auto"):
        guide = snm.AutoSkewNormal(model, family=family, seed=0, progress=False)
        fit, seconds = report.timed(guide.match)
        cells += [f"{accuracy(fit.distribution):.1f}{', warns' if fit.doubtful else ''}"]
    derive = scoring.with_derived(model)
    reference = derive(catalogue.reference(name, draws)[0])
    pyro.set_rng_seed(0)
    scores = scoring.SiteScorer(reference, reference, 24)(derive(guide.sample_posterior(draws)))
    return [*cells, f"{scores.mean():.1f} ({scores.min():.1f})", fit.family, seconds]


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--rivals", action=argparse.BooleanOptionalAction, default=True)
    options = parser.parse_args()
    report.configure()
    names = list(catalogue.problems())[: 3 if options.quick else None]
    header = ["model", "p", *["Laplace", "`AutoMultivariateNormal`"] * options.rivals, "MSN"]
    header += ["copula", "`auto`", "with derived quantities (worst)", "it chose", "s"]
    report.table(
        "Accuracy on the constrained scale", header, (row(name, options) for name in names)
    )


if __name__ == "__main__":
    main()
