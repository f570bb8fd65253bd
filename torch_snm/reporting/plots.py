"""Plots of margins and pairs. They need matplotlib."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from torch_snm.distributions.joint import Joint
from torch_snm.distributions.multivariate_skew_normal import MultivariateSkewNormal
from torch_snm.families.table import family_of, map_parameters
from torch_snm.inputs.choices import import_extra, require_choice
from torch_snm.reporting.accuracy import evaluation_grid, marginal_density, read_draws
from torch_snm.targets.function import FunctionTarget

_MASSES = (0.95, 0.8, 0.5, 0.2)
_MOST_PANELS = 12
_DRAWS_COLOUR = "0.8"


def _resolve(fit: Any, names: Sequence[str] | None) -> tuple[Any, list[str]]:
    q = getattr(fit, "distribution", fit)
    if not isinstance(q, Joint | MultivariateNormal):
        raise TypeError(
            f"Cannot plot a {type(fit).__name__}. Pass a Fit or a multivariate distribution; for "
            "a guide, pass guide.fit or guide.get_posterior()."
        )
    if q.batch_shape:
        raise ValueError("Plots take one problem. Index the batch first, as in fit[0].")
    default = getattr(fit, "names", [f"theta[{j}]" for j in range(q.event_shape[0])])
    if isinstance(q, MultivariateNormal):
        q = MultivariateSkewNormal(q.loc, torch.zeros_like(q.loc), scale_tril=q.scale_tril)
    return map_parameters(q, lambda v: v.detach().cpu().double()), list(names or default)


def _positions(coordinates: Sequence[int | str], names: list[str]) -> list[int]:
    for coordinate in coordinates:
        if not (
            isinstance(coordinate, int | np.integer) and -len(names) <= coordinate < len(names)
        ):
            require_choice(coordinate, "coordinate", names)
    return [names.index(c) if isinstance(c, str) else int(c) for c in coordinates]


def _curves(fit: Any, label: str, compare: Mapping[str, Any] | None) -> list[tuple[str, Any, dict]]:
    others = (compare or {}).items()
    return [
        (name, _resolve(q, None)[0], {"color": f"C{i}", "linestyle": "--" if i else "-"})
        for i, (name, q) in enumerate([(label, fit), *others])
    ]


def _text(name: str) -> str:
    return name.replace("$", r"\$")


def plot_marginals(
    fit: Any,
    *,
    compare: Mapping[str, Any] | None = None,
    draws: Any = None,
    coordinates: Sequence[int | str] | None = None,
    names: Sequence[str] | None = None,
    label: str = "skew-normal",
    axes: Any = None,
) -> np.ndarray:
    """Plot each margin's density, and return the axes as a flat array.

    Args:
        fit: a single ``Fit`` or a multivariate distribution.
        compare: other fits to overlay, by label, such as ``{"Laplace": laplace}``.
        draws: MCMC draws ``(n, p)``, shown as a histogram.
        coordinates: which to plot, by index or name; the first 12 by default.
        names: the p coordinates' names, if not the fit's.
        label: the legend's entry for ``fit``.
        axes: one for each coordinate; a new figure by default.
    """
    pyplot = import_extra("matplotlib.pyplot", "plot")
    q, names = _resolve(fit, names)
    chosen = _positions(
        range(len(names))[:_MOST_PANELS] if coordinates is None else coordinates, names
    )
    if axes is None:
        columns = min(len(chosen), 3)
        rows = math.ceil(len(chosen) / columns)
        figure = pyplot.figure(figsize=(3.4 * columns, 2.6 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(chosen))]
    axes = np.ravel(axes)
    if len(axes) < len(chosen):
        raise ValueError(
            f"axes has {len(axes)} entries. Pass one for each of {len(chosen)} margins."
        )
    grid = evaluation_grid(q.mean, 0.85 * q.stddev)
    curves = [(k, marginal_density(v, grid), style) for k, v, style in _curves(fit, label, compare)]
    sample = None if draws is None else read_draws(draws, "draws").cpu()
    for ax, j in zip(axes, chosen, strict=False):
        if sample is not None:
            bins = grid[::20, j].numpy()
            ax.hist(sample[:, j].numpy(), bins, density=True, color=_DRAWS_COLOUR, label="MCMC")
        for name, density, style in curves:
            ax.plot(grid[:, j].numpy(), density[:, j].numpy(), label=_text(name), **style)
        ax.set(xlabel=_text(names[j]), yticks=[], ylim=(0, None))
        ax.spines[["left", "top", "right"]].set_visible(False)
    if len(curves) > 1 or sample is not None:
        axes[0].legend(frameon=False, fontsize="small")
    return axes


def _enclosed_mass(log_density: Tensor) -> np.ndarray:
    """At each grid point, the probability of the points whose density is higher."""
    mass, order = log_density.flatten().nan_to_num(-math.inf).softmax(0).sort(descending=True)
    return mass.scatter(0, order, mass.cumsum(0)).view_as(log_density).numpy()


def plot_pair(
    fit: Any,
    pair: Sequence[int | str] = (0, 1),
    *,
    compare: Mapping[str, Any] | None = None,
    draws: Any = None,
    log_density: Callable[[Tensor], Tensor] | None = None,
    names: Sequence[str] | None = None,
    label: str = "skew-normal",
    ax: Any = None,
) -> Any:
    """Plot contours that hold 20, 50, 80 and 95% of two coordinates' mass, and return the axes.

    ``log_density``, a function of ``theta`` ``(2,)``, shades the exact posterior of a model with
    two parameters. The other arguments are as in :func:`plot_marginals`.
    """
    pyplot = import_extra("matplotlib.pyplot", "plot")
    q, names = _resolve(fit, names)
    chosen = [j % len(names) for j in _positions(pair, names)]
    if len(chosen) != 2 or chosen[0] == chosen[1]:
        raise ValueError(f"pair must name two different coordinates, not {pair}.")
    if log_density is not None and len(names) != 2:
        raise ValueError("log_density can be shaded only when p = 2. Pass draws instead.")
    ax = ax or pyplot.figure(figsize=(4.6, 4.0), layout="constrained").add_subplot()
    grid = evaluation_grid(q.mean, q.stddev)[::5, chosen]
    points = torch.stack(torch.meshgrid(*grid.unbind(-1), indexing="xy"), -1)
    x, y = grid.mT.numpy()
    if log_density is not None:
        ordered = points[..., chosen].flatten(0, 1).to(getattr(fit, "distribution", fit).mean)
        exact = FunctionTarget(log_density, ()).value(ordered[None]).cpu().view(points.shape[:2])
        shades = ["0.55", "0.68", "0.8", "0.91"]
        ax.contourf(x, y, _enclosed_mass(exact), [0, *sorted(_MASSES)], colors=shades)
        ax.fill([], [], color=_DRAWS_COLOUR, label="exact")
    if draws is not None:
        sample = read_draws(draws, "draws")[:4000, chosen].cpu()
        ax.scatter(*sample.mT.numpy(), s=3, color=_DRAWS_COLOUR, label="MCMC")
    for name, other, style in _curves(fit, label, compare):
        mass = _enclosed_mass(family_of(other).pair(other, chosen).log_prob(points))
        ax.contour(
            x, y, mass, sorted(_MASSES), colors=style["color"], linestyles=style["linestyle"]
        )
        ax.plot([], [], label=_text(name), **style)
    ax.set(xlim=(x[30], x[-31]), ylim=(y[30], y[-31]))
    ax.set(xlabel=_text(names[chosen[0]]), ylabel=_text(names[chosen[1]]))
    rising = family_of(q).pair(q, chosen).covariance_matrix[0, 1] > 0
    ax.legend(frameon=False, fontsize="small", loc="upper left" if rising else "upper right")
    return ax
