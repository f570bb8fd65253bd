"""Tables 1 to 5 of the paper, for probit and logit, with the paper's figures in brackets."""

import argparse
import functools
import itertools
from pathlib import Path

import numpy as np
import torch
from study import datasets, published, report
from study.cache import Arrays
from study.replicates import mean_and_error, resumable, run_cell
from study.simulations import CORRELATIONS, DIMENSIONS, LINKS, MULTIPLIERS, PRIOR_SCALE
from study.skew_modal import SkewModal

import torch_snm as snm
from torch_snm.inputs.regression import read_prior, read_regression
from torch_snm.targets.glm import GLMTarget

METHODS = list(published.TABLE_2)
BASES = ("DMVB", "GVB", "EP")
ADJUSTMENTS = list(published.TABLE_5)


def _skew_modal_draws(
    link: str, X: torch.Tensor, y: torch.Tensor, laplace: snm.Fit
) -> torch.Tensor:
    regression = read_regression(X, y)
    read_prior(regression, 0.0, PRIOR_SCALE, X.shape[1])
    torch.manual_seed(0)
    return SkewModal.at(GLMTarget(link, regression.data).prepared(X), laplace).sample(50_000)


def every_method(link: str, X: torch.Tensor, y: torch.Tensor, reference) -> Arrays:
    """Each margin's accuracy for every method and adjustment; NaN where there is no answer."""
    score = reference if callable(reference) else datasets.scorer_from_draws(reference)
    missing = np.full(X.shape[1], np.nan)

    def fit(method: str, **options) -> snm.Fit | None:
        settings = {"likelihood": link, "prior_scale": PRIOR_SCALE, "seed": 0, "progress": False}
        try:
            return snm.fit_glm(X, y, method=method.lower(), **settings, **options)
        except snm.FitError:
            return None

    fits, results = {}, {}
    for name in METHODS:
        work = functools.partial(fit, name, infeasible="weighted")
        if name == "SM":
            work = functools.partial(_skew_modal_draws, link, X, y, fits["Laplace"])
        fits[name], results[f"{name} seconds"] = report.timed(work)
        results[name] = missing if fits[name] is None else score(fits[name]).numpy()
    for base, scheme in itertools.product(BASES, ("MMH", "MMC")):
        adjusted = fits[base] and fit(scheme, base=fits[base])
        solved = adjusted is not None and adjusted.shrinkage == 1
        results[f"{base} + {scheme}"] = (
            score(adjusted).numpy() - results[base] if solved else missing
        )
    return results


def _beside(ours: str, row: list | None, column: int) -> str:
    if row is None:
        return ours
    value = row[column]
    theirs = (
        "—" if value is None else f"+{value[0]} −{value[1]}" if isinstance(value, tuple) else value
    )
    return f"{ours} ({theirs})"


def _changes(change: np.ndarray) -> str:
    solved = np.atleast_2d(change)[~np.isnan(np.atleast_2d(change)[:, 0])]
    if not len(solved):
        return "—"
    return f"+{solved.clip(min=0).sum(1).mean():.1f} −{abs(solved.clip(max=0).sum(1).mean()):.1f}"


def _table(title: str, header: list, names: list, results: list, cell, paper: dict) -> None:
    rows = (
        [name, *(_beside(cell(r[name]), paper.get(name), i) for i, r in enumerate(results))]
        for name in names
    )
    report.table(title, ["", *header], rows)


def real_data(link: str, options: argparse.Namespace) -> list[Arrays]:
    """Tables 2 and 5."""
    results, names = [], datasets.NAMES[: 1 if options.quick else None]
    for name in names:
        X, y = datasets.load(options.data, name)
        score = datasets.scorer(options.data, name, link, options.draws)
        fingerprint = score(torch.distributions.Normal(0 * X[0], 1.0))
        work = functools.partial(every_method, link, X, y, score)
        results.append(resumable(every_method, [link, X, y, fingerprint], work))
    two, five = (published.TABLE_2, published.TABLE_5) if link == "probit" else ({}, {})
    _table(f"Table 2, {link}", names, METHODS, results, lambda v: f"{v.mean():.1f}", two)
    _table(f"Table 5, {link}", names, ADJUSTMENTS, results, _changes, five)
    rows = ([m, *(f"{r[f'{m} seconds']:.2f}" for r in results)] for m in METHODS)
    report.table(f"Seconds for Table 2, {link}", ["", *names], rows)
    return results


def _accuracy(values: np.ndarray) -> str:
    failed = int(np.isnan(values[:, 0]).sum())
    return mean_and_error(values.mean(1)) + (f", {failed} failed" if failed else "")


def simulations(link: str, covariates: str, options: argparse.Namespace) -> dict[int, list[Arrays]]:
    """Tables 1, 3 and 4."""
    in_paper = (link, covariates) == ("probit", "independent")
    replicates = options.replicates or (10 if in_paper else 4)
    dimensions = DIMENSIONS[: 1 if options.quick else None]
    header, cells, rates = [f"p = {p}" for p in dimensions], {}, []
    for m in MULTIPLIERS:
        cells[m] = [
            run_cell(every_method, (link, covariates, p, m), replicates, options.draws)
            for p in dimensions
        ]
        one, three = (published.TABLE_1[m], published.TABLE_3[m]) if in_paper else ({}, {})
        _table(
            f"Table 1, {link}, {covariates}, n = {m}p", header, METHODS, cells[m], _accuracy, one
        )
        _table(
            f"Table 3, {link}, {covariates}, n = {m}p",
            header,
            ADJUSTMENTS,
            cells[m],
            _changes,
            three,
        )
        solved = (
            100 * np.mean([~np.isnan(c[f"{b} + MMC"][:, 0]) for b in BASES]) for c in cells[m]
        )
        paper = published.TABLE_4[m] if in_paper else None
        rates.append([f"n = {m}p", *(_beside(f"{v:.0f}", paper, i) for i, v in enumerate(solved))])
    report.table(f"Table 4, {link}, {covariates}", ["", *header], rates)
    return cells


def plot(real: list[Arrays], cells: dict[int, list[Arrays]], path: Path) -> None:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, 3, figsize=(12, 4.2), layout="constrained")
    for name, colour in zip(METHODS, [*(f"C{i}" for i in range(10)), "k"], strict=True):
        ours = [100 - result[name].mean() for result in real]
        theirs = 100 - np.array(published.TABLE_2[name][: len(real)])
        axes[0].loglog(theirs, ours, "o", color=colour, markersize=4, label=name)
        for ax, (m, results) in zip(axes[1:], cells.items(), strict=True):
            errors = [100 - np.nanmean(result[name]) for result in results]
            ax.loglog(DIMENSIONS[: len(errors)], errors, color=colour)
            ax.loglog(DIMENSIONS, 100 - np.array(published.TABLE_1[m][name]), ":", color=colour)
            ax.set(title=f"Table 1, n = {m}p (dotted: the paper)", xlabel="p", ylim=(0.6, 50))
            ax.set_xticks(DIMENSIONS, map(str, DIMENSIONS))
            ax.set_xticks([], minor=True)
    axes[0].plot([0.6, 50], [0.6, 50], color="0.7", zorder=0)
    axes[0].set(title="Table 2", xlabel="the paper's error", ylabel="our error (100 − accuracy)")
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument(
        "--replicates", type=int, help="a cell; 10 or 4 by default, and 50 in the paper"
    )
    parser.add_argument("--draws", type=int, default=45_000, help="in each NUTS reference")
    parser.add_argument("--plot", type=Path, help="where to save the comparison with the paper")
    options = parser.parse_args()
    if options.quick:
        options.replicates, options.draws = 2, 2000
    report.configure()
    for link in list(LINKS)[: 1 if options.quick else None]:
        real = real_data(link, options)
        cells = [simulations(link, covariates, options) for covariates in CORRELATIONS]
        if options.plot and link == "probit":
            plot(real, cells[0], options.plot)


if __name__ == "__main__":
    main()
