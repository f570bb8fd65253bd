"""q(g) q(b | g), for a few shared coordinates g and many local ones b."""

import copy
import functools
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from pyro.distributions.score_parts import ScoreParts
from torch import Tensor
from torch.distributions import Distribution

from torch_snm.distributions.conditional import Basis, Conditional, SkewedGaussian
from torch_snm.distributions.draw_summary import summarise_draws
from torch_snm.distributions.joint import Joint
from torch_snm.distributions.memo import Memo, ScoresOwnDraw
from torch_snm.distributions.tabulated import TabulatedMargins, knot_scores
from torch_snm.linalg.factors import diagonal
from torch_snm.linalg.lookups import take
from torch_snm.runtime.randomness import seeded

# Elements of the conditionals to hold at once, and to spend on the margins.
_CHUNK, _FOR_MARGINS = 1 << 19, 1 << 26
# Each level of links costs calls, so a chunk grows once more for so many, up to this factor.
_LEVELS, _MOST_GROWTH = 32, 8
_LARGEST_COVARIANCE = 4096


def _parameters(holder: Any) -> Iterator[Tensor]:
    """The real tensors in a distribution or a conditional, and in its parts."""
    for value in vars(holder).values():
        if isinstance(value, Tensor) and value.is_floating_point():
            yield value
        elif isinstance(value, Distribution | Conditional | Basis):
            yield from _parameters(value)


class Nested(ScoresOwnDraw):
    """One problem's distribution. Its margins and moments come from fixed draws, on first use.

    While they are fitted, B problems with one ``order`` share an instance, whose parts have a batch
    shape ``(B,)``. That can only be drawn from and stored, and draws have B before N.

    Args:
        shared: q(g), with event ``(d,)``.
        conditional: q(b | g).
        order: ``(p,)``; the coordinates that g and then b stand for.
        adjustment: what SVI has changed, ``(2, p − d)``.
    """

    arg_constraints: ClassVar[dict] = {}  # type: ignore[misc]

    def __init__(
        self,
        shared: Joint,
        conditional: Conditional,
        order: Tensor,
        adjustment: Tensor | None = None,
    ) -> None:
        self.shared, self.conditional, self.order = shared, conditional, order
        self.adjustment = adjustment
        self._position = torch.empty_like(order).scatter_(
            0, order, torch.arange(len(order), device=order.device)
        )
        super().__init__(conditional.base.shape[:-1], order.shape, validate_args=False)

    def __repr__(self) -> str:
        return f"Nested(shared: {self.shared}, locals: {self.conditional.skeleton.size})"

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Nested":
        new = copy.copy(self)
        new._margins = self._margins
        Distribution.__init__(new, torch.Size(batch_shape), self.event_shape, validate_args=False)
        return new

    @property
    def like(self) -> Tensor:
        return self.conditional.base

    def bulk(self) -> tuple[Tensor, Tensor]:
        centre, spread = self.shared.bulk()
        chain = self.conditional(centre.unsqueeze(0), self.adjustment)
        sd = torch.cat([chain.precision.scale, diagonal(chain.precision.core)], -1)[0]
        middle = chain.from_noise(torch.zeros_like(self.like)[None, None])[0, 0] + self.like
        return self.assemble(centre, middle), self.assemble(spread, sd)

    def _chains(self, shared: Tensor) -> Iterator[tuple[slice, SkewedGaussian]]:
        chunk = _CHUNK * min(_MOST_GROWTH, 1 + len(self.conditional.skeleton.bounds) // _LEVELS)
        rows = max(1, chunk // self.conditional.coefficients[..., 0, :].numel())
        for first in range(0, max(1, shared.shape[-2]), rows):
            part = slice(first, first + rows)
            yield part, self.conditional(shared[..., part, :], self.adjustment)

    def assemble(self, shared: Tensor, local: Tensor) -> Tensor:
        """θ ``(..., p)`` from g ``(..., d)`` and b ``(..., n)``."""
        return take(torch.cat([shared, local], -1), self._position)

    def given(
        self, shared: Tensor, noise: Tensor | None = None, score: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Draws ``(N, p)`` at ``shared`` ``(N, d)``, and if ``score``, log q(b | g) ``(N,)``."""
        base = self.like.unsqueeze(-2)
        points = shared.new_empty(*shared.shape[:-1], len(self.order))
        log_density = shared.new_zeros(shared.shape[:-1])
        for part, chain in self._chains(shared):
            own = shared[..., part, :]
            shape = *own.shape[:-1], base.shape[-1]
            # Single precision is plenty for noise, and several times faster to draw.
            white = (
                torch.randn(shape, dtype=torch.float32, device=base.device).to(base.dtype)
                if noise is None
                else noise[part].expand(shape)
            ).reshape(len(chain.offset), 1, shape[-1])
            points[..., part, :] = self.assemble(own, chain.from_noise(white).view(shape) + base)
            if score:
                log_density[..., part] = chain.log_density(white).view(shape[:-1])
        return points, log_density

    def mirrored(self, shared: Tensor, noise: Tensor) -> Tensor:
        """Draws ``(2N, p)`` at ``shared`` ``(N, d)``: from ± ``noise`` ``(N, n)``."""
        points = shared.new_empty(*shared.shape[:-1], 2, len(self.order))
        for part, chain in self._chains(shared):
            own = shared[..., part, None, :].expand_as(points[..., part, :, : shared.shape[-1]])
            pairs = torch.stack([noise[part], -noise[part]], 1).to(shared.dtype)
            pairs = pairs.expand(*own.shape[:-1], -1)
            local = chain.from_noise(pairs.flatten(0, -3)).view(pairs.shape)
            points[..., part, :, :] = self.assemble(own, local + self.like[..., None, None, :])
        return points.transpose(-3, -2).flatten(-3, -2)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(sample_shape)
        if self.like.dim() > 1:
            shared = self.shared.rsample((shape[:-2].numel(),))
            return self.given(shared.transpose(0, 1))[0].transpose(0, 1).reshape(shape)
        shared = self.shared.rsample((shape[:-1].numel(),))
        points, log_density = self.given(shared, score=shared.requires_grad)
        value = points.view(shape)
        return self._remember(value, shared, log_density) if shared.requires_grad else value

    def _score_draw(self, value: Tensor, *parts: Tensor) -> ScoreParts:
        shared, log_density = parts
        total = (self.shared.score_parts(shared).log_prob + log_density).view(value.shape[:-1])
        return ScoreParts(total, 0, total)

    def innovations(self, value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For ``value`` ``(N, p)``: g, the white noise behind b, and log q(b | g)."""
        base = self.conditional.base
        shared, local = take(value, self.order).split([len(self.order) - len(base), len(base)], -1)
        noises, densities = [], []
        for part, chain in self._chains(shared):
            noises.append(chain.to_noise(local[part, None] - base))
            densities.append(chain.log_density(noises[-1]))
        return shared, torch.cat(noises).squeeze(1), torch.cat(densities).squeeze(1)

    def log_prob(self, value: Tensor) -> Tensor:
        if value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"value has shape {tuple(value.shape)}; pass (..., {len(self.order)})."
            )
        shared, _, log_density = self.innovations(value.reshape(-1, len(self.order)).to(self.like))
        total = (self.shared.log_prob(shared) + log_density).view(value.shape[:-1])
        return total.expand(torch.broadcast_shapes(total.shape, self.batch_shape))

    def _fixed_draws(self, size: int) -> Iterator[Tensor]:
        base = self.conditional.base
        for _, chain in self._chains(self.shared.sample((size // 2,))):
            noise = torch.randn(
                len(chain.offset), 1, len(base), dtype=torch.float32, device=base.device
            ).to(base.dtype)
            yield chain.from_noise(torch.cat([noise, -noise], 1)).flatten(0, 1)

    @torch.no_grad()
    def _tabulate(self) -> tuple[Tensor, Tensor]:
        base, outputs = self.conditional.base, self.conditional.coefficients.shape[1]
        size = 1 << min(16, max(11, int(math.log2(2 * _FOR_MARGINS / outputs))))
        with seeded(0, base.device):
            knots, moments = summarise_draws(
                self._fixed_draws(size), torch.cat([*self._fixed_draws(64)])
            )
        moments[0] += base
        exact = self.shared.marginals()
        levels = torch.special.ndtr(knot_scores(base)).unsqueeze(-1)
        own = torch.stack([exact.mean, exact.variance, exact.skewness])
        return self.assemble(exact.icdf(levels), knots.mT + base).mT, self.assemble(own, moments)

    @functools.cached_property
    def _margins(self) -> Memo[tuple[Tensor, Tensor]]:
        return Memo()

    def marginals(self) -> TabulatedMargins:
        # Sums along each axis show a change, and spare a second copy of the coefficients.
        tensors = (torch.atleast_2d(tensor.detach()) for tensor in _parameters(self))
        sums = [tensor.sum(axis) for tensor in tensors for axis in (-1, -2)]
        knots, moments = (kept.clone() for kept in self._margins.get(sums, self._tabulate))
        moments = moments.expand(*self.batch_shape, -1, -1).movedim(-2, 0)
        return TabulatedMargins(knots.expand(*self.batch_shape, -1, -1), moments)

    @property
    def covariance_matrix(self) -> Tensor:
        """The covariance ``(..., p, p)``, with correlations from 16,384 fixed draws."""
        if len(self.order) > _LARGEST_COVARIANCE:
            raise ValueError(
                f"This needs a dense matrix over {len(self.order):,} coordinates, and the limit is "
                f"{_LARGEST_COVARIANCE:,}. Work with draws instead."
            )
        with seeded(0, self.like.device):
            draws = self.expand(()).sample((1 << 14,))
        return draws.mT.corrcoef() * self.stddev.unsqueeze(-1) * self.stddev.unsqueeze(-2)
