"""Particles on a path from a Student t to the target, and their Hamiltonian moves."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.estimators.batches import Record
from torch_snm.estimators.chains.kernel import State, move
from torch_snm.estimators.sampling.importance import finite_or_zero_density
from torch_snm.linalg.factors import eye_like
from torch_snm.special.quadrature import constant
from torch_snm.targets.protocol import Target

LEAPFROGS = 8
_ACCEPTANCE = 0.8
# Eight steps this long turn a Gaussian by a quarter of a period, which forgets the start.
_LONGEST_STEP = 0.24


@dataclass
class Cloud(Record):
    """Particles ``(B, N, p)`` that follow target^power × t^(1 − power), with p + 4 degrees."""

    points: Tensor
    values: Tensor
    gradients: Tensor
    power: Tensor
    centre: Tensor
    whitener: Tensor
    normaliser: Tensor
    metric: Tensor
    step: Tensor
    log_weights: Tensor
    """Those of the latest rise in power."""
    log_evidence: Tensor
    sweeps: Tensor

    @classmethod
    def start(
        cls, target: Target, z: Tensor, mean: Tensor, factor: Tensor, normaliser: Tensor
    ) -> "Cloud":
        """At power 0, from standardised t draws ``z`` ``(N, p)``."""
        points = mean.unsqueeze(1) + z @ factor.mT
        values, gradients = target.value_and_gradient(points, rough=True)
        zero = torch.zeros_like(normaliser)
        return cls(
            points=points,
            values=finite_or_zero_density(values + 0 * gradients.sum(-1)),
            gradients=gradients,
            power=zero,
            centre=mean,
            whitener=torch.linalg.solve_triangular(factor, eye_like(mean), upper=False),
            normaliser=normaliser,
            metric=factor,
            step=zero + _LONGEST_STEP / 2,
            log_weights=torch.zeros_like(values),
            log_evidence=zero,
            sweeps=zero.long(),
        )

    def reference(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The t's log density and gradient."""
        p = points.shape[-1]
        z = (points - self.centre.unsqueeze(1)) @ self.whitener.mT
        bulk = 1 + z.square().sum(-1, keepdim=True) / (p + 2)
        value = self.normaliser.unsqueeze(-1) - (p + 2) * bulk.squeeze(-1).log()
        return value, (z * (-2 / bulk)) @ self.whitener

    def colour(self, noise: Tensor) -> Tensor:
        return noise @ self.metric.mT

    def pull_back(self, gradient: Tensor) -> Tensor:
        return gradient @ self.metric

    def resample(self, parents: Tensor) -> None:
        """Replace each particle by its parent ``(B, N)``."""
        self.values = self.values.gather(1, parents)
        self.points = self.points.take_along_dim(parents.unsqueeze(-1), 1)
        self.gradients = self.gradients.take_along_dim(parents.unsqueeze(-1), 1)


def sweep(target: Target, cloud: Cloud, seed: int, tempered: bool = False) -> None:
    """One trajectory for every particle, then an update of the step size."""
    generator = torch.Generator().manual_seed(seed)
    shape = cloud.points.shape[1:]
    noise = {"generator": generator, "dtype": torch.float32, "device": "cpu"}
    momentum = constant(torch.randn(shape, **noise), cloud.points)  # type: ignore[call-overload]
    jitter, uniform = constant(torch.rand(2, shape[0], **noise), cloud.points)  # type: ignore[call-overload]
    # Now and then a much shorter step lets a particle into, and out of, the neck of a funnel.
    step = cloud.step[:, None] * 1.3 * jitter.sqrt()

    def on_path(points: Tensor, values: Tensor, gradients: Tensor) -> State:
        if not tempered:
            return State(points, values, gradients, (values, gradients))
        power, (base, slope) = cloud.power.unsqueeze(-1), cloud.reference(points)
        blend = base.lerp(values, power), slope.lerp(gradients, power.unsqueeze(-1))
        return State(points, *blend, (values, gradients))

    def density(points: Tensor) -> State:
        return on_path(points, *target.value_and_gradient(points, rough=True))

    start = on_path(cloud.points, cloud.values, cloud.gradients)
    result = move(density, start, momentum, step, LEAPFROGS, uniform, cloud)
    cloud.points, (cloud.values, cloud.gradients) = result.state.points, result.state.extras
    growth = torch.exp(2 * (result.chance.mean(-1) - _ACCEPTANCE))
    cloud.step, cloud.sweeps = (cloud.step * growth).clamp(max=_LONGEST_STEP), cloud.sweeps + 1
