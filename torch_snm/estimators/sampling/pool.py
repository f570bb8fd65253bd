"""Draws from several proposals, weighted as if from their mixture, so that none is wasted.

This is adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert 2012).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torch_snm.estimators.batches import Divisible, Record
from torch_snm.estimators.draws import student_draws
from torch_snm.estimators.sampling.clusters import Clusters
from torch_snm.estimators.sampling.importance import finite_or_zero_density, smoothed_weights
from torch_snm.estimators.sampling.moments import EDGES, Moments, Sample, histogram
from torch_snm.estimators.status import Flag, Status
from torch_snm.linalg.factors import diagonal, half_log_det, rows, running_sum
from torch_snm.special.quadrature import constant


@dataclass
class Proposal(Record):
    """``size`` draws from Student t's with the means and covariances of ``clusters``."""

    clusters: Clusters
    df: int | Tensor
    """The same for all problems, or ``(B,)``."""
    size: int
    standard: Callable[[int, int, int, int, Tensor], tuple[Tensor, Tensor]] = student_draws

    def joined(self, other: Clusters, share: Tensor | float) -> "Proposal":
        """With ``share`` of the draws given to the components ``other``."""
        return replace(self, clusters=self.clusters.joined(other, share))

    def draws(self, seed: int) -> Tensor:
        """``(B, size, p)``. Each component takes a run of Sobol points, and their mirror images."""
        c, half = self.clusters, self.size // 2
        kinds, kind = [self.df], None
        if isinstance(self.df, Tensor):
            distinct, kind = self.df.unique(return_inverse=True)
            kinds = distinct.tolist()
        each = [
            self.standard(self.size, c.means.shape[-1], int(df), seed, c.means)[0] for df in kinds
        ]
        z = each[0] if len(each) == 1 else torch.stack(each)[kind].unsqueeze(1)
        strata = (torch.arange(self.size, device=z.device) % half + 0.5).to(z.dtype) / half
        ends = running_sum(c.log_weights.exp())
        chosen = (strata.unsqueeze(-1) > ends.unsqueeze(1)).sum(-1).clamp(max=ends.shape[1] - 1)
        every = c.means.unsqueeze(2) + z @ c.factors.mT
        return every.take_along_dim(chosen[:, None, :, None], 1).squeeze(1)

    def log_density(self, points: Tensor) -> Tensor:
        c, p = self.clusters, points.shape[-1]
        df = torch.as_tensor(self.df, dtype=points.dtype, device=points.device).view(-1, 1, 1)
        level = ((df + p) / 2).lgamma() - (df / 2).lgamma() - p / 2 * ((df - 2) * math.pi).log()
        level = level + (c.log_weights - half_log_det(c.factors)).unsqueeze(-1)
        distance = c.whitened(points).square_().sum(2).div_(df - 2).log1p_()
        return torch.addcmul(level, distance, df + p, value=-0.5).logsumexp(1)


class Source(Divisible, Protocol):
    """Any proposal that has made ``size`` draws."""

    size: int

    def log_density(self, points: Tensor) -> Tensor: ...


class Pool:
    """The draws so far, with the target's log density at each."""

    def __init__(self) -> None:
        self.proposals: list[Source] = []
        self.points: list[Tensor] = []
        self.values: list[Tensor] = []
        self.densities: list[Tensor] = []
        """Of each proposal, at all the points."""

    def take(self, index: Tensor) -> "Pool":
        other = Pool()
        other.proposals = [proposal.take(index) for proposal in self.proposals]
        for name in ("points", "values", "densities"):
            setattr(other, name, [rows(part, index) for part in getattr(self, name)])
        return other

    def add(self, proposal: Source, points: Tensor, values: Tensor) -> None:
        for i, earlier in enumerate(self.proposals):
            self.densities[i] = torch.cat([self.densities[i], earlier.log_density(points)], 1)
        self.proposals.append(proposal)
        self.points.append(points)
        self.values.append(values)
        self.densities.append(proposal.log_density(torch.cat(self.points, 1)))

    def latest(self) -> Sample:
        """The last proposal's draws alone."""
        own = self.densities[-1][:, -self.proposals[-1].size :]
        return weighted_sample(self.points[-1], self.values[-1], own)

    def sample(self) -> Sample:
        points, values = torch.cat(self.points, 1), torch.cat(self.values, 1)
        shares = [
            density + math.log(p.size / values.shape[1])
            for p, density in zip(self.proposals, self.densities, strict=True)
        ]
        return weighted_sample(points, values, torch.stack(shares).logsumexp(0))


def weighted_sample(points: Tensor, values: Tensor, log_proposal: Tensor) -> Sample:
    """What ``points`` ``(B, N, p)`` show, given the target's and the proposal's log densities."""
    draws, log_weights = points.shape[1], finite_or_zero_density(values) - log_proposal
    weights, log_total, ess, pareto_k = smoothed_weights(log_weights)
    moments, landed = Moments.of(points, weights), log_total.isfinite()
    mean, sd = moments.mean.unsqueeze(-1), diagonal(moments.covariance).sqrt().unsqueeze(-1)
    return Sample(
        moments=moments,
        points=points,
        weights=weights,
        log_weights=log_weights,
        log_proposal=log_proposal,
        edges=mean + sd * constant(EDGES, mean),
        masses=histogram(((points - mean.mT) / sd.mT).nan_to_num(0), weights),
        mass_size=2 * ess,  # Sobol points fill the bins more evenly than independent ones.
        size=landed / (weights - 1 / draws).square().sum(-1).clamp(min=1e-9),
        ess=ess,
        pareto_k=pareto_k,
        log_evidence=log_total - math.log(draws),
        evaluations=torch.full_like(ess, draws, dtype=torch.long),
        flags=values.isnan().any(-1) * Flag.UNDEFINED_DRAWS | Flag.SAMPLED,
        status=torch.where(landed, Status.OK, Status.NON_FINITE),
    )


def unweighted_sample(points: Tensor, size: Tensor) -> Sample:
    """``points`` ``(B, N, p)`` of no known density, worth ``size`` ``(B,)`` independent draws."""
    level = torch.zeros_like(points[..., 0])
    sample = weighted_sample(points, level, level)
    sample.log_proposal, sample.ess = level + math.nan, size
    return sample
