"""When a problem takes the nested route, and what it brings back: its columns, or just draws."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_snm.checks.nested import check_nested, joint_sample
from torch_snm.checks.quantities import Quantities, principal_axes
from torch_snm.engines.nested_fit import NestedFailure, NestedFit, fit_nested, survey
from torch_snm.engines.selection import LARGEST_MIXTURE
from torch_snm.estimators.draws import power_of_two, stream
from torch_snm.estimators.nested.field import LatentField, NotNested
from torch_snm.estimators.sampling.moments import Moments, Sample
from torch_snm.estimators.sampling.pool import weighted_sample
from torch_snm.estimators.status import Flag, Status
from torch_snm.families import packing
from torch_snm.families.table import NESTED
from torch_snm.fitting.columns import Columns, Part
from torch_snm.fitting.options import MAX_DIMENSION, Options
from torch_snm.runtime import clock
from torch_snm.targets.description import Description
from torch_snm.targets.function import FunctionTarget
from torch_snm.targets.protocol import Target

# Up to this many coordinates a dense fit is quick to try, and with more shared ones than the
# second, it is quicker than a nested one.
_QUICK, _FEW_SHARED = 64, 32
_UNSURE = Flag.UNRELIABLE_MOMENTS | Flag.MULTIMODAL
_DOUBTS = _UNSURE | Flag.POOR_MARGINS | Flag.POOR_QUANTITIES


@dataclasses.dataclass
class NestedRoute:
    """For the problems of one chunk, which it takes one at a time: each has its own structure."""

    target: Target
    start: Tensor
    description: Description
    options: Options
    dtype: torch.dtype
    tick: Callable[[int], None]

    def __post_init__(self) -> None:
        self.insists = self.options.family == NESTED.name or self.start.shape[-1] > MAX_DIMENSION
        if (
            self.insists
            and not isinstance(self.target, FunctionTarget)
            and not self.start.isnan().all()
        ):
            raise NotNested("A regression has no local coordinates. Use family='auto'.")
        has_sites = self.description.local is not None or len(self.description.blocks) > 1
        self.possible = self.insists or (
            self.options.method == "auto" and has_sites and isinstance(self.target, FunctionTarget)
        )
        self._surveys: dict[int, LatentField | None] = {}
        self._flat_model = False
        self._tried: set[int] = set()
        self._doubtful: dict[int, Columns] = {}

    def _problem(self, position: int) -> Target:
        return self.target.take(torch.full((1,), position, device=self.start.device))

    def _survey(self, position: int) -> LatentField | None:
        if position not in self._surveys:
            target, found = self._problem(position), None
            assert isinstance(target, FunctionTarget)
            try:
                found = survey(target, self.start[position], self.description)
            except NotNested:
                if self.insists:
                    raise
            wanted = self.insists or self.description.local is not None
            suits = found is not None and (
                wanted or len(found.shared) <= max(_FEW_SHARED, len(found.local) // 8)
            )
            self._surveys = {position: found if suits else None}
            self.possible &= suits or len(self.start) > 1
        return self._surveys[position]

    def attempt(self, position: int) -> Columns | Sample | None:
        """The result, if this problem should not start with a joint mode."""
        start = self.start[position]
        if not self.options.may_nest and len(start) <= _QUICK:
            return None
        vectors = any(
            block.plated or len(block.coordinates) >= 8 for block in self.description.blocks
        )
        if self._flat_model or not (vectors or self.insists or self.description.local):
            return None
        if not self._problem(position).value(start[None, None]).isfinite():
            return _failed(start, NestedFailure(Status.NON_FINITE_START)) if self.insists else None
        found = self._survey(position)
        named = self.options.may_nest and self.description.local is not None
        scaled = any(block.constrained for block in self.description.blocks)
        helps = found and (found.has_effects or found.funnel or (scaled and found.is_field))
        if self.insists or named or helps:
            return self.rescue(position)
        self._flat_model = True  # The other problems of a batch need not be surveyed to learn it.
        return None

    def rescue(self, position: int) -> Columns | Sample | None:
        """The result for a problem that sampling found hard, or None if this fails too."""
        if (
            position in self._tried
            or (not self.insists and clock.out_of_time())
            or (found := self._survey(position)) is None
        ):
            return None
        self._tried.add(position)
        start = self.start[position]
        try:
            fit = fit_nested(found, self.description, start, self.options, self.tick)
        except NotNested:
            if self.insists:
                raise
            return None
        except NestedFailure as failure:
            return _failed(start, failure) if self.insists else None
        columns = self._columns(fit, self._problem(position))
        sound = not columns["flags"] & _DOUBTS
        if self.options.may_nest:
            # A doubtful fit of few coordinates may yet be beaten by a flat one.
            slight = columns["worst_findings"][0, 0] > 0.9 and not columns["flags"] & _UNSURE
            rival = len(start) <= (LARGEST_MIXTURE if slight else _QUICK)
            if sound or self.insists or not rival or clock.out_of_time():
                return columns
            self._doubtful[position] = columns
            return None
        if sound or len(start) > _QUICK:
            return self._draws(fit, self._problem(position), columns)
        return None

    def better_than(self, positions: Tensor, flat: Columns) -> Iterator[Part]:
        """The doubtful nested fits whose problems got no sound flat one either."""
        for i, position in enumerate(positions.tolist() if self._doubtful else ()):
            if (own := self._doubtful.get(position)) is not None:
                failed, doubted = flat["status"][i] != Status.OK, flat["flags"][i] & _DOUBTS
                unsure = doubted & Flag.UNRELIABLE_MOMENTS & ~own["flags"]
                if (
                    failed
                    or unsure
                    or (doubted and own["worst_findings"][0, 0] > flat["worst_findings"][i, 0])
                ):
                    yield positions[i : i + 1], own

    def _columns(self, fit: NestedFit, target: Target) -> Columns:
        q = fit.q
        mode = fit.q.assemble(fit.outer.point, fit.outer.linear(fit.outer.point[None]).point[0])
        reported = (
            self.description.reported is not None and self.description.reported.covers_the_data
        )
        rows = mode[None, None, :][:, :0] if reported else _axes(fit, self.options.seed or 0)
        quantities = Quantities(rows, rows.new_zeros(rows.shape[:2]), target, self.description)
        columns = check_nested(fit, target, quantities, self.options.seed or 0)
        tensors = NESTED.to_tensors(q)
        finite = all(value.to(self.dtype).isfinite().all() for value in tensors.values())
        fine = fit.outer.at.peak_sd[0] < 8 * torch.finfo(self.dtype).eps * q.like.abs()
        fine = (
            fine.any()
            | (q.shared.stddev < 8 * torch.finfo(self.dtype).eps * q.shared.mean.abs()).any()
        )
        columns["flags"] |= (
            fine * Flag.LOW_PRECISION | (self.options.family != NESTED.name) * Flag.COMPARED
        )
        return (
            columns
            | packing.pack({name: value[None] for name, value in tensors.items()})
            | {
                "mode": mode[None],
                "shrinkage": fit.shared.answer.shrinkage,
                "status": torch.full_like(
                    columns["flags"], Status.OK if finite else Status.NON_FINITE
                ),
                "culprit": torch.zeros_like(columns["flags"]),
                "structure": packing.encode_text(fit.structure, mode.device)[None],
                "log_weights": fit.draws.sample.log_weights,
            }
        )

    def _draws(self, fit: NestedFit, target: Target, columns: Columns) -> Sample:
        """The nested fit's draws for a flat family, weighted if the weights hold."""
        seed, p = stream(self.options.seed or 0, 9), len(fit.q.order)
        size = max(min(1 << 14, power_of_two(self.options.budget + 1) // 2), power_of_two(4 * p))
        sample = joint_sample(fit, target, 512, seed)
        if sample.ess > 0.3 * 512:
            sample = joint_sample(fit, target, size, seed)
        if sample.ess < 0.25 * size:
            points = NESTED.even_draws(fit.q, size, seed)[None]
            level = torch.zeros_like(points[..., 0])
            sample = weighted_sample(points, level, level)
            sample.log_evidence, sample.pareto_k = columns["log_evidence"], columns["pareto_k"]
            sample.ess, sample.log_weights = columns["ess"], columns["log_weights"]
        # These draws hug a funnel, so they cannot show what a flat fit puts outside it.
        sample.log_proposal = torch.full_like(sample.weights, math.nan)
        sample.evaluations = sample.evaluations + columns["evaluations"]
        doubted = columns["flags"] & (_DOUBTS & ~Flag.MULTIMODAL) != 0
        sample.flags = (
            doubted * Flag.UNRELIABLE_MOMENTS | columns["flags"] & Flag.MULTIMODAL | Flag.COLLAPSED
        )
        return sample


def _axes(fit: NestedFit, seed: int) -> Tensor:
    """Thin and wide directions ``(1, m, p)``, among the coordinates if they are few."""
    order = fit.q.order
    some = order[
        torch.linspace(0, len(order) - 1, min(len(order), _QUICK), device=order.device).long()
    ]
    some = torch.cat([order[: len(fit.outer.axes)], some]).unique()
    points = NESTED.even_draws(fit.q, 512 if len(order) < 20_000 else 256, seed)[None, :, some]
    axes = principal_axes(Moments.of(points, torch.full_like(points[..., 0], 1 / points.shape[1])))
    return axes.new_zeros(1, axes.shape[1], len(order)).index_copy(2, some, axes)


def _failed(start: Tensor, failure: NestedFailure) -> Columns:
    zero = torch.zeros(1, dtype=torch.long, device=start.device)
    return {
        "mode": start[None].clone(),
        "status": zero + failure.status,
        "flags": zero + Flag.COLLAPSED,
        "culprit": zero + failure.coordinate,
    }
