"""The locals' distribution at given values of the shared coordinates."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.estimators.batches import Record, true_first
from torch_snm.linalg.skeleton import Skeleton
from torch_snm.linalg.sparse import SparsePrecision


@dataclass
class Conditionals(Record):
    """At K values for each of B problems. Every tensor leads with ``(B, K)``."""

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
    """Each innovation's mean, log sd and skewness, ``(B, K, 3, n)``."""
    misfit: Tensor

    def map(self, change: Callable[[Tensor], Tensor]) -> "Conditionals":
        return Conditionals(*map(change, vars(self).values()))

    @classmethod
    def join(cls, parts: list["Conditionals"]) -> "Conditionals":
        """Each problem's values from all of ``parts``."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return parts[0] if len(parts) == 1 else cls(*(torch.cat(v, 1) for v in columns))

    @classmethod
    def of_pieces(cls, pieces: Iterable["Conditionals"], problems: int) -> "Conditionals":
        return cls(*assembled((tuple(vars(piece).values()) for piece in pieces), problems))

    def pick(self, index: Tensor | slice) -> "Conditionals":
        """Each problem's values at its own ``index`` ``(B, k)``."""
        if isinstance(index, slice):
            return self.map(lambda v: v[:, index])
        problem = torch.arange(len(index), device=index.device).unsqueeze(-1)
        return self.map(lambda v: v[problem, index])

    def among(self, usable: Tensor) -> "Conditionals":
        """With each value that is not ``usable`` ``(B, K)`` replaced by the first that is."""
        if usable.all():
            return self
        every = torch.arange(usable.shape[1], device=usable.device)
        return self.pick(every.where(usable, true_first(usable)[:, :1]))

    def precision(self, skeleton: Skeleton) -> SparsePrecision:
        """For the B K values in a row."""
        parts = self.scale, self.links, self.core, self.log_density.isfinite()
        wide = self.wide.flatten(0, 1) if self.wide.shape[2] else None
        return SparsePrecision(skeleton, *(v.flatten(0, 1) for v in parts), wide=wide)  # type: ignore[arg-type, misc]

    def corrected(self, skeleton: Skeleton) -> tuple[Tensor, SparsePrecision]:
        """The mean ``(B K, n)``, and the precision of the covariance."""
        precision, moments = self.precision(skeleton), self.moments.flatten(0, 1)
        mean = self.peak.flatten(0, 1) + precision.colour(moments[:, :1]).squeeze(1)
        return mean, precision.rescaled(moments[:, 1].exp())


def assembled(pieces: Iterable[tuple[Tensor, ...]], problems: int) -> tuple[Tensor, ...]:
    """Tensors ``(B, K, ...)`` from ``pieces`` that go through one problem after another."""
    first, *others = pieces
    if not others:
        return first
    columns = (
        torch.cat([v.flatten(0, 1) for v in parts]) for parts in zip(first, *others, strict=True)
    )
    return tuple(v.unflatten(0, (problems, len(v) // problems)) for v in columns)
