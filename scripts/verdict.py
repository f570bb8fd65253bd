"""Whether the verdict is true: every benchmark model, family and seed against its reference.

A fit is wrong if a quantity scores below 94 or has an sd 15% off, and right if all are above 97.
"""

import argparse
import collections
import cProfile
from collections.abc import Callable, Iterator

import numpy as np
import pyro
import torch
from study import catalogue, hard_models, multilevel_catalogue, report, scoring
from study.backends import for_pyro

import torch_snm as snm
from torch_snm.checks import nested as nested_verdict
from torch_snm.checks.flat import check_flat
from torch_snm.checks.reference import ReferenceDraws
from torch_snm.pyro.model.description import describe

FAMILIES = ("msn", "copula", "mixture", "nested", "auto")
CHECKS = (
    describe,
    ReferenceDraws.of,
    ReferenceDraws.judge,
    check_flat,
    nested_verdict.check_nested,
)


def _problems(options: argparse.Namespace) -> Iterator[tuple]:
    """Each model's name, the model, and a scorer with the function that gives it our draws."""
    wanted = options.models or (["gamma lifetimes"] if options.quick else None)
    for name, problem in catalogue.problems().items():
        if wanted is None or name in wanted:
            model = for_pyro(*problem)
            reference, _ = catalogue.reference(name, 400 if options.quick else 100_000)
            derive = scoring.with_derived(model)
            yield name, model, derive({k: v[::2] for k, v in reference.items()}), derive
    for name, case in multilevel_catalogue.cases().items():
        if (wanted is None or name in wanted) and name not in catalogue.problems():
            reference, _ = multilevel_catalogue.reference(case)
            yield name, for_pyro(case.model, case.data), reference, lambda draws: draws
    for name, hard in hard_models.cases().items():
        if wanted is None or name in wanted:
            reference, _ = hard_models.reference(name)
            yield name, for_pyro(hard.model, hard.data), reference, lambda draws: draws


def _spread(columns: torch.Tensor, limits: torch.Tensor) -> torch.Tensor:
    """The sd, with the reference's outermost thousandths pulled in, since some have none."""
    return columns.clamp(*limits).std(0)


def _outcomes(options: argparse.Namespace) -> Iterator[tuple]:
    for name, model, reference, derive in _problems(options):
        score = scoring.SiteScorer(reference, reference, most=24)
        limits = torch.tensor(np.quantile(score.reference, [0.0005, 0.9995], axis=0))
        limits = limits + (limits - limits.mean(0))
        for family in options.families:
            for seed in range(options.seeds):
                guide = snm.AutoSkewNormal(model, family=family, seed=seed, progress=False)
                try:
                    fit, seconds = report.timed(guide.match)
                except (ValueError, snm.FitError):
                    if family != "nested":
                        raise
                    break  # The model has no local sites, or those have kinks.
                pyro.set_rng_seed(seed)
                draws = derive(guide.sample_posterior(30_000 if guide.latent_dim < 500 else 10_000))
                accuracy = score(draws)
                error = _spread(score.columns(draws), limits) / _spread(score.reference, limits) - 1
                worst, warned = score.names[int(accuracy.argmin())], bool(fit.doubtful)
                least, widest = accuracy.min().item(), error.abs().max().item()
                if options.verbose:
                    print(
                        f"{name}; {family}; {seed}; {fit.family} {seconds:.1f} s;",
                        f"mean {accuracy.mean():.1f}; {worst} {least:.1f}; sd {widest:.0%};",
                        fit.message[:110] * warned,
                        flush=True,
                    )
                yield family, least < 94 or widest > 0.15, least > 97, warned


def _cost(model: Callable) -> float:
    """The share of a match's time that goes on checking it."""
    match = snm.AutoSkewNormal(model, family="auto", seed=0, progress=False).match
    match()
    with cProfile.Profile() as profile:
        match()
    seconds = {entry.code: entry.totaltime for entry in profile.getstats()}
    return sum(seconds.get(check.__code__, 0) for check in CHECKS) / max(seconds.values())


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--families", nargs="+", default=FAMILIES)
    parser.add_argument("--models", nargs="+", help="some of the models, by name")
    parser.add_argument("--verbose", action="store_true", help="print a line for each fit")
    parser.add_argument("--cost", action="store_true", help="time the verdict instead")
    options = parser.parse_args()
    options.seeds = 1 if options.quick else options.seeds
    report.configure()
    if options.cost:
        shares = [_cost(model) for _, model, *_ in _problems(options)]
        row = [f"{np.median(shares):.0%}", f"{max(shares):.0%}"]
        report.table("The verdict's share of the time", ["median", "largest"], [row])
        return
    counts: dict[str, np.ndarray] = collections.defaultdict(lambda: np.zeros(5, int))
    for family, wrong, right, warned in _outcomes(options):
        counts[family] += [1, wrong, wrong and not warned, right, right and warned]
    rows = [[f"`{family}`", *row] for family, row in counts.items()] + [
        ["all", *sum(counts.values())]
    ]
    report.table(
        "The verdict",
        ["family", "fits", "wrong", "wrong with no warning", "right", "right with a warning"],
        rows,
    )


if __name__ == "__main__":
    main()
