"""Probit regression as an ordinary Pyro model, with the defaults, on the eight data sets."""

import functools
import statistics

from study import datasets, published, report

import torch_snm as snm

COMPARED = ("msn", "auto")


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    report.configure()

    def row(column: int, name: str) -> list:
        X, y = datasets.load(options.data, name)
        score = datasets.scorer(options.data, name, draws=2000 if options.quick else 45_000)
        cells = [
            name,
            f"{len(X)}, {X.shape[1]}",
            max(v[column] for v in published.TABLE_2.values()),
        ]
        for family in ("msn", "copula", "auto"):
            guides = (
                snm.AutoSkewNormal(datasets.probit_model, family=family, seed=s)
                for s in range(options.seeds)
            )
            accuracies = [score(guide.match(X, y)).mean().item() for guide in guides]
            cells.append(f"{statistics.mean(accuracies):.2f} ({min(accuracies):.2f})")
        guides = (snm.AutoSkewNormal(datasets.probit_model, family=f, seed=0) for f in COMPARED)
        plain, auto = report.race(*(functools.partial(g.match, X, y) for g in guides), repeats=3)
        return [*cells, f"{plain[1]:.2f}", f"{auto[1] / plain[1]:.2f}"]

    names = datasets.NAMES[: 1 if options.quick else None]
    header = [
        "data",
        "n, p",
        "the paper's best",
        "MSN",
        "copula",
        "`auto`",
        "MSN, s",
        "`auto` / MSN",
    ]
    report.table(
        "Mean accuracy over seeds (worst seed)", header, (row(*pair) for pair in enumerate(names))
    )


if __name__ == "__main__":
    main()
