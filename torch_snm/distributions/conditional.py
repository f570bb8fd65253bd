"""The local coordinates given the shared ones: a skewed Gaussian chain, polynomial in those."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.linalg.factors import diagonal
from torch_snm.linalg.sparse import Skeleton, SparsePrecision, take
from torch_snm.special.skewing import skew, skew_slopes, unskew
from torch_snm.special.zeta import log_normal_pdf


@dataclass
class Basis:
    """Monomials in the standardised shared coordinates, of which the first are 1 and each alone.

    A coordinate's second and later factors level off, so that high powers stay tame in the tails.
    Beyond the region where they were fitted, the monomials keep their values at its edge.
    """

    frame: Tensor
    """``(4, d)``: the centre, the unit, and that region's lower and upper ends in those units."""
    factors: Tensor
    """``(F, degree)``: the factors. 0 is none, j the jth coordinate, d + j its levelled form."""

    def linear(self, shared: Tensor) -> Tensor:
        """``(N, d + 1)`` from ``shared`` ``(N, d)``."""
        held = ((shared - self.frame[0]) / self.frame[1]).clamp(self.frame[2], self.frame[3])
        return torch.nn.functional.pad(held, (1, 0), value=1.0)

    def higher(self, linear: Tensor) -> Tensor:
        """``(N, F)``."""
        plain = linear[:, 1:]
        held = torch.cat([linear[:, :1], plain, plain * (1 + plain * plain / 3).rsqrt()], 1).mT
        product = held[self.factors[:, 0]]
        for column in self.factors.unbind(1)[1:]:
            product = product * held[column]
        return product.mT


@dataclass
class SkewedGaussian:
    """N distributions of x = spread(offset + scaled(skew(ε))), for white ε."""

    precision: SparsePrecision
    offset: Tensor
    skewness: Tensor

    def from_noise(self, noise: Tensor) -> Tensor:
        """``(N, K, n)`` from ``noise`` of that shape."""
        innovations = self.precision.scaled(skew(noise, self.skewness.unsqueeze(1)))
        return self.precision.spread(innovations + self.offset.unsqueeze(1))

    def to_noise(self, x: Tensor) -> Tensor:
        innovations = self.precision.unscaled(self.precision.gather(x) - self.offset.unsqueeze(1))
        return unskew(innovations, self.skewness.unsqueeze(1))

    def log_jacobian(self, noise: Tensor) -> Tensor:
        """Of :meth:`from_noise`, ``(N, K)``."""
        slopes = skew_slopes(noise, self.skewness.unsqueeze(1))[0].log().sum(-1)
        return slopes - self.precision.half_log_det().unsqueeze(1)

    def log_density(self, noise: Tensor) -> Tensor:
        return log_normal_pdf(noise).sum(-1) - self.log_jacobian(noise)


@dataclass
class Conditional:
    """Chains of the locals less ``base`` ``(n,)``, as functions of the shared coordinates.

    A sparse local's offset, and each of its links, is a linear function plus its scale times a
    polynomial. The first part suits a centred effect and the second a non-centred one, in a
    funnel's neck or far from it.
    """

    skeleton: Skeleton
    basis: Basis
    base: Tensor
    linear: Tensor
    """``(d + 1, sparse + links)``."""
    coefficients: Tensor
    """A row for each monomial: offsets, log scales, links, the core's factor, and skewness."""

    def __call__(self, shared: Tensor, adjustment: Tensor | None = None) -> SkewedGaussian:
        """At ``shared`` ``(N, d)``. SVI's ``adjustment`` ``(2, n)`` moves and widens them."""
        s, linear = self.skeleton, self.basis.linear(shared)
        outputs = torch.cat([linear, self.basis.higher(linear)], 1) @ self.coefficients
        skewed = outputs.shape[1] - s.size - s.sparse - len(s.child) - s.core**2
        own, rest, log_scale, links, core, skewness = outputs.split(
            [s.sparse, s.core, s.sparse, len(s.child), s.core**2, skewed], 1
        )
        scale, core = log_scale.exp(), core.view(len(core), s.core, s.core)
        if s.core:
            core = core.diagonal_scatter(diagonal(core).exp(), dim1=1, dim2=2)
        links = torch.addmm(take(scale, s.child) * links, linear, self.linear[:, s.sparse :])
        precision = SparsePrecision(
            s, scale, links, core, torch.ones_like(linear[:, 0], dtype=torch.bool)
        )
        offset = torch.cat([torch.addmm(scale * own, linear, self.linear[:, : s.sparse]), rest], 1)
        if adjustment is not None:
            offset = offset + precision.scaled(adjustment[0].expand(len(shared), 1, -1)).squeeze(1)
            precision = precision.rescaled(adjustment[1].exp().expand(len(shared), -1))
        return SkewedGaussian(
            precision, offset, skewness if skewed else offset.new_zeros(1, s.size)
        )
