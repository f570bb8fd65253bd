"""Fitting a Pyro model: alone, over a stack of data sets, or from another guide's Gaussian."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from pyro.infer import autoguide
from pyro.poutine.block_messenger import BlockMessenger
from torch import Tensor
from torch.distributions import biject_to

from torch_snm.engines.methods import METHODS
from torch_snm.fitting.general import fit_density
from torch_snm.fitting.options import MAX_DIMENSION, Options, require_dimension
from torch_snm.fitting.result import Fit
from torch_snm.fitting.run import gaussian_parts
from torch_snm.inputs.labels import compare_rows, missing_codes
from torch_snm.linalg.factors import widen
from torch_snm.pyro.layout import Layout
from torch_snm.pyro.model import refusals, scoring
from torch_snm.pyro.model.density import Arguments, ModelDensity
from torch_snm.pyro.model.description import describe
from torch_snm.pyro.model.execution import without_handlers
from torch_snm.pyro.model.inspection import (
    InitFunction,
    Prototype,
    inspect_model,
    layout_of,
    run_prototype,
)
from torch_snm.runtime.warning import warn
from torch_snm.targets.description import Description
from torch_snm.targets.function import ModelError


class PartialModelError(ModelError):
    """The guide sees only some of the latents, so it has no fixed posterior to match."""

    def __init__(self, message: str, layout: Layout, start: Tensor) -> None:
        super().__init__(message)
        self.layout, self.start = layout, start


class Prepared(NamedTuple):
    """A model that is ready to fit."""

    density: ModelDensity
    start: Tensor
    prototype: Prototype

    def fit(
        self,
        options: Options,
        start: Tensor | None = None,
        *,
        args: tuple = (),
        factor: Tensor | None = None,
        quiet: bool = False,
    ) -> Fit:
        start = self.start if start is None else start
        if options.device is not None and not args:
            # As the target's data they are moved once, and not at every evaluation.
            args = tuple(self.density.arguments.tensors())
        layout = self.density.layout
        if layout.dim > MAX_DIMENSION and not options.may_nest:
            largest = max(layout.sites, key=lambda site: site.size)
            try:
                require_dimension(layout.dim)
            except ValueError as error:
                raise ModelError(f"At site {largest.name!r}: {error}") from None
        checked = options.check or (factor is None and METHODS[options.method].draws)
        description = self.describe(options, checked, stacked=start.dim() > 1)
        return fit_density(
            self.density, args, start, factor, layout.names(), options, description, quiet
        )

    @torch.inference_mode(False)
    @torch.no_grad()
    def describe(
        self, options: Options, checked: bool = True, stacked: bool = False
    ) -> Description:
        with _private_randomness(None):
            return describe(self.density, self.start, options.local, checked, stacked)


@contextlib.contextmanager
def _private_randomness(seed: int | None) -> Iterator[None]:
    """Inspection may draw, as at enumerated sites; the caller's stream should not notice."""
    with torch.random.fork_rng(
        [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
    ):
        if seed is not None:
            torch.default_generator.manual_seed(seed)
        yield


def _whole_model(visible: Prototype, whole: Callable) -> Prototype:
    """The prototype of ``whole``, if it hides nothing but data and enumerated sites."""
    names = [site.name for site in visible.latents]
    try:
        full = run_prototype(whole, visible.arguments)
        hidden = [site.name for site in full.latents if site.name not in names]
        if not hidden:
            return full
        cause = f"The latent sites {hidden} are hidden from it."
    except ModelError as error:
        cause = str(error)
    layout = layout_of(visible)
    raise PartialModelError(
        f"AutoSkewNormal cannot match {names}, which are only part of the model. {cause} To "
        "match, give it every continuous latent.",
        layout,
        torch.zeros(layout.dim, dtype=visible.dtype, device=visible.device),
    )


def check_labels(arguments: Arguments) -> None:
    """Refuse, or warn of, frames and series that would be misread as plain arrays."""
    named = arguments.named()
    for doubt in filter(None, (compare_rows(named, one_table=False), missing_codes(named))):
        warn(doubt, UserWarning)


@torch.inference_mode(False)
@torch.no_grad()
def prepare(
    model: Callable,
    arguments: Arguments,
    init: InitFunction | None = None,
    seed: int | None = None,
    whole: Callable | None = None,
) -> Prepared:
    """Inspect ``model``. ``whole`` is the model that it is a blocked view of, if known."""
    check_labels(arguments)
    refusals.require_own_likelihood(model)
    whole = without_handlers(whole or model, BlockMessenger)
    with _private_randomness(seed):
        found = run_prototype(model, arguments)
        if whole is not model:
            found = _whole_model(found, whole)
        return Prepared(*inspect_model(found, init), found)


def require_observations(prepared: Prepared) -> None:
    """Refuse to match a model that seems to have been called without its data."""
    sites, (args, kwargs) = prepared.prototype.recorder.sites.values(), prepared.prototype.arguments
    if any(site["is_observed"] and not scoring.is_deterministic(site) for site in sites):
        return
    model = without_handlers(prepared.prototype.model, object)
    bound = inspect.signature(getattr(model, "forward", model)).bind(*args, **kwargs)
    bound.apply_defaults()
    if missing := [name for name, value in bound.arguments.items() if value is None]:
        raise ModelError(
            f"The guide is not matched, and this call has no observations: {missing[0]} is None. "
            "Call guide.match with the training data first."
        )


def fit_stack(
    model: Callable, stacked: Arguments, init: InitFunction | None, options: Options
) -> Fit:
    """One fit for each index of the leading dimension of the tensors in ``stacked``."""
    tensors = stacked.tensors()
    leading = {tensor.shape[:1] for tensor in tensors}
    if len(leading) != 1 or leading & {(), (0,)}:
        raise ValueError(
            f"The arguments have shapes {[tuple(t.shape) for t in tensors]}. Stack the "
            "data sets along one leading dimension, and put shared data in a closure."
        )
    # A bad data set gets a status later; any sound one shows the model's structure.
    first_error = None
    for i in range(min(len(tensors[0]), 32)):
        try:
            prepared = prepare(
                model, stacked.with_tensors(t[i].clone() for t in tensors), init, options.seed
            )
            break
        except ModelError as error:
            first_error = first_error or error
    else:
        raise first_error  # type: ignore[misc]
    for site in prepared.density.layout.sites:
        if site.active is not None:
            raise ModelError(
                f"Masks leave out entries of latent site {site.name!r}, so the data sets may "
                "differ in dimension. Mask observations with poutine.mask instead of obs_mask."
            )
    return prepared.fit(options, prepared.start.expand(len(tensors[0]), -1), args=tuple(tensors))


@torch.no_grad()
def gaussian_of(guide: Any, layout: Layout, arguments: Arguments) -> tuple[Tensor, Tensor]:
    """A trained Gaussian guide's mean ``(p,)`` and covariance factor, in ``layout``'s order."""
    sites = dict(guide.prototype_trace.iter_stochastic_nodes())
    if isinstance(guide, autoguide.AutoLaplaceApproximation):
        with torch.enable_grad(), _private_randomness(None):
            guide = guide.laplace_approximation(*arguments.args, **arguments.kwargs)
    if isinstance(guide, autoguide.AutoNormal):
        locs, scales = ([attrgetter(n)(part) for n in sites] for part in (guide.locs, guide.scales))
        sizes = [loc.numel() for loc in locs]
        mean, sd = (torch.cat([v.flatten() for v in group]) for group in (locs, scales))
        factor = sd.diag_embed()
    else:
        sizes = [biject_to(s["fn"].support).inv(s["value"]).numel() for s in sites.values()]
        mean, factor = gaussian_parts(guide.get_posterior(), "The guide's posterior")
    places = dict(zip(sites, torch.arange(len(mean), device=mean.device).split(sizes), strict=True))
    for site in layout.sites:
        if len(places.get(site.name, ())) != torch.Size(site.free_shape).numel():
            raise ModelError(f"The guide does not fit site {site.name!r}. Pass its training data.")
    order = torch.cat([site.pack(places[site.name]) for site in layout.sites])
    rows = widen(factor[order])
    return mean[order], torch.linalg.cholesky(rows @ rows.mT)
