"""The ways to integrate the locals out, given the shared coordinates."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from torch_snm.estimators.nested import expansion, quadrature
from torch_snm.estimators.nested.inner_mode import (
    FINE,
    OF_A_QUADRATIC,
    ROUGH,
    Guess,
    InnerMode,
    find_inner_modes,
)
from torch_snm.estimators.nested.quadrature import Shape
from torch_snm.estimators.nested.structure import Structure
from torch_snm.targets.graph.split import Given

# From a good guess, the search for an inner mode takes about this many Hessians.
_NEWTON_STEPS = 3
# In conditional sds, a last Newton step that will do: for quadratic terms, and before quadrature.
_ANY_STEP, _ROUGH_STEP = 1e3, 0.3
# Laplace's error adds up over the locals, so their steps share this allowance, down to the second.
_ALL_STEPS, _FINEST_STEP = 0.02, 1e-4
# A gradient costs about this many runs.
_GRADIENT = 3
_FEW_NODES = 11


class Integrator(Protocol):
    """Finds the locals' mode, and their mass and moments around it.

    The methods as given here make Laplace's approximation.
    """

    @property
    def name(self) -> str: ...

    @property
    def exact(self) -> bool:
        """Whether its error is known to be negligible. If not, chains must check the fit."""
        return False

    @property
    def finds_it_easy(self) -> bool:
        """Whether it is exact with so little effort that the locals must be nearly Gaussian."""
        return self.exact

    @property
    def noisy(self) -> bool:
        """Whether its results are dear and random, and are best smoothed over many values."""
        return False

    def points(self, structure: Structure) -> int:
        """How many copies of the locals it holds for one value of the shared coordinates."""
        return 1

    def runs(self, structure: Structure) -> int:
        """About how many runs of the model one such value is worth."""
        return _NEWTON_STEPS * structure.runs

    def modes(self, structure: Structure, given: Given, guess: Guess) -> InnerMode:
        tolerance = max(_FINEST_STEP, _ALL_STEPS / math.sqrt(structure.size))
        return find_inner_modes(structure, given, guess, tolerance, FINE)

    def shape(
        self, structure: Structure, given: Given, peak: InnerMode, rng: np.random.Generator | int
    ) -> Shape:
        """With a seed for ``rng``, all values share their noise, which keeps the density smooth."""
        return Shape.gaussian(peak)


@dataclass(frozen=True)
class Laplace(Integrator):
    """A Gaussian at the mode. It serves searches, and is what an expansion corrects."""

    name = "by Laplace's method"


@dataclass(frozen=True)
class Conjugate(Integrator):
    """For terms that are quadratic in the locals, where one Newton step is exact."""

    name = "Gaussian"
    exact = True

    def runs(self, structure: Structure) -> int:
        return structure.runs

    def modes(self, structure: Structure, given: Given, guess: Guess) -> InnerMode:
        return find_inner_modes(structure, given, guess, _ANY_STEP, OF_A_QUADRATIC)


@dataclass(frozen=True)
class Quadrature(Integrator):
    """For small independent groups, with ``nodes`` on each axis. It mends a rough mode itself."""

    nodes: int
    passes: int = 1
    exact: bool = False
    first: int = 0
    """The nodes of the first of several passes, if fewer will do to centre the next."""
    name = "by quadrature"

    @property
    def finds_it_easy(self) -> bool:
        return self.exact and self.nodes <= _FEW_NODES

    def points(self, structure: Structure) -> int:
        return self.nodes**structure.largest

    def runs(self, structure: Structure) -> int:
        return super().runs(structure) + self.passes * self.points(structure)

    def modes(self, structure: Structure, given: Given, guess: Guess) -> InnerMode:
        return find_inner_modes(structure, given, guess, _ROUGH_STEP, ROUGH)

    def shape(
        self, structure: Structure, given: Given, peak: InnerMode, rng: np.random.Generator | int
    ) -> Shape:
        sizes = [self.first or self.nodes] + [self.nodes] * (self.passes - 1)
        return quadrature.by_groups(structure, given, peak, sizes)


@dataclass(frozen=True)
class Expansion(Integrator):
    """For locals that are tied together. With ``leaf_nodes``, it starts from their quadrature."""

    leaf_nodes: int = 0
    passes: int = 1
    name = "corrected to second order"
    noisy = True

    def points(self, structure: Structure) -> int:
        return 2 * expansion.PAIRS

    def runs(self, structure: Structure) -> int:
        return super().runs(structure) + self.points(structure) * (1 + _GRADIENT * self.passes)

    def shape(
        self, structure: Structure, given: Given, peak: InnerMode, rng: np.random.Generator | int
    ) -> Shape:
        shape = Shape.gaussian(peak)
        if self.leaf_nodes:
            shape = quadrature.by_leaves(structure, given, peak, self.leaf_nodes)
        rows, rng = 1 if isinstance(rng, int) else len(peak.point), np.random.default_rng(rng)
        for _ in range(self.passes):
            noise = expansion.stratified_noise(rows, peak.point, rng)
            shape = expansion.by_expansion(given, peak, shape, noise)
        return shape
