"""From a model's terms to its marginal density: which locals there are, and how they are tied."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torch_snm.estimators.budget import DEFAULT_MEMORY, Budget, Stream
from torch_snm.estimators.nested.incidence import Probe, scattered
from torch_snm.estimators.nested.local_modes import heaviest_locals
from torch_snm.estimators.nested.marginal import Conditionals, Marginal
from torch_snm.estimators.nested.outer_mode import (
    OuterMode,
    find_outer_mode,
    first_conditional,
    settle_integrator,
)
from torch_snm.estimators.nested.partition import choose_locals
from torch_snm.estimators.nested.shared_draws import fewest_rows
from torch_snm.estimators.nested.shared_modes import shared_modes
from torch_snm.estimators.nested.structure import LARGEST_DENSE, Structure
from torch_snm.estimators.nested.tails import Tails, long_tails, with_modes
from torch_snm.estimators.status import Flag, Status
from torch_snm.linalg.elimination import LARGEST_CORE, Elimination, TooDense
from torch_snm.runtime import clock
from torch_snm.targets.description import Block, Description
from torch_snm.targets.function import FunctionTarget
from torch_snm.targets.graph.graph import Untraceable
from torch_snm.targets.graph.terms import Split, Terms
from torch_snm.targets.protocol import Target

MOST_SHARED = 128
# Each of these changes the mode, which may call for another. Few models need a second.
_MOST_PLANS, _MOST_RESTARTS = 4, 3
_FEW_LOCALS, _FEW_LOCATIONS, _FEW_LEVELS = 200, 4, 12
_FEW_CHILDREN = 4  # As an effect has, among the others of its group.
_ABSURD = 100.0  # How far below zero a term's log density is, on average.


class NotNested(ValueError):
    """The nested fit cannot take this model. The message gives the limit and the remedy."""


class NestedFailure(Exception):
    """The fit ended with ``status``, for which ``coordinate`` is most to blame."""

    def __init__(self, status: Status, coordinate: int = 0) -> None:
        super().__init__(status.name)
        self.status, self.coordinate = status, coordinate


class Located(NamedTuple):
    """A field's marginal density, with its mode and its long tails."""

    field: "LatentField"
    marginal: Marginal
    local: Tensor
    """Which coordinate ``(n,)`` each of the marginal's locals is."""
    outer: OuterMode
    tails: Tails | None
    flags: int
    """What became of other modes."""

    @property
    def order(self) -> Tensor:
        """The shared coordinates and then the locals, ``(p,)``."""
        return torch.cat([self.field.shared, self.local])


def _require_memory(least: int, budget: Budget) -> None:
    """Refuse a ``memory`` that is too small. The default gives way to the model's size."""
    if DEFAULT_MEMORY != budget.memory < least:
        raise NotNested(
            f"The nested fit needs about {least / 2**20:,.1f} MB of working memory, and memory "
            f"allows {budget.memory / 2**20:,.1f} MB. Pass memory={least:_} or more."
        )


def _scales(start: Tensor, blocks: Sequence[Block]) -> Tensor:
    """``(p,)``: 1 at constrained coordinates, and else 0."""
    scales = torch.zeros_like(start)
    for block in blocks:
        scales[block.coordinates] = float(block.constrained)
    return scales


def _restarted(
    marginal: Marginal, outer: OuterMode, max_steps: int | None
) -> tuple[OuterMode, bool]:
    """The mode with the locals in their heaviest ones, and whether any of those has a rival."""
    for _ in range(_MOST_RESTARTS):
        at, rivalled = heaviest_locals(marginal, outer.at)
        if at is outer.at:
            return outer, rivalled
        outer = find_outer_mode(marginal, at, max_steps, near=outer)
    return outer, True


@dataclass
class LatentField:
    """The coordinates in two sets, with the locals in the model's order, and what terms read."""

    terms: Terms
    blocks: Sequence[Block]
    shared: Tensor
    local: Tensor
    sites: list[np.ndarray]
    """Positions among the locals."""
    reads: sparse.csr_array | None = None
    priority: np.ndarray | int = 0
    """Which locals to eliminate before their neighbours."""
    funnel: bool = False
    """Whether the locals include coefficients in a funnel with their scale."""

    @classmethod
    def find(cls, target: Target, start: Tensor, description: Description) -> "LatentField | None":
        """The locals of one problem that starts at ``start`` ``(p,)``; None if it has none."""
        if not isinstance(target, FunctionTarget):
            raise NotNested("A regression has no local coordinates. Use family='auto'.")
        if description.local is None and not description.blocks:
            raise NotNested(
                "family='nested' needs to know the local coordinates. Pass local=indices."
            )
        clock.stage("finding the structure")
        try:
            terms = Terms.of(target, start)
        except Untraceable as error:
            raise NotNested(
                f"The nested fit records the model once, and cannot, since {error}. Write that "
                "step with other torch operations, or use another family."
            ) from None
        if len(start) == 1:
            return None
        if description.local:
            return cls.of(terms, start, description.local)
        partition = choose_locals(terms, start, description.blocks)
        if not partition.local:
            return None
        return replace(cls.of(terms, start, partition.local), funnel=partition.funnel)

    def is_hierarchy(self, blocks: Sequence[Block]) -> bool:
        """Whether the locals are effects, coefficients in a funnel, or a process with a scale."""
        scaled = any(block.constrained for block in blocks)
        return self.has_effects or self.funnel or (scaled and self.is_field)

    def locate(
        self, target: Target, start: Tensor, description: Description, budget: Budget
    ) -> Located:
        """Settle the pattern and the order of elimination, and find the marginal's mode."""
        start, field = self.rescaled(start, description.blocks), self
        if description.local is None:
            field = field.with_locations(start, description.blocks)
        clock.stage("finding the shared mode")
        for _ in range(_MOST_PLANS):
            marginal, local = field.marginal(budget)
            _require_memory(8 * marginal.row_memory * fewest_rows(len(field.shared)), budget)
            scales = _scales(start, description.blocks)[field.shared]
            at = first_conditional(marginal, start[field.shared], start[local], scales)
            if at is None:
                if field.look_further(start):
                    continue
                raise NestedFailure(Status.NO_CONDITIONAL, int(local[0]))
            outer, flags = find_outer_mode(marginal, at, budget.max_steps), 0
            order = torch.cat([field.shared, local])
            try:
                known = target, order, start[field.shared], description.blocks, scales
                (outer, *rivals), complete = shared_modes(marginal, outer, *known)
                outer, rivalled = _restarted(marginal, outer, budget.max_steps)
                outer, around = settle_integrator(marginal, outer, budget.max_steps)
                if not field.confirm(around, marginal.structure.plan.order):
                    continue
                tails = long_tails(marginal, outer)
                if rivalled or (rivals and not complete):
                    flags = Flag.MULTIMODAL
                elif rivals:
                    tails, flags = with_modes(tails, [outer, *rivals]), Flag.MODES_COVERED
            except clock.OutOfTime:
                tails = None  # The mode is worth returning.
            if tails is None or not field.reorder(tails.squeeze, marginal.structure.plan):
                return Located(field, marginal, local, outer, tails, flags)
        raise NotNested(
            "Which locals a term reads keeps changing with their values. Use another family."
        )

    @classmethod
    def of(cls, terms: Terms, start: Tensor, blocks: Sequence[Block]) -> "LatentField":
        """For these local ``blocks``. If they are everything, the first coordinate is shared."""
        parts = [block.coordinates for block in blocks]
        if sum(map(len, parts)) == len(start):
            parts = [part for part in (parts[0][1:], *parts[1:]) if len(part)]
        local = np.concatenate(parts)
        shared = np.setdiff1d(np.arange(len(start)), local)
        if len(shared) > MOST_SHARED:
            raise NotNested(
                f"There are {len(shared):,} shared coordinates, and the nested fit takes at most "
                f"{MOST_SHARED}. Name more of the sites in local=."
            )
        sites = np.split(np.arange(len(local)), np.cumsum(list(map(len, parts)))[:-1])
        outer, inner = (torch.as_tensor(v, device=start.device) for v in (shared, local))
        field = cls(terms, blocks, outer, inner, sites)
        points, steps = scattered(start)
        field.reads = field._probe(points[:, shared], points[:, local], steps[:, local]).reads(
            sites
        )
        return field

    @property
    def has_effects(self) -> bool:
        """Whether terms read few locals each, unlike a vector of coefficients."""
        if self.reads is None:
            return False
        most = np.diff(self.reads.indptr).max()
        return most < 0.5 * len(self.local) or (most == 1 and self.blocks[0].plated)

    @property
    def is_field(self) -> bool:
        """Whether dense locals are like a process: one for every few rows, or under a kernel."""
        split, n = Split(self.terms, self.shared, self.local), len(self.local)
        return n >= 8 and (
            sum(split.sizes) <= 6 * n or split.shared_width >= max(n * n, split.width + 1)
        )

    def with_locations(self, start: Tensor, blocks: Sequence[Block]) -> "LatentField":
        """With intercepts and the like among the locals too, where that is cheap and helps.

        An intercept that few effects, or one slow series, can stand in for has a funnel of its own
        with their scale. Among the locals it is nearly Gaussian. Many small groups are better
        left independent, for quadrature.
        """
        n, (points, steps) = len(self.local), scattered(start)
        if self.reads is None:
            room = _FEW_LOCATIONS * 4
        else:
            graph = self.reads.T.astype(np.float32) @ self.reads
            tied = connected_components(graph, directed=False)[0] < 1 + n / 100
            few_levels = tied and min(map(len, self.sites)) <= _FEW_LEVELS
            if n <= _FEW_LOCALS:
                parts = points[:, self.shared], points[:, self.local], steps[:, self.local]
                probe = self._probe(*parts)
                sharp = n <= 8 or few_levels or probe.count > 30 * n or probe.is_quadratic()
                room = _FEW_LOCATIONS * sharp
            else:  # A series has fewer links than two crossed factors do.
                room = 2 * (few_levels or (tied and graph.nnz < 8 * n))
        split, room = Split(self.terms, self.shared, self.local), min(room, len(self.shared) - 1)
        joining: list[Block] = []
        for block in sorted(blocks, key=lambda block: len(block.coordinates)):
            own = torch.isin(self.shared, torch.as_tensor(block.coordinates, device=start.device))
            fits = not block.constrained and own.sum() == len(block.coordinates) <= room
            if fits and split.shifts_only(points[1, self.shared], own * steps[1, self.shared]):
                joining, room = [*joining, block], room - len(block.coordinates)
        return LatentField.of(self.terms, start, [*self.blocks, *joining]) if joining else self

    def _probe(self, shared: Tensor, local: Tensor, steps: Tensor) -> Probe:
        return Probe(Split(self.terms, self.shared, self.local).given(shared), local, steps)

    def marginal(self, budget: Budget) -> tuple[Marginal, Tensor]:
        """The marginal density, and which coordinate ``(n,)`` each of its locals is."""
        count = sum(Split(self.terms, self.shared, self.local).sizes)
        try:
            structure = Structure.of(
                self.reads, (count, len(self.local)), self.local.device, self.priority
            )
        except TooDense as error:
            raise NotNested(
                f"{error.args[0]:,} locals are all tied to each other. "
                f"The limit is {LARGEST_DENSE:,} "
                f"where a term reads many of them, and {LARGEST_CORE:,} for the smaller of two "
                "crossed factors. Write a series in its centred form, with each state given the "
                "last, and a Gaussian process by basis functions; or use "
                "AutoLowRankMultivariateNormal."
            ) from None
        site = np.repeat(np.arange(len(self.sites)), list(map(len, self.sites)))
        order = structure.plan.order
        local = self.local[torch.as_tensor(order, device=self.local.device)]
        # A plain density's locals are one site, in which a small factor is eliminated late.
        late = np.arange(len(order)) >= [*structure.plan.skeleton.bounds, 0][1]
        label = torch.as_tensor(2 * site[order] + late, device=local.device)
        split, seed = Split(self.terms, self.shared, local), budget.stream(Stream.NESTED)
        return Marginal(split, structure, label, seed, budget.memory // 8), local

    def rescaled(self, start: Tensor, blocks: Sequence[Block]) -> Tensor:
        """``start``, with the shared scales raised together if the data are absurd under them.

        So far out, the marginal density's rounding would drown its differences.
        """
        split, scales = Split(self.terms, self.shared, self.local), _scales(start, blocks)
        scales[self.local] = 0

        def level(point: Tensor) -> float:
            given = split.given(point[None, self.shared])
            total = given.offset + given.terms(point[None, None, self.local]).sum()
            return float(total.nan_to_num(-torch.inf))

        best, absurd = level(start), _ABSURD * sum(split.sizes)
        while best < -absurd and (trial := level(start + scales)) > best / 2:
            start, best = start + scales, trial
        return start

    def look_further(self, start: Tensor) -> bool:
        """Whether long steps add to the pattern. In large units, rounding hides short ones."""
        if (before := self.reads) is None:
            return False
        points, steps = scattered(start)
        shared, local = points[:, self.shared], points[:, self.local]
        reads = before
        for length in (1e4, 1e9, 1e14):
            more = self._probe(shared, local, length * steps[:, self.local]).reads(self.sites)
            reads = reads if more is None else reads + more
        self.reads = reads
        return reads.nnz > before.nnz

    def confirm(self, at: Conditionals, order: np.ndarray) -> bool:
        """Whether the pattern holds where the posterior is. If not, it takes in what it missed."""
        if self.reads is None:
            return True
        back = torch.as_tensor(np.argsort(order), device=at.peak.device)
        signs = (
            torch.arange(1, len(back) + 1, dtype=at.peak.dtype, device=back.device)
            .square()
            .sin()
            .sign()
        )
        sd = at.peak_sd[:, back]
        probe = self._probe(at.shared, at.peak[:, back] - signs * sd, 2 * signs * sd)
        if probe.confirms(self.reads):
            return True
        more = probe.reads(self.sites)
        self.reads = None if more is None else self.reads + more
        return False

    def reorder(self, squeeze: Tensor, plan: Elimination) -> bool:
        """Whether to plan again, with the locals that a funnel will ``squeeze`` ``(n,)`` first.

        A centred slope of almost no variance is a tame function of its group's intercept. The
        other way round, the link between them grows without bound.
        """
        child, parent = plan.skeleton.child, plan.skeleton.parent
        children = torch.bincount(parent, minlength=len(squeeze))
        backward = (squeeze[parent] > squeeze[child] + 1) & (children[parent] < _FEW_CHILDREN)
        if np.any(self.priority) or not backward.any():
            return False
        self.priority = (2 * squeeze).round().cpu().numpy()[np.argsort(plan.order)]
        return True
