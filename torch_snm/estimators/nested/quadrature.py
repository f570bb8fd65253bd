"""What the Laplace approximation of small groups misses, by quadrature: its mass, and moments.

Everything is in the innovations of the Gaussian at the peak, which are white if that is exact.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_snm.estimators.nested.inner_mode import InnerMode
from torch_snm.estimators.nested.structure import Structure
from torch_snm.linalg.lookups import take
from torch_snm.linalg.sparse import SparsePrecision
from torch_snm.special.quadrature import constant
from torch_snm.special.skewing import KURTOSIS_RATIO, LARGEST_SKEWNESS
from torch_snm.special.zeta import LOG_SQRT_2PI
from torch_snm.targets.graph.split import Given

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


@functools.cache
def _rule(size: int, dims: int) -> np.ndarray:
    line, weights = np.polynomial.hermite_e.hermegauss(size)
    cell = np.indices([size] * dims).reshape(dims, -1)
    log_weights = (np.log(weights) + line**2 / 2 - LOG_SQRT_2PI)[cell].sum(0)
    return np.concatenate([*(line[cell] ** k for k in range(5)), log_weights[None]])


def _grid(size: int, dims: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Nodes ``(K, dims)``, their powers 0 to 4 ``(5 dims, K)``, and log weights ``(K, 1)``.

    The weights are for a plain integral.
    """
    table = constant(_rule(size, dims), like)
    return table[dims : 2 * dims].mT, table[:-1], table[-1:].mT


class _Parts(NamedTuple):
    """The ``sets`` of locals to integrate, with ``dims`` in the largest."""

    sets: int
    dims: int
    of_term: Tensor
    of_local: Tensor
    """For the first m locals. The others are held."""
    axis: Tensor


def _placed(nodes: Tensor, centre: Tensor, axes: Tensor) -> Tensor:
    """``(S, K, n)``: ``nodes`` ``(K, dims)`` along ``axes`` ``(S, dims, n)`` from ``centre``."""
    if axes.shape[1] == 1:
        return torch.addcmul(centre, nodes, axes)
    # A grid has many nodes, which are quickest to work on side by side.
    return (torch.cat([centre, axes], 1).mT.contiguous() @ pad(nodes, (1, 0), value=1).mT).mT


def _quadrature(
    given: Given, peak: InnerMode, shape: Shape | None, parts: _Parts, size: int
) -> Shape:
    """One pass, with nodes that are centred on ``shape``, or else on the peak."""
    nodes, powers, log_weights = _grid(size, parts.dims, peak.point)
    (rows, n), m, count = peak.point.shape, len(parts.axis), parts.sets
    axes = torch.eye(parts.dims, dtype=nodes.dtype, device=nodes.device)[:, parts.axis]
    centre, axes = peak.point.unsqueeze(1), pad(axes, (0, n - m)).expand(rows, -1, -1)
    if shape is not None:
        centre, axes = centre + peak.precision.colour(shape.mean[:, None]), axes * shape.sd[:, None]
    values = given.sums(_placed(nodes, centre, peak.precision.colour(axes)), parts.of_term, count)
    values = values.nan_to_num_(-math.inf, -math.inf, -math.inf).add_(log_weights)
    top = values.amax(1, keepdim=True)
    sums = (powers @ values.sub_(top).exp_()).view(rows, 5, -1)
    log_mass = sums[:, 0, :count].log().add_(top[:, 0]).sum(-1)
    sums = take(sums, parts.axis * count + parts.of_local)
    m1, m2, m3, m4 = (sums[:, 1:] / sums[:, :1]).unbind(1)
    square = m1 * m1
    variance = (m2 - square).clamp_(min=_LEAST_VARIANCE)
    sd, middle = variance.sqrt(), m2.add(square, alpha=-2 / 3)
    skewness = m3.addcmul(m1, middle, value=-3).div_(variance * sd)
    fourth = m4.addcmul(m1, m3, value=-4).addcmul_(square, m2.add(square, alpha=-0.5), value=6)
    lean, kept = skewness.square(), skewness.clamp(-LARGEST_SKEWNESS, LARGEST_SKEWNESS)
    misfit = fourth.div_(variance.square_()).sub_(3).sub_(lean, alpha=KURTOSIS_RATIO).abs_()
    misfit = misfit.div_(lean.add_(1)).mul_(_BY_KURTOSIS)
    misfit = misfit.add_(skewness.sub_(kept).abs_(), alpha=_BY_SKEWNESS / 2)
    if shape is not None:
        log_mass = log_mass + shape.sd[:, :m].log().sum(-1)
        m1, sd = torch.addcmul(shape.mean[:, :m], shape.sd[:, :m], m1), shape.sd[:, :m] * sd
    if m == n:
        return Shape(log_mass, m1, sd, kept, misfit)
    own = (pad(v, (0, n - m), value=float(v is sd)) for v in (m1, sd, kept, misfit))
    return Shape(log_mass, *own)


def by_groups(structure: Structure, given: Given, peak: InnerMode, sizes: list[int]) -> Shape:
    """Gauss–Hermite quadrature of each small group's terms, in passes of ``sizes`` nodes an axis.

    All groups move to a node together. Each pass centres its nodes on the moments of the last.
    """
    parts = _Parts(
        structure.groups, structure.largest, structure.term_group, structure.group, structure.rank
    )
    shape = _quadrature(given, peak, None, parts, sizes[0])
    for size in sizes[1:]:
        shape = _quadrature(given, peak, shape, parts, size)
    return shape


def held_mass(
    structure: Structure, given: Given, mean: Tensor, precision: SparsePrecision, size: int
) -> Tensor:
    """A total ``(S,)`` at fixed nodes, whose slope in the shared coordinates is the log mass's.

    That slope is the terms' own, averaged over the locals (Fisher's identity), so the way in which
    their mode moves drops out. A ``size`` of 0 is for Gaussians, which two nodes an axis serve.
    """
    dims = structure.largest
    if size:
        nodes, _, log_weights = _grid(size, dims, mean)
    else:
        axes = math.sqrt(dims) * torch.eye(dims, dtype=mean.dtype, device=mean.device)
        nodes = torch.cat([axes, -axes])
    points = precision.colour(nodes[:, structure.rank].expand(len(mean), -1, -1)) + mean[:, None]
    values = given.sums(points, structure.term_group, structure.groups)
    if not size:
        return values.mean(1).sum(-1)
    return (values.where(values.isfinite(), -math.inf) + log_weights).logsumexp(1).sum(-1)


def by_leaves(structure: Structure, given: Given, peak: InnerMode, size: int) -> Shape:
    """The same for each local of the first level, with the others held. It gives no mass."""
    leaves = torch.arange(structure.plan.skeleton.bounds[1], device=peak.point.device)
    peak = replace(peak, precision=replace(peak.precision, wide=None))  # That would move them all.
    parts = _Parts(len(leaves) + 1, 1, structure.term_leaf, leaves, 0 * leaves)
    return _quadrature(given, peak, None, parts, size)
