"""The family of triangular flows, for kinks, long tails and thin curved ridges."""

from collections.abc import Callable

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from torch_snm.distributions.flow import Flow, Steps
from torch_snm.distributions.joint import Joint
from torch_snm.estimators.draws import normal_draws
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.sampling.triangular import fit_flow, unit_steps
from torch_snm.families.mixture import pair_from_draws
from torch_snm.families.offsets import reference_at
from torch_snm.families.protocol import Estimate, FlatFamily, Tensors
from torch_snm.linalg.factors import cholesky, diagonal
from torch_snm.matching.shrinkage import Remedy
from torch_snm.special.zeta import log_normal_pdf

LARGEST_FLOW = 128
"""Past this many coordinates, a flow's small errors add up until its draws cannot be weighted."""
_NAMES = [f"flow_{name}" for name in ("loc", "scale_tril", *Steps._fields)]
_FOR_A_PAIR = 8192


class _FromNoise(Transform):
    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, q: Flow) -> None:
        super().__init__()
        self.q = q

    def _call(self, noise: Tensor) -> Tensor:
        return self.q.from_noise(noise)[0]

    def _inverse(self, value: Tensor) -> Tensor:
        return self.q.to_noise(value)[0]

    def log_abs_det_jacobian(self, noise: Tensor, value: Tensor) -> Tensor:
        return self.q.to_noise(value)[1]


class FlowFamily(FlatFamily):
    """SVI moves, stretches and turns the whole, and leaves its shape."""

    name, kind, marker = "flow", Flow, "flow_terms"
    needs_draws = flexible = True

    def from_draws(self, sample: Sample, remedy: Remedy, calibrated: bool) -> Estimate:
        sizes = sample.ess.minimum(1 / sample.weights.square().sum(-1)).tolist()
        rows = [
            self.to_tensors(fit_flow(*problem))
            for problem in zip(sample.points, sample.weights, sizes, strict=True)
        ]
        q = self.from_tensors({name: torch.stack([row[name] for row in rows]) for name in _NAMES})
        return Estimate(q, torch.ones_like(sample.ess))

    def from_match(self, msn: Estimate, third: Callable[[], Tensor], remedy: Remedy) -> Estimate:
        q = msn.distribution
        return msn._replace(distribution=Flow(q.mean, q._covariance_factor, unit_steps(q.mean)))

    def placeholder(self, point: Tensor) -> Tensors:
        return self.to_tensors(Flow(point, torch.ones_like(point).diag_embed(), unit_steps(point)))

    def to_tensors(self, q: Flow) -> Tensors:
        return dict(zip(_NAMES, q.parameters(q.batch_shape), strict=True))

    def from_tensors(self, tensors: Tensors, validate_args: bool | None = False) -> Flow:
        loc, scale_tril, *steps = (tensors[name] for name in _NAMES)
        return Flow(loc, scale_tril, Steps(*steps))

    def finest_scale(self, q: Flow) -> tuple[Tensor, Tensor]:
        return q.loc, diagonal(q.scale_tril)

    def quasi_draws(self, q: Flow, draws: int, seed: int) -> tuple[Tensor, Tensor]:
        noise = normal_draws(draws, q.event_shape[0], seed, q.like).unsqueeze(1)
        points, volume = q.from_noise(noise)
        return points.transpose(0, 1), (log_normal_pdf(noise).sum(-1) - volume).mT

    def pair(self, q: Flow, pair: list[int]) -> Joint:
        return pair_from_draws(self.even_draws(q, _FOR_A_PAIR, 0)[:, pair])

    def reference(self, q: Flow) -> Tensors:
        factor, exists = cholesky(q.covariance_matrix)
        factor = factor if exists else q.stddev.diag()
        steps = reference_at(q.loc, factor, q.loc)["steps"][1:]
        return self.to_tensors(q) | {"factor": factor, "steps": steps}

    def at_offsets(self, reference: Tensors, offsets: Tensor, training: bool) -> Flow:
        q, factor = self.from_tensors(reference), reference["factor"]
        shift, triangle = (offsets * reference["steps"]).tensor_split([1])
        triangle = triangle.diagonal_scatter(triangle.diagonal().expm1())
        white = torch.linalg.solve_triangular(factor, q.scale_tril, upper=False)
        return Flow(q.loc + factor @ shift[0], q.scale_tril + factor @ triangle @ white, q.steps)

    def base_and_transform(self, q: Flow) -> tuple[Distribution, Transform]:
        return dist.Normal(torch.zeros_like(q.loc), 1.0).to_event(1), _FromNoise(q)
