"""Summaries of weighted draws: moments that can be pooled, and marginal histograms."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.estimators.batches import Record
from torch_snm.linalg.factors import (
    SINGULAR,
    cached_pieces,
    cholesky,
    diagonal,
    eye_like,
    lower_root,
    matvec,
    select,
)
from torch_snm.special.quadrature import constant

# A standard deviation this far below the proposal's is not a measurement.
_COLLAPSED = 1e-6
BIN_WIDTH = 0.5
EDGES = [BIN_WIDTH * k for k in range(-7, 8)]
"""Histogram edges in standard deviations. The two outer bins are unbounded."""


@dataclass
class Moments(Record):
    """Mean ``(B, p)``, covariance ``(B, p, p)`` and third central moments ``(B, p)``."""

    mean: Tensor
    covariance: Tensor
    third: Tensor
    root: Tensor | None = None
    """The covariance's lower factor, where it is known more finely than the matrix can hold."""
    cube: Tensor | None = None
    """All third central moments ``(B, p, p, p)``, whitened by ``root``, where p is small."""

    @property
    def factor(self) -> Tensor:
        """The lower Cholesky factor of the covariance."""
        if self.root is not None:
            return self.root
        # The ridge keeps rounding from deciding whether a singular covariance has a factor.
        ridge = SINGULAR * torch.finfo(self.covariance.dtype).eps * diagonal(self.covariance)
        return cholesky(self.covariance + ridge.diag_embed())[0]

    @classmethod
    def coloured(cls, white: "Moments", mean: Tensor, factor: Tensor) -> "Moments":
        """Those of ``mean`` + ``factor`` z, from the mean and covariance of z and its own third.

        Where the weights collapsed onto too few draws for a covariance, ``factor`` stands.
        """
        tril, exists = cholesky(white.covariance)
        exists &= diagonal(tril).amin(-1) > _COLLAPSED
        tril = select(exists, tril, eye_like(tril))
        root, cube = factor @ tril, white.cube
        if cube is not None:
            inverse = torch.linalg.solve_triangular(tril, eye_like(tril), upper=False)
            for _ in range(3):
                cube = cube.flatten(2).mT.bmm(inverse.mT).view(cube.shape)
        return cls(mean + matvec(factor, white.mean), root @ root.mT, white.third, root, cube)

    @classmethod
    def of(cls, points: Tensor, weights: Tensor) -> "Moments":
        """From ``points`` ``(B, N, p)`` and normalised ``weights`` ``(B, N)``."""
        row = weights.unsqueeze(1)
        mean = row @ points
        centred = points - mean
        weighted = centred * row.mT
        return cls(mean[:, 0], weighted.mT @ centred, (weighted * centred.square_()).sum(1))

    def pooled(self, other: "Moments", share: Tensor) -> "Moments":
        """The moments of a mixture that gives ``other`` the weight ``share`` ``(B,)``."""
        b = share.unsqueeze(-1)
        a, gap = 1 - b, other.mean - self.mean
        spread = diagonal(other.covariance) - diagonal(self.covariance)
        between = (a * b * gap).unsqueeze(-1) * gap.unsqueeze(-2)
        root = None
        if self.root is not None and other.root is not None:
            parts = ((a, self.root), (b, other.root), (a * b, gap.unsqueeze(-1)))
            root = lower_root(*(weight.sqrt().unsqueeze(-1) * part for weight, part in parts))
        return Moments(
            self.mean + b * gap,
            torch.lerp(self.covariance, other.covariance, b.unsqueeze(-1)) + between,
            torch.lerp(self.third, other.third, b) + a * b * gap * (3 * spread + (a - b) * gap**2),
            root,
        )


def histogram(standardised: Tensor, weights: Tensor) -> Tensor:
    """The weight ``(B, p, bins)`` that ``standardised`` points ``(B, N, p)`` put in each bin."""
    total = standardised.new_zeros(len(weights), standardised.shape[-1], len(EDGES) + 1)
    first = constant(1 - EDGES[0] / BIN_WIDTH, total)
    for part, (own, z) in cached_pieces(weights, standardised.mT):
        bins = first.add(z, alpha=1 / BIN_WIDTH).nan_to_num_(0).clamp_(0, len(EDGES)).long()
        total[part].scatter_add_(-1, bins, own.unsqueeze(1).expand_as(bins))
    return total


def bin_masses(cdf: Tensor) -> Tensor:
    """Bin probabilities ``(..., bins)`` from a cdf at the edges ``(..., edges)``."""
    return torch.cat([cdf[..., :1], cdf.diff(), 1 - cdf[..., -1:]], -1)


@dataclass
class Sample(Record):
    """What draws have shown of a posterior."""

    moments: Moments
    points: Tensor
    """The latest draws, ``(B, N, p)``."""
    weights: Tensor
    log_weights: Tensor
    """The unsmoothed weights behind ``pareto_k``."""
    log_proposal: Tensor
    """The normalised log density ``(B, N)`` that ``points`` came from; NaN if it is unknown."""
    edges: Tensor
    """``(B, p, edges)``."""
    masses: Tensor
    """Posterior probability of each bin, ``(B, p, bins)``."""
    mass_size: Tensor
    """The number of independent draws that would give ``masses`` this precisely."""
    size: Tensor
    """The same for ``moments``."""
    ess: Tensor
    pareto_k: Tensor
    log_evidence: Tensor
    evaluations: Tensor
    flags: Tensor
    status: Tensor
