"""Regression on a few products of given factors, chosen greedily as in MARS (Friedman, 1991)."""

from typing import NamedTuple

import torch
from torch import Tensor

FACTORS = 4
"""The most in one product."""
# Each round admits so many terms, from a shortlist of the most promising.
_AT_ONCE, _SHORTLIST = 12, 40
_RIDGE, _SHRINKINGS = 1e-9, 3
# A candidate with less than this share of its square outside the others' span is one of them.
_NEW = 1e-5


class Factors(NamedTuple):
    """``(F, N)``, of which the first is 1. Single precision is enough to make a shortlist."""

    exact: Tensor
    single: Tensor
    squares: Tensor

    @classmethod
    def of(cls, table: Tensor) -> "Factors":
        return cls(table, table.float(), table.float().square())

    def first(self, count: int) -> "Factors":
        return Factors(*(v[:count] for v in self))


def _admitted(gram: Tensor, slopes: Tensor, least: Tensor, room: int) -> list[int]:
    """Candidates in order of gain, each given those before it."""
    kept: list[int] = []
    gram, slopes, least = gram.cpu(), slopes.cpu(), least.cpu()
    while len(kept) < room:
        gains = slopes.square() / gram.diagonal().clamp(min=_NEW)
        gain, best = (gains * (gains > least)).max(0)
        if not gain > 0:
            break
        kept.append(int(best))
        column = gram[best] / gram[best, best].clamp(min=_NEW)
        slopes, gram = slopes - column * slopes[best], gram - column.outer(gram[best])
    return kept


def regress(
    values: Tensor,
    weights: Tensor,
    size: float,
    linear: Tensor,
    factors: Factors,
    seeds: Tensor,
    terms: Tensor,
    most: int,
    rounds: int,
    significant: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Fit ``values`` ``(N,)``, whose ``weights`` are worth ``size`` draws.

    Args:
        linear: ``(k, N)``, regressors that are always in.
        seeds: ``(s,)``, factors whose products are tried even if they are no terms themselves.
        terms: ``(T, FACTORS)``, those to start with, as rows of ``factors`` in falling order.
        most: the limit on the terms.
        rounds: each multiplies the terms so far by every factor, and admits the best.
        significant: the fall in the squared error, in units of its noise, that admits a term.

    Returns:
        The terms, the coefficients of ``linear`` and then of those, and the fitted values.
    """
    (table, single, squares), root = factors, (weights / weights.sum()).sqrt()
    rows, values = torch.cat([linear, table[terms].prod(1)]) * root, values * root
    gram = rows @ rows.mT
    roots = torch.nn.functional.pad(seeds.unsqueeze(1), (0, FACTORS - 1))
    seeded = single[seeds] * root.float()
    for number in range(rounds + 1):
        tril = torch.linalg.cholesky_ex(gram + (_RIDGE * (1 + gram.diagonal())).diag())[0]
        coefficients = torch.cholesky_solve((rows @ values).unsqueeze(1), tril).squeeze(1)
        residual = values - coefficients @ rows
        if number == rounds or len(terms) >= most:
            break
        parents = torch.cat([roots, terms])
        own = torch.cat([seeded, rows[len(linear) :].float()])
        promise = ((own * residual.float()) @ single.mT).square() / (own.square() @ squares.mT)
        promise = promise.nan_to_num(0) * (parents[:, -1:] == 0)
        best = promise.flatten().topk(min(_SHORTLIST, promise.numel())).indices
        new = torch.cat([parents[best // len(table), :-1], best.unsqueeze(1) % len(table)], 1)
        new = new.sort(descending=True).values
        extra = table[new[:, 0]] * root
        for column in new.unbind(1)[1:]:
            extra *= table[column]
        cross, inner = rows @ extra.mT, extra @ extra.mT
        explained = torch.linalg.solve_triangular(tril, cross, upper=False)
        unit = (inner.diagonal() + _RIDGE).rsqrt()
        # A product may be large just where a few heavy draws are, so each has its own noise.
        noise = (extra.square() @ residual.square()) * unit.square()
        kept = _admitted(
            (inner - explained.mT @ explained) * unit.outer(unit),
            extra @ residual * unit,
            significant * (noise / 2).maximum(residual @ residual / size),
            min(_AT_ONCE, most - len(terms)),
        )
        if not kept:
            break
        cross, inner = cross[:, kept], inner[kept][:, kept]
        gram = torch.cat([torch.cat([gram, cross], 1), torch.cat([cross.mT, inner], 1)])
        terms, rows = torch.cat([terms, new[kept]]), torch.cat([rows, extra[kept]])
    # Among many linear regressors, the noise of the idle ones adds up. Each gets a prior as wide as
    # its estimate, which shrinks those to nothing and leaves the others.
    noise, slopes = residual @ residual / size, rows @ values
    for _ in range(_SHRINKINGS):
        penalty = (noise / (2 * coefficients.square())).nan_to_num(0).clamp(max=1 / _RIDGE)
        penalty[len(linear) :] = 0
        coefficients = torch.linalg.solve_ex(gram + (penalty + _RIDGE).diag(), slopes)[0]
    return terms, coefficients, coefficients @ rows / root
