"""Whether a new fit is better than an old distribution, on draws that neither has seen."""

import torch

from torch_snm.checks.quantities import Quantities
from torch_snm.checks.reference import ReferenceDraws
from torch_snm.checks.report import POOR, loss, poor_flags
from torch_snm.distributions.joint import Joint
from torch_snm.estimators.sampling.clusters import Clusters
from torch_snm.estimators.sampling.pool import Pool, Proposal
from torch_snm.estimators.status import Flag
from torch_snm.families.table import FLAT, map_parameters, name_of, take_problems, to_tensors
from torch_snm.fitting.columns import error_columns
from torch_snm.fitting.result import Fit
from torch_snm.linalg.factors import cholesky, widen
from torch_snm.targets.description import Description
from torch_snm.targets.protocol import Target

# With a smaller effective size, the noise would choose between the fits.
_DRAWS, _LEAST_ESS = 8192, 1500


@torch.no_grad()
def better_of(old: Joint, new: Fit, target: Target, description: Description, seed: int) -> Fit:
    """``new``, or ``old`` with a fresh verdict if held-out draws prefer that.

    Where no draws can be weighted, as over many locals, ``new`` wins: it has been checked.
    """
    if name_of(old) not in FLAT or new.family not in FLAT:
        return new
    rivals = [map_parameters(q, lambda v: widen(v.detach())) for q in (old, new.distribution)]
    rivals = [take_problems(q, None) for q in rivals]
    centre, p = rivals[1].mean, len(new.names)
    factor, _ = cholesky(rivals[1].covariance_matrix)
    proposal = Proposal(Clusters.single(centre, factor), p + 4, _DRAWS)
    pool, points, target = Pool(), proposal.draws(seed), target.prepared(centre)
    pool.add(proposal, points, target.value(points))
    if (sample := pool.sample()).ess < _LEAST_ESS:
        return new
    quantities = Quantities.of(target, target, description, sample.moments)
    reference = ReferenceDraws.of(quantities, sample)
    errors = [reference.judge(FLAT[name_of(q)], q, seed) for q in rivals]
    if loss(errors[1], p) < loss(errors[0], p):
        return new
    checks = {name: value[0] for name, value in error_columns(errors[0], p).items()}
    checks["flags"] = poor_flags(errors[0], p)[0] | new.flags & ~(POOR | Flag.POOR_JOINT)
    columns = {k: v for k, v in new._columns().items() if k not in to_tensors(new.distribution)}
    columns |= {
        k: v.detach().to(new.mode.dtype if v.is_floating_point() else v.dtype)
        for k, v in (checks | to_tensors(old)).items()
    }
    return Fit._from_columns(columns, new.method, new.names, new._quantities)
