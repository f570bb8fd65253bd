"""A triangular map from white noise, in which each coordinate is bent by those before it."""

import copy
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from pyro.distributions.score_parts import ScoreParts
from torch import Tensor
from torch.distributions import Distribution
from torch.quasirandom import SobolEngine

from torch_snm.distributions.memo import Memo, ScoresOwnDraw
from torch_snm.distributions.quantiles import smooth_quantiles
from torch_snm.distributions.tabulated import Spline, TabulatedMargins
from torch_snm.linalg.factors import half_log_det, row_norms, widen
from torch_snm.special.zeta import log_normal_pdf

BENDS = 3
"""The functions of each coordinate that terms are products of."""
# Elements of the draws to map at once, and the fixed draws that margins and moments come from.
_CHUNK, _FIXED_DRAWS = 1 << 18, 1 << 14


def bends(y: Tensor) -> Tensor:
    """``(..., BENDS, N)`` from ``y`` ``(..., N)``. They are bounded, so that products stay tame."""
    level = y * (1 + y * y / 9).rsqrt()
    return torch.stack([level, level * level - 0.8, (1.5 * y).tanh() - 0.7 * level], -2)


class Steps(NamedTuple):
    """y_j = outer(links · y + shift + exp(log scale) inner(z_j)), for each j in turn.

    The shift and the log scale are sums of terms in the earlier y. Then a few margins are mended:
    each by a spline, with the other coordinates following. Any field may have batch axes.
    """

    order: Tensor
    """``(p,)``: the coordinate that each step makes."""
    links: Tensor
    """``(p, p)``, strictly lower."""
    terms: Tensor
    """``(p, T, factors)``. Factor 0 is 1, and 1 + j BENDS + k is the kth of y_j's `bends`."""
    weights: Tensor
    """``(p, T, 2)``: of each term in the shift and the log scale. Unused terms come last."""
    limits: Tensor
    """``(p, 2, 2)``: the least and then the most of those two."""
    knots: Tensor
    """``(p, 2, knots)``: of the inner and the outer spline."""
    mended: Tensor
    """``(M,)``: the steps whose margins are mended."""
    followers: Tensor
    """``(M, p)``: how far each y moves with the mended one. Unused rows are zero, and come last."""
    mends: Tensor
    """``(M, knots)``."""

    def _lengths(self) -> list[int]:
        """How many terms each step uses, in any problem of a flat batch."""
        return (self.weights != 0).any(-1).sum(-1).amax(0).tolist()

    def _sums(self, j: int, length: int, table: Tensor) -> tuple[Tensor, ...]:
        """Step j's shift and log scale ``(B, N)``, from the ``table`` ``(B, factors, N)``."""
        problem = torch.arange(len(table), device=table.device).unsqueeze(1)
        factors = (table[problem, column] for column in self.terms[:, j, :length].unbind(-1))
        sums = self.weights[:, j, :length].mT @ functools.reduce(torch.mul, factors)
        return sums.clamp(*self.limits[:, j, :, :, None].unbind(1)).unbind(1)

    def _mend(self, y: Tensor, volume: Tensor, forward: bool) -> tuple[Tensor, Tensor]:
        used = range(int((self.followers != 0).any(-1).sum(-1).amax()))
        for k in used if forward else reversed(used):
            old = y.take_along_dim(self.mended[:, k, None, None], 1)
            spline = Spline.through(self.mends[:, k, None, None])
            new, slope = spline.value(old) if forward else spline.score(old)
            y = torch.addcmul(y, self.followers[:, k, :, None], new - old)
            volume = volume + slope.log().squeeze(1)
        return y, volume

    def forward(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """y in the coordinates' order from ``noise`` ``(B, p, N)``, and the log Jacobian."""
        inner, outer = (Spline.through(v.unsqueeze(2)) for v in self.knots.unbind(2))
        white, slope = inner.value(noise)
        volume, y = slope.log().sum(1), torch.zeros_like(white)
        table = white.new_ones(len(y), 1 + BENDS * y.shape[1], y.shape[2])
        for j, length in enumerate(self._lengths()):
            shift, log_scale = self._sums(j, length, table)
            centre = (self.links[:, j, None, :j] @ y[:, :j]).squeeze(1) + shift
            own = Spline(*(v[:, j] for v in outer))
            value, slope = own.value(torch.addcmul(centre, log_scale.exp(), white[:, j]))
            y[:, j], table[:, 1 + BENDS * j : 1 + BENDS * (j + 1)] = value, bends(value)
            volume = volume + log_scale + slope.log()
        y, volume = self._mend(y, volume, True)
        return y.take_along_dim(self.order.argsort().unsqueeze(-1), 1), volume

    def inverse(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The noise behind ``y`` ``(B, p, N)``, and the same log Jacobian ``(B, N)``."""
        inner, outer = (Spline.through(v.unsqueeze(2)) for v in self.knots.unbind(2))
        y = y.take_along_dim(self.order.unsqueeze(-1), 1)
        y, volume = self._mend(y, torch.zeros_like(y[:, 0]), False)
        table = torch.nn.functional.pad(bends(y).flatten(1, 2), (0, 0, 1, 0), value=1.0)
        sums = [self._sums(j, length, table) for j, length in enumerate(self._lengths())]
        shift, log_scale = (torch.stack(v, 1) for v in zip(*sums, strict=True))
        before, slope = outer.score(y)
        noise, own = inner.score((before - self.links @ y - shift) / log_scale.exp())
        return noise, volume + ((slope * own).log() + log_scale).sum(1)


class Flow(ScoresOwnDraw):
    """``loc`` + ``scale_tril`` y. Its margins and moments come from fixed draws, on first use.

    Args:
        loc: ``(..., p)``.
        scale_tril: ``(..., p, p)``.
        steps: the map from noise to y, with the same batch shape.
    """

    def __init__(self, loc: Tensor, scale_tril: Tensor, steps: Steps) -> None:
        self.loc, self.scale_tril, self.steps = loc, scale_tril, steps
        self._summary: Memo[list[Tensor]] = Memo()
        super().__init__(loc.shape[:-1], loc.shape[-1:], validate_args=False)

    def __repr__(self) -> str:
        return f"Flow(loc: {self.loc.shape})"

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Flow":
        new = copy.copy(self)
        Distribution.__init__(new, torch.Size(batch_shape), self.event_shape, validate_args=False)
        return new

    @property
    def like(self) -> Tensor:
        return self.loc

    def bulk(self) -> tuple[Tensor, Tensor]:
        return self.loc, row_norms(self.scale_tril)

    def parameters(self, batch: torch.Size) -> list[Tensor]:
        """``loc``, ``scale_tril`` and the fields of ``steps``, broadcast to ``batch``."""
        own = self.loc, self.scale_tril, *self.steps
        return [v.expand(batch + v.shape[self.loc.dim() - 1 :]) for v in own]

    def _flat(self, batch: torch.Size) -> list[Tensor]:
        return [v.reshape(batch.numel(), *v.shape[len(batch) :]) for v in self.parameters(batch)]

    def _mapped(self, points: Tensor, forward: bool) -> tuple[Tensor, Tensor]:
        shape = torch.broadcast_shapes(points.shape, self.loc.shape)
        batch = shape[len(shape) - self.loc.dim() : -1]
        loc, tril, *rest = self._flat(batch)
        loc, steps = loc.unsqueeze(-1), Steps(*rest)
        points = points.to(loc.dtype).expand(shape).reshape(-1, *loc.shape[:2]).permute(1, 2, 0)
        results, volumes = [], []
        for part in points.split(max(1, _CHUNK // loc.numel()), -1):
            if forward:
                y, volume = steps.forward(part.contiguous())
                result = loc + tril @ y
            else:
                y = torch.linalg.solve_triangular(tril, part - loc, upper=False)
                result, volume = steps.inverse(y.contiguous())
            results.append(result.permute(2, 0, 1))
            volumes.append(volume.mT + half_log_det(tril))
        return torch.cat(results).reshape(shape), torch.cat(volumes).reshape(shape[:-1])

    def from_noise(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The draws ``(..., p)`` that white ``noise`` makes, and the log Jacobian ``(...)``."""
        return self._mapped(noise, True)

    def to_noise(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of :meth:`from_noise`, and the same log Jacobian."""
        return self._mapped(value, False)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = self.loc.new_empty(self._extended_shape(sample_shape)).normal_()
        value, volume = self.from_noise(noise)
        return self._remember(value, log_normal_pdf(noise).sum(-1) - volume)

    def _score_draw(self, value: Tensor, *parts: Tensor) -> ScoreParts:
        return ScoreParts(parts[0], 0, parts[0])

    def log_prob(self, value: Tensor) -> Tensor:
        if value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"value has shape {tuple(value.shape)}; pass (..., {self.event_shape[0]})."
            )
        noise, volume = self.to_noise(value)
        total = log_normal_pdf(noise).sum(-1) - volume
        return total.expand(torch.broadcast_shapes(total.shape, self.batch_shape))

    @torch.no_grad()
    def _summaries(self) -> Iterator[tuple[Tensor, ...]]:
        """Each problem's quantiles, moments and covariance."""
        with torch.device("cpu"):
            engine = SobolEngine(self.event_shape[0], scramble=True, seed=0)
            uniform = engine.draw(_FIXED_DRAWS, dtype=torch.float64).clamp(1e-7, 1 - 1e-7)
        noise = torch.special.ndtri(uniform).to(self.loc)
        for loc, tril, *steps in zip(*self._flat(self.loc.shape[:-1]), strict=True):
            x = widen(Flow(0 * loc, tril, Steps(*steps)).from_noise(noise)[0].mT.contiguous())
            knots = smooth_quantiles(x, torch.full_like(x[0], 1 / _FIXED_DRAWS), 4 * _FIXED_DRAWS)
            mean, variance = x.mean(1), x.var(1)
            skewness = (x - mean.unsqueeze(1)).pow(3).mean(1) / variance**1.5
            moments = torch.stack([loc + mean, variance, skewness], -1)
            yield knots + loc.unsqueeze(1), moments, x.cov().view_as(tril)

    def _summarised(self) -> list[Tensor]:
        def compute() -> list[Tensor]:
            parts = (torch.stack(v).to(self.loc) for v in zip(*self._summaries(), strict=True))
            return [v.view(self.loc.shape[:-1] + v.shape[1:]) for v in parts]

        kept = self._summary.get([self.loc, self.scale_tril, *self.steps], compute)
        return [v.clone().expand(*self.batch_shape, -1, -1) for v in kept]

    def marginals(self) -> TabulatedMargins:
        knots, moments, _ = self._summarised()
        return TabulatedMargins(knots, moments.movedim(-1, 0))

    @property
    def covariance_matrix(self) -> Tensor:
        return self._summarised()[2]
