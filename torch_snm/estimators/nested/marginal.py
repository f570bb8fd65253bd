"""The density of the shared coordinates, with the locals integrated out."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_snm.estimators.batches import Record
from torch_snm.estimators.nested.expansion import stratified_noise
from torch_snm.estimators.nested.inner_mode import LADDER, Guess
from torch_snm.estimators.nested.integrators import (
    Conjugate,
    Expansion,
    Integrator,
    Laplace,
    Quadrature,
)
from torch_snm.estimators.nested.quadrature import held_mass
from torch_snm.estimators.nested.structure import Structure
from torch_snm.linalg.sparse import Skeleton, SparsePrecision
from torch_snm.special.quadrature import constant
from torch_snm.special.zeta import LOG_SQRT_2PI
from torch_snm.targets.graph.terms import Split

# Nodes an axis to choose among, for groups of one, two and three locals.
_NODES = {1: (7, 11, 15, 23, 35, 63), 2: (5, 7, 11, 15, 21), 3: (5, 7, 9)}
LARGEST_GROUP = max(_NODES)
"""The most locals in a group that quadrature takes."""
LARGEST_GAUSSIAN_GROUP = 16
"""The most in a Gaussian group, if the density is to have slopes."""
_LEAF_NODES = 11
# Elements in one temporary; how many of those are alive; and how many copies of the kept rows.
_CHUNK, _TEMPORARIES, _COPIES = 1 << 21, 40, 8
# The misfit past which an expansion starts from the leaves' quadrature, and takes a second pass.
_ROUGH, _ROUGHER = 0.02, 0.04
# Errors of quadrature that cost under a tenth of a point of accuracy: in nats, and in moments.
_MASS_ERROR, _MOMENT_ERROR = 0.03, 0.012
# A sum whose sd is this many times what it would be without correlations owes that to rounding.
_SINGULAR_SD = 2000.0
# Third differences that are no more than rounding: for each local, and as a share of the terms.
_FLAT_THIRD, _ROUNDING = 1e-6, 1e-10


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
    """With ``links``, ``core`` and ``wide``, the precision at the peak."""
    links: Tensor
    core: Tensor
    wide: Tensor
    moments: Tensor
    """Each innovation's mean, log sd and skewness, ``(S, 3, n)``."""
    misfit: Tensor

    @classmethod
    def join(cls, parts: list["Conditionals"]) -> "Conditionals":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return parts[0] if len(parts) == 1 else cls(*map(torch.cat, columns))

    @property
    def guess(self) -> Guess:
        return Guess(self.peak, self.peak_sd)

    def precision(self, skeleton: Skeleton) -> SparsePrecision:
        sound, wide = self.log_density.isfinite(), self.wide if self.wide.shape[1] else None
        return SparsePrecision(skeleton, self.scale, self.links, self.core, sound, wide)

    def corrected(self, skeleton: Skeleton) -> tuple[Tensor, SparsePrecision]:
        """The mean ``(S, n)``, and the precision of the covariance."""
        precision = self.precision(skeleton)
        mean = self.peak + precision.colour(self.moments[:, :1]).squeeze(1)
        return mean, precision.rescaled(self.moments[:, 1].exp())


@dataclass
class Marginal:
    """Call it with rows of shared coordinates and a guess at the locals for each."""

    split: Split
    structure: Structure
    site: Tensor
    """A label ``(n,)`` that locals of one site share."""
    seed: int
    memory: int
    """Elements that may be alive at once."""
    integrator: Integrator = dataclasses.field(default_factory=Laplace)

    def by(self, integrator: Integrator) -> "Marginal":
        return dataclasses.replace(self, integrator=integrator)

    @property
    def plain(self) -> "Marginal":
        """Without a correction that is dear and noisy."""
        return self.by(Laplace()) if self.integrator.noisy else self

    @property
    def ladder(self) -> tuple[int, ...]:
        """The sizes of quadrature that the groups allow."""
        return _NODES.get(int(self.structure.rank.max()) + 1, ())

    @property
    def row_memory(self) -> int:
        """Elements that it takes to keep the conditionals at one value, and to fit them."""
        structure = self.structure
        return _COPIES * (structure.plan.entries + (6 + structure.wide) * structure.size)

    @property
    def runs(self) -> int:
        """About how many runs of the model one value is worth."""
        return self.integrator.runs(self.structure)

    @property
    def work(self) -> int:
        """About how many elements one value computes."""
        return self.runs * self.split.width + 4 * (
            self.structure.plan.width + self.split.shared_width
        )

    @property
    def rows_at_once(self) -> int:
        structure = self.structure
        copies = max(self.integrator.points(structure), len(LADDER))
        width = max(structure.size * copies, structure.width, self.split.shared_width)
        return max(1, min(_CHUNK, self.memory // _TEMPORARIES) // width)

    def at(
        self, shared: Tensor, guess: Guess, rng: np.random.Generator | None = None
    ) -> Conditionals:
        """The conditionals at ``shared`` ``(S, d)``, all at once."""
        given = self.split.given(shared)
        peak = self.integrator.modes(self.structure, given, guess)
        shape = self.integrator.shape(self.structure, given, peak, rng or self.seed)
        precision = peak.precision
        log_density = given.offset + shape.log_mass - precision.half_log_det()
        log_density = log_density + self.structure.size * LOG_SQRT_2PI
        sound = precision.definite & (log_density + shape.sd.sum(-1)).isfinite()
        possible = (given.offset + peak.value) > -math.inf
        return Conditionals(
            shared,
            torch.where(sound, log_density, torch.where(possible, math.nan, -math.inf)),
            shape.log_mass - peak.value,
            peak.point,
            peak.sd,
            precision.scale,
            precision.links,
            precision.core,
            peak.point[:, None][:, :0] if precision.wide is None else precision.wide,
            torch.stack([shape.mean, shape.sd.log(), shape.skewness], 1),
            shape.misfit,
        )

    def chunks(
        self,
        shared: Tensor,
        guess: Callable[[Tensor], Guess],
        rng: np.random.Generator | None = None,
    ) -> Iterator[Conditionals]:
        """The conditionals at ``shared`` ``(S, d)``, a few rows at a time."""
        for part in shared.split(self.rows_at_once):
            yield self.at(part, guess(part), rng)

    def __call__(self, shared: Tensor, guess: Callable[[Tensor], Guess]) -> Conditionals:
        return Conditionals.join(list(self.chunks(shared, guess)))

    def heights(self, shared: Tensor, guess: Callable[[Tensor], Guess]) -> Tensor:
        """The log density ``(S,)`` alone, which takes no memory."""
        return torch.cat([part.log_density for part in self.chunks(shared, guess)])

    @property
    def has_slopes(self) -> bool:
        """Whether the locals fall into groups that are small enough for :meth:`slopes`."""
        small = int(self.structure.rank.max()) < LARGEST_GAUSSIAN_GROUP and not self.structure.wide
        return isinstance(self.integrator, Quadrature) or (small and self.integrator == Conjugate())

    def slopes(self, at: Conditionals) -> Tensor:
        """The gradient ``(S, d)`` of the log density at the rows of ``at``."""
        structure, slopes = self.structure, []
        size = self.integrator.nodes if isinstance(self.integrator, Quadrature) else 0
        points = max(self.integrator.points(structure), 2 * int(structure.rank.max()) + 2)
        step = max(1, min(_CHUNK, self.memory // _TEMPORARIES) // (points * self.split.width))
        for part in (at.take(slice(i, i + step)) for i in range(0, len(at.shared), step)):
            mean, precision = part.corrected(structure.plan.skeleton)
            mass = functools.partial(
                held_mass, structure, mean=mean, precision=precision, size=size
            )
            slopes.append(self.split.shared_slope(part.shared, mass))
        return torch.cat(slopes)

    def is_gaussian(self, at: Conditionals) -> bool:
        """Whether the terms are quadratic in the locals, tried far out from each row of ``at``."""
        precision = at.precision(self.structure.plan.skeleton)
        noise = 2 * stratified_noise(1, at.peak, np.random.default_rng(0))[:, :2]
        axes = precision.colour(noise.expand(len(at.peak), -1, -1)).unsqueeze(2)
        line = constant([-2.0, -1.0, 0.0, 1.0, 2.0], axes).unsqueeze(-1)
        points = at.peak.unsqueeze(1) + (axes * line).flatten(1, 2)
        values = self.split.given(at.shared).terms(points).unflatten(1, (2, 5))
        third = values.diff(n=3, dim=2).abs().sum(-1)
        rounding = _ROUNDING * values.abs().sum((2, 3)).unsqueeze(-1)
        return bool((third < _FLAT_THIRD * self.structure.size + rounding).all())

    def leans_on_wide_terms(self, at: Conditionals) -> bool:
        """Whether the locals' precision at ``at`` would be singular without the wide terms."""
        if not at.wide.shape[1]:
            return False
        narrow = dataclasses.replace(at.precision(self.structure.plan.skeleton), wide=None)
        alone = (at.wide * at.peak_sd.unsqueeze(1)).norm(dim=-1)
        return bool((narrow.pull_back(at.wide).norm(dim=-1) > _SINGULAR_SD * alone).any())

    def cheapest_integrator(self, at: Conditionals) -> Integrator:
        """For locals that are not Gaussian, judged at the rows of ``at``, a few sd apart."""

        def by(integrator: Integrator) -> Conditionals:
            return self.by(integrator).at(at.shared, at.guess)

        def roughest(integrator: Integrator) -> float:
            return float(by(integrator).misfit.nan_to_num(1).mean(0).max())

        if not self.ladder:
            misfit, nodes = roughest(Expansion()), 0
            if self.structure.plan.skeleton.sparse and misfit > _ROUGH:
                misfit, nodes = roughest(Expansion(_LEAF_NODES)), _LEAF_NODES
            return Expansion(nodes, passes=1 + (misfit > _ROUGHER))
        finest = Quadrature(self.ladder[-1], passes=2)
        best = by(finest)
        trials = (Quadrature(nodes, exact=True) for nodes in self.ladder)
        return next((trial for trial in trials if _agree(by(trial), best)), finest)


def _agree(trial: Conditionals, best: Conditionals) -> bool:
    error = (trial.log_density - best.log_density).nan_to_num(0, 0, 0)
    moments = trial.moments - best.moments
    # The whole sd, since the two modes may differ; then the skewness, which matters less.
    sd = moments[:, 1] + (trial.scale / best.scale).log()
    gaps = torch.stack([sd, moments[:, 2] / 5, trial.misfit - best.misfit]).nan_to_num(0)
    return bool(
        error.max() - error.min() < _MASS_ERROR and gaps.abs().mean(1).max() < _MOMENT_ERROR
    )
