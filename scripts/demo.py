"""The four-dose bioassay of Racine, Grieve, Flühler and Smith (1986), against exact quadrature."""

import argparse
import time
import warnings
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch

import torch_snm as snm
from torch_snm.reporting.accuracy import accuracy_on_grid

LOG_DOSE = torch.tensor([-0.86, -0.30, -0.05, 0.73], dtype=torch.float64)
DEATHS = torch.tensor([0.0, 1.0, 3.0, 5.0], dtype=torch.float64)
PRIOR_SCALE = 100.0
LEVELS = torch.tensor([0.05, 0.5, 0.95], dtype=torch.float64)


def model(log_dose: torch.Tensor, deaths: torch.Tensor) -> None:
    alpha = pyro.sample("alpha", dist.Normal(0.0, PRIOR_SCALE))
    beta = pyro.sample("beta", dist.Normal(0.0, PRIOR_SCALE))
    with pyro.plate("doses", 4):
        pyro.sample("deaths", dist.Binomial(5, logits=alpha + beta * log_dose), obs=deaths)


def log_density(theta: torch.Tensor) -> torch.Tensor:
    rows = dist.Binomial(5, logits=theta[..., :1] + theta[..., 1:] * LOG_DOSE).log_prob(DEATHS)
    return rows.sum(-1) - (theta / PRIOR_SCALE).square().sum(-1) / 2


def exact_margins() -> tuple[torch.Tensor, torch.Tensor]:
    """A grid ``(801, 2)``, and each margin's density on it."""
    grid = torch.stack([torch.linspace(-6, 12, 801), torch.linspace(-15, 75, 801)], -1).double()
    joint = log_density(torch.cartesian_prod(*grid.unbind(-1))).softmax(0).view(801, 801)
    return grid, torch.stack([joint.sum(1), joint.sum(0)], -1) / (grid[1] - grid[0])


def exact_quantiles(grid: torch.Tensor, density: torch.Tensor) -> torch.Tensor:
    cdf = torch.cumulative_trapezoid(density, grid, dim=0).mT.contiguous()
    cell = torch.searchsorted(cdf, LEVELS.repeat(2, 1))
    excess = (cdf.gather(1, cell) - LEVELS) / density.mT.gather(1, cell + 1)
    return (grid.mT.gather(1, cell + 1) - excess).mT


def show(label: str, quantiles: torch.Tensor, tail: str = "") -> None:
    print(f"{label:<9}" + "".join(f"{value:8.2f}" for value in quantiles.mT.flatten()) + tail)


def plot(
    laplace: snm.Fit, matched: snm.Fit, grid: torch.Tensor, density: torch.Tensor, path: Path
) -> None:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, 3, figsize=(10.5, 3.3), layout="constrained")
    for j, ax in enumerate(axes[1:]):
        ax.fill_between(grid[:, j], density[:, j], color="0.82", label="exact")
    snm.plot_pair(matched, compare={"Laplace": laplace}, log_density=log_density, ax=axes[0])
    snm.plot_marginals(matched, compare={"Laplace": laplace}, axes=axes[1:])
    axes[1].get_legend().remove()
    axes[1].set_xlim(-3, 6)
    axes[2].set_xlim(-8, 35)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, help="where to save a picture; needs matplotlib")
    options = parser.parse_args()
    pyro.set_rng_seed(0)
    grid, density = exact_margins()
    print(
        f"{'':9}{'alpha':>16}{'beta':>24}\n{'':9}"
        + "      5%     50%     95%" * 2
        + "  accuracy  seconds"
    )
    show("exact", exact_quantiles(grid, density))

    def report(label: str, guide: snm.AutoSkewNormal, started: float) -> None:
        seconds = time.perf_counter() - started
        accuracy = accuracy_on_grid(guide.get_posterior(), grid, density).mean()
        show(
            label,
            torch.stack(list(guide.quantiles(LEVELS).values()), -1),
            f"{accuracy:9.1f}%{seconds:9.2f}",
        )

    fits = {}
    snm.AutoSkewNormal(model, "laplace").match(LOG_DOSE, DEATHS)  # Pays for torch's lazy imports.
    for label, method, family in (
        ("Laplace", "laplace", "msn"),
        ("MSN", "auto", "msn"),
        ("auto", "auto", "auto"),
    ):
        guide, started = snm.AutoSkewNormal(model, method, family), time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=snm.ApproximationWarning):
            fits[label] = guide.match(LOG_DOSE, DEATHS)  # Its verdict is printed below.
        report(label, guide, started)
    for label, fit in fits.items():
        print(f"\n{label} ({fit.family}): {fit.message}")
    if options.plot:
        plot(fits["Laplace"], fits["auto"], grid, density, options.plot)


if __name__ == "__main__":
    main()
