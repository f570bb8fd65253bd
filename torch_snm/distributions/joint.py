"""What every multivariate approximation offers."""

from typing import Any, ClassVar

from pyro.distributions.torch_distribution import TorchDistributionMixin
from torch import Tensor
from torch.distributions import Distribution, constraints


class Margins(Distribution):
    """A joint distribution's p margins, with batch shape ``(..., p)``."""

    arg_constraints: ClassVar[dict] = {}  # type: ignore[misc]
    support = constraints.real


class Joint(Distribution, TorchDistributionMixin):
    """A reparameterised distribution on p real coordinates, with known margins."""

    arg_constraints: ClassVar[dict] = {}  # type: ignore[misc]
    support = constraints.real_vector
    has_rsample = True

    def marginals(self) -> Any:
        """The p margins, as one distribution with batch shape ``(..., p)``."""
        raise NotImplementedError

    @property
    def like(self) -> Tensor:
        """A tensor with the distribution's dtype and device, at no cost."""
        return self.marginals().mean

    def bulk(self) -> tuple[Tensor, Tensor]:
        """A central point and a rough spread around it, each ``(..., p)``, at little cost."""
        return self.mean, self.stddev

    @property
    def mean(self) -> Tensor:
        return self.marginals().mean

    @property
    def variance(self) -> Tensor:
        return self.marginals().variance

    @property
    def skewness(self) -> Tensor:
        """The standardised third moment of each coordinate, ``(..., p)``."""
        return self.marginals().skewness

    @property
    def covariance_matrix(self) -> Tensor:
        """The covariance ``(..., p, p)``."""
        raise NotImplementedError
