"""The density of the shared coordinates, with the locals integrated out."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_snm.estimators.nested.conditionals import Conditionals, assembled
from torch_snm.estimators.nested.inner_mode import LADDER, Guess
from torch_snm.estimators.nested.integrators import (
    Conjugate,
    Integrator,
    Laplace,
    Quadrature,
)
from torch_snm.estimators.nested.quadrature import held_mass
from torch_snm.estimators.nested.structure import Structure
from torch_snm.special.zeta import LOG_SQRT_2PI
from torch_snm.targets.graph.split import Given, Split, tiles

# Nodes an axis to choose among, for groups of one, two and three locals.
_NODES = {1: (7, 11, 15, 23, 35, 63), 2: (5, 7, 11, 15, 21), 3: (5, 7, 9)}
LARGEST_GROUP = max(_NODES)
"""The most locals in a group that quadrature takes."""
LARGEST_GAUSSIAN_GROUP = 16
"""The most in a Gaussian group, if the density is to have slopes."""
# Elements in one temporary; how many of those are alive; and how many copies of the kept rows.
_CHUNK, _TEMPORARIES, _COPIES = 1 << 21, 40, 8
# A sum whose sd is this many times what it would be without correlations owes that to rounding.
_SINGULAR_SD = 2000.0
# The work for one value past which single precision repays the test that it needs.
_DEAR = 1 << 13


@dataclass
class Marginal:
    """For B problems. Call it with shared coordinates ``(B, K, d)`` and a guess at the locals."""

    split: Split
    structure: Structure
    order: Tensor
    """The shared coordinates and then the locals, ``(p,)``."""
    site: Tensor
    """A label ``(n,)`` that locals of one site share."""
    problems: Tensor
    """Which ``(B,)`` of the split's problems these are."""
    seed: int
    memory: int
    """Elements that may be alive at once."""
    integrator: Integrator = dataclasses.field(default_factory=Laplace)

    def take(self, index: Tensor | slice) -> "Marginal":
        return dataclasses.replace(self, problems=self.problems[index])

    def by(self, integrator: Integrator) -> "Marginal":
        return dataclasses.replace(self, integrator=integrator)

    @property
    def plain(self) -> "Marginal":
        """Without a correction that is dear and noisy."""
        return self.by(Laplace()) if self.integrator.noisy else self

    @property
    def shared(self) -> Tensor:
        """The shared coordinates ``(d,)``."""
        return self.order[: -self.structure.size]

    @property
    def local(self) -> Tensor:
        """Which coordinate ``(n,)`` each local is."""
        return self.order[-self.structure.size :]

    @property
    def ladder(self) -> tuple[int, ...]:
        """The sizes of quadrature that the groups allow."""
        return _NODES.get(self.structure.largest, ())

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
        width = max(width, self.split.data_width)
        return max(1, min(_CHUNK, self.memory // _TEMPORARIES) // width)

    def _owners(self, shared: Tensor) -> Tensor:
        return self.problems.repeat_interleave(shared.shape[1])

    def given(self, shared: Tensor) -> Given:
        """The terms at ``shared`` ``(B, K, d)``, as B K rows."""
        return self.split.given(shared.flatten(0, 1), self._owners(shared))

    def at(
        self, shared: Tensor, guess: Guess, rng: np.random.Generator | None = None
    ) -> Conditionals:
        """The conditionals at ``shared`` ``(B, K, d)`` all at once, from a ``guess`` for each."""
        given, s = self.given(shared), self.structure
        # Draws, unlike a search, need no smooth density.
        if rng is not None and isinstance(self.integrator, Quadrature) and self.work > _DEAR:
            given = given.coarsened((guess.point + guess.sd).unsqueeze(1), s.term_group, s.groups)
        peak = self.integrator.modes(self.structure, given, guess)
        shape = self.integrator.shape(self.structure, given, peak, rng or self.seed)
        precision = peak.precision
        log_density = given.offset + shape.log_mass - precision.half_log_det()
        log_density = log_density + self.structure.size * LOG_SQRT_2PI
        sound = precision.definite & (log_density + shape.sd.sum(-1)).isfinite()
        possible = (given.offset + peak.value) > -math.inf
        return Conditionals(
            given.shared,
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
        ).map(lambda v: v.unflatten(0, shared.shape[:2]))

    def pieces(
        self, shared: Tensor, guess: Guess, rng: np.random.Generator | None = None
    ) -> Iterator[tuple[int, Conditionals]]:
        """The conditionals a few at a time, each with the place of its first among the K."""
        for problems, values in tiles(shared, self.rows_at_once):
            part, whole = shared[problems, values], len(shared[problems]) == len(shared)
            own, start = (self, guess) if whole else (self.take(problems), guess.take(problems))
            yield values.start, own.at(part, start.near(part), rng)

    def __call__(self, shared: Tensor, guess: Guess) -> Conditionals:
        return Conditionals.of_pieces((at for _, at in self.pieces(shared, guess)), len(shared))

    def heights(self, shared: Tensor, guess: Guess, wanted: Tensor | None = None) -> Tensor:
        """The log density ``(B, K)`` alone, which takes no memory; −∞ where not ``wanted``."""
        if wanted is None:
            pieces = ((at.log_density,) for _, at in self.pieces(shared, guess))
            return assembled(pieces, len(shared))[0]
        problem, place = wanted.nonzero(as_tuple=True)
        found = torch.full_like(shared[..., 0], -math.inf)
        if len(problem):
            own = self.take(problem).heights(shared[problem, place, None], guess.take(problem))
            found[problem, place] = own[:, 0]
        return found

    @property
    def has_slopes(self) -> bool:
        """Whether the locals fall into groups that are small enough for :meth:`slopes`."""
        small = self.structure.largest <= LARGEST_GAUSSIAN_GROUP and not self.structure.wide
        return isinstance(self.integrator, Quadrature) or (small and self.integrator == Conjugate())

    def slopes(self, at: Conditionals) -> Tensor:
        """The gradient ``(B, K, d)`` of the log density at the values of ``at``."""
        structure, owners, slopes = self.structure, self._owners(at.shared), []
        size = self.integrator.nodes if isinstance(self.integrator, Quadrature) else 0
        points = max(self.integrator.points(structure), 2 * structure.largest)
        step = max(1, min(_CHUNK, self.memory // _TEMPORARIES) // (points * self.split.width))
        rows = at.map(lambda v: v.flatten(0, 1).unsqueeze(1))
        for some in (slice(i, i + step) for i in range(0, len(owners), step)):
            mean, precision = (part := rows.take(some)).corrected(structure.plan.skeleton)
            mass = functools.partial(
                held_mass, structure, mean=mean, precision=precision, size=size
            )
            slopes.append(self.split.shared_slope(part.shared[:, 0], owners[some], mass)[1])
        return torch.cat(slopes).view_as(at.shared)

    def leans_on_wide_terms(self, at: Conditionals) -> Tensor:
        """Whether ``(B,)`` the locals' precision would be singular without the wide terms."""
        if not at.wide.shape[2]:
            return torch.zeros_like(self.problems, dtype=torch.bool)
        narrow = dataclasses.replace(at.precision(self.structure.plan.skeleton), wide=None)
        alone = (at.wide * at.peak_sd.unsqueeze(2)).norm(dim=-1)
        together = narrow.pull_back(at.wide.flatten(0, 1)).norm(dim=-1).view_as(alone)
        return (together > _SINGULAR_SD * alone).flatten(1).any(-1)
