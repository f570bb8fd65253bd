"""Telling the match's data from other data, without keeping them."""

import dataclasses

import torch
from torch import Tensor

from torch_snm.fitting.result import Fit
from torch_snm.linalg.factors import widen
from torch_snm.pyro.layout import Layout
from torch_snm.pyro.model.density import ModelDensity
from torch_snm.pyro.model.rows import with_ties
from torch_snm.targets.differences import generic_direction
from torch_snm.targets.function import ModelError

# A change in a log weight that resampling would hardly feel.
_NEGLIGIBLE = 0.01


def _in_the_bulk(fit: Fit) -> tuple[Tensor, Tensor]:
    """A central point, and a step from it of about one standard deviation in each coordinate."""
    mean, spread = map(widen, fit.distribution.bulk())
    return mean, spread * generic_direction(mean)


@torch.no_grad()
def _signature(density: ModelDensity, mean: Tensor, step: Tensor) -> tuple[float, ...]:
    """The log density at two points that a fit fixes, in the bulk of the posterior."""
    return density.score(mean), density.score(mean + step / len(mean) ** 0.5)


@torch.inference_mode(False)
@torch.no_grad()
def matched_layout(density: ModelDensity, fit: Fit) -> Layout:
    """The layout with all that later calls need to know of the match's data."""
    mean, step = _in_the_bulk(fit)
    # Off the mode, where residuals and slopes may vanish.
    layout = with_ties(density, mean + step / 2, step)
    return dataclasses.replace(layout, signature=_signature(density, mean, step))


def require_same_data(density: ModelDensity, fit: Fit | None, refined: bool) -> None:
    """Refuse to resample toward another posterior than the one that was matched.

    SVI may have moved a ``refined`` guide to other data or params on purpose.
    """
    advice = "resample=True needs the arguments of the match, observations included."
    if fit is None:
        return
    try:
        found = _signature(density, *_in_the_bulk(fit))
    except ModelError as error:
        raise ModelError(f"{advice} With these, the model has other latent sites.") from error
    pairs = zip(density.layout.signature, found, strict=False)
    if not refined and any(abs(old - new) > _NEGLIGIBLE + 1e-6 * abs(old) for old, new in pairs):
        raise ModelError(
            f"{advice} These data, or the model's params, give another posterior. Match again, "
            "or predict with resample=False."
        )
