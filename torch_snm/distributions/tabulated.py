"""Monotone splines of a normal score, and margins that are known by their quantiles."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_snm.distributions.joint import Margins
from torch_snm.special.zeta import log_normal_pdf, ndtr

_STEP, _REACH = 0.25, 4.0


def knot_scores(like: Tensor) -> Tensor:
    """The normal scores ``(knots,)`` at which quantiles are kept."""
    return torch.arange(-_REACH, _REACH + _STEP / 2, _STEP, dtype=like.dtype, device=like.device)


def _slope(t: Tensor, rise: Tensor, a: Tensor, b: Tensor) -> Tensor:
    mixed = t * (1 - t)
    return (
        (b * t * t + 2 * mixed + a * (1 - t) ** 2) / (1 + (a + b - 2) * mixed) ** 2 * rise / _STEP
    )


class Spline(NamedTuple):
    """Rational-quadratic pieces ``(..., knots − 1)``, and straight past the last knots."""

    left: Tensor
    rise: Tensor
    first: Tensor
    """The slope at a piece's start, over its secant's."""
    last: Tensor

    @classmethod
    def through(cls, knots: Tensor) -> "Spline":
        """From increasing values ``(..., knots)`` at the :func:`knot_scores`."""
        rise = knots.diff()
        inner = 2 / (1 / rise[..., 1:] + 1 / rise[..., :-1])
        slopes = torch.cat([rise[..., :1], inner, rise[..., -1:]], -1)
        return cls(knots[..., :-1], rise, slopes[..., :-1] / rise, slopes[..., 1:] / rise)

    def _piece(self, cell: Tensor) -> list[Tensor]:
        shape = torch.broadcast_shapes(cell.shape, self.left.shape[:-1])
        index = cell.expand(shape).unsqueeze(-1)
        return [v.expand(*shape, -1).gather(-1, index).squeeze(-1) for v in self]

    def value(self, score: Tensor) -> tuple[Tensor, Tensor]:
        """The spline at ``score``, and its slope."""
        place = (score + _REACH) / _STEP
        cell = place.detach().nan_to_num(0).clamp(0, self.left.shape[-1] - 1).long()
        left, rise, a, b = self._piece(cell)
        t = (place - cell).clamp(0, 1)
        y = (t * t + a * t * (1 - t)) / (1 + (a + b - 2) * t * (1 - t))
        return left + rise * (y + (place - cell - t)), _slope(t, rise, a, b)

    def score(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of :meth:`value`, and the same slope."""
        count = (value > self.left[..., 1]).to(torch.uint8)
        for knot in self.left.unbind(-1)[2:]:
            count = count + (value > knot)
        left, rise, a, b = self._piece(count.long())
        y = (value - left) / rise
        inside = y.clamp(0, 1)
        linear = a - inside * (a + b - 2)
        discriminant = (linear.square() + 4 * inside * (1 - linear)).clamp(min=0)
        t = 2 * inside / (linear + discriminant.sqrt())
        return (count + t + y - inside) * _STEP - _REACH, _slope(t, rise, a, b)


class TabulatedMargins(Margins):
    """A `Spline` of a normal score, through ``knots`` ``(..., knots)``.

    ``moments`` holds the mean, variance and skewness.
    """

    def __init__(self, knots: Tensor, moments: Tensor) -> None:
        self.knots, (self._mean, self._variance, self.skewness) = knots, moments
        self._spline = Spline.through(knots)
        super().__init__(knots.shape[:-1], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self._mean

    @property
    def variance(self) -> Tensor:
        return self._variance

    def log_prob(self, value: Tensor) -> Tensor:
        score, slope = self._spline.score(value)
        return log_normal_pdf(score) - slope.log()

    def cdf(self, value: Tensor) -> Tensor:
        return ndtr(self._spline.score(value)[0])

    def icdf(self, value: Tensor) -> Tensor:
        return self._spline.value(torch.special.ndtri(value.to(self.knots.dtype)))[0]
