"""R-hat and effective sample sizes of draws ``(chains, moves, k)``, after Vehtari et al. (2021)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_FEWEST_MOVES = 8
_SUPERCHAINS = 5
_CHUNK, _SUSPECTS = 1 << 20, 24
# A Laplace distribution's. Chains that have only begun on a longer tail show little more.
_MOST_KURTOSIS = 6


class Mixing(NamedTuple):
    """Each is ``(k,)``, and NaN for a constant or for too few moves."""

    r_hat: Tensor
    ess_bulk: Tensor
    ess_tail: Tensor


def _normal_scores(x: Tensor) -> Tensor:
    """Of the ranks within each ``x[i]``. Ties, which every rejection makes, share their mean."""
    ordered, order = x.flatten(1).contiguous().sort(-1)
    below, through = (torch.searchsorted(ordered, ordered, right=side) for side in (False, True))
    ranks = (below + through + 1).to(x) / 2
    scores = torch.special.ndtri((ranks - 3 / 8) / (order.shape[1] + 1 / 4))
    return torch.empty_like(scores).scatter_(1, order, scores).view(x.shape)


def _effective_size(x: Tensor) -> Tensor:
    """For ``(k, chains, moves)``, by Geyer's initial monotone sequence."""
    _, chains, n = x.shape
    means = x.mean(-1, keepdim=True)
    spectrum = torch.view_as_real(torch.fft.rfft(x - means, 2 * n)).square().mean(1).sum(-1)
    covariances = torch.fft.irfft(spectrum)[:, :n] / n
    within = covariances[:, :1] * n / (n - 1)
    rho = 1 - (within - covariances) / (covariances[:, :1] + means.var(1))
    rho[:, 0] = 1
    even, odd = rho[:, : (n - 1) // 2 * 2].unflatten(1, (-1, 2)).unbind(-1)
    pairs = (even + odd).cummin(1).values
    count = (pairs[:, :-1] > 0).sum(1, keepdim=True)
    counted = torch.arange(pairs.shape[1], device=x.device) < count
    time = 2 * (pairs * counted).sum(1) - 1 + even.gather(1, count)[:, 0].relu()
    return chains * n / time.clamp(min=1 / math.log10(chains * n))


def _nested_r_hat(x: Tensor) -> Tensor:
    """Compares groups of chains, each taken as one long chain (Margossian et al., 2024)."""
    groups = [v.flatten(1) for half in x.chunk(2, 1) for v in half.tensor_split(_SUPERCHAINS, 1)]
    between = torch.stack([v.mean(1) for v in groups]).var(0)
    return (1 + between / torch.stack([v.var(1) for v in groups]).mean(0)).sqrt()


def _mixing(draws: Tensor) -> Tensor:
    x, half = draws.permute(2, 0, 1).double(), draws.shape[1] // 2
    levels = x.flatten(1).quantile(x.new_tensor([0.05, 0.5, 0.95]), dim=1)[..., None, None]
    x = torch.cat([x[..., :half], x[..., -half:]], 1)
    scores, folded = _normal_scores(x), _normal_scores((x - levels[1]).abs())
    tails = (_effective_size((x <= level).double()) for level in levels[::2])
    r_hat = _nested_r_hat(scores).fmax(_nested_r_hat(folded))
    found = torch.stack([r_hat, _effective_size(scores), torch.fmin(*tails)])
    return found.where(x.amax((1, 2)) > x.amin((1, 2)), math.nan)


def mixing(draws: Tensor) -> Mixing:
    """The diagnostics of every quantity, a few quantities at a time."""
    chains, moves, k = draws.shape
    if moves < _FEWEST_MOVES or not k:
        return Mixing(*draws.new_full((3, k), math.nan, dtype=torch.float64))
    parts = draws.split(max(1, _CHUNK // (chains * moves)), -1)
    return Mixing(*torch.cat([_mixing(part) for part in parts], 1))


def has_long_tail(draws: Tensor) -> Tensor:
    """Which ``(k,)`` of pooled ``draws`` ``(N, k)`` do.

    Chains enter such a tail slowly, and agree with each other long before they have filled it.
    """
    return (draws - draws.mean(0)).div_(draws.std(0)).pow_(4).mean(0) > _MOST_KURTOSIS


def _disagreement(x: Tensor) -> Tensor:
    """The share ``(k,)`` of the variance, of the draws or their spread, that is between chains."""
    x = x - x.mean((0, 1))
    shares = (v.mean(1).var(0) / v.var((0, 1)) for v in (x, x.abs()))
    return torch.maximum(*shares).nan_to_num(math.inf)


def worst_mixing(draws: Tensor) -> tuple[int, float, float]:
    """The slowest quantity, its bulk or tail effective size, and the largest R-hat.

    Ranking is costly, so only the quantities on which the chains differ most are ranked.
    """
    parts = draws.split(max(1, _CHUNK // draws.shape[:2].numel()), -1)
    suspects = torch.cat([_disagreement(part) for part in parts]).argsort(descending=True)
    suspects = suspects[:_SUSPECTS]
    r_hat, bulk, tail = mixing(draws[..., suspects])
    size, index = bulk.minimum(tail).nan_to_num(0).min(0)
    return int(suspects[index]), float(size), float(r_hat.nan_to_num(math.inf, math.inf).max())
