"""The nested fit of one problem, from its recorded terms to its distribution."""

import numpy as np
import torch
from torch import Tensor

from torch_snm.checks.flat import FamilyFit
from torch_snm.checks.nested import NestedFit
from torch_snm.checks.quantities import Quantities, principal_axes
from torch_snm.checks.reference import ReferenceDraws
from torch_snm.distributions.nested import Nested
from torch_snm.engines.protocol import Problem
from torch_snm.engines.selection import LARGEST_MIXTURE, choose
from torch_snm.estimators.budget import Budget, Stream
from torch_snm.estimators.nested.field import LatentField, NestedFailure
from torch_snm.estimators.nested.outer_mode import has_rival
from torch_snm.estimators.nested.shared_draws import (
    draw_shared,
    regression_weights,
)
from torch_snm.estimators.nested.surrogate import fit_conditional
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.status import Status
from torch_snm.families.table import FLAT, map_parameters
from torch_snm.matching.shrinkage import Remedy
from torch_snm.runtime import clock
from torch_snm.targets.description import Description

_HELD_OUT, _TRIED = 8, 1 << 14
# Effective draws for each shared coordinate that a mixture needs.
_FOR_A_MIXTURE = 120


def fit_shared(sample: Sample, remedy: Remedy, seed: int) -> FamilyFit:
    axes = principal_axes(sample.moments)
    reference = ReferenceDraws.of(Quantities(axes, axes.new_zeros(axes.shape[:2])), sample)
    plenty = bool(sample.ess > _FOR_A_MIXTURE * (4 + axes.shape[-1]))
    families = [family for family in FLAT.values() if plenty or not family.flexible]
    # A mixture holds draws out for itself, and more draws of this density are dear.
    ((best, _),) = choose(families, sample, reference, None, remedy, seed)
    return best


def _swap(found: LatentField, description: Description) -> Tensor:
    """Each shared coordinate's position once every shared site is reversed."""
    mirror = np.arange(len(found.shared) + len(found.local))
    for block in description.blocks:
        if np.isin(block.coordinates[0], found.shared.cpu()) and len(block.coordinates) <= len(
            found.shared
        ):
            mirror[block.coordinates] = block.coordinates[::-1]
    mirrored = torch.as_tensor(mirror, device=found.shared.device)[found.shared]
    return torch.searchsorted(found.shared, mirrored).clamp(max=len(mirrored) - 1)


def fit_nested(found: LatentField, problem: Problem, budget: Budget) -> NestedFit:
    """Fit one problem, or raise `NestedFailure` or `NotNested`."""
    description, remedy = problem.description, problem.request.remedy
    seed = budget.stream(Stream.NESTED)
    found, marginal, local, outer, tails = found.locate(problem.start[0], description, budget)
    widths = outer.axes.norm(dim=-1)
    if not outer.reached and (budget.max_steps is not None or widths.max() > 1e8):
        status = Status.IMPROPER if widths.max() > 1e8 else Status.MAX_STEPS
        raise NestedFailure(status, int(found.shared[widths.argmax()]))
    clock.stage("drawing the shared parameters")
    fits: list[FamilyFit] = []

    def accuracy(sample: Sample) -> float:
        if len(widths) > LARGEST_MIXTURE:
            return 1.0  # More draws would not buy a richer shape.
        fits.append(fit_shared(sample, remedy, budget.seed))
        return float(fits[-1].errors.accuracy[0, : len(widths)].min())

    draws = draw_shared(marginal, outer, tails, budget.ess, seed, accuracy)
    weights = draws.sample.weights[0, draws.rows]
    rows, _ = regression_weights(weights)
    stuck = not outer.reached and widths.min() < 1e-12
    if stuck or not draws.sample.ess > 2 or len(rows) < 2 * len(widths) + _HELD_OUT:
        raise NestedFailure(Status.NO_CONDITIONAL, int(local[0]))
    clock.stage("matching and checking")
    current = fits and fits[-1].sample is draws.sample
    shared = fits[-1] if current else fit_shared(draws.sample, remedy, budget.seed)
    # Rows come in mirrored pairs, which are held out together.
    held = rows // 2 % _HELD_OUT == _HELD_OUT - 1
    conditional, far = fit_conditional(
        draws.conditionals.take(rows[~held]),
        weights[rows[~held]],
        marginal.structure.plan.skeleton,
        lambda: shared.family.quasi_draws(shared.answer.distribution, _TRIED, seed)[0][0],
        draws.evaluate,
        draws.extra,
    )
    unseen = [
        (draws.conditionals.take(rows[held]), weights[rows[held]] / weights[rows[held]].sum())
    ]
    if far is not None:
        unseen.append((far, torch.full_like(far.log_density, 1 / _TRIED)))
    q = Nested(
        map_parameters(shared.answer.distribution, lambda v: v[0]),
        conditional,
        torch.cat([found.shared, local]),
    )
    multimodal = has_rival(marginal, outer, _swap(found, description))
    return NestedFit(q, shared, draws, unseen, marginal, outer, found.blocks, multimodal)
