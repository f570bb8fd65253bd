"""The skew-modal approximation of Durante, Pozza and Szabo (2023), the paper's skewed baseline."""

import math
from dataclasses import dataclass

import torch
from torch.distributions import MultivariateNormal

import torch_snm as snm
from torch_snm.special.zeta import log_ndtr
from torch_snm.targets.protocol import Target


@dataclass
class SkewModal:
    """The density 2 φ(h; 0, J⁻¹) Φ(√(2π)/12 · ℓ‴[h, h, h]), where h is the offset from the mode."""

    target: Target
    laplace: MultivariateNormal

    @classmethod
    def at(cls, target: Target, laplace: snm.Fit) -> "SkewModal":
        return cls(
            target, MultivariateNormal(laplace.mode, scale_tril=laplace.distribution.scale_tril)
        )

    def _tilt(self, offsets: torch.Tensor) -> torch.Tensor:
        parts = self.target.blocks(offsets[None], copies=8)
        cubic = [self.target.third_along(self.laplace.loc[None], part)[0] for part in parts]
        return math.sqrt(2 * math.pi) / 12 * torch.cat(cubic)

    def log_prob(self, theta: torch.Tensor) -> torch.Tensor:
        """The log density ``(n,)`` at ``theta`` ``(n, p)``."""
        tilt = self._tilt(theta - self.laplace.loc)
        return math.log(2) + self.laplace.log_prob(theta) + log_ndtr(tilt)

    def sample(self, n: int) -> torch.Tensor:
        """``(n, p)`` exact draws: Gaussian offsets, each reflected with probability 1 − Φ(tilt)."""
        offsets = self.laplace.sample((n,)) - self.laplace.loc
        signs = (self._tilt(offsets) - torch.randn(n)).sign()
        return self.laplace.loc + signs.unsqueeze(-1) * offsets
