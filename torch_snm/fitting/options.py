"""The options that every fitting function shares."""

import dataclasses
import numbers
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import torch

from torch_snm.estimators.budget import DEFAULT_EVALUATIONS, DEFAULT_MEMORY, Budget
from torch_snm.families.flow import LARGEST_FLOW
from torch_snm.families.protocol import FlatFamily
from torch_snm.families.table import AUTO, FAMILIES, FLAT, FLOW
from torch_snm.inputs.choices import require_choice, require_count
from torch_snm.matching.shrinkage import Remedy
from torch_snm.runtime.clock import Deadline

MAX_DIMENSION = 4096
"""The most latent coordinates that a fit accepts."""


@dataclass(frozen=True)
class Options:
    """See the table of options in docs/api.md."""

    method: str = "auto"
    family: str = "msn"
    seed: int | None = None
    ess: int | None = None
    budget: int | None = None
    check: bool = False
    max_steps: int | None = None
    infeasible: str = "shrink"
    weight: float | None = None
    draws_dtype: torch.dtype | None = None
    progress: bool = True
    memory: int = DEFAULT_MEMORY
    chunk_size: int | None = None
    executor: Executor | None = None
    device: torch.device | str | None = None
    local: Any = None
    time_limit: float | None = None

    def __post_init__(self) -> None:
        require_choice(self.family, "family", [*FAMILIES, AUTO])
        if self.family != AUTO and FAMILIES[self.family].needs_draws and self.method != "auto":
            raise ValueError(f"family={self.family!r} is fitted to draws, by method='auto' alone.")
        if self.local is not None and self.method != "auto":
            raise ValueError("local is for the nested fit, which only method='auto' makes.")
        Remedy(self.infeasible, self.weight)
        least = {"ess": 1, "budget": 64, "memory": 1, "seed": 0, "max_steps": 1, "chunk_size": 1}
        for name, bound in least.items():
            if getattr(self, name) is not None or getattr(Options, name) is not None:
                require_count(getattr(self, name), name, bound)
        if self.time_limit is not None and not (
            isinstance(self.time_limit, numbers.Real) and self.time_limit > 0
        ):
            raise ValueError(
                f"time_limit must be a positive number of seconds, not {self.time_limit!r}."
            )
        if self.draws_dtype not in (None, torch.float32, torch.float64):
            raise ValueError(f"draws_dtype must be float32 or float64, not {self.draws_dtype!r}.")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise ValueError("executor must be a concurrent.futures executor or a Dask client.")

    @classmethod
    def parse(cls, methods: Mapping[str, Any], **given: Any) -> "Options":
        """Options from keywords, for a function that offers ``methods``."""
        known = [field.name for field in dataclasses.fields(cls)]
        for name in given:
            require_choice(name, "option", known)
        require_choice(given["method"], "method", methods)
        return cls(**given)

    def as_budget(self, deadline: Deadline | None) -> Budget:
        strict, seed = self.budget is not None, self.seed or 0
        return Budget(
            self.evaluations, strict, self.ess, self.max_steps, self.memory, seed, deadline
        )

    @property
    def evaluations(self) -> int:
        return self.budget or DEFAULT_EVALUATIONS

    @property
    def flat_families(self) -> tuple[FlatFamily, ...]:
        """Those to try, in order. Only ``method="auto"`` can tell which is best."""
        if self.family in FLAT:
            return (FLAT[self.family],)
        return tuple(FLAT.values())[: None if self.method == "auto" else 1]

    @property
    def may_nest(self) -> bool:
        """Whether the result may be nested, and so need no dense matrix."""
        return self.family not in FLAT and self.method == "auto"

    @property
    def remedy(self) -> Remedy:
        return Remedy(self.infeasible, self.weight)


def require_dimension(p: int, family: str = AUTO) -> None:
    """Refuse a problem whose dense matrices would be unreasonable, or too large for ``family``."""
    if family == FLOW.name and p > LARGEST_FLOW:
        raise ValueError(
            f"There are {p:,} latent coordinates, and a flow takes at most {LARGEST_FLOW}. Pass "
            "family='auto'."
        )
    if p > MAX_DIMENSION:
        raise ValueError(
            f"There are {p:,} latent coordinates, and a dense fit takes at most {MAX_DIMENSION:,}. "
            "If most are group effects or states, pass family='auto'. Otherwise use a low-rank "
            "guide, such as pyro.infer.autoguide.AutoLowRankMultivariateNormal."
        )
