"""Marginal L1 accuracy against reference draws, as the paper defines it."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torch_snm.inputs.arrays import as_tensor, require_finite
from torch_snm.linalg.factors import widen
from torch_snm.reporting.summary import empirical_quantiles

GRID_POINTS = 1001
_BINS = 1 << 13


def evaluation_grid(mean: Tensor, sd: Tensor) -> Tensor:
    """``(1001, p)`` points that span five standard deviations either side of ``mean`` ``(p,)``."""
    steps = torch.linspace(-5, 5, GRID_POINTS, dtype=mean.dtype, device=mean.device)
    return mean + sd * steps.unsqueeze(-1)


def kernel_density(draws: Tensor, grid: Tensor) -> Tensor:
    """R's default kernel estimate of ``draws`` ``(n, p)``, on an even ``grid`` ``(G, p)``."""
    low, high = empirical_quantiles(draws, draws.new_tensor([0.25, 0.75]))
    spread = torch.minimum(draws.std(0), (high - low).where(high > low, math.inf) / 1.34)
    bandwidth = 0.9 * spread * len(draws) ** -0.2
    # Share each draw between its two nearest bins, then smooth by FFT.
    left = grid[0] - 8 * bandwidth
    width = (grid[-1] + 8 * bandwidth - left) / (_BINS - 1)
    place = (draws - left) / width
    inside = (place >= 0) & (place < _BINS - 1)
    place = place.where(inside, 0)
    counts = draws.new_zeros(_BINS, draws.shape[1])
    counts.scatter_add_(0, place.long(), inside * (1 - place.frac()))
    counts.scatter_add_(0, place.long() + 1, inside * place.frac())
    frequency = torch.fft.rfftfreq(_BINS, dtype=draws.dtype, device=draws.device).unsqueeze(-1)
    kernel = torch.exp(-2 * (math.pi * frequency * bandwidth / width).square())
    smooth = torch.fft.irfft(torch.fft.rfft(counts, dim=0) * kernel, dim=0).clamp(min=0)
    place = ((grid - left) / width).clamp(max=_BINS - 1.001)
    density = smooth.gather(0, place.long()).lerp(smooth.gather(0, place.long() + 1), place.frac())
    return density / (len(draws) * width)


def read_draws(draws: Any, name: str) -> Tensor:
    """``draws`` as a checked float64 tensor ``(n, p)``."""
    tensor = widen(as_tensor(draws, name).detach())
    if tensor.dim() not in (1, 2) or len(tensor) < 2:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}. Pass (n, p), with chains joined."
        )
    require_finite(tensor, name)
    tensor = tensor.reshape(len(tensor), -1)
    if (constant := tensor.amax(0) == tensor.amin(0)).any():
        raise ValueError(f"Column {int(constant.byte().argmax())} of {name} is constant. Drop it.")
    return tensor


def margins_of(approximation: Any) -> Distribution | None:
    """The margins of a fit or a distribution, as one univariate distribution. None for draws."""
    q = getattr(approximation, "distribution", approximation)
    if not isinstance(q, Distribution):
        return None
    if hasattr(q, "marginals"):
        return q.marginals()
    if not q.event_shape:
        return q
    if hasattr(q, "covariance_matrix") or isinstance(getattr(q, "base_dist", None), Normal):
        return Normal(q.mean, q.stddev)
    raise TypeError(f"The margins of a {type(q).__name__} are unknown. Pass draws from it instead.")


def marginal_density(approximation: Any, grid: Tensor) -> Tensor:
    """The density ``(G, p)`` of each margin of a fit, a distribution or draws, on ``grid``."""
    margins = margins_of(approximation)
    draws = read_draws(approximation, "approximation") if margins is None else grid
    shape = draws.shape[1:] if margins is None else margins.batch_shape
    if (shape or (1,)) != grid.shape[1:]:
        raise ValueError(
            f"The approximation's margins have shape {tuple(shape)}, but the reference has "
            f"{grid.shape[1]} columns. Pass one problem, with the same coordinates."
        )
    if margins is None:
        return kernel_density(draws.to(grid.device), grid)
    inside = margins.support.check(grid)  # type: ignore[union-attr]
    points = grid if inside.all() else grid.where(inside, margins.mean)
    return margins.log_prob(points).detach().exp() * inside


def accuracy_on_grid(approximation: Any, grid: Tensor, density: Tensor) -> Tensor:
    """Accuracy ``(p,)`` in percent against a reference ``density`` on ``grid``, both ``(G, p)``."""
    gap = (marginal_density(approximation, grid) - density).abs()
    return 100 * (1 - torch.trapezoid(gap, grid, dim=0) / 2)


def l1_accuracy(approximation: Any, draws: Any) -> Tensor:
    """100 (1 − ½ ∫|p − q|) for each margin, shaped ``(p,)``.

    As in the paper, p is a kernel estimate from ``draws`` and the integral spans five of their
    standard deviations either side of their mean. Mass of q outside that span goes uncounted,
    so a hopeless approximation scores about 50, not 0.

    Args:
        approximation: a single ``Fit``, one of our distributions, a torch Gaussian, or draws
            ``(m, p)``.
        draws: the reference, ``(n, p)``, usually from MCMC.
    """
    reference, margins = read_draws(draws, "draws"), margins_of(approximation)
    if margins is not None:
        approximation, reference = margins, reference.to(margins.mean.device)
    grid = evaluation_grid(reference.mean(0), reference.std(0))
    return accuracy_on_grid(approximation, grid, kernel_density(reference, grid))
