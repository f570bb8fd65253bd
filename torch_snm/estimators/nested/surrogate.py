"""The conditionals as polynomials in the shared coordinates, of whatever degree they need."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torch_snm.distributions.conditional import Basis, Conditional
from torch_snm.estimators.batches import Record, positions
from torch_snm.estimators.nested.conditionals import Conditionals
from torch_snm.estimators.nested.inner_mode import Guess
from torch_snm.estimators.nested.marginal import Marginal
from torch_snm.estimators.nested.polynomials import (
    TOLERANCE,
    Design,
    Monomial,
    Outputs,
    choose_basis,
    middle,
)
from torch_snm.linalg.factors import diagonal, eye_like, row_norms
from torch_snm.linalg.lookups import take
from torch_snm.linalg.sparse import SparsePrecision
from torch_snm.runtime import clock
from torch_snm.runtime.executors import spans
from torch_snm.targets.differences import generic_direction

# A dense core's errors add up, so they count for more.
_MOST_CORE_WEIGHT = 30.0
# Columns of each kind that choose the monomials; and the least from one site.
_WATCHED, _FROM_A_SITE = 32, 4
_MOST_MONOMIALS, _MOST_COEFFICIENTS = 200, 1 << 24
# With fewer monomials than this, and log sds that vary less, a fit holds this much further out.
_FEW_MONOMIALS, _STEADY, _TRUSTED_REACH = 4, 0.15, 3
# Chains feel the errors of all the locals together, so past this many each must be smaller.
_MANY_LOCALS = 500
# The first draws that try the fit are pushed out by this factor, so that it holds past the rarest.
_PUSH = 1.25
# With this many levels of links, draws are screened for wild locals, up to so many outputs in all.
_LONG_CHAIN, _SCREENED = 5, 1 << 21
# The most draws whose leverage is computed, and the elements of memory for each of their features.
_WEIGHED, _FOR_A_FEATURE = 4096, 64
PASSES = 4
"""How often the fit may be tried at fresh draws."""


@dataclass
class Rows(Record):
    """Conditionals with ``weights`` ``(B, S)``. One of no weight only repeats another."""

    at: Conditionals
    weights: Tensor

    @classmethod
    def of(cls, at: Conditionals, weights: Tensor) -> "Rows":
        """From ``at`` that may be anything where ``weights`` are 0."""
        return cls(at.among(weights > 0), weights)


@dataclass
class Evaluator(Record):
    """Gives the conditionals at more values ``(B, K, d)``."""

    marginal: Marginal
    guess: Guess
    smooth: Callable[[Tensor], Tensor] | None = None
    """The moments, where one problem's integrator is noisy."""

    def completed(self, at: Conditionals) -> Conditionals:
        if self.smooth is None:
            return at
        return dataclasses.replace(at, moments=self.smooth(at.shared).view_as(at.moments))

    def __call__(self, shared: Tensor) -> Conditionals:
        return self.completed(self.marginal(shared, self.guess))


def _flat_core(core: Tensor) -> Tensor:
    return core.diagonal_scatter(diagonal(core).log(), dim1=1, dim2=2).flatten(1)


def from_each(site: Tensor, count: int) -> Tensor:
    """About ``count`` positions in ``site`` ``(n,)``, spread evenly over each of its labels."""
    if not len(site):
        return site
    order, sizes = site.argsort(stable=True), site.unique(return_counts=True)[1].tolist()
    share = max(_FROM_A_SITE, count // len(sizes))
    return torch.cat([own[:: -(-len(own) // share)] for own in order.split(sizes)])


def _watched(
    centred: Tensor, at: SparsePrecision, skewness: Tensor, weights: Tensor, site: Tensor
) -> Outputs:
    """A sample of what is fitted, in units of its effect. ``centred`` is ``(B, S, n)``."""
    s, mean = at.skeleton, weights.unsqueeze(1).bmm
    kinds = site, site[: s.sparse], site[s.sparse :], site[s.child]
    some, own, rest, tied = (from_each(labels, _WATCHED) for labels in kinds)
    parts = at.scale, at.links, at.core, at.gather(centred.flatten(0, 1).unsqueeze(1))[:, 0]
    scale, links, core, offsets = (v.unflatten(0, weights.shape) for v in parts)
    margins = row_norms(core)
    sd = mean(torch.cat([scale, margins], -1))
    reach = take(sd + mean(centred.square()).sqrt(), s.parent[tied])
    plain = [2 * take(scale, own).log(), take(skewness, some) / 6]
    if s.core:
        turns = torch.arange(1, s.core + 1, dtype=sd.dtype, device=sd.device).square().sin()
        # How much thinner the core is than its margins, which is what an error in those is felt by.
        thinness = mean((margins / diagonal(core)).square()).mean(-1, keepdim=True).sqrt()
        unit = sd[..., s.sparse :] / (3 * thinness).clamp(max=_MOST_CORE_WEIGHT)
        plain += [take(part / unit, rest) for part in (centred[..., s.sparse :], core @ turns)]
    scaled = torch.cat([take(offsets, own), take(links, tied) * reach], -1)
    return Outputs(torch.cat(plain, -1), scaled, take(scale, torch.cat([own, s.child[tied]])))


class Regression(NamedTuple):
    """Fitted polynomials, with what made them."""

    conditional: Conditional
    r: Tensor
    """The triangular factor ``(B, F, F)`` of the weighted features."""
    monomials: list[list[Monomial]]

    def take(self, index: Tensor) -> "Regression":
        monomials = [self.monomials[i] for i in index.tolist()]
        return Regression(self.conditional.take(index), self.r[index], monomials)


def regress(
    rows: Rows, marginal: Marginal, start: list[list[Monomial]] | None = None
) -> Regression:
    """Polynomials through ``rows``, with at least the monomials of ``start``."""
    skeleton, weights = marginal.structure.plan.skeleton, normalize(rows.weights, p=1, dim=1)

    def by_problem(flat: Tensor) -> Tensor:
        return flat.unflatten(0, weights.shape)

    (mean, at), skewness = rows.at.corrected(skeleton), rows.at.moments[:, :, 2]
    base = weights.unsqueeze(1) @ by_problem(mean)
    centred, design = by_problem(mean) - base, Design.of(rows.at.shared, weights)
    width = 3 * skeleton.size + len(skeleton.child) + skeleton.core**2
    most = min(_MOST_MONOMIALS, _MOST_COEFFICIENTS // width)
    outputs = _watched(centred, at, skewness, weights, marginal.site)
    if not marginal.integrator.exact:
        outputs = outputs.times(math.sqrt(max(1, skeleton.size / _MANY_LOCALS)))
    fitter, monomials = choose_basis(design, outputs, most, start)
    log_scale, core = (fitter.solver @ by_problem(v) for v in (at.scale.log(), _flat_core(at.core)))
    scale = (fitter.features @ log_scale).exp()
    link_scale = take(scale, skeleton.child)
    link_lines, links = fitter.with_scale(by_problem(at.links), link_scale)
    # Offsets are taken under the fitted links and scales, and so make up for their errors.
    fitted = (fitter.features @ links).mul_(link_scale).baddbmm_(design.linear, link_lines)
    offsets = dataclasses.replace(at, links=fitted.flatten(0, 1)).gather(
        centred.flatten(0, 1).unsqueeze(1)
    )
    own, rest = by_problem(offsets[:, 0]).split([skeleton.sparse, skeleton.core], -1)
    offset_lines, offsets = fitter.with_scale(own, scale)
    linear = torch.cat([offset_lines, link_lines], -1)
    columns = [offsets, fitter.solver @ rest, log_scale, links, core]
    if skewness.any():
        columns.append(fitter.solver @ skewness)
    wide = None
    if at.wide is not None:
        wide = (fitter.solver @ by_problem(at.wide.flatten(1))).unflatten(-1, at.wide.shape[1:])
    parts = base[:, 0], linear, torch.cat(columns, -1)
    return Regression(Conditional(skeleton, fitter.basis, *parts, wide=wide), fitter.r, monomials)


def _errors(conditional: Conditional, at: Conditionals) -> Tensor:
    """The mean square ``(B, S)`` of the error that the fit makes in the true innovations."""
    mean, precision = at.corrected(conditional.skeleton)
    ranks = torch.arange(1, mean.shape[1] + 1, dtype=mean.dtype, device=mean.device)
    noise = ranks.square().sin().sign().expand(len(mean), 1, -1)
    chain, base = conditional(at.shared), conditional.base.repeat_interleave(at.shared.shape[1], 0)
    fitted = dataclasses.replace(chain, skewness=0 * chain.skewness).from_noise(noise)
    innovations = precision.unscaled(precision.gather(fitted + (base - mean).unsqueeze(1)))
    return (innovations - noise).square().mean((1, 2)).nan_to_num(1e30).view_as(at.log_density)


def _least_sure(conditional: Conditional, r: Tensor, draws: Tensor, count: int) -> Tensor:
    """``count`` of ``draws`` ``(B, N, d)``: those of most leverage, or with the wildest locals."""
    basis, (centre, unit, *_) = conditional.basis, conditional.basis.frame.split(1, 1)
    inverse, lines = torch.linalg.solve_triangular(r, eye_like(r), upper=True), 1 + draws.shape[-1]
    if draws.shape[1] > _WEIGHED and r.shape[-1] > 2 * lines:
        # Leverage is highest far from the centre, and that distance costs little.
        reach = row_norms(basis.linear(draws) @ inverse[:, :lines, :lines])
        draws = draws.take_along_dim(reach.topk(_WEIGHED, sorted=False).indices[..., None], 1)
    features = basis(draws).mT
    white = inverse.mT @ features
    outside = (features[:, 1 : 1 + draws.shape[-1]].mT - (draws - centre) / unit).abs().sum(-1)
    doubt = white.square_().sum(1) * (1 + 10 * outside)
    # Along a chain of links, small errors can multiply.
    screened = min(doubt.shape[1], count // 2 + _SCREENED // conditional.coefficients.shape[-1])
    chained = len(conditional.skeleton.levels()) >= _LONG_CHAIN and screened > count + count // 2
    draws = draws.take_along_dim(doubt.topk(screened if chained else count).indices[..., None], 1)
    if not chained:
        return draws
    first, others = draws.tensor_split([count // 2], 1)
    signs = generic_direction(conditional.base[0]).sign().expand(others.shape[:2].numel(), 1, -1)
    sizes = conditional(others).from_noise(signs).view(*others.shape[:2], -1).abs()
    wildness = (sizes / middle(sizes)).nan_to_num(math.inf).amax(-1)
    wildest = wildness.topk(count - count // 2).indices.unsqueeze(-1)
    return torch.cat([first, others.take_along_dim(wildest, 1)], 1)


def _with(whole: Conditional, index: Tensor, part: Conditional) -> Conditional:
    """``whole`` with its problems at ``index`` replaced by ``part``."""
    if len(index) == len(whole.base):
        return part
    shape = [
        max(sizes)
        for sizes in zip(whole.basis.factors.shape[1:], part.basis.factors.shape[1:], strict=True)
    ]

    def padded(c: Conditional) -> dict[str, Tensor]:
        more, higher = (
            want - has for want, has in zip(shape, c.basis.factors.shape[1:], strict=True)
        )
        factors = pad(
            pad(c.basis.factors, (0, 0, 0, more), value=2 * c.basis.frame.shape[-1] + 1),
            (0, higher),
        )
        own = {name: v for name, v in vars(c).items() if isinstance(v, Tensor)}
        for name in own.keys() & {"coefficients", "wide"}:
            own[name] = pad(own[name].movedim(1, -1), (0, more)).movedim(-1, 1)
        return own | {"frame": c.basis.frame, "factors": factors}

    new = padded(part)
    both: dict = {
        name: value.index_copy(0, index, new[name]) for name, value in padded(whole).items()
    }
    return dataclasses.replace(whole, basis=Basis(both.pop("frame"), both.pop("factors")), **both)


class Fitted(NamedTuple):
    """The polynomials of the problems where ``mask`` holds."""

    mask: Tensor
    conditional: Conditional
    far: Rows | None = None
    """The least sure draws, which the fit has not seen, each with its share of the mass."""
    tried: Tensor | int = 0
    """How many such draws were evaluated."""


def _tried(
    found: Regression, rows: Rows, draws: Tensor, evaluate: Evaluator, extra: int, number: int = 0
) -> tuple[Conditional, Rows, Tensor]:
    """Evaluate the least sure of ``draws`` ``(B, N, d)``, and fit again where they are far off."""
    conditional, size = found.conditional.bounded_around(rows.at.shared), draws.shape[1]
    points = draws if number else torch.lerp(draws.mean(1, keepdim=True), draws, _PUSH)
    at_once = evaluate.marginal.memory // (_FOR_A_FEATURE * size * found.r.shape[-1])
    parts = spans(len(points), max(1, at_once))
    least_sure = [_least_sure(conditional.take(i), found.r[i], points[i], extra) for i in parts]
    at = evaluate(torch.cat(least_sure))
    sound = at.log_density.isfinite()
    if not sound.all():
        at = Conditionals.join([rows.at.pick(slice(1)), at])
        at = at.among(pad(sound, (1, 0), value=True)).pick(slice(1, None))
    far, tried = (
        Rows(at, sound.to(draws) / size),
        torch.full_like(sound[:, 0], extra, dtype=torch.long),
    )
    # The verdict reads the last draws, so those that were pushed must leave it nothing to see.
    allowed = TOLERANCE**2 / (1 if number else 8)
    going = positions((_errors(conditional, at) * far.weights).sum(1) >= allowed)
    if not len(going) or number + 1 == PASSES or clock.out_of_time():
        return conditional, far, tried
    share = sound * ((rows.weights > 0).sum(1, keepdim=True).to(draws) / size).sqrt()
    rows = Rows(Conditionals.join([rows.at, at]), torch.cat([rows.weights, share], 1)).take(going)
    found = regress(rows, evaluate.marginal, found.take(going).monomials)
    better, later, more = _tried(found, rows, draws[going], evaluate.take(going), extra, number + 1)
    far.put(going, later)
    return _with(conditional, going, better), far, tried.index_add(0, going, more)


def fit_conditional(
    rows: Rows, sample: Callable[[Tensor], Tensor], evaluate: Evaluator, extra: int
) -> Iterator[Fitted]:
    """Fit ``rows``, by their importance weights, to hold on a ``sample`` of some problems.

    Polynomials fail first where the rows constrain them least, and one wild draw in a thousand
    spoils a standard deviation. So the ``extra`` least sure draws are evaluated, and join
    the rows if they are fitted badly.
    """
    real, marginal = rows.weights > 0, evaluate.marginal
    even = normalize(real.to(rows.weights), p=1, dim=1).unsqueeze(1)
    # The square root gives the tails more than their share.
    rows = Rows(rows.at, (rows.weights / (even @ rows.weights.unsqueeze(-1))[:, 0]).sqrt())
    log_sd = take(rows.at.peak_sd, from_each(marginal.site, _WATCHED)).log()
    steady = (even @ (log_sd - even @ log_sd).square()).amax((1, 2)) < _STEADY**2
    found = regress(rows, marginal)
    steady &= torch.tensor(
        [len(own) < _FEW_MONOMIALS for own in found.monomials], device=steady.device
    )
    if len(index := positions(steady)):
        conditional = found.conditional.take(index)
        conditional.basis.frame[:, 2:] *= _TRUSTED_REACH
        yield Fitted(steady, conditional)
    if len(index) == len(steady):
        return
    if len(index := positions(~steady)) < len(steady):
        found, rows, evaluate = found.take(index), rows.take(index), evaluate.take(index)
    if not extra or clock.out_of_time():
        yield Fitted(~steady, found.conditional.bounded_around(rows.at.shared))
    else:
        yield Fitted(~steady, *_tried(found, rows, sample(index), evaluate, extra))
