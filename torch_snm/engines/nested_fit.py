"""The nested fit of one problem, from its recorded terms to its distribution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_snm.checks.quantities import Quantities, principal_axes
from torch_snm.checks.reference import ReferenceDraws
from torch_snm.distributions.nested import Nested
from torch_snm.engines.selection import LARGEST_MIXTURE, Candidate, choose
from torch_snm.estimators.draws import stream
from torch_snm.estimators.nested.field import LatentField, NotNested
from torch_snm.estimators.nested.marginal import Conditionals, Marginal
from torch_snm.estimators.nested.outer_mode import OuterMode
from torch_snm.estimators.nested.partition import choose_locals
from torch_snm.estimators.nested.shared_draws import (
    Draws,
    ascend,
    draw_shared,
    fewest_rows,
    has_rival,
    regression_weights,
)
from torch_snm.estimators.nested.surrogate import fit_conditional
from torch_snm.estimators.nested.tails import long_tails
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.status import Status
from torch_snm.families.table import FLAT, map_parameters
from torch_snm.fitting.options import Options
from torch_snm.runtime import clock
from torch_snm.targets.description import Block, Description
from torch_snm.targets.function import FunctionTarget
from torch_snm.targets.tape import Untraceable
from torch_snm.targets.terms import Terms

_HELD_OUT, _TRIED = 8, 1 << 14
# Effective draws for each shared coordinate that a mixture needs.
_FOR_A_MIXTURE = 120


class NestedFailure(Exception):
    """The fit ended with ``status``, for which ``coordinate`` is most to blame."""

    def __init__(self, status: Status, coordinate: int = 0) -> None:
        super().__init__(status.name)
        self.status, self.coordinate = status, coordinate


@dataclass
class NestedFit:
    """The distribution, and what its checks need."""

    q: Nested
    shared: Candidate
    draws: Draws
    unseen: list[tuple[Conditionals, Tensor]]
    """Sets of conditionals that the polynomials were not fitted to, with each one's mass."""
    marginal: Marginal
    outer: OuterMode
    blocks: Sequence[Block]
    multimodal: bool

    @property
    def structure(self) -> str:
        """What was found, in a line."""
        structure = self.marginal.structure
        skeleton, largest = structure.plan.skeleton, int(structure.rank.max()) + 1
        if not skeleton.sparse:
            ties = "all tied together"
        elif skeleton.core:
            ties = f"sparse around {skeleton.core:,} that are tied together"
        elif largest == 1:
            ties = "independent of each other"
        elif structure.groups > 1:
            ties = f"in {structure.groups:,} independent groups of at most {largest:,}"
        else:
            ties = f"sparse, with {len(skeleton.child):,} links"
        names = [block.name for block in self.blocks]
        listed = ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
        shared = f"{len(self.outer.axes)} shared ({self.shared.family.name})"
        return f"{shared}; {structure.size:,} local ({listed}), {ties}, {self.marginal.rule.name}"


def survey(target: FunctionTarget, start: Tensor, description: Description) -> LatentField:
    """Find the first problem's locals and their pattern, or raise `NotNested`."""
    if description.local is None and not description.blocks:
        raise NotNested("family='nested' needs to know the local coordinates. Pass local=indices.")
    clock.stage("finding the structure")
    try:
        terms = Terms.of(target, start)
    except Untraceable as error:
        raise NotNested(
            f"The nested fit records the model once, and cannot, since {error}. Replace branches "
            "on parameters with torch.where, or use another family."
        ) from None
    if description.local:
        return LatentField.of(terms, start, description.local)
    partition = choose_locals(terms, start, description.blocks)
    return replace(LatentField.of(terms, start, partition.local), funnel=partition.funnel)


def _fit_shared(sample: Sample, options: Options) -> Candidate:
    axes = principal_axes(sample.moments)
    evidence = ReferenceDraws.of(Quantities(axes, axes.new_zeros(axes.shape[:2])), sample)
    plenty = bool(sample.ess > _FOR_A_MIXTURE * (4 + axes.shape[-1]))
    families = [family for family in FLAT.values() if plenty or not family.flexible]
    # A mixture holds draws out for itself, and more draws of this density are dear.
    (best,) = choose(families, sample, evidence, None, options.remedy, options.seed or 0)
    return best


def _require_memory(least: int, options: Options) -> None:
    """Refuse a ``memory`` that is too small. The default gives way to the model's size."""
    if Options.memory != options.memory < least:
        raise NotNested(
            f"The nested fit needs about {least / 2**20:,.1f} MB of working memory, and memory "
            f"allows {options.memory / 2**20:,.1f} MB. Pass memory={least:_} or more."
        )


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


def fit_nested(
    found: LatentField,
    description: Description,
    start: Tensor,
    options: Options,
    tick: Callable[[int], None],
) -> NestedFit:
    """Fit from ``start`` ``(p,)``, or raise `NestedFailure`."""
    seed = stream(options.seed or 0, 5)
    start = found.rescaled(start, description.blocks)
    if description.local is None:
        found = found.with_locations(start, description.blocks)
    clock.stage("finding the shared mode")
    for _ in range(4):
        marginal, local = found.marginal(seed, tick, options.memory // 8)
        _require_memory(8 * marginal.row_memory * fewest_rows(len(found.shared)), options)
        if (top := ascend(marginal, start[found.shared], start[local], options.max_steps)) is None:
            if found.look_further(start):
                continue
            raise NestedFailure(Status.NO_CONDITIONAL, int(local[0]))
        outer, around = top
        if not found.confirm(around, marginal.structure.plan.order):
            continue
        tails = long_tails(marginal, outer)
        if tails is None or not found.reorder(tails.squeeze, marginal.structure.plan):
            break
    else:
        raise NotNested(
            "Which locals a term reads keeps changing with their values. Use another family."
        )
    widths = outer.axes.norm(dim=-1)
    if not outer.reached and (options.max_steps is not None or widths.max() > 1e8):
        status = Status.IMPROPER if widths.max() > 1e8 else Status.MAX_STEPS
        raise NestedFailure(status, int(found.shared[widths.argmax()]))
    clock.stage("drawing the shared parameters")
    fits: list[Candidate] = []

    def accuracy(sample: Sample) -> float:
        if len(widths) > LARGEST_MIXTURE:
            return 1.0  # More draws would not buy a richer shape.
        fits.append(_fit_shared(sample, options))
        return float(fits[-1].errors.accuracy[0, : len(widths)].min())

    draws = draw_shared(marginal, outer, tails, options.ess, seed, accuracy)
    weights = draws.sample.weights[0, draws.rows]
    rows, _ = regression_weights(weights)
    stuck = not outer.reached and widths.min() < 1e-12
    if stuck or not draws.sample.ess > 2 or len(rows) < 2 * len(widths) + _HELD_OUT:
        raise NestedFailure(Status.NO_CONDITIONAL, int(local[0]))
    clock.stage("matching and checking")
    current = fits and fits[-1].sample is draws.sample
    shared = fits[-1] if current else _fit_shared(draws.sample, options)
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
