"""A flow fitted to one problem's weighted draws, by a regression for each coordinate in turn."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_snm.distributions.flow import BENDS, Flow, Steps, bends
from torch_snm.distributions.quantiles import smooth_quantiles
from torch_snm.distributions.tabulated import Spline, knot_scores
from torch_snm.estimators.draws import normal_draws
from torch_snm.estimators.sampling.moments import bin_masses
from torch_snm.estimators.sampling.products import FACTORS, Factors, regress
from torch_snm.linalg.factors import eye_like, running_sum
from torch_snm.runtime import clock
from torch_snm.special.zeta import ndtr

# The most terms of a step's shift, and of its log scale.
_FOR_SHIFT, _FOR_SCALE = 136, 24
TERMS = _FOR_SHIFT + _FOR_SCALE
# The flow's own margins are watched on so many draws.
_WATCHED = 8192
# The earlier coordinates whose products are tried: those with the strongest links.
_SEEDS = 12
# How far a shift or a log scale may pass its fitted values, as a share of their range.
_MARGIN = 0.25
# The misplaced mass of a margin, beyond its noise, that is worth disturbing a ridge for.
_WORTH_MENDING, _MENDS = 0.025, 12
# The knots that bound the bins in which that is measured.
_EDGES = slice(6, -6, 2)


class _Effort(NamedTuple):
    draws: int
    """The most that the regressions see."""
    rounds: tuple[int, ...]
    """Of new terms for the shift, before each fit of the log scale."""
    significant: float


# Past this effective size, terms that chance admits cost little, and weak ones can be found.
_PLENTY, _QUICK, _THOROUGH = 8000, _Effort(8192, (2, 6), 22), _Effort(16384, (3, 4, 4, 6), 10)


def _thinned(weights: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The draws that systematic resampling picks, each once, and their new weights."""
    picks = (running_sum(weights) * most + 0.5).floor()
    counts = picks.diff(prepend=picks[:1] * 0)
    (kept,) = counts.nonzero(as_tuple=True)
    own = weights[kept].clamp(min=1 / most)
    return kept, own / own.sum()


def _ordering(y: Tensor, weights: Tensor) -> Tensor:
    """Each coordinate is the one that those before it best explain, so that ridges come last."""
    precision = torch.linalg.inv((y * weights) @ y.mT + 1e-12 * eye_like(weights[: len(y)]))
    left, order = torch.ones_like(y[:, 0], dtype=torch.bool), []
    for _ in y:
        last = precision.diagonal().where(left, -1).argmax()
        precision = precision - precision[last].outer(precision[last]) / precision[last, last]
        left[last] = False
        order.append(last)
    return torch.stack(order[::-1])


def _regressions(
    t: Tensor, earlier: Tensor, table: Factors, weights: Tensor, effort: _Effort
) -> tuple[Tensor, ...]:
    """The links, terms, weights and limits of a step that gives ``t``, and its innovations."""
    one = torch.zeros(1, FACTORS, dtype=torch.long, device=t.device)
    strength = (earlier * weights) @ t
    strongest = strength.abs().topk(min(_SEEDS, len(earlier))).indices
    seeds, j = 1 + BENDS * strongest, len(earlier)
    shift, scale, log_scale = one, one, torch.zeros_like(t)
    size = float(1 / weights.square().sum())
    for rounds in effort.rounds:
        before = len(shift) + len(scale)
        precise = weights * (-2 * log_scale).exp()
        shift, slopes, centre = regress(
            t, precise, size, earlier, table, seeds, shift, _FOR_SHIFT, rounds, effort.significant
        )
        # A scoring step toward innovations of an even size, which no outlier can dominate.
        length = (t - centre).abs() / log_scale.exp()
        step = (length / (length @ weights + 1e-300) + 0.3).log()
        working = log_scale + 1.5 * (step - step @ weights)
        scale, growth, log_scale = regress(
            working,
            weights,
            size,
            earlier[:0],
            table,
            seeds[:0],
            scale,
            _FOR_SCALE,
            2,
            effort.significant,
        )
        if len(shift) + len(scale) == before:
            break
    sums = torch.stack([centre - slopes[:j] @ earlier, log_scale])
    low, high = sums.aminmax(dim=1)
    limits = torch.stack([low.lerp(high, -_MARGIN), high.lerp(low, -_MARGIN)])
    coefficients = torch.block_diag(slopes[j:, None], growth[:, None])
    return (
        slopes[:j],
        torch.cat([shift, scale]),
        coefficients,
        limits,
        (t - centre) / log_scale.exp(),
    )


def _gains_by_scores(y: Tensor, scores: Tensor, slopes: Tensor, weights: Tensor) -> Tensor:
    """Where ``(p,)`` a coordinate's normal score is the more nearly linear in the earlier ones."""
    rows = torch.stack([y, scores], 1).flatten(0, 1)
    rows = rows - (rows @ weights).unsqueeze(1)
    gram = (rows * weights) @ rows.mT
    tril = torch.linalg.cholesky_ex(gram + 1e-9 * eye_like(gram))[0]
    plain, scored = tril.diagonal()[::2], tril.diagonal()[1::2].hypot(tril.diagonal(-1)[::2])
    return plain.log() > scored.log() + slopes.log() @ weights


def _mend(steps: Steps, margins: Tensor, size: float) -> None:
    """Give the worst of the flow's own margins the knots ``margins`` ``(p, knots)``.

    On a thin ridge, no step can both keep to the ridge and follow a kink of its own. The other
    coordinates move by their regression on the mended one, which leaves the ridge as it is.
    """
    knots, p = knot_scores(margins), len(margins)
    noise = normal_draws(_WATCHED, p, 0, margins).mT.contiguous()
    y = Steps(*(v[None] for v in steps)).forward(noise[None])[0][0, steps.order]
    even, edges = torch.full_like(y[0], 1 / _WATCHED), margins[:, _EDGES].contiguous()
    for k in range(_MENDS):
        bins = torch.searchsorted(edges, y)
        masses = y.new_zeros(p, edges.shape[1] + 1).scatter_add_(1, bins, even.expand_as(y))
        worst, j = (masses - bin_masses(ndtr(knots[_EDGES]))).abs().sum(1).div(2).max(0)
        if not worst.square() > _WORTH_MENDING**2 + 1 / size:
            return
        own = Spline.through(smooth_quantiles(y[j, None], even, 2 * _WATCHED)[0])
        mend = Spline.through(margins[j]).value(own.score(knots)[0])[0]
        slopes = y @ (y[j] - y[j].mean())
        steps.mended[k], steps.followers[k], steps.mends[k] = j, slopes / slopes[j], mend
        y = y + steps.followers[k].outer(Spline.through(mend).value(y[j])[0] - y[j])


def fit_flow(points: Tensor, weights: Tensor, size: float) -> Flow:
    """From ``points`` ``(N, p)`` whose normalised ``weights`` ``(N,)`` are worth ``size`` draws."""
    loc, p = weights @ points, points.shape[1]
    y = (points - loc).mT.contiguous()
    sd = (y.square() @ weights).sqrt().clamp(min=torch.finfo(y.dtype).tiny)
    y = y / sd.unsqueeze(1)
    order = _ordering(y, weights)
    margins = smooth_quantiles(y[order], weights, size)
    effort = _THOROUGH if size > _PLENTY else _QUICK
    kept, weights = _thinned(weights, effort.draws)
    y, count = y[order][:, kept], float(1 / weights.square().sum())
    table = Factors.of(torch.nn.functional.pad(bends(y).flatten(0, 1), (0, 0, 1, 0), value=1.0))
    scores, slopes = Spline.through(margins.unsqueeze(1)).score(y)
    scored = _gains_by_scores(y, scores, slopes, weights).tolist()
    steps = unit_steps(loc)._replace(order=order)
    for j in range(p):
        clock.heartbeat()
        known = 1 + BENDS * j
        links, terms, coefficients, limits, innovations = _regressions(
            scores[j] if scored[j] else y[j], y[:j], table.first(known), weights, effort
        )
        steps.links[j, :j], steps.limits[j] = links, limits
        steps.terms[j, : len(terms)], steps.weights[j, : len(terms)] = terms, coefficients
        inner = smooth_quantiles(innovations[None], weights, min(count, 2 * size))[0]
        steps.knots[j] = torch.stack([inner, margins[j] if scored[j] else knot_scores(y)])
    _mend(steps, margins, size)
    return Flow(loc, sd.diag(), steps)


def unit_steps(like: Tensor) -> Steps:
    """Those that leave the noise as it is, for ``like`` ``(..., p)``."""
    shape, p = like.shape, like.shape[-1]
    return Steps(
        torch.arange(p, device=like.device).expand(shape),
        like.new_zeros(*shape, p),
        like.new_zeros(*shape, TERMS, FACTORS, dtype=torch.long),
        like.new_zeros(*shape, TERMS, 2),
        like.new_zeros(*shape, 2, 2),
        knot_scores(like).repeat(*shape, 2, 1),
        like.new_zeros(*shape[:-1], _MENDS, dtype=torch.long),
        like.new_zeros(*shape[:-1], _MENDS, p),
        knot_scores(like).repeat(*shape[:-1], _MENDS, 1),
    )
