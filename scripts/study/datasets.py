"""The paper's eight data sets, read from a folder. docs/paper.md says how to prepare it."""

import codecs
import io
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

from torch_snm.reporting.accuracy import accuracy_on_grid, evaluation_grid, kernel_density

from .simulations import PRIOR_SCALE

SHAPES = {
    "orings": (23, 3),
    "liver": (345, 6),
    "diabetes": (392, 9),
    "glass": (214, 10),
    "breast": (699, 10),
    "heart": (270, 14),
    "german": (1000, 25),
    "ionosphere": (351, 33),
}
NAMES = tuple(SHAPES)
Scorer = Callable[[object], torch.Tensor]


def _read(path: Path) -> pd.DataFrame:
    """The file's numbers, with the column y first."""
    wide = path.read_bytes().startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = path.read_text("utf-16" if wide else "utf-8-sig", errors="replace")
    separator = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    try:
        table = pd.read_csv(io.StringIO(text), sep=separator)
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise SystemExit(f"{path} must be one header line and then a table: {error}") from None
    table = table.dropna(how="all").dropna(how="all", axis=1)
    table.columns = table.columns.str.strip().str.lower()
    if "y" not in table:
        raise SystemExit(f"{path} needs rows of data under a first line that names a column y.")
    numbers = table[["y", *table.columns.drop("y")]].apply(pd.to_numeric, errors="coerce")
    bad = ~np.isfinite(numbers.to_numpy(float))
    bad[:, 0] |= ~numbers["y"].isin([0, 1])
    if bad.any():
        row, column = np.argwhere(bad)[0]
        wanted = "a finite number" if column else "0 or 1"
        raise SystemExit(f"{path}: data row {row + 1}, {numbers.columns[column]}, is not {wanted}.")
    return numbers


def load(folder: Path, name: str) -> tuple[torch.Tensor, torch.Tensor]:
    """The design ``(n, p)``, standardised and with an intercept first, and the labels."""
    path = Path(folder) / f"{name}.csv"
    if not path.exists():
        raise SystemExit(f"{path} is missing. docs/paper.md says how to prepare the data folder.")
    values = torch.tensor(_read(path).to_numpy(float))
    if values.shape != SHAPES[name]:
        raise SystemExit(
            f"{path} has shape {tuple(values.shape)}, and the paper's has {SHAPES[name]}. "
            "docs/paper.md says which rows and columns to keep."
        )
    predictors = (values[:, 1:] - values[:, 1:].mean(0)) / values[:, 1:].std(0)
    return torch.nn.functional.pad(predictors, (1, 0), value=1.0), values[:, 0].clone()


def scorer_from_draws(draws: np.ndarray) -> Scorer:
    """``l1_accuracy`` against ``draws``, with their kernel estimate made once."""
    reference = torch.as_tensor(draws)
    grid = evaluation_grid(reference.mean(0), reference.std(0))
    density = kernel_density(reference, grid)
    return lambda approximation: accuracy_on_grid(approximation, grid, density)


def scorer(folder: Path, name: str, link: str = "probit", draws: int = 45_000) -> Scorer:
    """Accuracy against the folder's probit_reference.npz if it applies, else against NUTS."""
    stored = Path(folder) / "probit_reference.npz"
    if link == "probit" and stored.exists():
        with np.load(stored) as arrays:
            mean, sd, density = (
                torch.tensor(arrays[f"{name}_{key}"]).double() for key in ("mean", "sd", "density")
            )
        return lambda q: accuracy_on_grid(q, evaluation_grid(mean, sd), density.mT)
    from .nuts import glm_reference

    chain = glm_reference(link, *(v.numpy() for v in load(folder, name)), draws)
    if chain is None:
        raise SystemExit(f"NUTS failed its R-hat check on {name}. Run it for longer.")
    return scorer_from_draws(chain)


def probit_model(X: torch.Tensor, y: torch.Tensor) -> None:
    """Probit regression as a Pyro user would write it."""
    prior = dist.Normal(X.new_zeros(X.shape[1]), PRIOR_SCALE).to_event(1)
    beta = pyro.sample("beta", prior)
    with pyro.plate("rows", len(X)):
        pyro.sample("y", dist.Bernoulli(dist.Normal(0.0, 1.0).cdf(X @ beta)), obs=y)


def probit_log_density(theta: torch.Tensor, X: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    """The same posterior, for ``fit``."""
    log_likelihood = torch.special.log_ndtr((2 * y - 1) * (X @ theta)).sum()
    return log_likelihood - 0.5 * (theta / PRIOR_SCALE).square().sum()
