"""A Pyro guide's accuracy against NUTS, on the constrained scale."""

from collections.abc import Callable

import numpy as np
import torch
from pyro.infer.autoguide import AutoContinuous

import torch_snm as snm
from torch_snm.distributions.joint import Joint
from torch_snm.families.table import family_of, map_parameters
from torch_snm.pyro.guide.matching import Prepared, prepare
from torch_snm.pyro.model.density import Arguments
from torch_snm.pyro.model.draws import latent_values

from . import catalogue
from .backends import for_pyro
from .datasets import scorer_from_draws


def posterior(guide: AutoContinuous) -> Joint:
    """The guide's distribution, detached, with a Gaussian as a skew-normal without skew."""
    q = guide.get_posterior()
    if isinstance(q, torch.distributions.MultivariateNormal):
        q = snm.MultivariateSkewNormal(q.loc, torch.zeros_like(q.loc), scale_tril=q.scale_tril)
    return map_parameters(q, torch.Tensor.detach)


def sobol_draws(q: Joint, size: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Fixed draws ``(size, p)`` and their log density, so that comparisons share their noise."""
    points, log_density = family_of(q).quasi_draws(
        map_parameters(q, lambda v: v[None]), size, seed=1
    )
    return points[0], log_density[0]


def load(name: str, draws: int) -> tuple[Callable, Prepared, Callable[[Joint], float], float]:
    """A catalogue model, its inspection, a mean-accuracy function and the reference's R-hat."""
    model = for_pyro(*catalogue.problems()[name])
    prepared = prepare(model, Arguments((), {}))
    layout, (reference, r_hat) = prepared.density.layout, catalogue.reference(name, draws)
    columns = np.concatenate([reference[s.name].reshape(draws, -1) for s in layout.sites], 1)
    varying = columns.std(0) > 1e-9  # A Cholesky factor has fixed entries.
    score = scorer_from_draws(columns[:, varying])

    def accuracy(q: Joint) -> float:
        values = latent_values(layout, sobol_draws(q, 1 << 16)[0], None)
        return (
            score(torch.cat([v.reshape(len(v), -1) for v in values.values()], 1)[:, varying])
            .mean()
            .item()
        )

    return model, prepared, accuracy, r_hat
