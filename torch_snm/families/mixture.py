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
from torch_snm.estimators.sampling.clusters import (
    MOST_COMPONENTS,
    Clusters,
    fit_clusters,
    sliced_clusters,
)
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.families.protocol import Estimate, FlatFamily, Tensors
from torch_snm.linalg.factors import (
    cached_pieces,
    diagonal,
    eye_like,
    half_log_det,
    matvec,
    rank_one_cholesky,
    running_sum,
    solve_transposed,
)
from torch_snm.matching.shrinkage import Remedy
from torch_snm.special.zeta import LOG_SQRT_2PI, log_ndtr, ndtr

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

    def __init__(self, sliced: int = 0) -> None:
        self.sliced = sliced
        """If not 0, the components are not searched for, but cut across so many margins."""

    def from_draws(self, sample: Sample, remedy: Remedy, calibrated: bool) -> Estimate:
        draws = sample.points, sample.weights
        clusters = sliced_clusters(*draws, self.sliced) if self.sliced else fit_clusters(*draws)
        return Estimate(_of(clusters), torch.ones_like(sample.ess))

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

    def quasi_points(self, q: SkewNormalMixture, draws: int, seed: int) -> Tensor:
        c, noise = q.components, normal_draws(draws, q.event_shape[0] + 2, seed, q.like)
        noise[:, -1].abs_()
        every = (c._noise_map() @ noise[:, 1:].mT).add_(c.loc.unsqueeze(-1))
        ends = running_sum(q.log_weights.exp())
        chosen = torch.searchsorted(ends, ndtr(noise[:, 0]) * ends[:, -1:]).clamp_(
            max=ends.shape[1] - 1
        )
        return every.gather(1, chosen[:, None, None].expand_as(every[:, :1]))[:, 0].mT

    def rough_log_prob(self, q: SkewNormalMixture, points: Tensor) -> Tensor:
        c = q.components
        inverse = torch.linalg.solve_triangular(c.scale_tril, eye_like(points), upper=False)
        rows = torch.cat([inverse, c.skew.unsqueeze(2)], 2)
        level = (
            q.log_weights
            - half_log_det(c.scale_tril)
            + math.log(2)
            - points.shape[-1] * LOG_SQRT_2PI
        )
        found = points.new_empty(points.shape[:2])
        for part, (own, loc, x) in cached_pieces(rows, c.loc.unsqueeze(-1), points.mT):
            z = own @ (x.unsqueeze(1) - loc)
            each = torch.add(log_ndtr(z[:, :, -1]), z[:, :, :-1].square_().sum(2), alpha=-0.5)
            found[part] = each.add_(level[part].unsqueeze(-1)).logsumexp(1)
        return found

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
