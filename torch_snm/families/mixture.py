"""The family of skew-normal mixtures, for curved ridges, heavy tails and rival modes."""

import math
from collections.abc import Callable

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from torch_snm.distributions.mixture import SkewNormalMixture
from torch_snm.distributions.multivariate_skew_normal import MultivariateSkewNormal
from torch_snm.estimators.draws import normal_draws
from torch_snm.estimators.sampling.clusters import MOST_COMPONENTS, Clusters, fit_clusters
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.families.protocol import Estimate, FlatFamily, Tensors
from torch_snm.linalg.factors import diagonal, eye_like, matvec, rank_one_cholesky, solve_transposed
from torch_snm.matching.shrinkage import Remedy
from torch_snm.special.zeta import ndtr

# An unused component's −∞ would look like a failure, so its log weight is merely very low.
_UNUSED = -1e30


def _of(clusters: Clusters) -> SkewNormalMixture:
    lags, factors = clusters.lags, clusters.factors
    assert lags is not None
    length = lags.square().sum(-1, keepdim=True)
    slant = (math.pi / 2 / (1 + length) / (1 - (math.pi / 2 - 1) * length)).sqrt()
    loc, skew = clusters.means - matvec(factors, lags), solve_transposed(factors, lags * slant)
    components = MultivariateSkewNormal(loc, skew, None, factors @ rank_one_cholesky(lags), False)
    return SkewNormalMixture(clusters.log_weights.clamp(min=_UNUSED), components)


def pair_from_draws(draws: Tensor) -> SkewNormalMixture:
    """A smooth density through ``draws`` ``(n, 2)``."""
    fitted = fit_clusters(draws[None], torch.full_like(draws[None, :, 0], 1 / len(draws)))
    return _of(Clusters(*(value[0] for value in vars(fitted).values())))


class Mixture(FlatFamily):
    """Up to eight components. SVI moves, stretches and turns them, and leaves their weights."""

    name, kind, marker = "mixture", SkewNormalMixture, "component_log_weights"
    needs_draws = flexible = True

    def from_draws(self, sample: Sample, remedy: Remedy, calibrated: bool) -> Estimate:
        return Estimate(
            _of(fit_clusters(sample.points, sample.weights)), torch.ones_like(sample.ess)
        )

    def from_match(self, msn: Estimate, third: Callable[[], Tensor], remedy: Remedy) -> Estimate:
        q = msn.distribution
        tensors = self.placeholder(q.loc)
        for name in ("loc", "skew", "scale_tril"):
            tensors[f"component_{name}"] = (
                getattr(q, name).unsqueeze(1).expand_as(tensors[f"component_{name}"])
            )
        return msn._replace(distribution=self.from_tensors(tensors))

    def placeholder(self, point: Tensor) -> Tensors:
        unit = Clusters.single(point, torch.ones_like(point).diag_embed())
        return self.to_tensors(_of(unit.padded(MOST_COMPONENTS)))

    def to_tensors(self, q: SkewNormalMixture) -> Tensors:
        c = q.components
        own = {
            "component_loc": c.loc,
            "component_skew": c.skew,
            "component_scale_tril": c.scale_tril,
        }
        return own | {self.marker: q.log_weights.expand(c.batch_shape)}

    def from_tensors(
        self, tensors: Tensors, validate_args: bool | None = False
    ) -> SkewNormalMixture:
        loc, skew, tril = (tensors[f"component_{name}"] for name in ("loc", "skew", "scale_tril"))
        return SkewNormalMixture(
            tensors[self.marker], MultivariateSkewNormal(loc, skew, None, tril, False)
        )

    def finest_scale(self, q: SkewNormalMixture) -> tuple[Tensor, Tensor]:
        return q.components.loc.flatten(-2), diagonal(q.components.scale_tril).flatten(-2)

    def quasi_draws(self, q: SkewNormalMixture, draws: int, seed: int) -> tuple[Tensor, Tensor]:
        noise = normal_draws(draws, q.event_shape[0] + 2, seed, q.like).unsqueeze(1)
        points = q.pick(q.components._from_noise(noise[..., None, 1:]), ndtr(noise[..., 0]))
        return points.transpose(0, 1), q.log_prob(points).mT

    def pair(self, q: SkewNormalMixture, pair: list[int]) -> SkewNormalMixture:
        return SkewNormalMixture(q.log_weights, q.components.marginal(pair))

    def reference(self, q: SkewNormalMixture) -> Tensors:
        used, identity = q.log_weights > _UNUSED / 2, eye_like(q.components.loc)
        triangle = identity + torch.ones_like(identity).tril(-1) * min(1.0, 2 / len(identity))
        steps = torch.cat([torch.ones_like(identity[:2]).expand(2, -1), triangle]).repeat(
            int(used.sum()), 1, 1
        )
        return {name: value[used] for name, value in self.to_tensors(q).items()} | {"steps": steps}

    def at_offsets(self, reference: Tensors, offsets: Tensor, training: bool) -> SkewNormalMixture:
        q, moves = self.from_tensors(reference), offsets * reference["steps"]
        c, triangle = q.components, moves[:, 2:]
        tril = c.scale_tril @ triangle.diagonal_scatter(diagonal(triangle).exp(), dim1=1, dim2=2)
        loc = c.loc + matvec(c.scale_tril, moves[:, 0])
        skew = solve_transposed(tril, c._slant + moves[:, 1])
        return SkewNormalMixture(
            q.log_weights, MultivariateSkewNormal(loc, skew, None, tril, False)
        )

    def base_and_transform(self, q: SkewNormalMixture) -> tuple[Distribution, Transform]:
        mean, factor, c = q.mean, torch.linalg.cholesky(q.covariance_matrix), q.components
        inverse = torch.linalg.solve_triangular(factor, eye_like(mean), upper=False)
        white = MultivariateSkewNormal(
            (c.loc - mean) @ inverse.mT, c.skew @ factor, None, inverse @ c.scale_tril, False
        )
        return SkewNormalMixture(q.log_weights, white), dist.transforms.LowerCholeskyAffine(
            mean, factor
        )
