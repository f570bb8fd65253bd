"""The conditionals as polynomials in the shared coordinates, of whatever degree they need."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.distributions.conditional import Basis, Conditional
from torch_snm.estimators.nested.marginal import Conditionals, Marginal
from torch_snm.linalg.factors import diagonal, eye_like, row_norms
from torch_snm.linalg.sparse import SparsePrecision, take
from torch_snm.runtime import clock
from torch_snm.targets.differences import generic_direction

# The error to aim for, in conditional sds. A dense core's errors add up, so it counts for more.
_TOLERANCE, _MOST_CORE_WEIGHT = 0.04, 30.0
# Columns of each kind that choose the monomials; and the least from one site.
_WATCHED, _FROM_A_SITE = 32, 4
# For speed and memory: candidate monomials weighed at a time, and columns solved at a time.
_SHORTLIST, _PIECE = 96, 2048
_MOST_MONOMIALS, _HIGHEST_DEGREE, _MOST_COEFFICIENTS = 200, 12, 1 << 24
# Candidates grow as monomials × coordinates, so that is bounded, down to so many monomials each.
_MOST_PRODUCTS, _FOR_EACH_COORDINATE = 1536, 3
# A larger basis must cut the error to this share, or it counts as one of two strikes.
_PROGRESS = 0.97
# A row of more leverage than this decides its own fit, and its left-out error is all noise.
_MOST_LEVERAGE = 0.9
# With fewer monomials than this, and log sds that vary less, a fit holds this much further out.
_FEW_MONOMIALS, _STEADY, _TRUSTED_REACH = 4, 0.15, 3
# The first draws that try the fit are pushed out by this factor, so that it holds past the rarest.
_PUSH = 1.25
# A neck begins this many times below the median scale. Its ratios may be this many times larger.
_NECK, _BEYOND = 5.0, 1.5
# With this many levels of links, draws are screened for wild locals, up to so many outputs in all.
_LONG_CHAIN, _SCREENED = 5, 1 << 21
PASSES = 4
"""How often the fit may be tried at fresh draws."""

Monomial = tuple[int, ...]


def _middle(x: Tensor) -> Tensor:
    """Each column's median. CUDA refuses torch's own in the deterministic mode."""
    return x.sort(0).values[len(x) // 2]


def _in_units(gaps: Tensor, scale: Tensor) -> Tensor:
    """``gaps`` ``(S, m)`` over ``scale``, held in a funnel's neck to the sizes outside it.

    A gap that does not shrink with its scale would need a huge polynomial there. That would have
    to cancel wherever the scale is large, and would give wild draws where it failed to.
    """
    ratios = gaps / scale
    in_neck = _NECK * scale < _middle(scale)
    most = _BEYOND * ratios.abs().masked_fill(in_neck, 0).amax(0)
    return ratios.clamp(-most, most)


@dataclass
class _Fitter:
    """Weighted least squares on ``features`` ``(S, F)``, whose first d + 1 are ``linear``."""

    features: Tensor
    linear: Tensor
    root: Tensor
    """The square roots ``(S, 1)`` of the weights."""

    def __post_init__(self) -> None:
        self.q, self.r = torch.linalg.qr(self.features * self.root)
        self.solver = torch.linalg.solve_triangular(self.r, (self.q * self.root).mT, upper=True)

    def with_scale(self, offsets: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """Coefficients of offsets ≈ linear + scale × polynomial, with errors in units of scale."""
        if not offsets.shape[1]:
            return self.linear.mT @ offsets, self.solver @ offsets
        if offsets.shape[1] > _PIECE:
            parts = map(self.with_scale, offsets.split(_PIECE, 1), scale.split(_PIECE, 1))
            return tuple(torch.cat(part, 1) for part in zip(*parts, strict=True))  # type: ignore[return-value]
        inverse, x = 1 / scale, self.linear * self.root
        size, target = x.shape[1], offsets * inverse * self.root
        gram = (inverse.square().mT @ (x.unsqueeze(2) * x.unsqueeze(1)).flatten(1)).view(
            -1, size, size
        )
        overlap = (inverse.mT @ (x.unsqueeze(2) * self.q.unsqueeze(1)).flatten(1)).view(
            len(gram), size, -1
        )
        # Where the scale hardly varies the two parts are alike, and the ridge picks the second.
        ridge = 1e-6 * diagonal(gram).unsqueeze(-1) * eye_like(x)
        pull = ((target - self.q @ (self.q.mT @ target)) * inverse).mT @ x
        linear = torch.linalg.solve(gram + ridge - overlap @ overlap.mT, pull).mT
        return linear, self.solver @ _in_units(offsets - self.linear @ linear, scale)


def _flat_core(core: Tensor) -> Tensor:
    return core.diagonal_scatter(diagonal(core).log(), dim1=1, dim2=2).flatten(1)


def from_each(site: Tensor, count: int) -> Tensor:
    """About ``count`` positions in ``site`` ``(n,)``, spread evenly over each of its labels."""
    order, sizes = site.argsort(stable=True), site.unique(return_counts=True)[1].tolist()
    share = max(_FROM_A_SITE, count // max(1, len(sizes)))
    return torch.cat([order[:0], *(own[:: -(-len(own) // share)] for own in order.split(sizes))])


def _watched(
    centred: Tensor, at: SparsePrecision, skewness: Tensor, weights: Tensor, site: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """A sample of what is fitted, in units of its effect; and what goes with a scale, and that."""
    s = at.skeleton
    kinds = site, site[: s.sparse], site[s.sparse :], site[s.child]
    some, own, rest, links = (from_each(labels, _WATCHED) for labels in kinds)
    offsets = at.gather(centred.unsqueeze(1))[:, 0, own]
    sd = torch.cat([weights @ at.scale, weights @ row_norms(at.core)])
    reach = (sd + (weights @ centred.square()).sqrt())[s.parent[links]]
    scaled = torch.cat([offsets, at.links[:, links] * reach], 1)
    scales = at.scale[:, torch.cat([own, s.child[links]])]
    turns = torch.arange(1, s.core + 1, dtype=sd.dtype, device=sd.device).square().sin()
    # How much thinner the core is than its margins, which is what an error in those is felt by.
    thinness = (weights @ (row_norms(at.core) / diagonal(at.core)).square()).mean().sqrt()
    unit = sd[s.sparse :] / (3 * thinness).clamp(max=_MOST_CORE_WEIGHT)
    core = [(part / unit)[:, rest] for part in (centred[:, s.sparse :], at.core @ turns)]
    return torch.cat([2 * at.scale[:, own].log(), skewness[:, some] / 6, *core], 1), scaled, scales


def _table(monomials: list[Monomial], like: Tensor) -> Tensor:
    degree = max(map(len, monomials), default=1)
    d = like.shape[-1]
    rows = [
        [j + d * (j in m[:i]) for i, j in enumerate(m)] + [0] * (degree - len(m)) for m in monomials
    ]
    return torch.tensor(rows, dtype=torch.long, device=like.device).view(-1, degree)


def _best_additions(fitter: _Fitter, candidates: Tensor, residuals: Tensor, most: int) -> list[int]:
    """Which columns of ``candidates`` to add, by orthogonal matching pursuit."""
    x = torch.nn.functional.normalize(candidates * fitter.root, dim=0)
    x = x - fitter.q @ (fitter.q.mT @ x)
    pulls = x.mT @ residuals
    gains = pulls.square().sum(1) / (x.square().sum(0) + 1e-8)
    index = gains.topk(min(_SHORTLIST, len(gains))).indices
    x, pulls, chosen = x[:, index], pulls[index], []
    gram, left = x.mT @ x, float(residuals.square().sum())
    for _ in range(most):
        gain, best = (pulls.square().sum(1) / (gram.diagonal().clamp(min=0) + 1e-8)).max(0)
        # A monomial that fits only noise would gain about one part in S.
        if gain < 4 * left / len(x) or gram[best, best] < 1e-9:
            break
        along = gram[:, best] / gram[best, best]
        pulls, gram = pulls - along.outer(pulls[best]), gram - along.outer(gram[best])
        chosen.append(int(index[best]))
        left -= float(gain)
        if left < residuals.shape[1] * _TOLERANCE**2 / 16:
            break
    return chosen


def _choose_basis(
    shared: Tensor,
    weights: Tensor,
    outputs: Tensor,
    scaled: tuple[Tensor, Tensor] | None,
    most: int,
) -> tuple[Basis, _Fitter]:
    """Add monomials until the error at left-out rows is small, or stops falling."""
    centre = weights @ shared
    unit = 2 * (weights @ (shared - centre).square()).sqrt()
    frame = torch.stack([centre, unit, *((end - centre) / unit for end in shared.aminmax(dim=0))])
    coordinates, root = range(1, len(centre) + 1), weights.sqrt().unsqueeze(1)
    linear = Basis(frame, frame).linear(shared)
    monomials: list[Monomial] = []
    best, strikes, d = None, 0, len(centre)
    most = min(most, len(shared) // 3, max(_MOST_PRODUCTS // d, _FOR_EACH_COORDINATE * d))
    while True:
        basis = Basis(frame, _table(monomials, shared))
        fitter = _Fitter(basis(shared), linear, root)
        residuals = outputs - fitter.features @ (fitter.solver @ outputs)
        if scaled is not None and scaled[0].numel():
            first, second = fitter.with_scale(*scaled)
            own = _in_units(scaled[0] - linear @ first, scaled[1]) - fitter.features @ second
            residuals = torch.cat([residuals, own], 1)
        residuals = residuals * root
        leverage = fitter.q.square().sum(1, keepdim=True).clamp(max=_MOST_LEVERAGE)
        errors = (residuals / (1 - leverage)).square().sum(0)
        error = float(errors.topk(1 + len(errors) // 4).values.mean().sqrt())
        strikes = strikes + 1 if best is not None and error > _PROGRESS * best[0] else 0
        if best is None or error < best[0]:
            best = error, basis, fitter
        room = most - fitter.features.shape[1]
        if error < _TOLERANCE or strikes == 2 or room <= 0 or clock.out_of_time():
            break
        parents = [*((i,) for i in coordinates), *monomials]
        grown = {
            tuple(sorted((*m, *[i] * k))) for m in parents for i in coordinates for k in (1, 2)
        }
        fresh = sorted(m for m in grown - set(monomials) if len(m) <= _HIGHEST_DEGREE)
        if not fresh:
            break
        candidates = Basis(frame, _table(fresh, shared)).higher(linear)
        added = _best_additions(fitter, candidates, residuals, min(room, 8 + len(monomials)))
        if not added:
            break
        monomials = monomials + [fresh[i] for i in added]
    return best[1:]


def smoother(
    shared: Tensor, weights: Tensor, noisy: Tensor, watched: Tensor
) -> Callable[[Tensor], Tensor]:
    """Polynomials through ``noisy`` ``(S, m)`` at ``shared`` ``(S, d)``, as a function of those.

    They grow no further once they follow the columns of ``watched`` ``(S, w)`` to within 1.
    """
    basis, fitter = _choose_basis(shared, weights, watched * _TOLERANCE, None, len(shared) // 4)
    coefficients = fitter.solver @ noisy
    return lambda points: (basis(points) @ coefficients).clamp(*noisy.aminmax(dim=0))


def regress(rows: Conditionals, weights: Tensor, marginal: Marginal) -> tuple[Conditional, _Fitter]:
    """Polynomials through ``rows``, with ``weights`` ``(S,)`` that add up to 1."""
    skeleton = marginal.structure.plan.skeleton
    (mean, at), skewness = rows.corrected(skeleton), rows.moments[:, 2]
    base = weights @ mean
    outputs, *scaled = _watched(mean - base, at, skewness, weights, marginal.site)
    width = 3 * skeleton.size + len(skeleton.child) + skeleton.core**2
    most = min(_MOST_MONOMIALS, _MOST_COEFFICIENTS // width)
    basis, fitter = _choose_basis(rows.shared, weights, outputs, (scaled[0], scaled[1]), most)
    log_scale, core = (fitter.solver @ v for v in (at.scale.log(), _flat_core(at.core)))
    scale = (fitter.features @ log_scale).exp()
    link_scale = take(scale, skeleton.child)
    link_lines, links = fitter.with_scale(at.links, link_scale)
    # Offsets are taken under the fitted links and scales, and so make up for their errors.
    fitted = dataclasses.replace(
        at, links=fitter.linear @ link_lines + link_scale * (fitter.features @ links)
    )
    own, rest = fitted.gather((mean - base).unsqueeze(1))[:, 0].split(
        [skeleton.sparse, skeleton.core], 1
    )
    offset_lines, offsets = fitter.with_scale(own, scale)
    linear = torch.cat([offset_lines, link_lines], 1)
    columns = [offsets, fitter.solver @ rest, log_scale, links, core]
    if skewness.any():
        columns.append(fitter.solver @ skewness)
    wide = None if at.wide is None else torch.tensordot(fitter.solver, at.wide, 1)
    return Conditional(skeleton, basis, base, linear, torch.cat(columns, 1), wide=wide), fitter


def _errors(conditional: Conditional, rows: Conditionals) -> Tensor:
    """The mean square ``(S,)`` of the error that the fit makes in the true innovations."""
    mean, precision = rows.corrected(conditional.skeleton)
    ranks = torch.arange(1, mean.shape[1] + 1, dtype=mean.dtype, device=mean.device)
    noise = ranks.square().sin().sign().expand(len(mean), 1, -1)
    chain = conditional(rows.shared)
    fitted = dataclasses.replace(chain, skewness=0 * chain.skewness).from_noise(noise)
    innovations = precision.unscaled(
        precision.gather(fitted + (conditional.base - mean).unsqueeze(1))
    )
    return (innovations - noise).square().mean((1, 2)).nan_to_num(1e30)


def _least_sure(conditional: Conditional, fitter: _Fitter, draws: Tensor, count: int) -> Tensor:
    """``count`` of ``draws`` ``(N, d)``: those of most leverage, or with the wildest locals."""
    basis, frame = conditional.basis, conditional.basis.frame
    white = torch.linalg.solve_triangular(fitter.r, basis(draws), upper=True, left=False)
    outside = (basis.linear(draws)[:, 1:] - (draws - frame[0]) / frame[1]).abs().sum(1)
    draws = draws[(white.square().sum(1) * (1 + 10 * outside)).argsort(descending=True)]
    # Along a chain of links, small errors can multiply.
    others = draws[count // 2 :][: _SCREENED // conditional.coefficients.shape[1]]
    if len(conditional.skeleton.levels()) < _LONG_CHAIN or len(others) <= count:
        return draws[:count]
    signs = generic_direction(conditional.base).sign().expand(len(others), 1, -1)
    sizes = conditional(others).from_noise(signs).squeeze(1).abs()
    wildness = (sizes / _middle(sizes)).nan_to_num(math.inf).amax(1)
    return torch.cat([draws[: count // 2], others[wildness.topk(count - count // 2).indices]])


def fit_conditional(
    rows: Conditionals,
    weights: Tensor,
    marginal: Marginal,
    sample: Callable[[], Tensor],
    evaluate: Callable[[Tensor], Conditionals],
    extra: int,
) -> tuple[Conditional, Conditionals | None]:
    """Fit ``rows``, with importance ``weights`` ``(S,)``, to hold on a ``sample`` ``(N, d)``.

    Polynomials fail first where the rows constrain them least, and one wild draw in a thousand
    spoils a standard deviation. So the ``extra`` least sure draws are evaluated, and join
    the rows if they are fitted badly. The last such draws, which the fit has not seen, are
    returned with it. Each stands for 1/N of the mass.
    """
    # The square root gives the tails more than their share.
    weights, fresh, draws = (weights / weights.mean()).sqrt(), None, rows.shared
    some = from_each(marginal.site, _WATCHED)
    steady = bool(rows.peak_sd[:, some].log().std(0).max() < _STEADY)
    for passes_left in reversed(range(PASSES)):
        conditional, fitter = regress(rows, weights / weights.sum(), marginal)
        if len(conditional.basis.factors) < _FEW_MONOMIALS and steady:
            conditional.basis.frame[2:] *= _TRUSTED_REACH
            return conditional, None
        conditional = conditional.bounded_around(rows.shared)
        if not extra or clock.out_of_time():
            return conditional, None
        draws = sample() if fresh is None else draws
        tried = draws if fresh is not None else torch.lerp(draws.mean(0), draws, _PUSH)
        fresh = evaluate(_least_sure(conditional, fitter, tried, extra))
        fresh = fresh.take(fresh.log_density.isfinite().nonzero()[:, 0])
        if not len(fresh.shared):
            return conditional, None
        # The verdict reads the last draws, so those that were pushed must leave it nothing to see.
        allowed = _TOLERANCE**2 / (1 if tried is draws else 8)
        if _errors(conditional, fresh).sum() / len(draws) < allowed or not passes_left:
            break
        share = math.sqrt(len(weights) / len(draws))
        rows = Conditionals.join([rows, fresh])
        weights = torch.cat([weights, weights.new_full(fresh.shared.shape[:1], share)])
    return conditional, fresh
