"""Mixtures fitted to weighted draws by EM, with their size chosen on held-out draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.estimators.batches import Record, count, true_first
from torch_snm.estimators.sampling.containment import Limits
from torch_snm.estimators.sampling.moments import Moments
from torch_snm.linalg.factors import (
    cached_pieces,
    cholesky,
    eye_like,
    half_log_det,
    matvec,
    row_norms,
)
from torch_snm.runtime import clock
from torch_snm.special.quadrature import constant
from torch_snm.special.zeta import LOG_SQRT_2PI, log_ndtr

MOST_COMPONENTS = 8
# Nats on held-out draws that twice as many components must gain.
_WORTHWHILE = 0.001
_TRIAL_STEPS, _STEPS = 3, 14
# A slant of 5. Nearer a half-normal, a component's edge shows in the mixture.
_LONGEST_LAG = 1.256
# In sds toward the long tail, where the most skewed margin is cut, and the next; and how sharply.
_CUTS, _SHARPNESS, _SLICED_STEPS = ([-0.6, 0.2, 1.1, 2.2], [0.7]), 3.0, 6


@dataclass
class Clusters(Record):
    """Log weights ``(B, K)``, means ``(B, K, p)`` and covariance factors ``(B, K, p, p)``.

    Components are skew-normal where ``lags`` ``(B, K, p)`` is not zero. That is how far the
    location lies behind the mean, in whitened units.
    """

    log_weights: Tensor
    means: Tensor
    factors: Tensor
    lags: Tensor | None = None

    @classmethod
    def single(cls, mean: Tensor, factor: Tensor) -> "Clusters":
        return cls(torch.zeros_like(mean[:, :1]), mean.unsqueeze(1), factor.unsqueeze(1))

    @classmethod
    def stacked(cls, parts: Sequence["Clusters"]) -> "Clusters":
        """The problems of all ``parts``, in turn."""
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(torch.cat(each) for each in fields if each[0] is not None))

    def joined(self, other: "Clusters", share: Tensor | float) -> "Clusters":
        """A mixture of two Gaussian mixtures, which gives ``other`` the weight ``share``."""
        weights = (self.log_weights.exp() * (1 - share), other.log_weights.exp() * share)
        return Clusters(
            torch.cat(weights, 1).log().log_softmax(-1),
            torch.cat([self.means, other.means], 1),
            torch.cat([self.factors, other.factors], 1),
        )

    def whitened(self, points: Tensor) -> Tensor:
        """``points`` ``(B, N, p)`` in each component's own units, ``(B, K, p, N)``."""
        inverse = torch.linalg.solve_triangular(self.factors, eye_like(points), upper=False)
        products = (inverse.flatten(1, 2) @ points.mT).unflatten(1, inverse.shape[1:3])
        return products.sub_(inverse @ self.means.unsqueeze(-1))

    def log_terms(self, points: Tensor) -> Tensor:
        """Each component's weighted log density ``(B, K, N)``."""
        level = self.log_weights - half_log_det(self.factors) - points.shape[-1] * LOG_SQRT_2PI
        z = self.whitened(points)
        if self.lags is None:
            return level.unsqueeze(-1) - z.square_().sum(2) / 2
        # In these units Σ = I + lag lagᵀ, and δ = lag √(π/2).
        length = self.lags.square().sum(-1, keepdim=True)
        along = (self.lags.unsqueeze(2) @ z.add_(self.lags.unsqueeze(-1))).squeeze(2)
        slant = (math.pi / 2 / (1 + length) / (1 - (math.pi / 2 - 1) * length)).sqrt()
        square = z.square_().sum(2) - along.square() / (1 + length) + length.log1p()
        return level.unsqueeze(-1) + math.log(2) - square / 2 + log_ndtr(along * slant)

    def padded(self, size: int) -> "Clusters":
        """The same density with ``size`` components, of which the new ones have no weight."""
        index = torch.arange(size, device=self.means.device)
        own = index.clamp(max=self.means.shape[1] - 1)
        log_weights = self.log_weights[:, own].masked_fill(index != own, -math.inf)
        lags = torch.zeros_like(self.means) if self.lags is None else self.lags
        return Clusters(log_weights, self.means[:, own], self.factors[:, own], lags[:, own])


def _maximise(points: Tensor, shares: Tensor, ridge: Tensor, skewed: bool) -> Clusters:
    """From the weight ``(B, K, N)`` that each component takes of each whitened point."""
    mass = shares.sum(-1, keepdim=True) + 1e-12
    means = shares @ points / mass
    weighted = (shares.unsqueeze(2) * points.mT.unsqueeze(1)).flatten(1, 2)
    second = (weighted @ points).unflatten(1, means.shape[1:])
    scatter = second - (mass * means).unsqueeze(-1) * means.unsqueeze(-2)
    # A few draws' worth of the components' average shape keeps small ones from collapsing.
    prior = scatter.sum(1, keepdim=True) + 1e-8 * eye_like(points)
    covariance = (scatter + ridge * prior) / (mass.unsqueeze(-1) + ridge)
    clusters = Clusters(mass.squeeze(-1).log().log_softmax(-1), means, cholesky(covariance)[0])
    if skewed:
        # For a skew-normal, E[|z|² z] = (4 − π)/2 |lag|² lag.
        z = clusters.whitened(points)
        lean = matvec(z, z.square().sum(2).mul_(shares)) / (mass + 10 * ridge[..., 0])
        size = lean.norm(dim=-1, keepdim=True).clamp(min=1e-30)
        clusters.lags = lean / size * (size * 2 / (4 - math.pi)).pow(1 / 3).clamp(max=_LONGEST_LAG)
    return clusters


def _iterate(
    points: Tensor,
    weights: Tensor,
    shares: Tensor,
    ridge: Tensor,
    steps: int,
    skewed: bool = False,
    limits: Limits | None = None,
) -> tuple[Clusters, Tensor, Tensor]:
    """The clusters, each one's share of each point, and the mean log density."""
    pieces = list(cached_pieces(points, weights, ridge, shares))
    if len(pieces) > 1:
        clusters_of, *rest = zip(
            *(
                _iterate(x, w, s, r, steps, skewed, limits and limits.take(part))
                for part, (x, w, r, s) in pieces
            ),
            strict=True,
        )
        return Clusters.stacked(clusters_of), torch.cat(rest[0]), torch.cat(rest[1])
    for _ in range(steps):
        clock.heartbeat()
        clusters = _maximise(points, shares * weights.unsqueeze(1), ridge, skewed)
        if limits is not None:
            clusters.factors, clusters.lags = limits.contain(*vars(clusters).values())
        terms = clusters.log_terms(points)
        top = terms.amax(1, keepdim=True)
        shares = terms.sub_(top).clamp_(min=-60).exp_()
        total = shares.sum(1, keepdim=True)
        shares = shares.div_(total)
    return clusters, shares, ((top + total.log()).squeeze(1) * weights).sum(-1)


def _splits(clusters: Clusters, points: Tensor, taken: Tensor) -> list[Tensor]:
    """Ways ``(B, K, N)`` to halve each component: by radius, or across a non-Gaussian axis."""
    z, p = clusters.whitened(points), points.shape[-1]
    radius = z.square().sum(2)
    tilted = z * (taken / (taken.sum(-1, keepdim=True) + 1e-12) * radius).unsqueeze(2)
    spectrum, axes = torch.linalg.eigh((tilted @ z.mT - (p + 2) * eye_like(points)).nan_to_num(0))
    axes = axes.take_along_dim(spectrum.abs().argsort(-1, descending=True)[..., None, :2], -1)
    # The sign of an eigenvector is arbitrary, but either gives the same two halves.
    across = (axes.mT @ z).unbind(2)
    return [(3 * side).sigmoid() for side in ((radius - p) / math.sqrt(2 * p), *across)]


def _expected_score(clusters: Clusters, points: Tensor, train: Tensor, test: Tensor) -> Tensor:
    """The mean log density of new draws: by those held out, and the rest less Akaike's charge."""
    log_density, (size, p) = clusters.log_terms(points).logsumexp(1), clusters.means.shape[1:]
    charge = size * (p + 1) * (p + 4) / 2 * train.square().sum(-1)
    return 0.7 * ((log_density * train).sum(-1) - charge) + 0.3 * (log_density * test).sum(-1)


def _whitened(points: Tensor, weights: Tensor, moments: Moments) -> tuple[Tensor, Tensor]:
    """The points in units of their ``moments``; and the weight of a few of them, as a ridge."""
    centred = points - moments.mean.unsqueeze(1)
    z = torch.linalg.solve_triangular(moments.factor.mT, centred, upper=True, left=False)
    return z, (points.shape[-1] + 2) * weights.square().sum(-1)[:, None, None, None]


def _coloured(white: Clusters, moments: Moments) -> Clusters:
    means = moments.mean.unsqueeze(1) + white.means @ (factor := moments.factor).mT
    return Clusters(white.log_weights, means, factor.unsqueeze(1) @ white.factors, white.lags)


def fit_clusters(
    points: Tensor,
    weights: Tensor,
    most: int = MOST_COMPONENTS,
    skewed: bool = True,
    hard: Tensor | None = None,
) -> Clusters:
    """Up to ``most`` components for ``points`` ``(B, N, p)`` with ``weights`` ``(B, N)``.

    Their number doubles for as long as that helps a fifth of the draws, which are held out. Where
    ``hard`` ``(B,)`` is false it stays at one.
    """
    moments = Moments.of(points, weights)
    z, ridge = _whitened(points, weights, moments)
    held = torch.arange(points.shape[1], device=points.device) % 5 == 4
    train, test = (w / w.sum(-1, keepdim=True) for w in (weights * ~held, weights * held))
    clusters, shares, _ = _iterate(z, train, torch.ones_like(train).unsqueeze(1), ridge, 1, skewed)
    score = _expected_score(clusters, z, train, test)
    best = _maximise(z, weights.unsqueeze(1), ridge, skewed).padded(most)
    index = torch.arange(len(z), device=z.device)
    growing = torch.ones_like(index, dtype=torch.bool) if hard is None else hard
    while True:
        kept = true_first(growing)[: count(growing)[0]]
        if not len(kept):
            break
        clusters, index = clusters.take(kept), index[kept]
        z, weights, train, test, shares, ridge, score = (
            v[kept] for v in (z, weights, train, test, shares, ridge, score)
        )
        if shares.shape[1] > 1:
            # Gaussian clusters are for proposals, which do well to be too wide.
            limits = Limits.of(z, weights, moments.factor[index]) if skewed else None
            final, _, _ = _iterate(z, weights, shares, ridge, 2 + skewed, skewed, limits)
            best.put(index, final.padded(most))
        if 2 * shares.shape[1] > most:
            break
        halves = _splits(clusters, z, shares * train.unsqueeze(1))
        starts = (torch.cat([shares * half, shares * (1 - half)], 1) for half in halves)
        _, options, gains = zip(
            *(_iterate(z, train, s, ridge, _TRIAL_STEPS) for s in starts), strict=True
        )
        shares = torch.stack(options)[
            torch.stack(gains).argmax(0), torch.arange(len(z), device=z.device)
        ]
        clusters, shares, _ = _iterate(z, train, shares, ridge, _STEPS, skewed)
        previous, score = score, _expected_score(clusters, z, train, test)
        growing = score > previous + _WORTHWHILE
    return _coloured(best, moments)


def sliced_clusters(points: Tensor, weights: Tensor, margins: int) -> Clusters:
    """Components that start as slices across the one or two most skewed ``margins``.

    Those are the logs of scales, as a rule, and given those the rest is nearly Gaussian. So this
    needs no search, and few draws.
    """
    moments = Moments.of(points, weights)
    (z, ridge), sd = _whitened(points, weights, moments), row_norms(moments.factor)
    skewness, shares = moments.third / sd**3, torch.ones_like(weights).unsqueeze(1)
    scores = ((points - moments.mean.unsqueeze(1)) / sd.copysign(skewness).unsqueeze(1)).mT
    for margin, cuts in zip(skewness.abs().topk(margins).indices.split(1, 1), _CUTS, strict=False):
        score = scores.take_along_dim(margin.unsqueeze(-1), 1)
        beyond = (
            _SHARPNESS * (score - constant([-math.inf, *cuts, math.inf], z)[:, None])
        ).sigmoid()
        shares = (shares.unsqueeze(2) * -beyond.diff(dim=1).unsqueeze(1)).flatten(1, 2)
    _, shares, _ = _iterate(z, weights, shares, ridge, _SLICED_STEPS, skewed=True)
    found = _maximise(z, shares * weights.unsqueeze(1), ridge, skewed=True)
    found.factors, found.lags = Limits.of(z, weights, moments.factor).contain(*vars(found).values())
    return _coloured(found, moments)
