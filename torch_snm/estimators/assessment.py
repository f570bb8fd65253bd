"""How well an approximation fits: its margins to the draws, and its joint to the target."""

import math

import torch
from torch import Tensor

from torch_snm.distributions.copula import SkewNormalCopula
from torch_snm.distributions.families import Joint
from torch_snm.distributions.skew_normal import SkewNormal
from torch_snm.estimators.draws import normal_draws
from torch_snm.estimators.importance import finite_or_zero_density
from torch_snm.estimators.moments import Sample, bin_masses
from torch_snm.estimators.psis import pareto_smooth
from torch_snm.special.linalg import half_log_det
from torch_snm.special.skew_normal_cdf import from_normal_score, log_cdf, log_pdf
from torch_snm.special.zeta import log_normal_pdf
from torch_snm.targets.protocol import Target

_KNOTS, _REACH = 89, 5.5


def marginal_accuracy(margins: SkewNormal, sample: Sample) -> Tensor:
    """Estimated L1 accuracy ``(..., B, p)`` of ``margins`` with that batch shape, from 0 to 1."""
    z = (sample.edges - margins.loc.unsqueeze(-1)) / margins.scale.unsqueeze(-1)
    masses = bin_masses(log_cdf(z, margins.slant.unsqueeze(-1)).exp())
    # Noise alone would set the histogram this far from a perfect fit.
    noise = (masses.clamp(min=0) / sample.mass_size[:, None, None] / (2 * math.pi)).sqrt().sum(-1)
    distance = (masses - sample.masses).abs().sum(-1) / 2
    return 1 - (distance.square() - noise.square().clamp(max=0.03**2)).clamp(0, 1).sqrt()


def _copula_draws(q: SkewNormalCopula, z: Tensor) -> tuple[Tensor, Tensor]:
    """Draws and log densities from tabulated quantiles, which cost far less than exact ones."""
    margins = q.marginals()
    knots = torch.linspace(-_REACH, _REACH, _KNOTS, dtype=z.dtype, device=z.device)[:, None]
    slant = margins.slant.unsqueeze(1)
    table = from_normal_score(knots, slant)
    log_slope = log_normal_pdf(knots) - log_pdf(table, slant)
    place = ((z @ q.correlation_tril.mT / _REACH + 1) * (_KNOTS // 2)).clamp(0, _KNOTS - 1.001)
    cell = place.long()
    x, stretch = (
        torch.lerp(v.gather(1, cell), v.gather(1, cell + 1), place - cell)
        for v in (table, log_slope)
    )
    volume = half_log_det(q.correlation_tril) + margins.scale.log().sum(-1)
    log_density = log_normal_pdf(z).sum(-1) - stretch.sum(-1) - volume.unsqueeze(-1)
    return margins.loc.unsqueeze(1) + margins.scale.unsqueeze(1) * x, log_density


def quasi_draws(q: Joint, draws: int, seed: int) -> tuple[Tensor, Tensor]:
    """Sobol draws ``(B, draws, p)`` from ``q`` with batch shape ``(B,)``, and their log density."""
    noise = normal_draws(draws, q.event_shape[0] + 1, seed, q.mean)
    if isinstance(q, SkewNormalCopula):
        return _copula_draws(q, noise[:, 1:])
    points = q._from_noise(noise.unsqueeze(1))
    return points.transpose(0, 1), q.log_prob(points).mT


def joint_diagnostics(target: Target, q: Joint, draws: int, seed: int) -> tuple[Tensor, Tensor]:
    """The Pareto k ``(B,)`` of ``q`` as a proposal, and the log weights ``(B, draws)``."""
    points, log_density = quasi_draws(q, draws, seed)
    log_weights = finite_or_zero_density(target.value(points, rough=True) - log_density)
    return pareto_smooth(log_weights)[1], log_weights
