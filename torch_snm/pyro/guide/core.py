"""The part of ``AutoSkewNormal`` that Pyro and torch call: state, sampling, copying, loading."""

import copy
import dataclasses
import functools
import itertools
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, Self, TypeVar, cast

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide import AutoContinuous
from pyro.poutine.block_messenger import BlockMessenger
from torch import Tensor, nn
from torch.distributions import Distribution, Transform

from torch_snm.distributions.joint import Joint
from torch_snm.families.protocol import Family, Tensors
from torch_snm.families.table import FAMILIES, family_of, map_parameters
from torch_snm.fitting.result import Fit
from torch_snm.linalg.factors import widen
from torch_snm.pyro.guide import minibatches, state
from torch_snm.pyro.layout import Layout, Site
from torch_snm.pyro.model import draws, rows
from torch_snm.pyro.model.density import Arguments, ModelDensity
from torch_snm.pyro.model.execution import without_handlers
from torch_snm.pyro.model.signature import matched_layout
from torch_snm.runtime import internals
from torch_snm.runtime.warning import warn
from torch_snm.targets.function import ModelError

_Method = TypeVar("_Method", bound=Callable)
_REFERENCE = "reference_"
# Tells another guide's tensor in the param store from one that was loaded into it.
_GUIDE_TENSORS: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()


def _reference_in(tensors: dict) -> Tensors:
    return {k.removeprefix(_REFERENCE): v for k, v in tensors.items() if k.startswith(_REFERENCE)}


def _in_plates(value: Tensor, batch: torch.Size, site: Site) -> Tensor:
    """``(*batch, *site axes)`` with the batch overlapping the site's own batch, as plates want."""
    if not batch:
        return value
    own = value.shape[len(batch) :]
    return value.reshape(
        torch.broadcast_shapes(batch, own[: site.batch_dim]) + own[site.batch_dim :]
    )


def _is_predicting() -> bool:
    """Whether densities are masked out, as ``Predictive`` does."""
    return pyro.poutine.get_mask() is False


def runs_model(method: _Method) -> _Method:
    """Let a model that is under one ``PyroModule`` with the guide sample afresh on each run.

    They share one context, which caches every ``PyroSample`` until the outermost call ends.
    """

    @functools.wraps(method)
    def outside_own_call(guide: "GuideCore", /, *args: Any, **kwargs: Any) -> Any:
        with internals.outside_module_call(guide):
            return method(guide, *args, **kwargs)

    return cast(_Method, outside_own_call)


class GuideCore(AutoContinuous):
    """Holds a reference fit and trainable offsets from it. Subclasses say how to match."""

    _fitted: str | None = None
    """The family of the current state. With ``family="auto"``, a match decides it."""
    _minibatch: tuple[list | None, dict[str, int]] = (None, {})
    """The latest kind of call, and the rows that it takes of each subsampled plate."""

    def __init__(self, model: Callable | None, method: str, family: str) -> None:
        super().__init__((lambda: None) if model is None else model)
        # The base class wraps the model so that it returns initial values, which we do not need.
        self._model: tuple[Callable | None] | None = (model,)
        self.method, self.family = method, family
        self.fit: Fit | None = None
        self._layout: Layout | None = None
        self._arguments: Arguments | None = None

    @property
    def model(self) -> Callable | None:
        return None if self._model is None else self._model[0]

    @property
    def _family(self) -> Family:
        return FAMILIES[self._fitted or self.family]

    def _require_model(self) -> Callable:
        if self.model is None:
            raise RuntimeError(
                "This needs the model, which a pickled or loaded guide lacks. Save with "
                "guide.save(path), and open with AutoSkewNormal.load(path, model)."
            )
        return self.model

    def _require_layout(self) -> Layout:
        if self._layout is None:
            raise RuntimeError("The guide is not matched yet. Call guide.match(*args) first.")
        return self._layout

    def _can_run(self, args: tuple, kwargs: dict) -> bool:
        given = args or kwargs or not self._require_layout().takes_arguments
        return self.model is not None and bool(given)

    def _density(self, args: tuple, kwargs: dict) -> ModelDensity:
        """The model with these arguments, or with the match's own if there are none."""
        layout, arguments = self._require_layout(), Arguments(args, kwargs)
        if layout.takes_arguments and not any(arguments):
            if self._arguments is None:
                raise TypeError("This runs the model, so pass the model's arguments.")
            arguments = self._arguments
        arguments = arguments.converted() if layout.takes_tensors else arguments
        if not self.offsets.is_cpu:
            arguments = arguments.with_tensors(
                t.to(self.offsets.device) for t in arguments.tensors()
            )
        model = self._require_model()
        whole = model if self.fit is None else without_handlers(model, BlockMessenger)
        return ModelDensity(whole, layout, arguments)

    def _density_if_needed(self, args: tuple, kwargs: dict) -> ModelDensity | None:
        """The model, if supports move. The match's own arguments fix them, where they are kept."""
        if not self._require_layout().dependent:
            return None
        return self._density(args, kwargs) if self._arguments is None else self._density((), {})

    @torch.inference_mode(False)
    @torch.no_grad()
    def _install(
        self,
        layout: Layout,
        reference: Tensors,
        offsets: Tensor,
        fit: Fit | None,
        family: str | None = None,
    ) -> None:
        """Take on a new state. Everything that can fail comes before the first change."""
        trace = layout.prototype_trace(offsets.new_zeros(layout.dim))
        frames = {f.name: f for site in trace.nodes.values() for f in site["cond_indep_stack"]}
        old = self._parameters.get("offsets")
        if old is not None and (old.shape, old.dtype, old.device) == (
            offsets.shape,
            offsets.dtype,
            offsets.device,
        ):
            # The same tensor, so that an optimiser that holds it goes on working.
            old.copy_(offsets)
            old.grad = None
        else:
            store, name = pyro.get_param_store(), f"{self._pyro_name}.offsets"
            if old is not None and dict(store.named_parameters()).get(name) is old:
                del store[name]
            self._parameters["offsets"] = nn.Parameter(offsets.clone())
        self._buffers.clear()
        self._buffers.update({_REFERENCE + k: v.clone() for k, v in reference.items()})
        self.prototype_trace, self._prototype_frames = trace, frames
        self._unconstrained_shapes = {s.name: torch.Size(s.free_shape) for s in layout.sites}
        self._layout, self.latent_dim, self.fit = layout, layout.dim, fit
        self._fitted, self._minibatch = family, (None, {})

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """What ``to``, ``cuda`` and ``double`` call. Much of the state is not in buffers."""
        super()._apply(fn, recurse)
        if self._layout is None:
            return self
        with torch.no_grad():
            self._layout = self._layout.map_bounds(fn)
            zeros = self._parameters["offsets"].new_zeros(self.latent_dim)
            self.prototype_trace = self._layout.prototype_trace(zeros)
            if self._arguments is not None:
                self._arguments = self._arguments.with_tensors(map(fn, self._arguments.tensors()))
            if self.fit is not None and not zeros.is_meta:
                own: Any = {k: fn(v) for k, v in vars(self.fit).items() if isinstance(v, Tensor)}
                q = map_parameters(self.fit.distribution, fn)
                self.fit = dataclasses.replace(self.fit, distribution=q, **own)
        return self

    def _adopt(self, density: ModelDensity, fit: Fit) -> None:
        layout = matched_layout(density, fit)
        with torch.inference_mode(False), torch.no_grad():
            q = map_parameters(fit.distribution, widen)
            wide = family_of(q).reference(q).items()
            reference = {k: v.to(fit.mode.dtype) if v.is_floating_point() else v for k, v in wide}
        self._install(layout, reference, torch.zeros_like(reference["steps"]), fit, fit.family)
        self._arguments = density.arguments if layout.dependent else None

    def _claim_name(self) -> None:
        """Pyro would hand us whatever the param store holds under our name, so find a free one."""
        store, own = dict(pyro.get_param_store().named_parameters()), self._parameters["offsets"]
        holder = store.get(f"{self._pyro_name}.offsets")
        if holder is own:
            return
        _GUIDE_TENSORS[id(own)] = own
        if holder is None:
            return
        if _GUIDE_TENSORS.get(id(holder)) is not holder:
            warn(
                "The param store's values are ignored: they mean nothing without the match that "
                "they refine. Use guide.save and AutoSkewNormal.load.",
                UserWarning,
            )
        names = (f"{self._pyro_name}_{number}" for number in itertools.count(2))
        self._pyro_name: str = next(n for n in names if store.get(f"{n}.offsets", own) is own)

    def _posterior(self, training: bool) -> Joint:
        self._require_layout()
        if self._pyro_context.active:
            self._claim_name()
        return self._family.at_offsets(_reference_in(self._buffers), self.offsets, training)

    def get_posterior(self, *args: Any, **kwargs: Any) -> Joint:
        """The current approximation on the unconstrained space, with event ``(latent_dim,)``."""
        return self._posterior(training=False)

    def _settled(self) -> Joint:
        """The same without gradients. Until SVI it is the fit's own, which keeps its margins."""
        q = self.get_posterior()
        if self.fit is None or self.offsets.any():
            return q
        like = self.fit.distribution.like
        return (
            self.fit.distribution
            if (like.dtype, like.device) == (q.like.dtype, q.like.device)
            else q
        )

    def sample_latent(self, *args: Any, **kwargs: Any) -> Tensor:
        q = self._posterior(training=True)
        return pyro.sample(f"_{self._pyro_name}_latent", q, infer={"is_auxiliary": True})

    def get_base_dist(self) -> Distribution:
        return self._family.base_and_transform(self.get_posterior())[0]

    def get_transform(self, *args: Any, **kwargs: Any) -> Transform:
        return self._family.base_and_transform(self.get_posterior())[1]

    def _loc_scale(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        q = self.get_posterior()
        return q.mean, q.stddev

    def _unpack_latent(self, latent: Tensor) -> Iterator[tuple[dict, Tensor]]:
        for site, free in self._require_layout().split(latent):
            yield self.prototype_trace.nodes[site.name], _in_plates(free, latent.shape[:-1], site)

    @runs_model
    def _on_moving_supports(self, theta: Tensor, args: tuple, kwargs: dict) -> tuple:
        if _is_predicting() and self._arguments is not None:
            args, kwargs = self._arguments
        return draws.values_and_jacobians(self._density(args, kwargs), theta)

    def _constrained(self, latent: Tensor, args: tuple, kwargs: dict) -> Iterator[tuple]:
        """Each site that the guide gives, with its value and log Jacobian shaped for the plates."""
        layout, batch = self._require_layout(), latent.shape[:-1]
        omitted = self._of_new_rows(args, kwargs) if _is_predicting() else set()
        if not layout.dependent:
            for site, free in layout.split(latent):
                if site.name not in omitted:
                    yield site, *draws.value_and_jacobian(site, _in_plates(free, batch, site))
            return
        found = self._on_moving_supports(latent.reshape(-1, layout.dim), args, kwargs)
        for site in (site for site in layout.sites if site.name not in omitted):
            flat = (part[site.name] for part in found)
            yield site, *(_in_plates(v.reshape(batch + v.shape[1:]), batch, site) for v in flat)

    def _of_new_rows(self, args: tuple, kwargs: dict) -> set[str]:
        """The latents that ``Predictive`` is left to draw, which it does site by site."""
        layout = self._require_layout()
        if not layout.ties or not self._can_run(args, kwargs):
            return set()
        new = rows.new_and_unknown_rows(self._density(args, kwargs))[0]
        if hidden := [tie for tie in layout.ties if tie.sites[0] in new and not tie.own_prior]:
            raise ModelError(
                f"Latent site {hidden[0].sites[0]!r} belongs to the matched rows, and these are "
                "others. Pass guide.sample_posterior(n, *args) to Predictive instead."
            )
        return new

    def _given_plates(self, args: tuple, kwargs: dict) -> minibatches.Plates:
        plates = [] if self.create_plates is None else self.create_plates(*args, **kwargs)
        return {p.name: p for p in ([plates] if isinstance(plates, pyro.plate) else plates)}

    @runs_model
    def _batch_sizes(self, plates: minibatches.Plates, args: tuple, kwargs: dict) -> dict[str, int]:
        """How the model subsamples the latents' plates. One run serves all calls of a kind."""
        if self._can_run(args, kwargs) and self._prototype_frames and not torch.jit.is_tracing():
            key = minibatches.call_key(Arguments(args, kwargs), plates)
            if key != self._minibatch[0]:
                like = self._parameters["offsets"].detach()
                sizes = minibatches.batch_sizes(self._density(args, kwargs), plates, like)
                self._minibatch = key, sizes
        return self._minibatch[1]

    def _create_plates(self, *args: Any, **kwargs: Any) -> minibatches.Plates:
        if self.master is not None:
            return super()._create_plates(*args, **kwargs)
        plates = self._given_plates(args, kwargs)
        if plates and not torch.jit.is_tracing():
            minibatches.warn_of_shuffling(self._require_layout(), plates)
        # Predictive would not tell the model which rows we had chosen.
        sizes = {} if _is_predicting() else self._batch_sizes(plates, args, kwargs)
        for name, frame in sorted(self._prototype_frames.items()):
            if name not in plates:
                plates[name] = pyro.plate(name, frame.size, sizes.get(name), dim=frame.dim)
        self.plates = plates
        return plates

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draw every latent site, after matching if that has not been done."""
        if self.prototype_trace is None:
            self._setup_prototype(*args, **kwargs)
        latent = self.sample_latent(*args, **kwargs)
        plates, values = self._create_plates(*args, **kwargs), {}
        for site, value, jacobian in self._constrained(latent, args, kwargs):
            with ExitStack() as stack:
                for name, _, _ in site.plates:
                    stack.enter_context(plates[name])
                # The entropy is of all the latents, so a minibatch leaves the ELBO unbiased.
                if any(plates[name].subsample_size < size for name, _, size in site.plates):
                    value = pyro.subsample(value, event_dim=site.event_dim)
                    if isinstance(jacobian, Tensor):
                        jacobian = pyro.subsample(jacobian, event_dim=0)
                delta = dist.Delta(value, -jacobian, event_dim=site.event_dim)
                values[site.name] = pyro.sample(site.name, delta)
        return values

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._layout is not None:
            packed = state.to_entries(
                {"method": self.method, "family": self.family, "fitted": self._fitted},
                self._layout,
                self.fit,
            )
            destination.update({prefix + name: value for name, value in packed.items()})

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *rest: Any) -> None:
        own = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        if "description" not in own:
            return super()._load_from_state_dict(state_dict, prefix, *rest)
        settings, layout, fit = state.from_entries(own)
        self._install(layout, _reference_in(own), own["offsets"], fit, settings.get("fitted"))
        self.method, self.family, self._arguments = settings["method"], settings["family"], None

    def __getstate__(self) -> dict:
        # The base class drops the model from the original as well as from the copy.
        for parameter in self.parameters():
            vars(parameter).pop("unconstrained", None)
        return vars(self) | {"_model": None, "master": None, "_arguments": None, "plates": {}}

    def __deepcopy__(self, memo: dict) -> "GuideCore":
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        twin._model, twin._arguments = self._model, self._arguments
        return twin
