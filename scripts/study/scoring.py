"""A Pyro guide's accuracy against NUTS, on the constrained scale."""

from collections.abc import Callable, Iterable

import numpy as np
import torch
from pyro.infer.autoguide import AutoContinuous

import torch_snm as snm
from torch_snm.distributions.joint import Joint
from torch_snm.families.table import even_draws, map_parameters
from torch_snm.pyro.guide.matching import Prepared, prepare
from torch_snm.pyro.model.density import Arguments
from torch_snm.pyro.model.description import candidates
from torch_snm.pyro.model.draws import latent_values, over_draws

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
    points = even_draws(q, size, seed=1)
    return points, q.log_prob(points)


def load(name: str, draws: int) -> tuple[Callable, Prepared, Callable[[Joint], float], float]:
    """A catalogue model, its inspection, a mean-accuracy function and the reference's R-hat."""
    model = for_pyro(*catalogue.problems()[name])
    prepared = prepare(model, Arguments((), {}))
    layout, (reference, r_hat) = prepared.density.layout, catalogue.reference(name, draws)
    columns = np.concatenate([reference[s.name].reshape(draws, -1) for s in layout.sites], 1)
    varying = columns.std(0) > 1e-9  # A Cholesky factor has fixed entries.
    score = scorer_from_draws(columns[:, varying])

    def accuracy(q: Joint) -> float:
        values = latent_values(layout, even_draws(q, 1 << 16, seed=1), None)
        return (
            score(torch.cat([v.reshape(len(v), -1) for v in values.values()], 1)[:, varying])
            .mean()
            .item()
        )

    return model, prepared, accuracy, r_hat


class SiteScorer:
    """The accuracy of each varying entry of ``sites``, or of about ``most`` in a larger site."""

    def __init__(
        self, reference: dict[str, np.ndarray], sites: Iterable[str], most: int = 300
    ) -> None:
        self.entries = {}
        for name in sites:
            (varying,) = (
                np.asarray(reference[name][:500]).reshape(min(500, len(reference[name])), -1).std(0)
                > 1e-9
            ).nonzero()
            self.entries[name] = varying[:: 1 + len(varying) // most].copy()
        self.names = [f"{name}[{i}]" for name, at in self.entries.items() for i in at]
        self.reference = self.columns(reference)
        self.score = scorer_from_draws(self.reference)

    def columns(self, draws: dict) -> torch.Tensor:
        parts = (
            np.asarray(draws[k]).reshape(len(draws[k]), -1)[:, at] for k, at in self.entries.items()
        )
        return torch.tensor(np.concatenate(list(parts), 1))

    def __call__(self, draws: dict) -> torch.Tensor:
        return self.score(self.columns(draws))


def with_derived(model: Callable) -> Callable[[dict], dict]:
    """A function that adds, to draws of the latents, a sample of each likelihood's parameters."""
    density = prepare(model, Arguments((), {})).density

    def at(latents: dict) -> dict:
        sites = density.execute(lambda msg: latents[msg["name"]], torch.device("cpu"))
        found = {
            " ".join(key): v.flatten()
            for key, v in candidates(sites, density.layout).items()
            if key[1]
        }
        return latents | {name: v[:: 1 + len(v) // 24] for name, v in found.items()}

    return lambda draws: over_draws(
        at, {s.name: torch.as_tensor(draws[s.name]) for s in density.layout.sites}
    )
