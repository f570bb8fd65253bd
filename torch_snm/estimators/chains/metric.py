"""A diagonal and low-rank metric, learnt from draws and their gradients.

It is the linear map under which the gradients come closest to a unit Gaussian's (Seyboldt, Carlson
and Carpenter, 2026). For a Gaussian that is exact from any draws, even ones far from equilibrium.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

_LARGEST_RANK = 96
# Where the gradient is constant, as between hard walls, only the draws' spread gives a scale.
_MOST_GROWTH = 2.0
# A draw whose gradient is this many times the median's is far out, and is weighted down to that.
_OUTLYING = 5.0
# A smaller change of log scale along a direction does not repay the products that apply it.
_WORTHWHILE = 0.1
_RIDGE = 1e-10


@dataclass(frozen=True)
class LowRankMetric:
    """A = diag(scale) (I + Uᵀ diag(stretch − 1) U), for orthonormal ``axes`` U ``(rank, p)``."""

    scale: Tensor
    axes: Tensor
    stretch: Tensor
    spread: float
    """The draws' largest sd after whitening. It is 1 for a Gaussian, and more for other shapes."""
    misfit: float
    """The Fisher divergence of the whitened draws from a unit Gaussian."""

    def _stretched(self, x: Tensor) -> Tensor:
        if not len(self.axes):
            return x
        return torch.addmm(x, x @ self.axes.mT * (self.stretch - 1), self.axes)

    def colour(self, noise: Tensor) -> Tensor:
        """A v, for vectors ``(chains, p)``."""
        return self._stretched(noise) * self.scale

    def pull_back(self, gradient: Tensor) -> Tensor:
        """Aᵀ g."""
        return self._stretched(gradient * self.scale)


def _size(x: Tensor) -> Tensor:
    return x.square().mean(0).sqrt()


def _scales(x: Tensor, g: Tensor) -> Tensor:
    scale = (_size(x) / _size(g)).sqrt().minimum(_MOST_GROWTH * _size(x))
    return scale.where((scale > 0) & scale.isfinite(), 1)


def _spreads(x: Tensor, g: Tensor) -> Tensor:
    """The sds of ``x``, less what chance has added, which among thousands would be the largest.

    The mean of x g is −1 (Stein's identity), and errs as that of x² does.
    """
    return _size(x) / (x * g).mean(0).neg().clamp(min=1).sqrt()


def _root(matrix: Tensor, power: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=_RIDGE**2 * values[-1]) ** power @ vectors.mT


def _axes(x: Tensor, g: Tensor) -> Tensor:
    """The eigenvectors ``(rank, p)`` of the geometric mean of cov(x) and cov(g)⁻¹."""
    rank, residual = min(x.shape[1], _LARGEST_RANK, len(x) // 4), x + g
    # The residual vanishes wherever the diagonal serves, so its leading directions are the rest.
    basis = torch.randn_like(x[:rank]).mT
    for _ in range(3):
        basis = torch.linalg.qr(residual.mT @ (residual @ basis) + _RIDGE * basis).Q
    ridge = _RIDGE * torch.eye(rank, dtype=x.dtype, device=x.device)
    of_x, of_g = (v.mT @ v / len(v) + ridge for v in (x @ basis, g @ basis))
    root, inverse = _root(of_g, 0.5), _root(of_g, -0.5)
    mean = inverse @ _root(root @ of_x @ root, 0.5) @ inverse
    return (basis @ torch.linalg.eigh(mean).eigenvectors).mT


def learn_metric(points: Tensor, gradients: Tensor) -> LowRankMetric:
    """From ``points`` and ``gradients`` ``(n, p)``, whose two halves come from different chains."""
    lengths = gradients.norm(dim=-1, keepdim=True)
    typical = lengths.sort(0).values[len(lengths) // 2]
    weights = (_OUTLYING * typical / lengths).nan_to_num(1).clamp(1e-100, 1)
    shares = weights.square() / weights.square().sum()
    x, g = (weights * (v - (shares * v).sum(0)) for v in (points, gradients))
    scale = _scales(x, g)
    x, g, half = x / scale, g * scale, len(x) // 2
    # One half finds directions and the other measures them, so that noise gives no stretch.
    axes = _axes(x[:half], g[:half])
    x, g = x[half:], g[half:]
    along_x, along_g = x @ axes.mT, g @ axes.mT
    stretch = _scales(along_x, along_g)
    kept = stretch.log().abs() > _WORTHWHILE
    stretch = stretch.where(kept, 1)
    x, g = x + along_x * (1 / stretch - 1) @ axes, g + along_g * (stretch - 1) @ axes
    spread = _spreads(torch.cat([x, along_x / stretch], 1), torch.cat([g, along_g * stretch], 1))
    misfit = _size(x + g).square().sum()
    return LowRankMetric(scale, axes[kept], stretch[kept], float(spread.max()), float(misfit))
