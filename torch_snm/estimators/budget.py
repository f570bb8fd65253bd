"""What a fit may spend on one problem, and the seeds of its draws."""

import dataclasses
from dataclasses import dataclass
from enum import IntEnum

from torch_snm.estimators.draws import stream
from torch_snm.runtime.clock import Deadline

DEFAULT_EVALUATIONS, DEFAULT_MEMORY = 500_000, 1 << 29
# The default falls until a fit computes this many elements, but leaves enough for chains.
_WORK, _LEAST_DEFAULT = 1 << 28, 130_000
# Past this many coordinates a covariance needs all the draws, whatever they cost.
_MANY_COORDINATES = 128


class Stream(IntEnum):
    """Each use of random numbers has a seed of its own."""

    ROUNDS = 0
    GAUSSIAN_BASE = 1
    CHAINS = 2
    JOINT_CHECK = 3
    MULTISTART = 4
    CONTROL_VARIATE = 5
    NESTED_CHECK = 6
    MIXTURE = 8
    FLAT_FROM_NESTED = 9
    NESTED = 11
    TRACE_CHECK = 12
    REFEREE = 13
    FLOW = 20


@dataclass(frozen=True)
class Budget:
    """The options that limit effort. Loops learn of the ``deadline`` from ``runtime.clock``."""

    evaluations: int = DEFAULT_EVALUATIONS
    """Runs of the density for draws, by all engines and checks together if ``strict``."""
    strict: bool = False
    """Whether the user chose ``evaluations``. If not, each stage sizes itself by its cost."""
    ess: int | None = None
    max_steps: int | None = None
    memory: int = DEFAULT_MEMORY
    seed: int = 0
    deadline: Deadline | None = None

    def stream(self, use: Stream, *labels: int) -> int:
        return stream(self.seed, use, *labels)

    def less(self, spent: int) -> "Budget":
        """What is left once ``spent`` evaluations have gone, or are set aside."""
        if not self.strict:
            return self
        return dataclasses.replace(self, evaluations=max(0, self.evaluations - spent))

    def allows(self, evaluations: int, share: float = 1.0) -> int:
        """``evaluations``, or ``share`` of a strict budget if that is fewer."""
        return min(evaluations, int(share * self.evaluations)) if self.strict else evaluations

    def at_cost(self, cost: int, p: int) -> "Budget":
        """The default adapted to p coordinates, where an evaluation computes ``cost`` elements."""
        if self.strict or p > _MANY_COORDINATES:
            return self
        affordable = max(_LEAST_DEFAULT, min(self.evaluations, _WORK // cost))
        return dataclasses.replace(self, evaluations=affordable)
