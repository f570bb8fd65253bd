"""How well an approximation fits: its margins to the draws, and its joint to the target."""

import math

from torch import Tensor

from torch_snm.distributions.skew_normal import SkewNormal
from torch_snm.estimators.sampling.importance import finite_or_zero_density
from torch_snm.estimators.sampling.moments import Sample, bin_masses
from torch_snm.estimators.sampling.psis import pareto_smooth
from torch_snm.special.skew_normal_cdf import log_cdf
from torch_snm.targets.protocol import Target


def marginal_accuracy(margins: SkewNormal, sample: Sample) -> Tensor:
    """Estimated L1 accuracy ``(..., B, p)`` of ``margins`` with that batch shape, from 0 to 1."""
    z = (sample.edges - margins.loc.unsqueeze(-1)) / margins.scale.unsqueeze(-1)
    masses = bin_masses(log_cdf(z, margins.slant.unsqueeze(-1)).exp())
    # Noise alone would set the histogram this far from a perfect fit.
    noise = (masses.clamp(min=0) / sample.mass_size[:, None, None] / (2 * math.pi)).sqrt().sum(-1)
    distance = (masses - sample.masses).abs().sum(-1) / 2
    return 1 - (distance.square() - noise.square().clamp(max=0.03**2)).clamp(0, 1).sqrt()


def joint_diagnostics(target: Target, points: Tensor, log_density: Tensor) -> tuple[Tensor, Tensor]:
    """The Pareto k ``(B,)`` of a fit as a proposal, and the log weights ``(B, N)`` of its draws."""
    log_weights = finite_or_zero_density(target.value(points, rough=True) - log_density)
    return pareto_smooth(log_weights)[1], log_weights
