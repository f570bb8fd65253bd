"""From a model's terms to its marginal density: which locals there are, and how they are tied."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torch_snm.estimators.budget import Budget, Stream
from torch_snm.estimators.nested.incidence import Probe, scattered, without_rows
from torch_snm.estimators.nested.local_modes import looks_concave
from torch_snm.estimators.nested.marginal import LARGEST_GROUP, Conditionals, Marginal
from torch_snm.estimators.nested.partition import choose_locals
from torch_snm.estimators.nested.structure import LARGEST_DENSE, Structure
from torch_snm.estimators.status import Status
from torch_snm.linalg.elimination import LARGEST_CORE, Elimination, TooDense
from torch_snm.runtime import clock
from torch_snm.targets.description import Block, Description
from torch_snm.targets.differences import generic_direction
from torch_snm.targets.function import FunctionTarget
from torch_snm.targets.graph.graph import Untraceable
from torch_snm.targets.graph.terms import Split, Terms
from torch_snm.targets.protocol import Target

MOST_SHARED = 128
# Up to this many locals, quadrature gains little; and how many intercepts may then join them.
_FEW_LOCALS, _FEW_LOCATIONS = 200, 4
# A factor of so few levels can stand in for an intercept.
_FEW_LEVELS = 12
_FEW_CHILDREN = 4  # As an effect has, among the others of its group.
# Of two sets in a product, the smaller is shared if the larger has this many times its entries, and
# if the shared coordinates stay few enough for a search by differences.
_MUCH_LARGER, _FEW_SHARED = 4, 32
# So short a site is more likely a few scales than one parameter for each item.
_SIZES_OF_SCALES = {1, 2, 3}


class NotNested(ValueError):
    """The nested fit cannot take this model. The message gives the limit and the remedy."""

    def __init__(self, message: str, evaluations: int = 0) -> None:
        super().__init__(message)
        self.evaluations = evaluations


class NestedFailure(Exception):
    """The fit ended with ``status``, for which ``coordinate`` is most to blame."""

    def __init__(self, status: Status, coordinate: int = 0, evaluations: int = 0) -> None:
        super().__init__(status.name)
        self.status, self.coordinate, self.evaluations = status, coordinate, evaluations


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
    wide: np.ndarray | None = None
    """Which terms ``(T,)`` read a weighted sum of many locals, and are left out of ``reads``."""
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
        field = replace(cls.of(terms, start, partition.local), funnel=partition.funnel)
        return field.with_products_split(start, description.blocks)

    def is_hierarchy(self, blocks: Sequence[Block]) -> bool:
        """Whether the locals are effects, coefficients in a funnel, or a process with a scale."""
        scaled = any(block.constrained for block in blocks)
        return self.has_effects or self.funnel or (scaled and self.is_field)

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
        probe = field._probe(points[:, shared], points[:, local], steps[:, local])
        field.reads, field.wide = probe.reads(sites), probe.wide
        return field

    @property
    def has_wide_terms(self) -> bool:
        return self.reads is not None and self.wide is not None and bool(self.wide.any())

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

    def with_products_split(self, start: Tensor, blocks: Sequence[Block]) -> "LatentField":
        """Where terms multiply two sets of locals, as abilities and items, with the smaller shared.

        Together they are far from Gaussian. Given the smaller, the larger has one mode, and falls
        into groups that are small enough for quadrature.
        """
        most = max(len(block.coordinates) for block in self.blocks)
        kept = [block for block in self.blocks if _MUCH_LARGER * len(block.coordinates) > most]
        local = torch.as_tensor(np.concatenate([b.coordinates for b in kept]), device=start.device)
        moved = self.local[~torch.isin(self.local, local)]
        if not 0 < len(moved) <= _FEW_SHARED - len(self.shared):
            return self
        shared = torch.cat([self.shared, moved])
        split, step = Split(self.terms, shared, local), generic_direction(start).sign()

        def concave_in(moving: Tensor) -> bool:
            def terms(line: Tensor) -> Tensor:
                points = start.repeat(len(line), 1).index_add_(1, moving, line * step[moving])
                return split.given(points[:, shared]).terms(points[:, None, local])[:, 0]

            return looks_concave(terms, start)

        # An item's other parameters may be shared already, and still be a factor of the product.
        sizes = {len(block.coordinates) for block in self.blocks} - _SIZES_OF_SCALES
        alike = [b.coordinates for b in blocks if len(b.coordinates) in sizes]
        factors = np.unique(np.concatenate([self.local.cpu().numpy(), *alike]))
        if concave_in(torch.as_tensor(factors, device=start.device)) or not concave_in(local):
            return self
        other = LatentField.of(self.terms, start, kept)
        if other.reads is None or other.has_wide_terms:
            return self
        group = connected_components(other.reads.T @ other.reads, directed=False)[1]
        return other if np.bincount(group).max() <= LARGEST_GROUP else self

    def with_locations(self, start: Tensor, blocks: Sequence[Block]) -> "LatentField":
        """With intercepts and the like among the locals too, where that is cheap and helps.

        An intercept that few effects, or one slow series, can stand in for has a funnel of its own
        with their scale. Among the locals it is nearly Gaussian. Many small groups are better
        left independent, for quadrature.
        """
        if self.has_wide_terms:  # A sum to zero is there to tell the effects from the intercept.
            return self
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
        given = Split(self.terms, self.shared, self.local).given(shared)
        return Probe(given, local, steps, self.wide if self.has_wide_terms else None)

    def marginal(self, budget: Budget) -> tuple[Marginal, Tensor]:
        """The marginal density, and which coordinate ``(n,)`` each of its locals is."""
        count = sum(Split(self.terms, self.shared, self.local).sizes)
        try:
            structure = Structure.of(
                self.reads, self.wide, (count, len(self.local)), self.local.device, self.priority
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

    def make_dense(self) -> bool:
        """Give up setting wide terms apart, if there are any. Returns whether there were."""
        if had := self.has_wide_terms:
            self.reads = None
        return had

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
        self.reads = None if more is None else without_rows(self.reads + more, probe.wide)
        self.wide = probe.wide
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
