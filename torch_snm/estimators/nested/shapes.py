"""The whole shape of each independent local, by quadrature, where three moments do not give it."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_snm.distributions.conditional import Conditional
from torch_snm.distributions.tabulated import Spline, knot_scores
from torch_snm.estimators.nested.marginal import Marginal
from torch_snm.linalg.factors import running_sum
from torch_snm.linalg.lookups import take
from torch_snm.special.skewing import skew_slopes

NODES = 110
"""Runs of the model for each value of the shared coordinates."""
# The nodes are evenly spread in the inverse hyperbolic sine of the innovation, out to 120 sds.
_REACH = 5.5
# Keeps the scores finite, and rising where there is no mass.
_LEAST_MASS = 1e-12


def with_shapes(conditional: Conditional, marginal: Marginal, shared: Tensor) -> Conditional:
    """With a spline for each innovation, through its quantiles over ``shared`` ``(S, d)``."""
    structure, n = marginal.structure, len(conditional.base)
    edges = torch.linspace(-_REACH, _REACH, NODES + 1, dtype=shared.dtype, device=shared.device)
    nodes = (edges[1:, None] + edges[:-1, None]) / 2
    # Outside their region the polynomials are held, and one such draw would pass for a long tail.
    centre, unit, low, high = conditional.basis.frame
    shared, mass = (
        shared.clamp(centre + unit * low, centre + unit * high),
        shared.new_zeros(NODES, n),
    )
    for part in shared.split(max(1, marginal.rows_at_once // 8)):
        chain, noise = conditional(part), nodes.sinh().expand(len(part), -1, n)
        points = chain.from_noise(noise) + conditional.base
        values = marginal.given(part[None]).sums(points, structure.term_group, structure.groups)
        widths = skew_slopes(noise, chain.skewness.unsqueeze(1))[0] * nodes.cosh()
        values = (take(values, structure.group) + widths.log()).nan_to_num(-1e300, -1e300)
        mass += values.softmax(1).sum(0)
    cdf = running_sum(mass.mT / len(shared) + _LEAST_MASS)
    scores = torch.special.ndtri(cdf[:, :-1] / cdf[:, -1:]).contiguous()
    wanted = knot_scores(scores).repeat(n, 1)
    cell = torch.searchsorted(scores, wanted).clamp(1, NODES - 2)
    below, above = scores.gather(1, cell - 1), scores.gather(1, cell)
    knots = edges[cell].lerp(edges[cell + 1], (wanted - below) / (above - below)).sinh()
    return replace(conditional, shapes=Spline.through(knots))
