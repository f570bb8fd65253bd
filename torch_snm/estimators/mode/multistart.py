"""A search for modes other than the first one found."""

import math
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from torch_snm.estimators.batches import count, true_first
from torch_snm.estimators.draws import normal_draws, stream
from torch_snm.estimators.mode.newton import Mode, find_mode
from torch_snm.estimators.sampling.importance import finite_or_zero_density
from torch_snm.estimators.status import Status
from torch_snm.linalg.factors import row_norms, solve_lower
from torch_snm.special.quadrature import constant
from torch_snm.targets.protocol import Target

PURSUED = 3
# A second mode matters when its Laplace mass is at least this share of the first one's.
NOTABLE = 0.005
_MOST_COVERED = 4
# Differences of log density: one that may be rounding, and one that no converged search leaves.
_TIE, _HIGHER = 1e-3, 0.1


class Climbable(Protocol):
    """The part of a `Target` that scattered starts need."""

    def value(self, theta: Tensor) -> Tensor: ...

    def value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]: ...


def _scatter(start: Tensor, mode: Tensor, factor: Tensor, seed: int) -> Tensor:
    """Starts ``(B, 18, p)``: some on the scale of 1, some on the mode's, and its mirror images."""
    z = normal_draws(8, start.shape[-1], seed, start)
    z = z * z.square().mean(-1, keepdim=True).rsqrt() * constant([1, 2, 4, 10] * 2, z)[:, None]
    moves = torch.cat([z[:4].expand(len(start), -1, -1), 3 * z[4:] @ factor.mT], 1)
    centres = torch.stack([start] * 4 + [mode] * 4, 1)
    mirrored = torch.stack([2 * start - mode, -mode], 1)
    return torch.cat([centres + moves, centres - moves, mirrored], 1)


def _values_along(target: Climbable, points: Tensor, steps: Tensor, lengths: Tensor) -> Tensor:
    line = points.unsqueeze(2) + lengths.unsqueeze(-1) * steps.unsqueeze(2)
    return finite_or_zero_density(target.value(line.flatten(1, 2))).view(line.shape[:-1])


def scattered_paths(
    target: Climbable, start: Tensor, mode: Tensor, factor: Tensor, seed: int
) -> tuple[Tensor, Tensor]:
    """Starts that have climbed a little, and the heights on the way from each to ``mode``."""
    points = _scatter(start, mode, factor, seed)
    lengths = constant([0.0, 1 / 256, 1 / 32, 1 / 6, 0.5, 1.0, 3.0], points)
    for _ in range(2):
        steps = (target.value_and_gradient(points)[1] @ factor @ factor.mT).nan_to_num(0, 0, 0)
        best = _values_along(target, points, steps, lengths).argmax(-1, keepdim=True)
        points = points + lengths[best] * steps
    shares = constant([0.0, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9], points)
    return points, _values_along(target, points, mode.unsqueeze(1) - points, shares)


def _promise(target: Target, start: Tensor, mode: Mode, seed: int) -> tuple[Tensor, Tensor]:
    """Scattered starts. Only those beyond a valley get a finite promise."""
    points, path = scattered_paths(target, start, mode.point, mode.factor, seed)
    dips = (path.cummax(-1).values - path > _TIE).any(-1)
    higher = path[..., 0] > mode.value[:, None] + _HIGHER
    return points, path[..., 0].where(dips | higher, -math.inf)


def _explore(target: Target, start: Tensor, mode: Mode, seed: int) -> Mode | None:
    """For each problem in turn, ``mode`` and then where the most promising other starts lead."""
    points, promise = _promise(target, start, mode, seed)
    promise, order = promise.topk(PURSUED, -1)
    pursued = (promise.isfinite() & (mode.status == Status.OK).unsqueeze(-1)).flatten()
    (number,) = count(pursued)
    if not number:
        return None

    problems = torch.arange(len(start), device=start.device)
    cell = true_first(pursued)[:number]
    starts = points.take_along_dim(order.unsqueeze(-1), 1).flatten(0, 1)[cell]
    # Each problem gets a row of copies of its mode, and the searches overwrite all but the first.
    row = PURSUED + 1
    found = mode.take(problems.repeat_interleave(row))
    found.put(cell + cell // PURSUED + 1, find_mode(target.take(cell // PURSUED), starts, 50))
    return found


def _compete(target: Target, start: Tensor, mode: Mode, seed: int) -> tuple[Mode, Tensor]:
    if (found := _explore(target, start, mode, seed)) is None:
        return mode, torch.zeros_like(mode.status, dtype=torch.bool)
    problems, row = torch.arange(len(start), device=start.device), PURSUED + 1
    # No search converges on a peak that is a kink. If that is higher ground, it still counts.
    higher = found.value > (mode.value + _HIGHER).repeat_interleave(row)
    unfinished = (found.status == Status.STALLED) | (found.status == Status.MAX_STEPS)
    peaked = higher & unfinished & found.definite
    mass = replace(found, status=found.status.masked_fill(peaked, Status.OK)).log_mass()
    mass = mass.view(-1, row)
    # The bonus keeps the first mode when another is the same one, or its exact mirror image.
    bonus = constant([_TIE] + [0.0] * PURSUED, mass)
    best = found.take(problems * row + (mass + bonus).argmax(-1))
    gaps = found.point.view(len(start), row, -1) - best.point.unsqueeze(1)
    distance = row_norms(solve_lower(best.factor.unsqueeze(1), gaps))
    notable = mass > mass.amax(-1, keepdim=True) + math.log(NOTABLE)
    return best, (notable & (distance > 1)).any(-1)


def heaviest_mode(target: Target, start: Tensor, mode: Mode, seed: int) -> tuple[Mode, Tensor]:
    """The mode of most mass that scattered starts reach, and where ``(B,)`` it has a rival."""
    best, multimodal = _compete(target, start, mode, seed)
    if best is mode:
        return best, multimodal
    # A mode that displaced the first has mirror images and neighbours of its own to try.
    displaced = (best.point != mode.point).any(-1) & ~multimodal
    (number,) = count(displaced)
    if number:
        index = true_first(displaced)[:number]
        again, multimodal[index] = _compete(
            target.take(index), start[index], best.take(index), seed
        )
        best.put(index, again)
    return best, multimodal


def covering_modes(
    target: Target, start: Tensor, mode: Mode, multimodal: Tensor, seed: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Laplace approximations at the modes that several searches reach.

    Returns their log weights ``(B, K)``, points and covariance factors, and where ``(B,)`` a
    ``multimodal`` mode's rivals seem to be all found: few, and none new in the later searches.
    """
    size = len(start)
    finds = [mode]
    if count(multimodal) != [0]:
        # The first two repeat the searches that found the rivals.
        first = find_mode(target, start)
        origins = [(first, seed), (mode, seed), *((mode, stream(seed, k)) for k in range(4))]
        finds += [found for at, own in origins if (found := _explore(target, start, at, own))]
    points, factors, mass = (
        torch.cat([v.view(size, -1, *v.shape[1:]) for v in values], 1)
        for values in zip(*((m.point, m.factor, m.log_mass()) for m in finds), strict=True)
    )
    gaps = points.unsqueeze(1) - points.unsqueeze(2)
    repeated = (row_norms(solve_lower(factors.unsqueeze(2), gaps)) < 1).triu(1).any(1)
    distinct = ~repeated & (mass > mass.amax(-1, keepdim=True) + math.log(NOTABLE))
    distinct[:, 1:] &= multimodal.unsqueeze(-1)
    distinct[:, 0] = True
    modes = distinct.sum(-1)
    covered = multimodal & (modes == 2)
    if len(finds) > 3:
        new_of_late = distinct[:, -2 * (PURSUED + 1) :].any(-1)
        covered = multimodal & (modes > 1) & (modes <= _MOST_COVERED) & ~new_of_late
    order = true_first(distinct)[:, : 2 * _MOST_COVERED]
    log_weights = distinct.gather(1, order).to(start.dtype).log().log_softmax(-1)
    points = points.take_along_dim(order.unsqueeze(-1), 1).nan_to_num(0, 0, 0)
    return log_weights, points, factors.take_along_dim(order[..., None, None], 1), covered
