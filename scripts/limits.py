"""Time and peak memory of one logistic regression as p and n grow. Linux only."""

import itertools
from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch
from study import memory, report

import torch_snm as snm

CALLS = (("fit_glm", "mmh-taylor"), ("fit_glm", "auto"), ("match", "auto"))


def model(X: torch.Tensor, y: torch.Tensor) -> None:
    beta = pyro.sample("beta", dist.Normal(X.new_zeros(X.shape[1]), 1.0).to_event(1))
    pyro.sample("y", dist.Bernoulli(logits=X @ beta).to_event(1), obs=y)


def prepare(call: str, method: str, n: int, p: int) -> Callable[[], None]:
    def fit(X: torch.Tensor, y: torch.Tensor) -> None:
        settings = {"method": method, "seed": 0, "progress": False}
        if call == "match":
            snm.AutoSkewNormal(model, **settings).match(X, y)
        else:
            snm.fit_glm(X, y, likelihood="logit", prior_scale=1.0, **settings)

    torch.manual_seed(0)
    X = torch.randn(n, p)
    y = (X.sum(1) / p**0.5).sigmoid().bernoulli()
    fit(X[:100, :2], y[:100])  # Pays for torch's lazy imports.
    return lambda: fit(X, y)


def main() -> None:
    options = report.parser(__doc__).parse_args()

    def row(p: int, n: int) -> list:
        calls = CALLS[: 1 if options.quick else None]
        results = (memory.measure(prepare, *call, n, p) for call in calls)
        return [
            p,
            f"{n:,}",
            f"{8 * n * p / 2**20:.0f}",
            *(f"{s:.1f} s, {mb:.0f} MB" for _, s, mb in results),
        ]

    sizes = [(5, 1000)] if options.quick else itertools.product((50, 500), (10_000, 100_000))
    header = ["p", "n", "X, MB", *(f"`{call}`, `{method}`" for call, method in CALLS)]
    report.table("Time, and peak memory beyond the inputs", header, itertools.starmap(row, sizes))


if __name__ == "__main__":
    main()
