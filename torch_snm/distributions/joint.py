"""What every multivariate approximation offers."""

from typing import Any

from pyro.distributions.torch_distribution import TorchDistributionMixin
from torch import Tensor
from torch.distributions import Distribution, constraints


class Joint(Distribution, TorchDistributionMixin):
    """A reparameterised distribution on p real coordinates, with known margins."""

    support = constraints.real_vector
    has_rsample = True

    def marginals(self) -> Any:
        """The p margins, as one distribution with batch shape ``(..., p)``."""
        raise NotImplementedError

    @property
    def covariance_matrix(self) -> Tensor:
        """The covariance ``(..., p, p)``."""
        raise NotImplementedError
