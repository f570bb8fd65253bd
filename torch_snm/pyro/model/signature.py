"""Telling the match's data from other data, without keeping them."""

import torch

from torch_snm.fitting.result import Fit
from torch_snm.linalg.factors import widen
from torch_snm.pyro.model.density import ModelDensity
from torch_snm.targets.differences import generic_direction
from torch_snm.targets.function import ModelError

# A change in a log weight that resampling would hardly feel.
_NEGLIGIBLE = 0.01


@torch.no_grad()
def signature(density: ModelDensity, fit: Fit) -> tuple[float, ...]:
    """The log density at two points that ``fit`` fixes, in the bulk of the posterior."""
    mean, spread = map(widen, fit.distribution.bulk())
    step = spread * generic_direction(mean) / len(mean) ** 0.5
    return density.score(mean), density.score(mean + step)


def require_same_data(density: ModelDensity, fit: Fit | None, refined: bool) -> None:
    """Refuse to resample toward another posterior than the one that was matched.

    SVI may have moved a ``refined`` guide to other data or params on purpose.
    """
    advice = "resample=True needs the arguments of the match, observations included."
    if fit is None:
        return
    try:
        found = signature(density, fit)
    except ModelError as error:
        raise ModelError(f"{advice} With these, the model has other latent sites.") from error
    pairs = zip(density.layout.signature, found, strict=False)
    if not refined and any(abs(old - new) > _NEGLIGIBLE + 1e-6 * abs(old) for old, new in pairs):
        raise ModelError(
            f"{advice} These data, or the model's params, give another posterior. Match again, "
            "or predict with resample=False."
        )
