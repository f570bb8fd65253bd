"""``auto`` beside EP on the paper's probit simulations: margins, and random directions."""

import numpy as np
import torch
from study import datasets, published, report, scoring
from study.cache import Arrays
from study.replicates import mean_and_error, run_cell
from study.simulations import DIMENSIONS, MULTIPLIERS, PRIOR_SCALE

import torch_snm as snm

DIRECTIONS = 16
FAMILIES = {"MSN": "msn", "copula": "copula", "`auto`": "auto"}


def against_ep(link: str, X: torch.Tensor, y: torch.Tensor, reference: np.ndarray) -> Arrays:
    """Mean accuracy of the margins, and along directions that are random after whitening."""
    settings = {"seed": 0, "progress": False}
    glm = {"likelihood": link, "prior_scale": PRIOR_SCALE} | settings
    fits = {"EP": snm.fit_glm(X, y, method="ep", **glm)}
    for label, family in FAMILIES.items():
        fits[label] = snm.fit_glm(X, y, family=family, **glm)
    fits["MSN, `fit`"] = snm.fit(
        datasets.probit_log_density, torch.zeros(X.shape[1]), args=(X, y), **settings
    )
    score = datasets.scorer_from_draws(reference)
    results = {name: score(fit).mean().numpy() for name, fit in fits.items()}
    autos = [name for name in fits if name != "EP"]
    results["silent"] = sum(results[name] < 95 and not fits[name].doubtful for name in autos)

    # Whitening gives thin directions, where the joint shape shows most, their fair share.
    noise = np.random.default_rng(0).standard_normal((X.shape[1], DIRECTIONS))
    directions = np.linalg.solve(np.linalg.cholesky(np.cov(reference.T)).T, noise)
    score = datasets.scorer_from_draws(reference @ directions)
    for name in ("EP", *FAMILIES):
        draws, _ = scoring.sobol_draws(fits[name].distribution, 1 << 16)
        results[f"{name} joint"] = score(draws @ torch.tensor(directions)).mean().numpy()
    return results


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--replicates", type=int, default=10)
    options = parser.parse_args()
    report.configure()
    replicates, draws = (2, 2000) if options.quick else (options.replicates, 45_000)
    cells = {
        (m, p): run_cell(against_ep, ("probit", "independent", p, m), replicates, draws)
        for m in MULTIPLIERS
        for p in DIMENSIONS[: 1 if options.quick else None]
    }
    columns = ["EP", *FAMILIES, "MSN, `fit`"]
    rows = (
        [
            f"{m}p",
            p,
            max(v[DIMENSIONS.index(p)] for v in published.TABLE_1[m].values()),
            *(mean_and_error(cell[c], 2) for c in columns),
        ]
        for (m, p), cell in cells.items()
    )
    report.table("Margins", ["n", "p", "the paper's best", *columns], rows)
    rows = (
        [f"{m}p", p, *(mean_and_error(cell[f"{c} joint"]) for c in columns[:4])]
        for (m, p), cell in cells.items()
    )
    report.table("Random directions", ["n", "p", *columns[:4]], rows)
    silent = sum(cell["silent"].sum() for cell in cells.values())
    print(f"\nFits below 95 that gave no warning: {silent}")


if __name__ == "__main__":
    main()
