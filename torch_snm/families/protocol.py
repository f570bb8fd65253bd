"""All that the rest of the library needs of a family of approximations."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from torch import Tensor
from torch.distributions import Distribution, Transform

from torch_snm.distributions.joint import Joint
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.status import Status
from torch_snm.matching.shrinkage import Remedy

Tensors = dict[str, Tensor]


class Estimate(NamedTuple):
    """An answer for B problems."""

    distribution: Any
    shrinkage: Tensor
    flags: Tensor | int = 0
    status: Tensor | int = Status.OK


class Family(ABC):
    """A kind of distribution: how it is stored, drawn from and trained."""

    name: ClassVar[str]
    kind: ClassVar[type[Joint]]
    """The class of its distributions."""
    marker: ClassVar[str]
    """A key of :meth:`to_tensors` that no other family has."""
    needs_draws: ClassVar[bool] = False
    """Whether only ``method="auto"`` can fit it."""

    @abstractmethod
    def placeholder(self, point: Tensor) -> Tensors:
        """The tensors of unit Gaussians at ``point`` ``(B, p)``, which failed problems hold."""

    @abstractmethod
    def to_tensors(self, q: Any) -> Tensors:
        """The parameters of ``q``, each with the full batch shape."""

    @abstractmethod
    def from_tensors(self, tensors: Tensors, validate_args: bool | None = False) -> Joint:
        """The inverse of :meth:`to_tensors`. Other keys are ignored."""

    @abstractmethod
    def even_draws(self, q: Any, size: int, seed: int) -> Tensor:
        """Fixed, evenly spread draws ``(size, p)`` from a single ``q``."""

    def shared_part(self, q: Any) -> tuple[Tensor, Joint] | None:
        """The few coordinates that the others hang on, if any, and their distribution."""
        return None

    @abstractmethod
    def pair(self, q: Any, pair: list[int]) -> Joint:
        """The joint distribution of two coordinates of a single ``q``."""

    @abstractmethod
    def reference(self, q: Any) -> Tensors:
        """What :meth:`at_offsets` needs to rebuild ``q`` from zeros shaped like its ``steps``."""

    @abstractmethod
    def at_offsets(self, reference: Tensors, offsets: Tensor, training: bool) -> Joint:
        """The distribution at SVI's ``offsets``, in the form that SVI samples if ``training``."""

    @abstractmethod
    def base_and_transform(self, q: Any) -> tuple[Distribution, Transform]:
        """A base distribution and a transform that together make ``q``, for NeuTraReparam."""


class FlatFamily(Family):
    """A family that treats all coordinates alike, and is fitted to statistics of the whole."""

    wanted_size: ClassVar[int] = 20_000
    """The precision of moments, in independent draws, that repays its cost."""
    flexible: ClassVar[bool] = False
    """Whether it can follow the draws' noise, and so needs more of them, and others held out."""

    @abstractmethod
    def from_draws(self, sample: Sample, remedy: Remedy, calibrated: bool) -> Estimate:
        """The fit to weighted draws: the best one if ``calibrated``, or else by their moments."""

    @abstractmethod
    def from_match(self, msn: Estimate, third: Callable[[], Tensor], remedy: Remedy) -> Estimate:
        """The fit to a method's MSN. ``third`` gives the margins' third moments ``(B, p)``."""

    @abstractmethod
    def finest_scale(self, q: Any) -> tuple[Tensor, Tensor]:
        """A location, and the least spread around it that a dtype must resolve; ``(B, p)``."""

    def quasi_points(self, q: Any, draws: int, seed: int) -> Tensor:
        """Even draws ``(B, draws, p)`` from ``q`` with batch ``(B,)``."""
        return self.quasi_draws(q, draws, seed)[0]

    def quasi_draws(self, q: Any, draws: int, seed: int) -> tuple[Tensor, Tensor]:
        """Those draws, and their log density. A family defines one of these two methods."""
        points = self.quasi_points(q, draws, seed)
        return points, self.rough_log_prob(q, points)

    def rough_log_prob(self, q: Any, points: Tensor) -> Tensor:
        """The log density ``(B, N)`` at ``points`` ``(B, N, p)``, to about three digits."""
        return q.log_prob(points.transpose(0, 1)).mT

    def even_draws(self, q: Any, size: int, seed: int) -> Tensor:
        batch = self.from_tensors({name: value[None] for name, value in self.to_tensors(q).items()})
        return self.quasi_points(batch, size, seed)[0]
