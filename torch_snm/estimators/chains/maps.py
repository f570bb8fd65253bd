"""The maps from noise to θ through which chains move: an affine one, and a nested fit's."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import torch
from torch import Tensor

from torch_snm.distributions.conditional import SkewedGaussian
from torch_snm.distributions.joint import Joint
from torch_snm.distributions.lazy_core import gains_by_laziness, with_lazy_core
from torch_snm.distributions.mixture import SkewNormalMixture
from torch_snm.distributions.nested import Nested
from torch_snm.linalg.factors import cholesky, solve_lower
from torch_snm.linalg.lookups import add_at, take
from torch_snm.special.skewing import skew, skew_slopes, unskew

CALLS = 300_000
"""The elements of arithmetic that take as long as the calls of a small model's gradient do."""
# A matrix product does this many multiplications in the time of one such element.
_PRODUCTS = 20
# The elements that each output of a conditional costs, on its way there and back.
_PASSES = 5
# A dip in the log density that parts two modes, and the log weight of a component that is in use.
_VALLEY, _IN_USE = 1.0, -12.0
# Fixed links are tried past this many for each coordinate.
_LINKS_FOR_EACH = 4
# The sd of a log scale, below which the locals count as steady.
_STEADY = 0.15
# The draws from which their map is fitted, and the elements of conditionals to hold at once.
_FOR_A_MONOMIAL, _MORE_DRAWS, _PIECE = 4, 32, 1 << 21
# A margin is skewed past the first; and the map stops at the second, lest a tail be too short.
_SKEWED, _MOST_SKEWED = 0.3, 1.0

Mapped = tuple[Tensor, Tensor | float, Callable[[Tensor], Tensor]]
_Locals = tuple[Tensor, Tensor, Callable[[Tensor], tuple[Tensor, ...]]]
"""Less their base; the log Jacobian; and what takes their gradients to both inputs'."""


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
        theta, log_jacobian, _ = self(torch.cat([noise, trial := self.inverse(fresh)]))
        back, forth = (self.mixture.log_prob(theta) + log_jacobian).chunk(2)
        return trial, back - forth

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


@dataclass(frozen=True)
class Skewed(Affine):
    """The same, with each margin then given a ``skewness`` ``(p,)``. ``sd`` is the factor's."""

    sd: Tensor = field(kw_only=True)
    skewness: Tensor = field(kw_only=True)

    @classmethod
    def whitening(cls, q: Joint) -> Affine:
        """One long tail would otherwise set the length of every trajectory."""
        plain, skewness = Affine.whitening(q), q.marginals().skewness
        if plain.multimodal or plain.factor.dim() == 1 or not skewness.abs().max() > _SKEWED:
            return plain
        skewness = skewness.clamp(-_MOST_SKEWED, _MOST_SKEWED)
        return cls(plain.centre, plain.factor, plain.mixture, sd=q.stddev, skewness=skewness)

    def __call__(self, noise: Tensor) -> Mapped:
        scores = noise @ self.factor.mT / self.sd
        slope, turn = skew_slopes(scores, self.skewness)
        theta = torch.addcmul(self.centre, self.sd, skew(scores, self.skewness))
        return theta, slope.log().sum(-1), lambda g: (g * slope + turn / self.sd) @ self.factor

    def inverse(self, theta: Tensor) -> Tensor:
        scores = unskew((theta - self.centre) / self.sd, self.skewness)
        return solve_lower(self.factor, scores * self.sd)


def work_for_a_chain(q: Nested) -> float:
    """What each chain adds to the cost of ``q``'s map, in elements."""
    monomials, outputs = q.conditional.coefficients.shape
    formed = outputs - gains_by_laziness(q.conditional) * q.conditional.skeleton.core**2
    return _PASSES * (monomials + formed) + monomials * outputs / _PRODUCTS


class _FromNestedFit:
    """The whitened shared coordinates come first in the noise, and then the locals' own."""

    def __init__(self, q: Nested) -> None:
        self.q, self.shared, self.d = q, Skewed.whitening(q.shared), q.shared.event_shape[0]

    def _locals(self, shared: Tensor, white: Tensor) -> _Locals:
        raise NotImplementedError

    def __call__(self, noise: Tensor) -> Mapped:
        shared, own, to_noise = self.shared(noise[:, : self.d])
        local, log_jacobian, to_both = self._locals(shared, noise[:, self.d :])

        def pull_back(gradients: Tensor) -> Tensor:
            direct, of_locals = take(gradients, self.q.order).tensor_split([self.d], -1)
            through_locals, of_white = to_both(of_locals)
            return torch.cat([to_noise(direct + through_locals), of_white], -1)

        return self.q.assemble(shared, local + self.q.like), log_jacobian + own, pull_back

    def jump(self, noise: Tensor) -> tuple[Tensor, Tensor] | None:
        # The locals keep their noise, and so follow the shared coordinates into the other mode.
        jump = self.shared.jump(noise[:, : self.d])
        return jump and (torch.cat([jump[0], noise[:, self.d :]], -1), jump[1])

    @property
    def multimodal(self) -> bool:
        return self.shared.multimodal


class Innovations(_FromNestedFit):
    """A nested fit's own map. What SVI has changed is left for the metric to learn."""

    def __init__(self, q: Nested) -> None:
        self.conditional, invertible = with_lazy_core(q.conditional)
        super().__init__(Nested(q.shared, invertible, q.order))

    @torch.enable_grad()
    def _locals(self, shared: Tensor, white: Tensor) -> _Locals:
        shared, white = (v.detach().requires_grad_() for v in (shared, white))
        given, noise = self.conditional(shared), white.unsqueeze(1)
        local, log_jacobian = (f(noise).squeeze(1) for f in (given.from_noise, given.log_jacobian))

        def pull_back(gradients: Tensor) -> tuple[Tensor, ...]:
            weights = gradients, torch.ones_like(log_jacobian)
            return torch.autograd.grad((local, log_jacobian), (shared, white), weights)

        return local.detach(), log_jacobian.detach(), pull_back

    def inverse(self, theta: Tensor) -> Tensor:
        shared, white, _ = self.q.innovations(theta)
        return torch.cat([self.shared.inverse(shared), white], -1)

    def work(self, chains: int) -> float:
        return CALLS + chains * work_for_a_chain(self.q)


class FixedLinks(_FromNestedFit):
    """The same with the central conditional's links for all chains, which is far cheaper.

    The locals' means and scales still follow the shared coordinates, and so do the links of the
    first level, such as those of an area's own effect.
    """

    def __init__(self, q: Nested) -> None:
        super().__init__(q)
        c, s = q.conditional, q.conditional.skeleton
        self.central, parts = c(q.shared.bulk()[0][None]), []
        central, first = self.central.precision, s.child[: s.link_bounds[1]]
        free = first >= 0 if central.wide is None else (central.wide[0] == 0).all(0)[first]
        (moving,) = free.nonzero(as_tuple=True)  # The others would break a sum to zero.
        self.child, self.parent = s.child[moving], s.parent[moving]
        shared = q.shared.sample((_FOR_A_MONOMIAL * len(c.coefficients) + _MORE_DRAWS,))
        for given in map(c, shared.split(max(1, _PIECE // c.coefficients.shape[1]))):
            mean = given.precision.spread(given.offset.unsqueeze(1)).squeeze(1)
            links = (given.precision.links - central.links)[:, moving]
            parts.append(
                torch.cat([mean, (_scales(given) / _scales(self.central)).log(), links], 1)
            )
        moments = torch.cat(parts)
        solver = torch.linalg.pinv(c.basis(shared), rtol=1e-6)
        self.coefficients = [solver @ v for v in moments.tensor_split([s.size, 2 * s.size], 1)]
        self.is_steady = bool(moments[:, s.size : 2 * s.size].std(0).max() < _STEADY)
        """Whether the conditionals are all alike. If not, chains would stick in the tails."""

    @staticmethod
    def may_pay(q: Nested) -> bool:
        """Whether the links are most of the cost of the fit's own map."""
        return len(q.conditional.skeleton.child) > _LINKS_FOR_EACH * len(q.order)

    def _pulls(self, links: Tensor, gaps: Tensor) -> Tensor:
        return add_at(gaps.shape[1], self.child, take(gaps, self.parent).mul_(links))

    def _locals(self, shared: Tensor, white: Tensor) -> _Locals:
        """Autograd's way back would take twice as many passes over the locals."""
        with torch.enable_grad():
            features = self.q.conditional.basis(shared := shared.detach().requires_grad_())
        mean, log_scale, links = (features.detach() @ part for part in self.coefficients)
        precision, skewness = self.central.precision, self.central.skewness
        (slope, turn), scale = skew_slopes(white, skewness), log_scale.exp()
        innovations, slope = skew(white, skewness).mul_(scale), slope.mul_(scale)
        gaps = precision.colour(innovations[None])[0]

        def pull_back(gradients: Tensor) -> tuple[Tensor, ...]:
            pushes = take(gradients, self.child).neg_()
            of_gaps = add_at(gaps.shape[1], self.parent, links * pushes).add_(gradients)
            own = precision.pull_back(of_gaps[None])[0]
            parts = gradients, (own * innovations).add_(1), pushes.mul_(take(gaps, self.parent))
            of_features = sum(g @ c.mT for g, c in zip(parts, self.coefficients, strict=True))
            (of_shared,) = torch.autograd.grad(features, shared, torch.as_tensor(of_features))
            return of_shared, turn.addcmul(own, slope)

        return mean.add_(gaps).sub_(self._pulls(links, gaps)), slope.log().sum(-1), pull_back

    def inverse(self, theta: Tensor) -> Tensor:
        shared, local = take(theta, self.q.order).tensor_split([self.d], -1)
        features, precision = self.q.conditional.basis(shared), self.central.precision
        mean, log_scale, links = (features @ part for part in self.coefficients)
        gaps = local - self.q.conditional.base - mean
        skewed = precision.unscaled(precision.gather((gaps + self._pulls(links, gaps))[None]))
        white = unskew(skewed[0] / log_scale.exp(), self.central.skewness)
        return torch.cat([self.shared.inverse(shared), white], -1)

    def work(self, chains: int) -> float:
        s = self.q.conditional.skeleton
        products = (sum(map(Tensor.numel, self.coefficients)) + s.core**2) / _PRODUCTS
        return CALLS / 2 + chains * (len(s.child) + _PASSES * s.size + products)


def _scales(given: SkewedGaussian) -> Tensor:
    return torch.cat([given.precision.scale, given.precision.core_diagonal], 1)
