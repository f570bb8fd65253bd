"""The options that every fitting function shares."""

import dataclasses
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import torch

from torch_snm.families.table import FAMILIES
from torch_snm.inputs.choices import require_choice, require_count
from torch_snm.matching.shrinkage import Remedy

MAX_DIMENSION = 4096
"""The most latent coordinates that a fit accepts."""


@dataclass(frozen=True)
class Options:
    """See the table of options in docs/api.md."""

    method: str = "auto"
    family: str = "msn"
    seed: int | None = None
    ess: int | None = None
    budget: int = 500_000
    check: bool = False
    max_steps: int | None = None
    infeasible: str = "shrink"
    weight: float | None = None
    draws_dtype: torch.dtype | None = None
    progress: bool = True
    memory: int = 1 << 29
    chunk_size: int | None = None
    executor: Executor | None = None
    device: torch.device | str | None = None

    def __post_init__(self) -> None:
        require_choice(self.family, "family", FAMILIES)
        Remedy(self.infeasible, self.weight)
        least = {"ess": 1, "budget": 64, "memory": 1, "seed": 0, "max_steps": 1, "chunk_size": 1}
        for name, bound in least.items():
            if getattr(self, name) is not None or getattr(Options, name) is not None:
                require_count(getattr(self, name), name, bound)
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

    @property
    def wanted_size(self) -> int:
        """The precision to reach."""
        return self.ess or FAMILIES[self.family].wanted_size

    @property
    def remedy(self) -> Remedy:
        return Remedy(self.infeasible, self.weight)


def require_dimension(p: int) -> None:
    """Refuse a problem whose dense matrices would be unreasonable."""
    if p > MAX_DIMENSION:
        raise ValueError(
            f"There are {p:,} latent coordinates, and a dense fit takes at most {MAX_DIMENSION:,}. "
            "Use a low-rank guide, such as pyro.infer.autoguide.AutoLowRankMultivariateNormal."
        )
