"""What the Laplace approximation of small groups misses, by quadrature: its mass, and moments.

Everything is in the innovations of the Gaussian at the peak, which are white if that is exact.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_snm.estimators.nested.inner_mode import InnerMode
from torch_snm.estimators.nested.structure import Structure
from torch_snm.linalg.sparse import SparsePrecision, take
from torch_snm.special.quadrature import hermite
from torch_snm.special.skewing import KURTOSIS_RATIO, LARGEST_SKEWNESS
from torch_snm.targets.graph.terms import Given

# The share of a Gaussian's mass that a unit of skewness, or of kurtosis, misplaces.
_BY_SKEWNESS, _BY_KURTOSIS = 0.126, 0.058
# Where one node takes all the mass, the next pass still needs a width.
_LEAST_VARIANCE = 0.01


@dataclass
class Shape:
    """The log mass ``(S,)`` of the terms, and each innovation's moments ``(S, n)``."""

    log_mass: Tensor
    mean: Tensor
    sd: Tensor
    skewness: Tensor
    misfit: Tensor
    """The share of each innovation's mass that these moments are thought to misplace."""

    @classmethod
    def gaussian(cls, peak: InnerMode) -> "Shape":
        zero = torch.zeros_like(peak.point)
        return cls(peak.value, zero, zero + 1, zero, zero)


def _grid(size: int, dims: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes ``(size ** dims, dims)``, and the logs of their weights for a plain integral."""
    line, weights = hermite(size, like)
    cell = torch.cartesian_prod(*[torch.arange(size, device=line.device)] * dims).view(-1, dims)
    return line[cell], (weights.log()[cell] + line[cell].square() / 2).sum(-1)


def _quadrature(
    given: Given,
    peak: InnerMode,
    shape: Shape,
    owners: tuple[Tensor, Tensor, Tensor],
    count: int,
    size: int,
) -> Shape:
    term_owner, owner, axis = owners
    nodes, log_weights = _grid(size, int(axis.max()) + 1, peak.point)
    m = len(owner)
    z = torch.addcmul(shape.mean[:, None, :m], shape.sd[:, None, :m], nodes[:, axis])
    z = torch.nn.functional.pad(z, (0, peak.point.shape[-1] - m))
    values = given.sums(peak.precision.colour(z).add_(peak.point.unsqueeze(1)), term_owner, count)
    values = values.nan_to_num_(-math.inf, -math.inf, -math.inf).add_(log_weights.unsqueeze(-1))
    top = values.amax(1, keepdim=True)
    powers = torch.stack([nodes.mT**k for k in range(5)]).flatten(0, 1)
    sums = (powers @ values.sub_(top).exp_()).view(len(z), 5, -1)
    mass = sums[:, 0, :count]
    m1, m2, m3, m4 = (
        take(sums[:, 1:], axis * count + owner) / take(mass, owner).unsqueeze(1)
    ).unbind(1)
    variance = (m2 - m1 * m1).clamp(min=_LEAST_VARIANCE)
    skewness = (m3 - m1 * (3 * m2 - 2 * m1 * m1)) / variance**1.5
    kurtosis = (m4 - m1 * (4 * m3 - m1 * (6 * m2 - 3 * m1 * m1))) / variance.square() - 3
    kept = skewness.clamp(-LARGEST_SKEWNESS, LARGEST_SKEWNESS)
    misfit = _BY_KURTOSIS * (kurtosis - KURTOSIS_RATIO * skewness.square()).abs()
    misfit = misfit / (1 + skewness.square()) + _BY_SKEWNESS / 2 * (skewness - kept).abs()
    log_mass = (top[:, 0] + mass.log()).sum(-1) + shape.sd[:, :m].log().sum(-1)
    own = shape.mean[:, :m] + shape.sd[:, :m] * m1, shape.sd[:, :m] * variance.sqrt(), kept, misfit
    rest = shape.mean, shape.sd, shape.skewness, shape.misfit
    return Shape(log_mass, *(torch.cat([a, b[:, m:]], -1) for a, b in zip(own, rest, strict=True)))


def _adaptive(
    given: Given, peak: InnerMode, owners: tuple, count: int, size: int, passes: int
) -> Shape:
    shape = Shape.gaussian(peak)
    for _ in range(passes):
        shape = _quadrature(given, peak, shape, owners, count, size)
    return shape


def by_groups(structure: Structure, given: Given, peak: InnerMode, size: int, passes: int) -> Shape:
    """Gauss–Hermite quadrature of each small group's own terms, with ``size`` nodes an axis.

    All groups move to a node together. Each pass centres its nodes on the moments of the last.
    """
    owners = structure.term_group, structure.group, structure.rank
    return _adaptive(given, peak, owners, structure.groups, size, passes)


def held_mass(
    structure: Structure, given: Given, mean: Tensor, precision: SparsePrecision, size: int
) -> Tensor:
    """A total ``(S,)`` at fixed nodes, whose slope in the shared coordinates is the log mass's.

    That slope is the terms' own, averaged over the locals (Fisher's identity), so the way in which
    their mode moves drops out. A ``size`` of 0 is for Gaussians, which two nodes an axis serve.
    """
    dims = int(structure.rank.max()) + 1
    if size:
        nodes, log_weights = _grid(size, dims, mean)
    else:
        axes = math.sqrt(dims) * torch.eye(dims, dtype=mean.dtype, device=mean.device)
        nodes = torch.cat([axes, -axes])
    points = precision.colour(nodes[:, structure.rank].expand(len(mean), -1, -1)) + mean[:, None]
    values = given.sums(points, structure.term_group, structure.groups)
    if not size:
        return values.mean(1).sum(-1)
    return (values.where(values.isfinite(), -math.inf) + log_weights[:, None]).logsumexp(1).sum(-1)


def by_leaves(structure: Structure, given: Given, peak: InnerMode, size: int) -> Shape:
    """The same for each local of the first level, with the others held. It gives no mass."""
    leaves = torch.arange(structure.plan.skeleton.bounds[1], device=peak.point.device)
    peak = replace(peak, precision=replace(peak.precision, wide=None))  # That would move them all.
    return _adaptive(
        given, peak, (structure.term_leaf, leaves, 0 * leaves), len(leaves) + 1, size, 1
    )
