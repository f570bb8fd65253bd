"""The maps from noise to θ through which chains move: an affine one, and a nested fit's."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torch_snm.distributions.joint import Joint
from torch_snm.distributions.lazy_core import gains_by_laziness, with_lazy_core
from torch_snm.distributions.mixture import SkewNormalMixture
from torch_snm.distributions.nested import Nested
from torch_snm.linalg.factors import cholesky, solve_lower

CALLS = 300_000
"""The elements of arithmetic that take as long as the calls of a small model's gradient do."""
# A matrix product does this many multiplications in the time of one such element.
_PRODUCTS = 20
# The elements that each output of a conditional costs, on its way there and back.
_PASSES = 5
# A dip in the log density that parts two modes, and the log weight of a component that is in use.
_VALLEY, _IN_USE = 1.0, -12.0

Mapped = tuple[Tensor, Tensor | float, Callable[[Tensor], Tensor]]


class Transport(Protocol):
    """A smooth, invertible map from noise ``(chains, p)`` to θ."""

    def __call__(self, noise: Tensor) -> Mapped:
        """θ, the log Jacobian, and what takes ∇ log p(θ) to the gradient of the noise's density."""

    def inverse(self, theta: Tensor) -> Tensor: ...

    def jump(self, noise: Tensor) -> tuple[Tensor, Tensor] | None:
        """A proposal that can cross between modes, with its log Hastings ratio, if there is one."""

    @property
    def multimodal(self) -> bool:
        """Whether it knows of modes that only jumps can cross between."""

    def work(self, chains: int) -> float:
        """What a call costs, in elements."""


@dataclass(frozen=True)
class Affine:
    """θ = centre + factor z, for a lower ``factor`` ``(p, p)`` or a diagonal one ``(p,)``."""

    centre: Tensor
    factor: Tensor
    mixture: SkewNormalMixture | None = None
    """What proposes the jumps."""

    @classmethod
    def whitening(cls, q: Joint) -> "Affine":
        tril, exists = cholesky(q.covariance_matrix)
        mixture = q if isinstance(q, SkewNormalMixture) else None
        return cls(q.mean, tril if exists else q.stddev, mixture)

    def __call__(self, noise: Tensor) -> Mapped:
        if self.factor.dim() == 1:
            return torch.addcmul(self.centre, noise, self.factor), 0.0, self.factor.mul
        return torch.addmm(self.centre, noise, self.factor.mT), 0.0, lambda g: g @ self.factor

    def inverse(self, theta: Tensor) -> Tensor:
        gap = theta - self.centre
        return gap / self.factor if self.factor.dim() == 1 else solve_lower(self.factor, gap)

    def jump(self, noise: Tensor) -> tuple[Tensor, Tensor] | None:
        if self.mixture is None:
            return None
        fresh = self.mixture.sample((len(noise),))
        back, forth = self.mixture.log_prob(torch.stack([self(noise)[0], fresh]))
        return self.inverse(fresh), back - forth

    @functools.cached_property
    def multimodal(self) -> bool:
        if (q := self.mixture) is None:
            return False
        means = q.components.mean
        shares = torch.linspace(0, 1, 17, dtype=means.dtype, device=means.device)[:, None, None]
        path = q.log_prob(
            means[q.log_weights > _IN_USE].lerp(means[q.log_weights.argmax()], shares)
        )
        return bool((path[0].minimum(path[-1]) - path.amin(0) > _VALLEY).any())

    def work(self, chains: int) -> float:
        return chains * self.factor.numel() / _PRODUCTS


def work_for_a_chain(q: Nested) -> float:
    """What each chain adds to the cost of ``q``'s map, in elements."""
    monomials, outputs = q.conditional.coefficients.shape
    formed = outputs - gains_by_laziness(q.conditional) * q.conditional.skeleton.core**2
    return _PASSES * (monomials + formed) + monomials * outputs / _PRODUCTS


class Innovations:
    """A nested fit's map, from the whitened shared coordinates and then the locals' white noise."""

    def __init__(self, q: Nested) -> None:
        self.shared, self.d = Affine.whitening(q.shared), q.shared.event_shape[0]
        # What SVI has changed is left for the metric to learn.
        self.conditional, invertible = with_lazy_core(q.conditional)
        self.q = Nested(q.shared, invertible, q.order)

    @torch.enable_grad()
    def __call__(self, noise: Tensor) -> Mapped:
        q, noise = self.q, noise.detach().requires_grad_()
        shared, white = self.shared(noise[:, : self.d])[0], noise[:, None, self.d :]
        given = self.conditional(shared)
        theta = q.assemble(shared, given.from_noise(white).squeeze(1) + q.conditional.base)
        log_jacobian = given.log_jacobian(white).squeeze(1)

        def pull_back(gradients: Tensor) -> Tensor:
            weights = gradients, torch.ones_like(log_jacobian)
            return torch.autograd.grad((theta, log_jacobian), noise, weights)[0]

        return theta.detach(), log_jacobian.detach(), pull_back

    def inverse(self, theta: Tensor) -> Tensor:
        shared, white, _ = self.q.innovations(theta)
        return torch.cat([self.shared.inverse(shared), white], -1)

    def jump(self, noise: Tensor) -> tuple[Tensor, Tensor] | None:
        # The locals keep their noise, and so follow the shared coordinates into the other mode.
        jump = self.shared.jump(noise[:, : self.d])
        return jump and (torch.cat([jump[0], noise[:, self.d :]], -1), jump[1])

    @property
    def multimodal(self) -> bool:
        return self.shared.multimodal

    def work(self, chains: int) -> float:
        return CALLS + chains * work_for_a_chain(self.q)
