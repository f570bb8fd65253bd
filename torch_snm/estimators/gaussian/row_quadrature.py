"""Quadrature nodes for each row of a GLM.

Gauss-Hermite fails when the linear predictor is much wider than the curve of the link, as it is
near separation. These panels break both on the Gaussian's scale and on the link's.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_snm.special.quadrature import constant, legendre
from torch_snm.targets.glm import GLMTarget

_GAUSSIAN_BREAKS = [-14.0, -7.0, -4.0, -2.0, 0.0, 2.0, 4.0, 7.0, 14.0]
_LINK_BREAKS = [-14.0, -5.0, -2.0, 0.0, 2.0, 5.0, 14.0]
# Within an sd this small, the link is smooth on every panel. Its breaks would only unbalance the
# rule, whose small errors a large count multiplies.
_LINK_IS_SMOOTH = 0.1


def row_nodes(target: GLMTarget, centre: Tensor, sd: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Nodes z and weights, in blocks ``(B, K, n)`` for ∫ g(centre + sd·z) dz, row by row."""
    link = (constant(_LINK_BREAKS, centre)[:, None] - centre) / sd
    link = link.where(sd > _LINK_IS_SMOOTH, _GAUSSIAN_BREAKS[0])
    fixed = constant(_GAUSSIAN_BREAKS, centre)[:, None].expand(len(centre), -1, centre.shape[-1])
    breaks = torch.cat([fixed, link.clamp(_GAUSSIAN_BREAKS[0], _GAUSSIAN_BREAKS[-1])], 1)
    breaks = breaks.sort(1).values.unsqueeze(2)
    nodes, weights = (v[:, None] for v in legendre(6, centre))
    panels = (target.blocks(v, copies=len(nodes)) for v in (breaks[:, :-1], breaks.diff(dim=1)))
    for left, width in zip(*panels, strict=True):
        yield (left + width * nodes).flatten(1, 2), (width * weights).flatten(1, 2)
