"""Mixed models against glmmTMB, and in batches against a loop, on an idle machine.

The first part needs R and glmmTMB, which Debian has as r-cran-glmmtmb.
"""

import argparse
import functools
import shutil
import statistics
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from study import calls, memory, report
from study import multilevel_catalogue as catalogue
from study import multilevel_models as models
from study.backends import for_pyro

import torch_snm as snm


def _crossed() -> catalogue.Case:
    rng, levels = np.random.default_rng(0), (140, 27)
    first, second = (rng.integers(size, size=3400) for size in levels)
    X = np.column_stack([np.ones(3400), rng.normal(size=3400)])
    y = X @ [1.0, 0.5] + 0.8 * rng.normal(size=140)[first] + 0.4 * rng.normal(size=27)[second]
    data = {"X": X, "first": first, "second": second, "y": y + rng.normal(size=3400)}
    return catalogue.Case(functools.partial(models.crossed_linear, levels=levels), data, (), ())


def problems() -> dict[str, tuple[catalogue.Case, str, str]]:
    """Each with its formula and family in R."""
    binary = "y ~ X1 + X2 + (1 | group)", "binomial"
    return {
        "binary groups": (catalogue.small_groups(200, 10), *binary),
        "intercepts and slopes": (
            catalogue.cases()["sleepstudy"],
            "y ~ days + (days | group)",
            "gaussian",
        ),
        "crossed Gaussian effects": (_crossed(), "y ~ X1 + (1 | first) + (1 | second)", "gaussian"),
        "12,000 binary rows": (catalogue.small_groups(600, 20), *binary),
    }


def _glmmtmb(case: catalogue.Case, formula: str, family: str, repeats: int) -> float:
    columns = {name: value for name, value in case.data.items() if value.ndim == 1}
    columns |= {f"X{j}": column for j, column in enumerate(case.data.get("X", np.empty((0, 0))).T)}
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(columns).to_csv(path := Path(folder, "data.csv"))
        script = Path(__file__).parent / "study" / "glmmtmb.R"
        command = ["Rscript", script, path, formula, family, str(repeats)]
        return float(subprocess.run(command, capture_output=True, check=True).stdout.split()[0])


def against_glmmtmb(options: argparse.Namespace) -> None:
    if shutil.which("Rscript") is None:
        print("Rscript is not on the path, so glmmTMB is left out.")
        return
    rows, repeats = [], 1 if options.quick else 5
    for name, (case, *how) in list(problems().items())[: 1 if options.quick else None]:
        guide = snm.AutoSkewNormal(
            for_pyro(case.model, case.data), family="auto", seed=0, progress=False
        )
        ((_, ours),) = report.race(guide.match, repeats=repeats)
        theirs = _glmmtmb(case, *how, repeats)
        rows.append([name + ", warns" * bool(guide.fit.doubtful), ours, theirs, ours / theirs])
    rows.append(["geometric mean", "", "", statistics.geometric_mean(row[-1] for row in rows)])
    rows = [[f"{cell:.2f}" if isinstance(cell, float) else cell for cell in row] for row in rows]
    report.table("Against glmmTMB", ["model", "match, s", "glmmTMB, s", "ratio"], rows)


def expression(donor, treated, y):
    """One gene's counts in 16 donors."""
    level, change = (
        pyro.sample("level", dist.Normal(0.0, 5.0)),
        pyro.sample("change", dist.Normal(0.0, 2.0)),
    )
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("donors", 16):
        own = pyro.sample("own", dist.Normal(0.0, spread))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Poisson((level + change * treated + own[donor]).exp()), obs=y)


def genes(count: int) -> tuple[torch.Tensor, ...]:
    """The arguments of :func:`expression` for ``count`` simulated genes."""
    rng, donor, treated = np.random.default_rng(0), np.arange(96) // 6, np.arange(96) % 2.0
    own = rng.uniform(0.1, 0.8, (count, 1)) * rng.normal(size=(count, 16))
    rate = rng.normal(1.5, 1, (count, 1)) + rng.normal(0, 0.4, (count, 1)) * treated + own[:, donor]
    arrays = donor, treated, rng.poisson(np.exp(rate)).astype(float)
    return tuple(torch.tensor(array).expand(count, -1) for array in arrays)


def _guide() -> snm.AutoSkewNormal:
    return snm.AutoSkewNormal(expression, family="auto", seed=0, progress=False)


def _prepare_batch(count: int) -> Callable[[], tuple[int, float]]:
    guide, data = _guide(), genes(count)
    guide.match(*(each[0] for each in data))

    def work() -> tuple[int, float]:
        fits = guide.match_batch(*data)
        return int(fits.doubtful.sum()), sum(v.nbytes for v in fits._columns().values()) / 2**20

    return work


def batches(options: argparse.Namespace) -> None:
    guide, looped, rows = _guide(), 2 if options.quick else 40, []
    each = list(zip(*genes(looped), strict=True))
    guide.match(*each[0])
    for count in (8,) if options.quick else (300, 3000, 10_000):
        _, loop = report.timed(lambda: [guide.match(*own) for own in each])
        (doubtful, kept), seconds, peak = memory.measure(_prepare_batch, count)
        gain = loop / looped * count / seconds
        rows.append([f"{count:,}", seconds, gain, f"{kept:.0f}", f"{peak - kept:.0f}", doubtful])
    header = ["problems", "s", "throughput / a loop's", "results, MB", "peak MB beyond those"]
    header += ["doubtful"]
    report.table("Genes in donors", header, rows)


def operations(options: argparse.Namespace) -> None:
    guide, data = _guide(), genes(4 if options.quick else 64)
    works = {
        "one gene": lambda: guide.match(*(each[0] for each in data)),
        f"{len(data[0])} genes": lambda: guide.match_batch(*data),
    }
    for name, (case, *_) in list(problems().items())[: 0 if options.quick else 2]:
        model = for_pyro(case.model, case.data)
        works[name] = snm.AutoSkewNormal(model, family="auto", seed=0, progress=False).match
    rows = [[name, *(f"{v:,}" for v in calls.count(work))] for name, work in works.items()]
    report.table("A GPU's path", ["work", "operations", "waits"], rows)


PARTS = {part.__name__: part for part in (against_glmmtmb, batches, operations)}


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args()
    report.configure()
    for name in options.only:
        PARTS[name](options)


if __name__ == "__main__":
    main()
