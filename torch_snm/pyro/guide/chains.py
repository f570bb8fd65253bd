"""``guide.mcmc``: exact draws of a model's sites."""

import dataclasses
import functools
from typing import Any

from torch import Tensor

from torch_snm.fitting.chains import Chains, Named, run_chains, sampling
from torch_snm.fitting.options import Options
from torch_snm.fitting.result import Fit, FitError
from torch_snm.pyro.guide import export, matching
from torch_snm.pyro.model import draws
from torch_snm.pyro.model.density import Arguments, ModelDensity
from torch_snm.runtime import clock
from torch_snm.runtime.randomness import seeded
from torch_snm.targets.function import ModelError

# Of the time limit, if the guide has no match yet.
_MATCHING_SHARE = 0.5


def _matched(guide: Any, prepared: matching.Prepared, options: Options) -> Fit:
    """Match the guide if that can be done. Its faults are the chains' to mend, so none is told."""
    matching.require_observations(prepared)
    try:
        with clock.part(_MATCHING_SHARE):
            fit = prepared.fit(options, quiet=True)
    except FitError as error:
        if error.fit is None:
            raise
        return error.fit
    guide._adopt(prepared.density, fit)
    return fit


def _export(
    density: ModelDensity, seed: int | None, theta: Tensor, chains: int, extra: dict[str, Named]
) -> Any:
    moving = density if density.layout.dependent else None
    latents = draws.latent_values(density.layout, draws.precise(theta), moving)
    with seeded(seed, theta.device):
        return export.to_arviz(density, latents, chains, extra, theta.dtype)


def from_guide(guide: Any, arguments: Arguments, num_samples: int, **settings: Any) -> Chains:
    """What ``AutoSkewNormal.mcmc`` does."""
    given = {name: value for name, value in settings.items() if value is not None}
    options = dataclasses.replace(guide._options(), **given)
    with sampling(options, num_samples):
        clock.stage("reading the model")
        if guide.fit is None:
            prepared = guide._prepare(arguments)
            fit = _matched(guide, prepared, options)
        else:
            prepared, fit = guide._prepare(guide._density(*arguments).arguments), guide.fit
        density = prepared.density
        if tuple(density.layout.names()) != fit.names:
            raise ModelError(
                "With these arguments the model has other latents than were matched. Pass the "
                "arguments of the match, observations included, or match again."
            )
        q = guide.get_posterior() if fit.converged else fit.distribution
        start = prepared.start.to(q.like)
        outcome = run_chains(density, (), fit, q, start, num_samples, options.seed)
        # The guide itself may have no match, or one of other data.
        reader = type(guide)(density.model)
        reader._adopt(density, fit)
        with seeded(options.seed, start.device):
            values = reader._values(outcome.run.draws.flatten(0, 1), *density.arguments)
    describe = functools.partial(export.summarise, fit=None, refined=False)
    to_arviz = functools.partial(_export, density, options.seed)
    return Chains(outcome, values, describe, to_arviz, reader._values)
