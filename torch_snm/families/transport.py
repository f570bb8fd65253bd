"""A fit as a map from noise to θ, and chains that start at the fit and move through that map."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.distributions.joint import Joint
from torch_snm.distributions.mixture import SkewNormalMixture
from torch_snm.distributions.nested import Nested
from torch_snm.estimators.chains.run import Run, collect
from torch_snm.estimators.chains.sampler import Sampler, Transport
from torch_snm.families.table import from_tensors, to_tensors
from torch_snm.linalg.factors import cholesky, solve_lower
from torch_snm.runtime.randomness import seeded
from torch_snm.targets.protocol import Target

# Up to this many elements in one evaluation, calls cost more than arithmetic, and chains are cheap.
_CHEAP, _MANY_CHAINS, _FEW_CHAINS = 50_000, 50, 20
_START_TRIES, _START_SHRINKAGE = 12, 0.3

Mapped = tuple[Tensor, Tensor | float, Callable[[Tensor], Tensor]]


@dataclass(frozen=True)
class Affine:
    """θ = centre + factor z, for a lower ``factor`` ``(p, p)`` or a diagonal one ``(p,)``."""

    centre: Tensor
    factor: Tensor
    mixture: Joint | None = None
    """What proposes jumps between modes."""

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


class Innovations:
    """A nested fit's map, from the whitened shared coordinates and then the locals' white noise."""

    def __init__(self, q: Nested) -> None:
        self.q, self.shared, self.d = q, Affine.whitening(q.shared), q.shared.event_shape[0]

    @torch.enable_grad()
    def __call__(self, noise: Tensor) -> Mapped:
        q, noise = self.q, noise.detach().requires_grad_()
        shared, white = self.shared(noise[:, : self.d])[0], noise[:, None, self.d :]
        given = q.conditional(shared, q.adjustment)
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


def chain_count(target: Target) -> int:
    """How many chains to run."""
    return _MANY_CHAINS if target.cost <= _CHEAP else _FEW_CHAINS


def finite_starts(target: Target, points: Tensor, centre: Tensor) -> Tensor:
    """``points`` ``(chains, p)``, drawn toward ``centre`` wherever the density is not finite."""
    for _ in range(_START_TRIES):
        values, gradients = (v[0] for v in target.value_and_gradient(points[None]))
        sound = (values + gradients.norm(dim=-1)).isfinite()
        if sound.all():
            return points
        centre = points[values.where(sound, -math.inf).argmax()] if sound.any() else centre
        points = points.where(sound[:, None], centre.lerp(points, _START_SHRINKAGE))
    if not sound.any():
        raise ValueError(
            "The log density or its gradient is not finite wherever the chains could start. Pass "
            "the model and data that were fitted, and fit from a start inside the support."
        )
    return points.where(sound[:, None], centre)


def sampler_from(target: Target, q: Joint, starts: Tensor | None = None) -> Sampler:
    """Chains at ``starts`` ``(chains, p)``, or at draws of ``q``, that move through its map."""
    copies = {k: v.detach().clone() for k, v in to_tensors(q).items()}
    q = from_tensors({k: v.double() if v.is_floating_point() else v for k, v in copies.items()})
    own = Innovations(q) if isinstance(q, Nested) else Affine.whitening(q)
    centre, spread = q.bulk()
    starts = q.sample((chain_count(target),)) if starts is None else starts.to(centre)
    transports: list[Transport] = [own]
    if own.jump(own.inverse(starts)) is None:
        transports.append(Affine(centre, spread))
    return Sampler(target, transports, finite_starts(target, starts, centre))


def sampler_without_fit(target: Target, guesses: Tensor) -> Sampler:
    """Chains around the best of ``guesses`` ``(k, p)``.

    A search may have failed deep in a funnel, so each is judged by its surroundings' density.
    """
    noise = torch.randn_like(guesses[0].expand(chain_count(target), -1))
    values = torch.cat([target.value((guess + noise)[None]) for guess in guesses])
    middles = values.nan_to_num(-math.inf, neginf=-math.inf).sort().values[:, len(noise) // 2]
    centre = guesses[middles.argmax()]
    starts = finite_starts(target, centre + noise, centre)
    return Sampler(target, [Affine(centre, torch.ones_like(centre))], starts)


@torch.inference_mode(False)
@torch.no_grad()
def short_run(
    target: Target,
    q: Joint,
    seed: int,
    *,
    gradients: int = 300,
    moves: int = 40,
    starts: Tensor | None = None,
    keep: Callable[[Tensor], Tensor] | None = None,
) -> Run:
    """A few moves of exact chains from a fit. They stay in a right fit, and leave a wrong one.

    The chains are independent but for their tuning, so the spread of their own means gives
    standard errors. They do not cross between modes, unless ``q`` is a mixture that covers those.

    Args:
        target: one problem, prepared for float64 points on the device of ``q``.
        q: any family's distribution, with no batch shape.
        seed: fixes the run, and leaves torch's generator alone.
        gradients: the batched gradients to stop at, after the move that reaches them. Warm-up,
            which is not kept, takes up to 40% of them. The time limit stops a run too.
        moves: the moves to keep. A run that is stopped has fewer, and at least one.
        starts: ``(chains, p)``, with 10 chains or more. By default, 20 or 50 draws of ``q``.
        keep: takes θ ``(chains, p)`` after each move to what is kept of it, ``(chains, k)``.

    Raises:
        ValueError: if the density is not finite at any start, nor near the centre of ``q``.
    """
    with seeded(seed, q.like.device):
        return collect(sampler_from(target, q, starts), gradients, moves, keep=keep)
