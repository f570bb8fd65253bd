"""Shapes that broadcast so that a site counts its data many times."""

import pyro.distributions as dist
import torch
from torch import Tensor

from torch_snm.pyro.model import scoring
from torch_snm.targets.function import ModelError


def _size(shape: tuple[int, ...], dim: int) -> int:
    return shape[dim] if -dim <= len(shape) else 1


def _repeated(site: dict, cause: str, times: int, remedy: str) -> ModelError:
    return ModelError(f"Site {site['name']!r} {cause}, which counts it {times} times. {remedy}")


def _require_single_observations(site: dict, plates: dict[int, str]) -> None:
    fn, value = site["fn"], site["value"]
    given, shape = tuple(value.shape), tuple(fn.batch_shape + fn.event_shape)
    cause = f"observes shape {given} under a distribution of shape {shape}"
    own_axes = [given[dim] for dim in range(-len(given), 0) if dim not in plates]
    for dim in range(-len(shape), -len(scoring.unwrap(site)[0].event_shape)):
        if shape[dim] == 1 or _size(given, dim) > 1:
            continue
        # Zeros are how a soft constraint is written, and those are meant to repeat.
        constraint = bool(fn.event_shape) and not value.any()
        if dim not in plates and not (constraint and dim >= -len(fn.event_shape)):
            remedy = "Squeeze the extra axis, or declare it with a plate."
            raise _repeated(site, cause, shape[dim], remedy)
        if dim in plates and shape[dim] in own_axes and not constraint:
            remedy = (
                f"Its rows do not lie along the plate {plates[dim]!r}. Squeeze columns of shape "
                "(n, 1), and do not apply to_event to the plate's own rows."
            )
            raise _repeated(site, cause, shape[dim], remedy)


def require_counted_once(site: dict) -> None:
    """Refuse a site whose value, parameters, mask or scale repeat its terms unasked."""
    (base, mask), fn, value = scoring.unwrap(site), site["fn"], site["value"]
    if mask is False or not isinstance(value, Tensor):
        return
    events = len(fn.event_shape)
    plates = {f.dim - events: f.name for f in site["cond_indep_stack"] if f.vectorized}
    if scoring.is_data(site) and value.numel() > 1:
        _require_single_observations(site, plates)
    shape = tuple(fn.batch_shape + fn.event_shape)
    if isinstance(base, dist.Unit):
        for dim, plate in plates.items():
            others = [shape[d] for d in range(-len(shape), -1) if d not in plates]
            if shape[dim] > 1 and shape[dim] in others:
                cause = f"is a factor of shape {shape[:-1]} in the plate {plate!r}"
                raise _repeated(site, cause, shape[dim], "Give it one entry for each row.")
    for name in ("mask", "scale"):
        if not isinstance(weights := site[name], Tensor):
            continue
        covered = torch.broadcast_shapes(shape, value.shape)
        for dim in range(-weights.dim(), 0):
            if weights.shape[dim] > 1 == _size(covered, dim - events):
                cause = (
                    f"has a {name} of shape {tuple(weights.shape)} over the batch shape "
                    f"{tuple(covered[: len(covered) - events])}"
                )
                remedy = f"Give the {name} that shape, and use a plate for rows, not to_event."
                raise _repeated(site, cause, weights.shape[dim], remedy)
