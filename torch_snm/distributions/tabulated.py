"""Margins that are known by their quantiles."""

import torch
from torch import Tensor

from torch_snm.distributions.joint import Margins
from torch_snm.special.zeta import log_normal_pdf, ndtr

_STEP, _REACH = 0.25, 4.0


def knot_scores(like: Tensor) -> Tensor:
    """The normal scores ``(knots,)`` at which quantiles are kept."""
    return torch.arange(-_REACH, _REACH + _STEP / 2, _STEP, dtype=like.dtype, device=like.device)


class TabulatedMargins(Margins):
    """A monotone rational-quadratic spline of a normal score, through ``knots`` ``(..., knots)``.

    Past the last knots it is straight. ``moments`` holds the mean, variance and skewness.
    """

    def __init__(self, knots: Tensor, moments: Tensor) -> None:
        self.knots, (self._mean, self._variance, self.skewness) = knots, moments
        secants = knots.diff() / _STEP
        inner = 2 / (1 / secants[..., 1:] + 1 / secants[..., :-1])
        self._slopes = torch.cat([secants[..., :1], inner, secants[..., -1:]], -1)
        super().__init__(knots.shape[:-1], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self._mean

    @property
    def variance(self) -> Tensor:
        return self._variance

    def _piece(self, cell: Tensor) -> tuple[Tensor, ...]:
        """The left knot, the rise, and the end slopes over the secant."""
        shape = torch.broadcast_shapes(cell.shape, self.batch_shape)
        ends = torch.stack([cell, cell + 1], -1).expand(*shape, 2)
        x, slopes = (v.expand(*shape, -1).gather(-1, ends) for v in (self.knots, self._slopes))
        rise = x[..., 1] - x[..., 0]
        return x[..., 0], rise, *(slopes * _STEP / rise.unsqueeze(-1)).unbind(-1)

    def _score(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The normal score of ``value``, and the spline's slope there."""
        cell = sum((value > knot for knot in self.knots.unbind(-1)[1:-1]), 0 * value.isnan())
        left, rise, a, b = self._piece(cell)
        y = (value - left) / rise
        inside, bulge = y.clamp(0, 1), a + b - 2
        linear = a - inside * bulge
        discriminant = (linear.square() + 4 * inside * (1 - linear)).clamp(min=0)
        t = 2 * inside / (linear + discriminant.sqrt())
        mixed = t * (1 - t)
        slope = (b * t * t + 2 * mixed + a * (1 - t) ** 2) / (1 + bulge * mixed).square()
        return (cell + t + y - inside) * _STEP - _REACH, slope * rise / _STEP

    def log_prob(self, value: Tensor) -> Tensor:
        score, slope = self._score(value)
        return log_normal_pdf(score) - slope.log()

    def cdf(self, value: Tensor) -> Tensor:
        return ndtr(self._score(value)[0])

    def icdf(self, value: Tensor) -> Tensor:
        place = (torch.special.ndtri(value.to(self.knots.dtype)) + _REACH) / _STEP
        cell = place.clamp(0, self.knots.shape[-1] - 2).long()
        left, rise, a, b = self._piece(cell)
        t = (place - cell).clamp(0, 1)
        y = (t * t + a * t * (1 - t)) / (1 + (a + b - 2) * t * (1 - t))
        return left + rise * (y + (place - cell - t))
