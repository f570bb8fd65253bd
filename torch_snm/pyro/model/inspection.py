"""A first look at a model: its layout, its dtype and a good place to start."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from pyro.infer.autoguide.utils import helpful_support_errors
from torch import Tensor
from torch.distributions import Distribution

from torch_snm.estimators.draws import normal_draws
from torch_snm.inputs.arrays import result_dtype
from torch_snm.linalg.factors import widen
from torch_snm.pyro.layout import Layout, Site
from torch_snm.pyro.model import broadcasting, refusals, scoring
from torch_snm.pyro.model.density import Arguments, ModelDensity
from torch_snm.pyro.model.execution import Recorder, is_enumerated, isolated
from torch_snm.pyro.model.influence import with_masks_and_supports
from torch_snm.pyro.supports import bijection
from torch_snm.targets.differences import generic_direction
from torch_snm.targets.function import ModelError
from torch_snm.targets.graph.interceptor import Interceptor

InitFunction = Callable[[dict], Tensor | None]
_LARGEST_SITE = 10_000_000


def _tensors_in(fn: Any) -> Iterator[Tensor]:
    for value in vars(fn).values():
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, Distribution):
            yield from _tensors_in(value)


def _site(msg: dict) -> Site:
    fn = msg["fn"]
    refusals.require_continuous(msg)
    shape = tuple(fn.batch_shape + fn.event_shape)
    with helpful_support_errors(msg):
        free_shape = tuple(bijection(fn.support).inverse_shape(shape))
    frames = (frame for frame in msg["cond_indep_stack"] if frame.vectorized)
    plates = tuple((f.name, f.dim, shape[f.dim - len(fn.event_shape)]) for f in frames)
    return Site(msg["name"], shape, len(fn.event_shape), free_shape, fn.support, plates)


@dataclasses.dataclass
class Prototype:
    """One plain run of the model, with every latent at 0 on the unconstrained scale."""

    model: Callable
    arguments: Arguments
    dtype: torch.dtype
    takes_tensors: bool = True

    def __post_init__(self) -> None:
        self.latents: list[Site] = []
        self.device = next((t.device for t in self.arguments.tensors()), None)
        self.recorder = Recorder(self._choose, {})
        with isolated(self.device) as self.subsampled, self.recorder:
            try:
                self.model(*self.arguments.args, **self.arguments.kwargs)
                for msg in self.recorder.sites.values():
                    refusals.require_all_rows(msg, self.subsampled)
                    broadcasting.require_counted_once(msg)
            except ModelError:
                raise
            except (IndexError, RuntimeError, ValueError) as error:
                error.add_note(refusals.subsampling_hint(self.subsampled))
                raise

    def _choose(self, msg: dict) -> Tensor:
        site = _site(msg)
        self.latents.append(site)
        if site.size > _LARGEST_SITE:
            raise ModelError(
                f"Site {site.name!r} has {site.size:,} entries, and no family takes more than "
                f"{_LARGEST_SITE:,}. Use AutoNormal or AutoLowRankMultivariateNormal."
            )
        # A scalar on the CPU goes with any device.
        placed = (t for t in _tensors_in(msg["fn"]) if t.dim() or not t.is_cpu)
        self.device = next((t.device for t in placed), self.device)
        zeros = torch.zeros(site.free_shape, dtype=self.dtype, device=self.device)
        return bijection(site.support)(zeros)

    def saw_float64(self) -> bool:
        sites = self.recorder.sites.values()
        tensors = (t for site in sites for t in (site["value"], *_tensors_in(site["fn"])))
        return any(getattr(t, "dtype", None) == torch.float64 for t in tensors)


def _prototype_in_own_dtype(model: Callable, arguments: Arguments) -> Prototype:
    """Run in float32 if the whole model is, and otherwise in the widest type that it accepts."""
    found = None
    for dtype in (torch.float32, torch.float64):
        with contextlib.suppress(RuntimeError):
            found = Prototype(model, arguments, dtype)
            if not found.saw_float64():
                break
    if found is not None:
        return found
    # Its types may be mixed, which the interceptor evens out. Any other error comes up again here.
    dtype = result_dtype(arguments.tensors())
    with Interceptor(dtype):
        return Prototype(model, arguments, dtype)


def run_prototype(model: Callable, arguments: Arguments) -> Prototype:
    """Run with the arguments as tensors or, for a model that cannot take those, as they came."""
    try:
        return _prototype_in_own_dtype(model, arguments.converted())
    except ModelError:
        raise
    except Exception as error:
        if all(torch.is_tensor(value) for value in (*arguments.args, *arguments.kwargs.values())):
            raise
        try:
            found = _prototype_in_own_dtype(model, arguments)
        except Exception:
            raise error from None
    found.takes_tensors = False
    return found


def _prior_mean(msg: dict) -> Tensor | None:
    try:
        return scoring.unwrap(msg)[0].mean
    except NotImplementedError:
        return None


def _start_from(init: InitFunction, density: ModelDensity, zero: Tensor) -> Tensor:
    """The point where each site takes the value that ``init`` gives it, or else stays at 0."""
    sites, parts = {site.name: site for site in density.layout.sites}, []

    def choose(msg: dict) -> Tensor:
        site = sites[msg["name"]]
        transform, free = bijection(msg["fn"].support), zero.new_zeros(site.free_shape)
        if (value := init(msg)) is not None:
            value = (
                torch.as_tensor(value, dtype=zero.dtype, device=zero.device)
                .detach()
                .expand(site.shape)
            )
            if msg["fn"].support.check(value).all() and value.isfinite().all():
                free = transform.inv(value).nan_to_num(0, 0, 0)
        parts.append(site.pack(free.flatten()))
        return transform(free)

    with isolated(zero.device), Recorder(choose, density.params), Interceptor(zero):
        density.model(*density.arguments.args, **density.arguments.kwargs)
    return torch.cat(parts)


def _best_start(density: ModelDensity, zero: Tensor) -> Tensor:
    """The better of 0 and the prior means. Draws from a wide prior would start far too far out."""
    candidates = [zero, _start_from(_prior_mean, density, zero)]
    scores = [density.score(theta) for theta in candidates[: 1 + bool(candidates[1].any())]]
    if max(scores) == -math.inf:
        shifts = (candidates[1] + sign * step for step in (1, 3, 10) for sign in (1, -1))
        candidates = [
            *candidates[: len(scores)],
            *shifts,
            *3 * normal_draws(16, len(zero), 0, zero),
        ]
        scores = [density.score(theta) for theta in candidates]
    return candidates[scores.index(max(scores))]


def _has_slope(density: ModelDensity, start: Tensor) -> bool:
    """By torch's own derivatives, since ours paper over the kinks that are looked for."""
    theta = widen(start).clone().requires_grad_()
    try:
        with torch.enable_grad(), Interceptor(theta):
            total = density(theta) + 0 * theta.sum()
        (slope,) = torch.autograd.grad(total, theta)
    except RuntimeError:  # Autograd rejects some writes in place that a graph can follow.
        return True
    # A norm that is clamped at 0 has a finite slope there, but an absurd one.
    return bool((slope.abs() < 1e100).all())


def _off_any_kink(density: ModelDensity, start: Tensor) -> Tensor:
    """``start``, or a point nearby if the gradient is undefined there."""
    if _has_slope(density, start):
        return start
    nearby = start + 0.1 * generic_direction(start)
    if density.score(nearby) == -math.inf:
        nearby = start
    refusals.require_slope(density, widen(nearby))
    return nearby


def layout_of(found: Prototype) -> Layout:
    """The layout that one run shows, before masks and moving supports are looked for."""
    sites = found.recorder.sites
    if not found.latents:
        raise RuntimeError("AutoSkewNormal found no latent variables. Use an empty guide instead.")
    dims = [f.dim for site in sites.values() for f in site["cond_indep_stack"] if f.vectorized]
    return Layout(
        tuple(found.latents),
        enumerated=tuple(name for name, site in sites.items() if is_enumerated(site)),
        deterministic=tuple(name for name, site in sites.items() if scoring.is_deterministic(site)),
        plate_nesting=-min(dims, default=0),
        takes_arguments=any(found.arguments),
        takes_tensors=found.takes_tensors,
    )


def inspect_model(found: Prototype, init: InitFunction | None) -> tuple[ModelDensity, Tensor]:
    """The prototype's density and a start ``(dim,)``, or an error that names a site."""
    density = ModelDensity(found.model, layout_of(found), found.arguments, found.recorder.params)
    zero = torch.zeros(density.layout.dim, dtype=found.dtype, device=found.device)
    density.layout = with_masks_and_supports(density, found.recorder.sites, zero)
    if not density.layout.dim:
        names = [site.name for site in density.layout.sites]
        raise ModelError(
            f"The latent sites {names} are masked and nothing depends on them, so there is no "
            "posterior. Take the mask off the model, or mask only its observations."
        )
    zero = zero[: density.layout.dim]
    start = _best_start(density, zero) if init is None else _start_from(init, density, zero)
    refusals.require_usable(density, widen(start))
    return density, _off_any_kink(density, start)
