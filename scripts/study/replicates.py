"""Running an experiment over simulated data sets, with its results cached for resuming."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

import torch_snm

from .cache import Arrays, cached
from .nuts import glm_reference
from .simulations import simulate

Experiment = Callable[[str, torch.Tensor, torch.Tensor, np.ndarray], Arrays]
"""Takes the link, X, y and reference draws."""


@functools.cache
def _package_source() -> str:
    return "".join(f.read_text() for f in sorted(Path(torch_snm.__file__).parent.rglob("*.py")))


def resumable(experiment: Callable, inputs: list, compute: Callable[[], Arrays]) -> Arrays:
    """``compute()``, cached until the package or the experiment's source changes."""
    sources = [_package_source().encode(), inspect.getsource(experiment).encode()]
    return cached(experiment.__name__, [*sources, *inputs], compute)


def run_cell(
    experiment: Experiment, cell: tuple[str, str, int, int], replicates: int, draws: int
) -> Arrays:
    """Results stacked over replicates of (link, covariates, p, n/p).

    As in the paper, a data set whose reference fails its R-hat check is replaced by the next.
    """
    results = []
    with tqdm(total=replicates, desc=" ".join(map(str, cell)), leave=False) as bar:
        for replicate in range(10 * replicates):
            X, y = simulate(*cell, replicate)
            reference = glm_reference(cell[0], X, y, draws)
            if reference is not None:
                work = functools.partial(
                    experiment, cell[0], torch.tensor(X), torch.tensor(y), reference
                )
                results.append(resumable(experiment, [cell[0], X, y, draws], work))
                bar.update()
            if len(results) == replicates:
                return {key: np.stack([result[key] for result in results]) for key in results[0]}
    raise SystemExit(f"NUTS keeps failing its R-hat check for {cell}. Run it for longer.")


def mean_and_error(values: np.ndarray, digits: int = 1) -> str:
    """The mean ± its standard error, over the values that are not NaN."""
    kept = values[~np.isnan(values)]
    if len(kept) < 2:
        return f"{kept[0]:.{digits}f}" if len(kept) else "—"
    return f"{kept.mean():.{digits}f} ± {kept.std(ddof=1) / np.sqrt(len(kept)):.{digits}f}"
