"""Weighted least squares on monomials in the shared coordinates, which each problem chooses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torch_snm.distributions.conditional import Basis
from torch_snm.estimators.batches import Record
from torch_snm.linalg.factors import diagonal, eye_like
from torch_snm.runtime import clock

TOLERANCE = 0.04
"""The error to aim for, in conditional sds."""
# For speed and memory: candidate monomials weighed at a time, and columns solved at a time.
_SHORTLIST, _PIECE = 96, 2048
_HIGHEST_DEGREE = 12
# Candidates grow as monomials × coordinates, so that is bounded, down to so many monomials each.
_MOST_PRODUCTS, _FOR_EACH_COORDINATE = 1536, 3
# A larger basis must cut the error to this share, or it counts as one of two strikes.
_PROGRESS = 0.97
# A row of more leverage than this decides its own fit, and its left-out error is all noise.
_MOST_LEVERAGE = 0.9
# A neck begins this many times below the median scale. Its ratios may be this many times larger.
_NECK, _BEYOND = 5.0, 1.5
# Rows that give a median.
_FOR_A_MEDIAN = 15

Monomial = tuple[int, ...]


@dataclass
class Design(Record):
    """S rows for each of B problems. A row of no weight only repeats another, as padding."""

    frame: Tensor
    linear: Tensor
    """``(B, S, d + 1)``."""
    root: Tensor
    """The square roots ``(B, S, 1)`` of the weights."""
    size: Tensor
    """How many rows ``(B,)`` have weight."""
    some: Tensor
    """A few of those ``(B, k, 1)``, evenly spread."""

    @classmethod
    def of(cls, shared: Tensor, weights: Tensor) -> "Design":
        """At ``shared`` ``(B, S, d)``, with ``weights`` ``(B, S)`` that add up to 1."""
        centre = weights.unsqueeze(1) @ shared
        unit = 2 * (weights.unsqueeze(1) @ (shared - centre).square()).sqrt()
        ends = (torch.stack([shared.amin(1), shared.amax(1)], 1) - centre) / unit
        frame, ranks = torch.cat([centre, unit, ends], 1), (weights > 0).long().cumsum(1)
        wanted = (
            1 + ranks[:, -1:] * torch.arange(_FOR_A_MEDIAN, device=ranks.device) // _FOR_A_MEDIAN
        )
        some = torch.searchsorted(ranks, wanted).clamp(max=ranks.shape[1] - 1).unsqueeze(-1)
        linear = Basis(frame, frame).linear(shared)
        return cls(frame, linear, weights.sqrt().unsqueeze(-1), ranks[:, -1], some)

    def basis(self, monomials: Sequence[Sequence[Monomial]]) -> Basis:
        """With each problem's own ``monomials``."""
        d, degree = self.frame.shape[-1], max((len(m) for own in monomials for m in own), default=1)
        table = np.zeros((len(monomials), max(map(len, monomials)), degree), int)
        for rows, own in zip(table, monomials, strict=True):
            rows[len(own) :, 0] = 2 * d + 1
            for row, m in zip(rows, own, strict=False):
                row[: len(m)] = _factors(m, d)
        return Basis(self.frame, torch.as_tensor(table, device=self.frame.device))

    def in_units(self, gaps: Tensor, scale: Tensor) -> Tensor:
        """``gaps`` ``(B, S, m)`` over ``scale``, held in a funnel's neck to the sizes outside it.

        A gap that does not shrink with its scale would need a huge polynomial there. That would
        have to cancel wherever the scale is large, and would give wild draws where it failed to.
        """
        ratios = gaps / scale
        in_neck = scale < middle(scale.take_along_dim(self.some, 1)) / _NECK
        most = _BEYOND * ratios.abs().masked_fill_(in_neck, 0).amax(1, keepdim=True)
        return ratios.clamp_(-most, most)


def _factors(monomial: Monomial, d: int) -> list[int]:
    """Each repeat of a coordinate is its levelled form."""
    return [j + d * (j in monomial[:i]) for i, j in enumerate(monomial)]


def middle(x: Tensor) -> Tensor:
    """Medians ``(B, 1, m)`` of ``(B, S, m)``. Deterministic CUDA refuses torch's own."""
    return x.sort(1).values[:, x.shape[1] // 2, None]


@dataclass
class Fitter(Record):
    """Least squares on the ``features`` ``(B, S, F)`` of a basis."""

    design: Design
    basis: Basis
    features: Tensor
    q: Tensor
    r: Tensor
    solver: Tensor
    """``(B, F, S)``: it takes outputs to their coefficients."""

    @classmethod
    def of(cls, design: Design, monomials: Sequence[Sequence[Monomial]]) -> "Fitter":
        basis, (rows, first) = design.basis(monomials), design.linear.shape[1:]
        features = torch.cat([design.linear.mT, basis.higher(design.linear).mT], 1).mT
        weighted = features * design.root
        if len(set(map(len, monomials))) > 1:  # Extra rows keep the padding's coefficients at 0.
            unused = pad(basis.factors[..., 0] == 2 * first - 1, (first, 0)).to(weighted)
            weighted = torch.cat([weighted, unused.diag_embed()], 1)
        q, r = torch.linalg.qr(weighted)
        solver = torch.linalg.solve_triangular(r, (q[:, :rows] * design.root).mT, upper=True)
        return cls(design, basis, features, q[:, :rows], r, solver)

    def with_scale(self, offsets: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """Coefficients of offsets ≈ linear + scale × polynomial, with errors in units of scale."""
        design, q, piece = self.design, self.q, max(1, _PIECE // len(offsets))
        if not offsets.shape[-1]:
            return design.linear.mT @ offsets, self.solver @ offsets
        if offsets.shape[-1] > piece and offsets.numel() > _PIECE**2:
            parts = map(self.with_scale, offsets.split(piece, -1), scale.split(piece, -1))
            return tuple(torch.cat(part, -1) for part in zip(*parts, strict=True))  # type: ignore[return-value]
        inverse, x = scale.reciprocal(), design.linear * design.root
        size, target = x.shape[-1], (offsets * inverse).mul_(design.root)
        squares, products = ((x.unsqueeze(3) * v.unsqueeze(2)).flatten(2) for v in (x, q))
        gram = (inverse.square().mT @ squares).unflatten(-1, (size, -1))
        overlap = (inverse.mT @ products).unflatten(-1, (size, -1))
        # Where the scale hardly varies the two parts are alike, and the ridge picks the second.
        ridge = 1e-6 * diagonal(gram).unsqueeze(-1) * eye_like(x)
        pull = target.baddbmm_(q, q.mT @ target, alpha=-1).mul_(inverse).mT @ x
        linear = torch.linalg.solve_ex(gram + ridge - overlap @ overlap.mT, pull.unsqueeze(-1))
        linear = linear.result.squeeze(-1).mT
        return linear, self.solver @ design.in_units(offsets - design.linear @ linear, scale)


@dataclass
class Outputs(Record):
    """What a basis must follow, ``(B, S, m)``: plainly, and as a line plus a scale times it."""

    plain: Tensor
    scaled: Tensor
    scales: Tensor

    def times(self, factor: float) -> "Outputs":
        return Outputs(factor * self.plain, factor * self.scaled, self.scales)

    def residuals(self, fitter: Fitter) -> Tensor:
        """Times the roots of the weights."""
        design, parts = fitter.design, [self.plain]
        if self.scaled.numel():
            line, _ = fitter.with_scale(self.scaled, self.scales)
            parts.append(design.in_units(self.scaled - design.linear @ line, self.scales))
        weighted = torch.cat(parts, -1).mul_(design.root)
        return weighted.baddbmm_(fitter.q, fitter.q.mT @ weighted, alpha=-1)


def _greedy(
    gram: np.ndarray, pulls: np.ndarray, left: np.ndarray, rows: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """Orthogonal matching pursuit: the columns ``(B, most)`` to add, and then −1."""
    each, going = np.arange(len(gram)), most > 0
    chosen: list[np.ndarray] = []
    lengths, lower = (
        np.einsum("bii->bi", gram).copy(),
        np.zeros((len(gram), most.max(), gram.shape[1])),
    )
    while going.any():
        gains = np.einsum("bcm,bcm->bc", pulls, pulls) / (lengths.clip(min=0) + 1e-8)
        best, done = gains.argmax(1), lower[:, : len(chosen)]
        # A monomial that fits only noise would gain about one part in S.
        going &= (gains[each, best] >= 4 * left / rows) & (lengths[each, best] >= 1e-9)
        unit = going / np.sqrt(np.where(going, lengths[each, best], 1))
        along = unit[:, None] * (gram[each, best] - (done[each, None, :, best] @ done)[:, 0])
        pulls -= along[..., None] * (unit[:, None] * pulls[each, best])[:, None]
        lower[:, len(chosen)], lengths, left = along, lengths - along**2, left - gains[each, best]
        chosen.append(np.where(going, best, -1))
        going &= (left >= pulls.shape[-1] * TOLERANCE**2 / 16) & (len(chosen) < most)
    return np.stack(chosen, 1)


def _best_additions(
    fitter: Fitter, candidates: Tensor, residuals: Tensor, most: list[int]
) -> list[list[int]]:
    """Which columns of ``candidates`` ``(B, S, C)`` each problem should add."""
    x = normalize(candidates.mT * fitter.design.root.mT, dim=-1)
    x = x.baddbmm_(x @ fitter.q, fitter.q.mT, alpha=-1)
    pulls = x @ residuals
    gains = pulls.square().sum(-1) / (x.norm(dim=-1).square() + 1e-8)
    index = gains.topk(min(_SHORTLIST, gains.shape[1])).indices
    each = torch.arange(len(x), device=x.device).unsqueeze(-1)
    x, pulls = x[each, index], pulls[each, index]
    # The rest is many small steps, which suit the CPU.
    parts = x @ x.mT, pulls, residuals.square().sum((1, 2)), fitter.design.size, index
    *arrays, shortlist = (part.nan_to_num(0, 0, 0).cpu().numpy() for part in parts)
    chosen = _greedy(*arrays, np.array(most))  # type: ignore[call-arg]
    return [own[picks[picks >= 0]].tolist() for own, picks in zip(shortlist, chosen, strict=True)]


@dataclass
class _Growth:
    """One problem's basis as it grows. ``room`` is the most monomials that it may have."""

    monomials: list[Monomial]
    room: int
    best: list[Monomial] = field(default_factory=list)
    error: float | None = None
    strikes: int = 0

    def goes_on(self, error: float) -> bool:
        """Take in the ``error`` of the present monomials."""
        slow = self.error is not None and not error <= _PROGRESS * self.error
        self.strikes = self.strikes + 1 if slow else 0
        if self.error is None or error < self.error:
            self.error, self.best = error, self.monomials
        return error >= TOLERANCE and self.strikes < 2 and len(self.monomials) < self.room

    def candidates(self, d: int) -> list[Monomial]:
        coordinates = range(1, d + 1)
        parents = [*((i,) for i in coordinates), *self.monomials]
        grown = {
            tuple(sorted((*m, *[i] * k))) for m in parents for i in coordinates for k in (1, 2)
        }
        return sorted(m for m in grown - set(self.monomials) if len(m) <= _HIGHEST_DEGREE)

    @property
    def step(self) -> int:
        return min(self.room - len(self.monomials), 8 + len(self.monomials))


def _grow(design: Design, outputs: Outputs, growths: list[_Growth]) -> Fitter | None:
    """Grow each basis until it stops. Returns the last fitter, if that is of all the best ones."""
    d, fitter = design.frame.shape[-1], Fitter.of(design, [g.monomials for g in growths])
    residuals = outputs.residuals(fitter)
    leverage = fitter.q.square().sum(-1, keepdim=True).clamp(max=_MOST_LEVERAGE)
    squares = (residuals / (1 - leverage)).square_().sum(1)
    errors = squares.topk(1 + squares.shape[1] // 4).values.mean(1).sqrt().tolist()
    fresh = [g.candidates(d) if g.goes_on(e) else [] for g, e in zip(growths, errors, strict=True)]
    going = [i for i, own in enumerate(fresh) if own]
    if going and not clock.out_of_time():
        index = _index(going, len(growths), residuals.device)
        some, steps = fitter.take(index), [growths[i].step for i in going]
        candidates = some.design.basis([fresh[i] for i in going]).higher(some.design.linear)
        added = dict(
            zip(going, _best_additions(some, candidates, residuals[index], steps), strict=True)
        )
        if going := [i for i in going if added[i]]:
            for i in going:
                growths[i].monomials = growths[i].monomials + [fresh[i][j] for j in added[i]]
            index = _index(going, len(growths), residuals.device)
            del fitter, some, residuals, candidates
            last = _grow(design.take(index), outputs.take(index), [growths[i] for i in going])
            return last if len(going) == len(growths) else None
    return fitter if all(g.best is g.monomials for g in growths) else None


def _index(positions: list[int], size: int, device: torch.device) -> Tensor | slice:
    return slice(None) if len(positions) == size else torch.tensor(positions, device=device)


def choose_basis(
    design: Design, outputs: Outputs, most: int, start: list[list[Monomial]] | None = None
) -> tuple[Fitter, list[list[Monomial]]]:
    """Add monomials to ``start`` until the error at left-out rows is small, or stops falling."""
    d = design.frame.shape[-1]
    most = min(most, max(_MOST_PRODUCTS // d, _FOR_EACH_COORDINATE * d))
    rooms = [min(most, size // 3) - d - 1 for size in design.size.tolist()]
    growths = [_Growth(start[i] if start else [], room) for i, room in enumerate(rooms)]
    last, best = _grow(design, outputs, growths), [growth.best for growth in growths]
    return last or Fitter.of(design, best), best


def smoother(
    shared: Tensor, weights: Tensor, noisy: Tensor, watched: Tensor
) -> Callable[[Tensor], Tensor]:
    """Polynomials through ``noisy`` ``(B, S, m)`` at ``shared`` ``(B, S, d)``, as a function.

    They grow no further once they follow the columns of ``watched`` ``(B, S, w)`` to within 1.
    """
    outputs = Outputs(watched * TOLERANCE, watched[..., :0], watched[..., :0])
    fitter, _ = choose_basis(Design.of(shared, weights), outputs, shared.shape[1] // 4)
    basis, coefficients, ends = (
        fitter.basis,
        fitter.solver @ noisy,
        noisy.aminmax(dim=1, keepdim=True),
    )
    return lambda points: (basis(points) @ coefficients).clamp(*ends)
