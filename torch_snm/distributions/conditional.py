"""The local coordinates given the shared ones: a skewed Gaussian chain, polynomial in those."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_snm.distributions.tabulated import Spline
from torch_snm.linalg.factors import diagonal
from torch_snm.linalg.lookups import take
from torch_snm.linalg.skeleton import Skeleton
from torch_snm.linalg.sparse import SparsePrecision
from torch_snm.special.skewing import skew, skew_slopes, unskew
from torch_snm.special.zeta import log_normal_pdf

# How far a parameter may pass the values that it was fitted to, as a share of their range.
_MARGIN = 0.25


@dataclass
class Basis:
    """Monomials in the standardised shared coordinates, of which the first are 1 and each alone.

    A coordinate's second and later factors level off, so that high powers stay tame in the tails.
    Beyond the region where they were fitted, the monomials keep their values at its edge.
    Every shape here may have a leading dimension of problems.
    """

    frame: Tensor
    """``(4, d)``: the centre, the unit, and that region's lower and upper ends in those units."""
    factors: Tensor
    """``(F, degree)``: the factors. 0 is none, j the jth coordinate, d + j its levelled form.

    2d + 1 is zero, which pads the shorter bases of a batch.
    """

    def take(self, index: Tensor | slice | int) -> "Basis":
        """Of a batch, the problems at ``index``."""
        return Basis(self.frame[index], self.factors[index])

    def linear(self, shared: Tensor) -> Tensor:
        """``(N, d + 1)`` from ``shared`` ``(N, d)``."""
        centre, unit, low, high = self.frame.split(1, -2)
        return pad(((shared - centre) / unit).clamp(low, high), (1, 0), value=1.0)

    def higher(self, linear: Tensor) -> Tensor:
        """``(N, F)``."""
        plain, factors = linear.mT[..., 1:, :], self.factors
        held = torch.cat(
            [linear.mT, pad(plain * (1 + plain * plain / 3).rsqrt(), (0, 0, 0, 1))], -2
        )
        if factors.dim() == 3:
            first = held.shape[1] * torch.arange(len(held), device=held.device)
            held, factors = held.flatten(0, 1), (factors + first[:, None, None]).flatten(0, 1)
        product, *others = factors.unbind(1)
        product = held.index_select(0, product)
        for column in others:
            product = product * held.index_select(0, column)
        return product.unflatten(0, self.factors.shape[:-1]).mT

    def __call__(self, shared: Tensor) -> Tensor:
        """All the monomials ``(N, d + 1 + F)``."""
        linear = self.linear(shared)
        return torch.cat([linear.mT, self.higher(linear).mT], -2).mT


@dataclass
class SkewedGaussian:
    """N distributions of x = spread(offset + scaled(skew(ε))), for white ε or ``shapes`` of it."""

    precision: SparsePrecision
    offset: Tensor
    skewness: Tensor
    shapes: Spline | None = None

    def from_noise(self, noise: Tensor) -> Tensor:
        """``(N, K, n)`` from ``noise`` of that shape."""
        noise = noise if self.shapes is None else self.shapes.value(noise)[0]
        innovations = self.precision.scaled(skew(noise, self.skewness.unsqueeze(1)))
        return self.precision.spread(innovations + self.offset.unsqueeze(1))

    def to_noise(self, x: Tensor) -> Tensor:
        innovations = self.precision.unscaled(self.precision.gather(x) - self.offset.unsqueeze(1))
        noise = unskew(innovations, self.skewness.unsqueeze(1))
        return noise if self.shapes is None else self.shapes.score(noise)[0]

    def log_jacobian(self, noise: Tensor) -> Tensor:
        """Of :meth:`from_noise`, ``(N, K)``."""
        noise, slopes = (noise, 1) if self.shapes is None else self.shapes.value(noise)
        slopes = (slopes * skew_slopes(noise, self.skewness.unsqueeze(1))[0]).log().sum(-1)
        return slopes - self.precision.half_log_det().unsqueeze(1)

    def log_density(self, noise: Tensor) -> Tensor:
        return log_normal_pdf(noise).sum(-1) - self.log_jacobian(noise)


@dataclass
class Conditional:
    """Chains of the locals less ``base`` ``(n,)``, as functions of the shared coordinates.

    A sparse local's offset, and each of its links, is a linear function plus its scale times a
    polynomial. The first part suits a centred effect and the second a non-centred one, in a
    funnel's neck or far from it. Problems with one skeleton may be held together, along a leading
    dimension of every tensor and of the shared coordinates.
    """

    skeleton: Skeleton
    basis: Basis
    base: Tensor
    linear: Tensor
    """``(d + 1, sparse + links)``."""
    coefficients: Tensor
    """A row for each monomial: offsets, log scales, links, the core's factor, and skewness."""
    limits: Tensor | None = None
    """The least and the most ``(2, outputs)`` of each of those, where they need bounds."""
    wide: Tensor | None = None
    """``(monomials, k, n)``: the coefficients of the precision's wide rows, if it has any."""
    shapes: Spline | None = None
    """One for each innovation, where a skewness cannot describe them."""

    def take(self, index: Tensor | slice | int) -> "Conditional":
        """Of a batch, the problems at ``index``."""
        own = {name: v[index] for name, v in vars(self).items() if isinstance(v, Tensor)}
        return replace(self, basis=self.basis.take(index), **own)  # type: ignore[arg-type]

    @property
    def _core_outputs(self) -> int:
        return self.skeleton.core**2

    def _precision(
        self, features: Tensor, scale: Tensor, links: Tensor, core: Tensor
    ) -> SparsePrecision:
        s = self.skeleton
        core = core.view(len(core), s.core, s.core)
        if s.core:
            core = core.contiguous().diagonal_scatter(diagonal(core).exp(), dim1=1, dim2=2)
        return SparsePrecision(s, scale, links, core, scale.new_ones(len(scale), dtype=torch.bool))

    def _outputs(self, features: Tensor, limits: Tensor | None) -> list[Tensor]:
        """Offsets outside the core and in it, log scales, links, its factor, and skewness."""
        s, outputs = self.skeleton, features @ self.coefficients
        lines = features[..., : self.linear.shape[-2]] @ self.linear
        sizes = [s.sparse, s.core, s.sparse, len(s.child), self._core_outputs]
        sizes.append(outputs.shape[-1] - sum(sizes))
        own, rest, log_scale, links, core, skewness = outputs.split(sizes, -1)
        bounds = [] if limits is None else [v.split(1, -2) for v in limits.split(sizes, -1)]
        scale = (log_scale.clamp(*bounds[2]) if bounds else log_scale).exp()
        own = torch.addcmul(lines[..., : s.sparse], scale, own)
        links = torch.addcmul(lines[..., s.sparse :], take(scale, s.child), links)
        parts = [own, rest, log_scale, links, core, skewness]
        return [v.clamp(*ends) for v, ends in zip(parts, bounds, strict=True)] if bounds else parts

    def bounded_around(self, shared: Tensor) -> "Conditional":
        """With limits that leave room for its values at ``shared`` ``(N, d)``, and any it had.

        Polynomials run wild between the points that they were fitted to and the corners of their
        region, and one draw in 100,000 from there would ruin a mean.
        """
        outputs = torch.cat(self._outputs(self.basis(shared), None), -1)
        low, high = outputs.amin(-2), outputs.amax(-2)
        low, high = low.lerp(high, -_MARGIN), high.lerp(low, -_MARGIN)
        if self.limits is not None:
            low, high = low.minimum(self.limits[..., 0, :]), high.maximum(self.limits[..., 1, :])
        return replace(self, limits=torch.stack([low, high], -2))

    def __call__(self, shared: Tensor, adjustment: Tensor | None = None) -> SkewedGaussian:
        """At ``shared`` ``(N, d)``. SVI's ``adjustment`` ``(2, n)`` moves and widens them.

        A batch's chains come one problem after another, B N in all.
        """
        s, features = self.skeleton, self.basis(shared)
        outputs = (v.flatten(0, -2) for v in self._outputs(features, self.limits))
        own, rest, log_scale, links, core, skewness = outputs
        rows, offset = len(own), torch.cat([own, rest], 1)
        precision = self._precision(features, log_scale.exp(), links, core)
        if self.wide is not None:
            precision.wide = (features @ self.wide.flatten(-2)).view(rows, *self.wide.shape[-2:])
        if adjustment is not None:
            offset = offset + precision.scaled(adjustment[0].expand(rows, 1, -1)).squeeze(1)
            precision = precision.rescaled(adjustment[1].exp().expand(rows, -1))
        skewness = skewness if skewness.shape[1] else offset.new_zeros(1, s.size)
        return SkewedGaussian(precision, offset, skewness, self.shapes)
