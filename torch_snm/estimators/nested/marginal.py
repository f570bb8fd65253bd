"""The density of the shared coordinates, with the locals integrated out."""

import dataclasses
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_snm.estimators.batches import Record
from torch_snm.estimators.nested import coupled, quadrature
from torch_snm.estimators.nested.coupled import PAIRS
from torch_snm.estimators.nested.inner_mode import Guess, InnerMode, find_inner_modes
from torch_snm.estimators.nested.quadrature import Shape
from torch_snm.estimators.nested.structure import Structure
from torch_snm.linalg.factors import cholesky, eye_like
from torch_snm.linalg.sparse import Skeleton, SparsePrecision
from torch_snm.runtime import clock
from torch_snm.special.quadrature import constant
from torch_snm.special.zeta import LOG_SQRT_2PI
from torch_snm.targets.graph.terms import Given, Split

# Nodes an axis to choose among, for groups of one, two and three locals.
_NODES = {1: (7, 11, 15, 23, 35, 63), 2: (5, 7, 11, 15, 21), 3: (5, 7, 9)}
_LEAF_NODES = 11
# Elements in one temporary; how many of those are alive; and how many copies of the kept rows.
_CHUNK, _TEMPORARIES, _COPIES = 1 << 21, 40, 8
# The misfit past which a second-order correction is too crude, and the most work for a better one.
_ROUGH, _DEAREST = 0.02, 1 << 24


def expansion_bias(move: Tensor, misfit: Tensor) -> Tensor:
    """The error, in sds, left in a shared coordinate that the expansion has moved by ``move``.

    Each order of the series is smaller than the last by a few times the locals' ``misfit``.
    """
    return move.abs() * (8 * misfit.mean()).clamp(max=1)


@dataclass(frozen=True)
class Rule:
    """How the locals are integrated. With neither nodes nor expansions, it is Laplace's way."""

    gaussian: bool = False
    nodes: int = 0
    passes: int = 1
    expansions: int = 0
    annealed: bool = False

    @property
    def mends(self) -> bool:
        """Whether it is quadrature of whole groups, which needs the peak only roughly."""
        return bool(self.nodes) and not self.expansions

    @property
    def name(self) -> str:
        if self.gaussian:
            return "Gaussian"
        if self.annealed:
            return "corrected by annealing"
        return "corrected to second order" if self.expansions else "by quadrature"


@dataclass
class Conditionals(Record):
    """The locals given each of S values of the shared coordinates."""

    shared: Tensor
    log_density: Tensor
    """Of ``shared``: −∞ where the model's is, and NaN where the locals have no peak."""
    correction: Tensor
    """How much of that the Laplace approximation misses."""
    peak: Tensor
    peak_sd: Tensor
    scale: Tensor
    """With ``links`` and ``core``, the precision at the peak."""
    links: Tensor
    core: Tensor
    moments: Tensor
    """Each innovation's mean, log sd and skewness, ``(S, 3, n)``."""
    misfit: Tensor
    correlation: Tensor
    """The core's innovations' correlations, flat; empty where they are not measured."""

    @classmethod
    def join(cls, parts: list["Conditionals"]) -> "Conditionals":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return parts[0] if len(parts) == 1 else cls(*map(torch.cat, columns))

    @property
    def guess(self) -> Guess:
        return Guess(self.peak, self.peak_sd)

    def precision(self, skeleton: Skeleton) -> SparsePrecision:
        return SparsePrecision(
            skeleton, self.scale, self.links, self.core, self.log_density.isfinite()
        )

    def corrected(self, skeleton: Skeleton) -> tuple[Tensor, SparsePrecision]:
        """The mean ``(S, n)``, and the precision of the covariance."""
        precision = self.precision(skeleton)
        mean = self.peak + precision.colour(self.moments[:, :1]).squeeze(1)
        precision = precision.rescaled(self.moments[:, 1].exp())
        if self.correlation.shape[1]:
            precision.core = (
                precision.core
                @ cholesky(self.correlation.view_as(self.core) + eye_like(self.core))[0]
            )
        return mean, precision


@dataclass
class Marginal:
    """Call it with rows of shared coordinates and a guess at the locals for each."""

    split: Split
    structure: Structure
    seed: int
    memory: int
    """Elements that may be alive at once."""
    rule: Rule = Rule()
    spent: list[int] = dataclasses.field(default_factory=list)
    """Runs of the model, shared with copies that use another rule."""

    def by(self, rule: Rule) -> "Marginal":
        return dataclasses.replace(self, rule=rule)

    @property
    def ladder(self) -> tuple[int, ...]:
        """The sizes of quadrature that the groups allow."""
        return _NODES.get(int(self.structure.rank.max()) + 1, ())

    @property
    def row_memory(self) -> int:
        """Elements that it takes to keep the conditionals at one value, and to fit them."""
        return _COPIES * (self.structure.plan.entries + 6 * self.structure.size)

    def _points(self) -> int:
        nodes = self.rule.nodes ** (int(self.structure.rank.max()) + 1 if self.ladder else 1)
        return max(nodes, 2 * PAIRS * bool(self.rule.expansions))

    @property
    def runs(self) -> int:
        """About how many runs of the model one value is worth."""
        extra = (
            self.rule.passes
            * self._points()
            * (1 + 3 * self.rule.expansions + 1.5 * coupled.ANNEALING_STEPS * self.rule.annealed)
        )
        return (1 if self.rule.gaussian else 3) * self.structure.runs + int(extra)

    @property
    def work(self) -> int:
        """About how many elements one value computes."""
        return self.runs * self.split.width + 4 * (
            self.structure.plan.width + self.split.shared_width
        )

    def _tolerance(self) -> float:
        if self.rule.gaussian:
            return 1e3
        # Quadrature mends a rough peak itself, but Laplace's error adds up over the locals.
        if self.rule.mends:
            return 0.3
        return max(1e-4, 0.02 / math.sqrt(self.structure.size))

    def _shape(self, given: Given, peak: InnerMode, rng: np.random.Generator | None) -> Shape:
        rule, structure = self.rule, self.structure
        if rule.mends:
            return quadrature.by_groups(structure, given, peak, rule.nodes, rule.passes)
        shape = Shape.gaussian(peak)
        if rule.nodes:
            shape = quadrature.by_leaves(structure, given, peak, rule.nodes)
        # Without a generator every value shares its noise, which keeps the density smooth.
        rows, rng = (1, np.random.default_rng(self.seed)) if rng is None else (len(peak.point), rng)
        for _ in range(rule.expansions):
            noise = coupled.stratified_noise(rows, peak.point, rng)
            shape = coupled.by_expansion(given, peak, shape, noise)
        return coupled.by_annealing(given, peak, shape, rng) if rule.annealed else shape

    def at(
        self, shared: Tensor, guess: Guess, rng: np.random.Generator | None = None
    ) -> Conditionals:
        """The conditionals at ``shared`` ``(S, d)``, all at once."""
        given = self.split.given(shared)
        peak = find_inner_modes(
            self.structure, given, guess, self._tolerance(), rough=self.rule.mends
        )
        shape, precision = self._shape(given, peak, rng), peak.precision
        log_density = given.offset + shape.log_mass - precision.half_log_det()
        log_density = log_density + self.structure.size * LOG_SQRT_2PI
        sound = precision.definite & (log_density + shape.sd.sum(-1)).isfinite()
        possible = (given.offset + peak.value) > -math.inf
        self.spent.append(len(shared) * self.runs)
        clock.tick(self.spent[-1])
        return Conditionals(
            shared,
            torch.where(sound, log_density, torch.where(possible, math.nan, -math.inf)),
            shape.log_mass - peak.value,
            peak.point,
            peak.sd,
            precision.scale,
            precision.links,
            precision.core,
            torch.stack([shape.mean, shape.sd.log(), shape.skewness], 1),
            shape.misfit,
            shape.misfit[:, :0] if shape.correlation is None else shape.correlation.flatten(1),
        )

    def chunks(
        self,
        shared: Tensor,
        guess: Callable[[Tensor], Guess],
        rng: np.random.Generator | None = None,
    ) -> Iterator[Conditionals]:
        """The conditionals at ``shared`` ``(S, d)``, a few rows at a time."""
        structure = self.structure
        width = max(
            structure.size * max(self._points(), 6), structure.plan.width, self.split.shared_width
        )
        if structure.stencil is not None:
            width = max(width, structure.runs * structure.stencil.member.shape[1])
        for part in shared.split(max(1, min(_CHUNK, self.memory // _TEMPORARIES) // width)):
            yield self.at(part, guess(part), rng)

    def __call__(self, shared: Tensor, guess: Callable[[Tensor], Guess]) -> Conditionals:
        return Conditionals.join(list(self.chunks(shared, guess)))

    def is_gaussian(self, at: Conditionals) -> bool:
        """Whether the terms are quadratic in the locals, tried far out from each row of ``at``."""
        precision = at.precision(self.structure.plan.skeleton)
        noise = 2 * coupled.stratified_noise(1, at.peak, np.random.default_rng(0))[:, :2]
        axes = precision.colour(noise.expand(len(at.peak), -1, -1)).unsqueeze(2)
        line = constant([-2.0, -1.0, 0.0, 1.0, 2.0], axes).unsqueeze(-1)
        points = at.peak.unsqueeze(1) + (axes * line).flatten(1, 2)
        values = self.split.given(at.shared).terms(points).unflatten(1, (2, 5))
        third = values.diff(n=3, dim=2).abs().sum(-1)
        return bool(
            (
                third < 1e-6 * self.structure.size + 1e-10 * values.abs().sum((2, 3)).unsqueeze(-1)
            ).all()
        )

    def choose_rule(self, at: Conditionals) -> None:
        """Take the cheapest rule that is accurate at the rows of ``at``, a few sd apart."""
        if self.rule.gaussian:
            return

        def by(rule: Rule) -> Conditionals:
            return self.by(rule).at(at.shared, at.guess)

        if not self.ladder:
            pilot, nodes = by(Rule(expansions=1)), 0
            if (
                self.structure.plan.skeleton.sparse
                and pilot.misfit.nan_to_num(1).mean(0).max() > _ROUGH
            ):
                pilot, nodes = by(Rule(nodes=_LEAF_NODES, expansions=1)), _LEAF_NODES
            misfit = pilot.misfit.nan_to_num(1).mean(0)
            correction = pilot.correction.nan_to_num(0, 0, 0)
            roughest, move = float(misfit.max()), (correction.max() - correction.min()) / 3
            crude = roughest > _ROUGH or bool(expansion_bias(move, misfit) > 0.03)
            self.rule = Rule(nodes=nodes, expansions=1, annealed=crude)
            if self.work > _DEAREST:
                self.rule = Rule(nodes=nodes, expansions=1 + (roughest > 2 * _ROUGH))
            return
        best = by(Rule(nodes=self.ladder[-1], passes=2))
        rules = [Rule(nodes=nodes) for nodes in self.ladder]
        self.rule = Rule(nodes=self.ladder[-1], passes=2)
        for rule in rules:
            trial = by(rule)
            error = (trial.log_density - best.log_density).nan_to_num(0, 0, 0)
            # The sd, since the peaks of two rules may differ; then the skewness and the misfit.
            sds = (v.moments[:, 1] + v.scale.log() for v in (trial, best))
            gaps = (
                operator.sub(*sds),
                (trial.moments - best.moments)[:, 2] / 5,
                trial.misfit - best.misfit,
            )
            if (
                error.max() - error.min() < 0.03
                and torch.stack(gaps).nan_to_num(0).abs().mean(1).max() < 0.012
            ):
                self.rule = rule
                break
