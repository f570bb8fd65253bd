"""What the checks found of a fit, and the one key that says which of two fits is better."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_snm.checks.comparison import Errors
from torch_snm.checks.limits import LEAST_MEAN_ACCURACY
from torch_snm.estimators.batches import Record
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.status import Flag, Status

POOR = Flag.POOR_MARGINS | Flag.POOR_QUANTITIES
UNSURE = Flag.UNRELIABLE_MOMENTS | Flag.MULTIMODAL
"""With these, the draws that a fit was made from and judged on may themselves be wrong."""
CURABLE = POOR | UNSURE
"""The doubts that another engine might not have."""

# In mean accuracy, the charge for each multiple of its limit by which the worst quantity is off.
_WORST_CHARGE, _MOST_MULTIPLES = 0.005, 4


@dataclass(frozen=True)
class Diagnostics(Record):
    """What draws showed of B fits. Apart from ``errors``, these are the fields of a ``Fit``."""

    errors: Errors
    """In the p coordinates, and then in the other quantities."""
    ess: Tensor
    pareto_k: Tensor
    final_pareto_k: Tensor
    log_evidence: Tensor
    evaluations: Tensor
    log_weights: Tensor | None = None
    chains: Sample | None = None
    """The referee's draws, where a flow might follow them better. A ``Fit`` does not keep them."""


@dataclass(frozen=True)
class Report(Record):
    """The verdict on B fits. There are no ``diagnostics`` where no draws were taken."""

    status: Tensor
    flags: Tensor
    diagnostics: Diagnostics | None = None

    @property
    def acceptable(self) -> Tensor:
        return (self.status == Status.OK) & (self.flags & CURABLE == 0)

    def flagged(self, flags: Tensor | int) -> "Report":
        return replace(self, flags=self.flags | flags)

    def loss(self, p: int) -> Tensor:
        """The :func:`loss` of these fits of p coordinates."""
        errors = None if self.diagnostics is None else self.diagnostics.errors
        return loss(errors, p, self.flags, self.status != Status.OK)


def poor_flags(errors: Errors, p: int) -> Tensor:
    """The flags ``(B,)`` that ``errors`` earn."""
    faults = errors.faults().amax(-1) > 1
    margins = faults[:, :p].any(-1) | (errors.accuracy[:, :p].mean(-1) < LEAST_MEAN_ACCURACY)
    return margins * Flag.POOR_MARGINS | faults[:, p:].any(-1) * Flag.POOR_QUANTITIES


def loss(
    errors: Errors | None, p: int, flags: Tensor | int = 0, failed: Tensor | bool = False
) -> Tensor:
    """``(B,)``; the fit with less is the better one, among engines, families and rounds alike.

    A failure is worst, then a fit from unreliable draws, then one with a warning. Within those
    ranks it is the misplaced mass, with a charge for the worst quantity.
    """
    if errors is None:
        assert isinstance(flags, Tensor)
        misfit = torch.ones_like(flags, dtype=torch.float64)
    else:
        flags = flags | poor_flags(errors, p)
        accuracy = (errors.accuracy[:, :p].mean(-1) + errors.accuracy.mean(-1)) / 2
        worst = errors.faults().amax((1, 2)).clamp(max=_MOST_MULTIPLES)
        misfit = (1 - accuracy + _WORST_CHARGE * worst).nan_to_num(1).clamp(max=1)
    unreliable = flags & (Flag.UNRELIABLE_MOMENTS | Flag.CUT_SHORT) != 0
    ranked = misfit + 2 * (flags & (CURABLE | Flag.CUT_SHORT) != 0) + 4 * unreliable
    return ranked.masked_fill(torch.as_tensor(failed, device=ranked.device), 8)
