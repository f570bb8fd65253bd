"""From a model's terms to its marginal density: which locals there are, and how they are tied."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_snm.estimators.batches import agreed, alike, positions
from torch_snm.estimators.budget import Budget, Stream
from torch_snm.estimators.nested.local_modes import looks_concave
from torch_snm.estimators.nested.marginal import LARGEST_GAUSSIAN_GROUP, LARGEST_GROUP, Marginal
from torch_snm.estimators.nested.partition import choose_locals
from torch_snm.estimators.nested.sparsity import LARGEST_DENSE, Sparsity, most_reads
from torch_snm.estimators.nested.structure import Structure
from torch_snm.estimators.status import Status
from torch_snm.linalg.elimination import Elimination
from torch_snm.linalg.ordering import LARGEST_CORE, LARGEST_LINKED, TooDense
from torch_snm.runtime import clock
from torch_snm.targets.description import Block, Description
from torch_snm.targets.differences import generic_direction
from torch_snm.targets.function import FunctionTarget
from torch_snm.targets.graph.graph import Untraceable
from torch_snm.targets.graph.pooling import pooled
from torch_snm.targets.graph.split import Split
from torch_snm.targets.graph.terms import Terms
from torch_snm.targets.protocol import Target

# The most shared coordinates; and the most where the locals fall into small groups.
_MOST_SHARED, _MOST_FOR_GROUPS = 128, 512
# Up to this many locals, quadrature gains little; and how many intercepts may then join them.
_FEW_LOCALS, _FEW_LOCATIONS = 200, 4
# A factor of so few levels can stand in for an intercept.
_FEW_LEVELS = 12
_FEW_CHILDREN = 4  # As an effect has, among the others of its group.
# Of two sets in a product, the smaller is shared if the larger has this many times its entries.
_MUCH_LARGER = 4
# So short a site is more likely a few scales than one parameter for each item.
_SIZES_OF_SCALES = {1, 2, 3}


class NotNested(ValueError):
    """The nested fit cannot take this model. The message gives the limit and the remedy."""


class NestedFailure(Exception):
    """The fit ended with ``status``, for which ``coordinate`` is most to blame."""

    def __init__(self, status: Status, coordinate: int = 0) -> None:
        super().__init__(status.name)
        self.status, self.coordinate = status, coordinate


@dataclass
class LatentField:
    """The coordinates in two sets, with the locals in the model's order, and what terms read.

    It serves B problems of one design. A choice that their data do not agree on raises `Unlike`.
    """

    terms: Terms
    blocks: Sequence[Block]
    shared: Tensor
    local: Tensor
    split: Split
    sparsity: Sparsity | None
    priority: np.ndarray | int = 0
    """Which locals to eliminate before their neighbours."""
    funnel: bool = False
    """Whether the locals include coefficients in a funnel with their scale."""
    has_anchors: bool = False

    @classmethod
    def find(cls, target: Target, starts: Tensor, description: Description) -> "LatentField | None":
        """The locals of problems that start at ``starts`` ``(B, p)``; None if they have none."""
        if not isinstance(target, FunctionTarget):
            raise NotNested("A regression has no local coordinates. Use family='auto'.")
        if description.local is None and not description.blocks:
            raise NotNested(
                "family='nested' needs to know the local coordinates. Pass local=indices."
            )
        clock.stage("finding the structure")
        try:
            terms, start = Terms.of(target, starts), starts[0]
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
        local = np.concatenate([block.coordinates for block in blocks])
        local = local[int(len(local) == len(start)) :]
        shared = np.setdiff1d(np.arange(len(start)), local)
        outer, inner = (torch.as_tensor(v, device=start.device) for v in (shared, local))
        split = Split(terms, outer, inner)
        return cls(terms, blocks, outer, inner, split, Sparsity.of(terms, split, local))

    @property
    def largest_group(self) -> int:
        """The most locals that are tied together."""
        return int(np.bincount(self.sparsity.group).max()) if self.sparsity else len(self.local)

    @property
    def has_effects(self) -> bool:
        """Whether terms read few locals each, unlike a vector of coefficients."""
        if self.sparsity is None:
            return False
        most = self.sparsity.most
        return most < 0.5 * len(self.local) or (most == 1 and self.blocks[0].plated)

    @property
    def is_field(self) -> bool:
        """Whether dense locals are like a process: one for every few rows, or under a kernel."""
        split, n = self.split, len(self.local)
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
        if not 0 < len(moved) <= _MOST_FOR_GROUPS - len(self.shared):
            return self
        shared = torch.cat([self.shared, moved])
        split, step = Split(self.terms, shared, local), generic_direction(start).sign()

        def concave_in(moving: Tensor) -> bool:
            def terms(line: Tensor) -> Tensor:
                points = start.repeat(len(line), 1).index_add_(1, moving, line * step[moving])
                return split.terms_for_each(points[:, shared], points[:, None, local])[:, :, 0]

            return bool(agreed(looks_concave(terms, start)))

        # An item's other parameters may be shared already, and still be a factor of the product.
        sizes = {len(block.coordinates) for block in self.blocks} - _SIZES_OF_SCALES
        alike = [b.coordinates for b in blocks if len(b.coordinates) in sizes]
        factors = np.unique(np.concatenate([self.local.cpu().numpy(), *alike]))
        if concave_in(torch.as_tensor(factors, device=start.device)) or not concave_in(local):
            return self
        other = LatentField.of(self.terms, start, kept)
        gaussian = other.largest_group <= LARGEST_GAUSSIAN_GROUP and other.split.is_quadratic
        return other if gaussian or other.largest_group <= LARGEST_GROUP else self

    def with_locations(self, start: Tensor, blocks: Sequence[Block]) -> "LatentField":
        """With intercepts and the like among the locals too, where that is cheap and helps.

        An intercept that few effects, or one slow series, can stand in for has a funnel of its own
        with their scale. Among the locals it is nearly Gaussian. Many small groups are better
        left independent, for quadrature.
        """
        sparsity, n = self.sparsity, len(self.local)
        if sparsity and len(sparsity.wide):  # A sum to zero tells the effects from the intercept.
            return self
        if sparsity is None or sparsity.most > max(most_reads(n), n / 2):
            room = _FEW_LOCATIONS * 4
        else:
            tied = sparsity.group.max() < n / 100
            few_levels = tied and min(len(b.coordinates) for b in self.blocks) <= _FEW_LEVELS
            if n <= _FEW_LOCALS:
                sharp = n <= 8 or few_levels or sum(self.split.sizes) > 30 * n
                room = _FEW_LOCATIONS * (sharp or self.split.is_quadratic)
            else:  # A series has fewer links than two crossed factors do.
                room = 2 * (few_levels or (tied and sparsity.graph.nnz < 8 * n))
        split, room = self.split, min(room, len(self.shared) - 1)
        joining: list[Block] = []
        for block in sorted(blocks, key=lambda block: len(block.coordinates)):
            own = torch.isin(self.shared, torch.as_tensor(block.coordinates, device=start.device))
            fits = not block.constrained and own.sum() == len(block.coordinates) <= room
            if fits and split.shifts_only(block.coordinates):
                joining, room = [*joining, block], room - len(block.coordinates)
        return LatentField.of(self.terms, start, [*self.blocks, *joining]) if joining else self

    def with_rows_pooled(self, start: Tensor) -> "LatentField":
        """With a term for each group in place of its rows, or for each pack of them."""
        moving, data = self.split.kinds.moving, self.terms.data
        nodes = [pooled(node, moving, data, start.device) for node in self.terms.nodes]
        if nodes == self.terms.nodes:
            return self
        return LatentField.of(self.terms.with_nodes(nodes), start, self.blocks)

    def _plan(self) -> Elimination:
        n, device = len(self.local), self.local.device
        small = self.largest_group <= LARGEST_GAUSSIAN_GROUP
        if len(self.shared) > (most := _MOST_FOR_GROUPS if small else _MOST_SHARED):
            raise NotNested(
                f"There are {len(self.shared):,} shared coordinates, and beside these locals the "
                f"nested fit takes at most {most}. Name more of the sites in local=."
            )
        try:
            if self.sparsity is not None:
                return Elimination.plan(self.sparsity.graph, device, self.priority)
            if n > LARGEST_DENSE:
                raise TooDense(n)
        except TooDense as error:
            name, most = self.terms.widest_part(self.local.cpu().numpy())
            term = f"A term of {name!r}" if name else "A term"
            guessed = ", ".join(sorted(self.terms.patterns.guessed))
            hint = f"Each result of {guessed} counts as reading all its input, so avoid that. "
            raise NotNested(
                f"{term} reads {most:,} locals, and {error.args[0]:,} locals are all tied to each "
                f"other. The limit is {LARGEST_DENSE:,} where terms read many of them, and "
                f"{LARGEST_CORE:,} for the smaller of two crossed factors. "
                f"{hint if guessed else ''}Write a series in its "
                "centred form, with each state given the last; a sum to zero as a penalty on the "
                "sum; and a Gaussian process by basis functions. Or use "
                "AutoLowRankMultivariateNormal."
            ) from None
        return Elimination.dense(n, device)

    def marginal(self, budget: Budget) -> Marginal:
        """The marginal density of all its problems."""
        plan, site = self._plan(), np.zeros(len(self.shared) + len(self.local), int)
        for number, block in enumerate(self.blocks):
            site[block.coordinates] = number
        local = self.local[torch.as_tensor(plan.order, device=self.local.device)]
        # A plain density's locals are one site, in which a small factor is eliminated late.
        late = np.arange(len(local)) >= [*plan.skeleton.bounds, 0][1]
        label = torch.as_tensor(2 * site[local.cpu().numpy()] + late, device=local.device)
        split, seed = Split(self.terms, self.shared, local), budget.stream(Stream.NESTED)
        structure = Structure.of(split, self.sparsity, plan)
        order, every = (
            torch.cat([self.shared, local]),
            torch.arange(len(split.constant), device=local.device),
        )
        return Marginal(split, structure, order, label, every, seed, budget.memory // 8)

    def anchored(self, start: Tensor) -> "LatentField | None":
        """With one local of each wide argument shared, if there are any and that is still to do.

        Without their sums to zero, two intrinsic fields could trade a constant. Anchors stop that.
        """
        if self.has_anchors or self.sparsity is None or not len(self.sparsity.wide):
            return None
        maps, local = self.sparsity.wide_maps, self.local.cpu().numpy()
        shares = np.arange(1, maps.shape[0] + 1) / (maps.shape[0] + 1)
        anchors = local[
            maps.indices[maps.indptr[:-1] + (shares * np.diff(maps.indptr)).astype(int)]
        ]
        kept = np.setdiff1d(local, anchors)
        blocks = [b._replace(coordinates=np.intersect1d(b.coordinates, kept)) for b in self.blocks]
        return replace(LatentField.of(self.terms, start, blocks), has_anchors=True)

    def reordered(
        self, squeeze: Tensor, plan: Elimination
    ) -> Iterator[tuple["LatentField", Tensor]]:
        """With the locals that funnels ``squeeze`` ``(B, n)`` first, where ``plan`` fails that.

        A centred slope of almost no variance is a tame function of its group's intercept. The
        other way round, the link between them grows without bound. A core follows no funnel.
        Each field comes with the problems that it is for.
        """
        s, fields, keys = plan.skeleton, {b"": self}, [b""] * len(squeeze)
        if self.sparsity is not None and (len(s.child) or s.core):
            few = torch.bincount(s.parent, minlength=s.size)[s.parent] < _FEW_CHILDREN
            backward = (squeeze[:, s.parent] > squeeze[:, s.child] + 1) & few
            in_core = (squeeze[:, s.sparse :] > 1) & (s.core <= LARGEST_LINKED)
            priorities = (2 * squeeze).round().cpu().numpy()[:, np.argsort(plan.order)]
            for i in positions(backward.any(1) | in_core.any(1)).tolist():
                other = replace(self, priority=priorities[i])
                found = other._plan()
                keys[i] = np.append(found.order, found.skeleton.bounds).tobytes()
                fields.setdefault(keys[i], other)
        return ((fields[key], index) for key, index in alike(keys, squeeze.device))
