"""How well skew-normal margins fit the histograms of a sample."""

import math

from torch import Tensor

from torch_snm.distributions.skew_normal import SkewNormal
from torch_snm.estimators.sampling.moments import Sample, bin_masses
from torch_snm.special.skew_normal_cdf import rough_cdf


def binned_accuracy(margins: SkewNormal, edges: Tensor, masses: Tensor, size: Tensor) -> Tensor:
    """L1 accuracy ``(...)`` against histograms ``(..., bins)`` worth ``size`` ``(...)`` draws."""
    z = (edges - margins.loc.unsqueeze(-1)) / margins.scale.unsqueeze(-1)
    own = bin_masses(rough_cdf(z, margins.slant))
    # Noise alone would set the histogram this far from a perfect fit.
    noise = (own.clamp(min=0) / size.unsqueeze(-1) / (2 * math.pi)).sqrt().sum(-1)
    distance = (own - masses).abs().sum(-1) / 2
    return 1 - (distance.square() - noise.square().clamp(max=0.03**2)).clamp(0, 1).sqrt()


def marginal_accuracy(margins: SkewNormal, sample: Sample) -> Tensor:
    """Estimated L1 accuracy ``(..., B, p)`` of ``margins`` with that batch shape, from 0 to 1."""
    return binned_accuracy(margins, sample.edges, sample.masses, sample.mass_size.unsqueeze(-1))
