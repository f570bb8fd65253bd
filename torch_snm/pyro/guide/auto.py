"""``AutoSkewNormal``: a Pyro guide that starts at a matched skew-normal posterior."""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from pyro import poutine
from pyro.infer import autoguide
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.runtime import am_i_wrapped
from torch import Tensor

from torch_snm.engines.methods import METHODS
from torch_snm.families.offsets import ordinary_start
from torch_snm.families.table import ordinary_family
from torch_snm.fitting import storage
from torch_snm.fitting.chains import Chains
from torch_snm.fitting.general import adjustment_options
from torch_snm.fitting.options import Options
from torch_snm.fitting.result import Fit
from torch_snm.pyro.guide import chains, matching, minibatches, state
from torch_snm.pyro.guide.core import runs_model
from torch_snm.pyro.guide.learning import trainable
from torch_snm.pyro.guide.reading import ReadableGuide
from torch_snm.pyro.guide.refinement import Refinement
from torch_snm.pyro.model.density import Arguments
from torch_snm.pyro.model.execution import without_handlers
from torch_snm.pyro.model.inspection import InitFunction
from torch_snm.runtime import clock
from torch_snm.runtime.internals import has_model
from torch_snm.runtime.progress import EVALUATIONS, Progress
from torch_snm.runtime.warning import warn

_GAUSSIAN_GUIDES = (
    autoguide.AutoNormal,
    autoguide.AutoDiagonalNormal,
    autoguide.AutoMultivariateNormal,
    autoguide.AutoLowRankMultivariateNormal,
    autoguide.AutoLaplaceApproximation,
)


class AutoSkewNormal(ReadableGuide):
    """A skew-normal guide over a model's unconstrained latents, initialised by matching.

    It is usable as soon as it is matched, and ordinary ``SVI`` can refine it. The first call of
    an unmatched guide matches it.

    Args:
        model: a Pyro model.
        method: as in :func:`torch_snm.fit`.
        family: ``"auto"``, ``"msn"``, ``"copula"``, ``"mixture"``, ``"flow"`` or ``"nested"``.
        init_loc_fn: a Pyro initialiser for where the mode search starts. By default it starts at
            0 on the unconstrained scale or at the prior means, whichever is more probable.
        init_scale: as for Pyro's guides, but only where there is nothing to match, as in part of
            an ``AutoGuideList``. A match finds its own scales.
        create_plates: as for Pyro's guides.
        **options: as in :func:`torch_snm.fit`, such as ``seed`` and ``budget``. ``local`` takes
            the names of sites.

    Attributes:
        fit: the ``Fit`` of the latest match, or None. SVI does not change it.
    """

    _stale_params: tuple[str, ...] = ()

    def __init__(
        self,
        model: Callable,
        method: str = "auto",
        family: str = "msn",
        *,
        init_loc_fn: InitFunction | None = None,
        init_scale: float = 0.1,
        create_plates: Callable | None = None,
        **options: Any,
    ) -> None:
        parsed = Options.parse(METHODS, method=method, family=family, **options)
        if not isinstance(init_scale, int | float) or not 0 < init_scale < math.inf:
            raise ValueError(f"init_scale must be a positive number, not {init_scale!r}.")
        super().__init__(model, method, family)
        self.create_plates = create_plates
        self._settings = _Settings(parsed, init_loc_fn, init_scale)

    def _options(self) -> Options:
        return dataclasses.replace(self._settings.options, method=self.method, family=self.family)

    def _prepare(self, arguments: Arguments) -> matching.Prepared:
        whole = None if self.master is None else self.master().model
        init, seed = self._settings.init, self._settings.options.seed
        return matching.prepare(self._require_model(), arguments, init, seed, whole)

    @runs_model
    def match(self, *args: Any, **kwargs: Any) -> Fit:
        """Match the posterior of ``model(*args, **kwargs)``, replacing any earlier state.

        If this fails or is interrupted, the guide stays as it was.

        Returns:
            The ``Fit`` on the unconstrained space.
        """
        with self._working():
            return self._match(self._prepare(Arguments(args, kwargs)))

    @runs_model
    def refine(self, *args: Any, **kwargs: Any) -> Fit:
        """Improve the guide for ``model(*args, **kwargs)``, with nothing to tune.

        The model's ``pyro.param`` values and module weights move to the maximum of the marginal
        likelihood, with the guide matched again as they go. The guide then takes the best fit of
        its family to new weighted draws, unless held-out draws prefer it as it is. If this is
        interrupted, the params and the guide stay at their last round.

        Returns:
            The ``Fit``, with a fresh verdict and a ``trace``.
        """
        options = dataclasses.replace(self._options(), method="auto")
        if options.seed is None:
            options = dataclasses.replace(
                options, seed=int(torch.randint(1 << 62, (), device="cpu"))
            )
        with self._working(), torch.inference_mode(False), torch.no_grad():
            current = None if self._layout is None else self.get_posterior()
            prepare = functools.partial(self._prepare, Arguments(args, kwargs))
            fit = Refinement(prepare, self._adopt, options).run(current)
        self._stale_params = ()
        return fit

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        """The time limit and the progress bar of a whole call, its look at the model included."""
        options = self._settings.options
        bar = Progress(options.evaluations, EVALUATIONS, options.progress)
        with clock.until(clock.deadline_in(options.time_limit)), clock.showing(bar):
            clock.stage("reading the model")
            yield

    def sample_latent(self, *args: Any, **kwargs: Any) -> Tensor:
        if (
            self._stale_params
            and torch.is_grad_enabled()
            and am_i_wrapped()
            and poutine.get_mask() is not False
        ):
            names, self._stale_params = ", ".join(self._stale_params[:3]), ()
            warn(
                f"The guide was matched at the present values of the model's params ({names}), and "
                "SVI may not move it far from there as they change. Call guide.refine(*args) "
                "first, which learns them.",
                UserWarning,
            )
        return super().sample_latent(*args, **kwargs)

    def _match(self, prepared: matching.Prepared) -> Fit:
        if self.create_plates is not None:
            plates = functools.partial(self._given_plates, *prepared.density.arguments)
            minibatches.check_order(prepared.density.layout, plates, prepared.start.device)
        fit = prepared.fit(self._options())
        self._adopt(prepared.density, fit)
        self._stale_params = tuple(prepared.density.params) if trainable(prepared.density) else ()
        return fit

    @runs_model
    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        with self._working():
            self._start(Arguments(args, kwargs))

    def _start(self, arguments: Arguments) -> None:
        plates = functools.partial(self._given_plates, *arguments)
        try:
            with minibatches.requiring_all_rows(self._require_model(), arguments, plates):
                prepared = self._prepare(arguments)
        except matching.PartialModelError as error:
            if self.master is None:
                raise
            warn(f"{error} It trains from an ordinary start instead.")
            reference, offsets = ordinary_start(error.start)
            offsets[2:].diagonal().fill_(math.log(self._settings.init_scale))
            self._install(error.layout, reference, offsets, None, ordinary_family(self.family))
            return
        if poutine.get_mask() is False:  # As under Predictive.
            matching.require_observations(prepared)
        self._match(prepared)

    @runs_model
    def match_batch(self, *args: Any, **kwargs: Any) -> Fit:
        """Fit the model to a stack of data sets, without changing this guide.

        Every tensor argument has a leading dimension B, which the model does not see.

        Returns:
            A ``Fit`` with batch shape ``(B,)``. :meth:`from_fit` makes a guide of any one.
        """
        matching.check_labels(Arguments(args, kwargs))
        stacked = Arguments(args, kwargs).converted()
        model, options = self._require_model(), self._options()
        with clock.until(clock.deadline_in(options.time_limit)):
            return matching.fit_stack(model, stacked, self._settings.init, options)

    @classmethod
    def from_fit(cls, model: Callable, fit: Fit, *args: Any, **kwargs: Any) -> Self:
        """A guide at a single ``fit`` of ``model(*args, **kwargs)``, such as one of a batch."""
        fit._require_single("from_fit")
        density = matching.prepare(model, Arguments(args, kwargs)).density
        if density.layout.dim != len(fit.names):
            raise ValueError(
                f"The fit has {len(fit.names)} coordinates and the model has {density.layout.dim}. "
                "Pass the model and data that were fitted."
            )
        guide = cls(model, family=fit.family)
        guide._adopt(density, fit)
        return guide

    @classmethod
    def from_guide(
        cls,
        gaussian_guide: Any,
        *args: Any,
        method: str = "mmc",
        family: str = "msn",
        **kwargs: Any,
    ) -> Self:
        """Add skew to a trained Gaussian guide, as :func:`torch_snm.adjust` does.

        Args:
            gaussian_guide: an ``AutoNormal``, ``AutoDiagonalNormal``, ``AutoMultivariateNormal``,
                ``AutoLowRankMultivariateNormal`` or ``AutoLaplaceApproximation``.
            *args: the model's arguments.
            method: ``"mmc"`` or ``"mmh"``.
            family: ``"msn"`` or ``"copula"``.
            **kwargs: the model's keyword arguments.
        """
        options = adjustment_options(method=method, family=family)
        if not isinstance(gaussian_guide, _GAUSSIAN_GUIDES):
            kinds = ", ".join(kind.__name__ for kind in _GAUSSIAN_GUIDES)
            raise TypeError(
                f"from_guide takes one of {kinds}, not {type(gaussian_guide).__name__}."
            )
        if gaussian_guide.prototype_trace is None or not has_model(gaussian_guide):
            raise ValueError("Train the guide first, and do not pickle it: that drops its model.")
        model = without_handlers(gaussian_guide.model, InitMessenger)
        prepared = matching.prepare(model, Arguments(args, kwargs))
        layout, arguments = prepared.density.layout, prepared.density.arguments
        mean, factor = matching.gaussian_of(gaussian_guide, layout, arguments)
        guide = cls(model, family=family)
        guide._adopt(prepared.density, prepared.fit(options, mean, factor=factor))
        return guide

    @runs_model
    def mcmc(
        self,
        *args: Any,
        num_samples: int = 4000,
        seed: int | None = None,
        time_limit: float | None = None,
        progress: bool | None = None,
        **kwargs: Any,
    ) -> Chains:
        """Exact draws ``(num_samples, *shape)`` of each site of ``model(*args, **kwargs)``.

        The chains start at the guide, which is matched first if need be. ``seed``, ``time_limit``
        and ``progress`` default to the guide's own. See docs/mcmc.md.
        """
        return chains.from_guide(
            self,
            Arguments(args, kwargs),
            num_samples=num_samples,
            seed=seed,
            time_limit=time_limit,
            progress=progress,
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write the guide to ``path``, without the model or its data.

        If this is interrupted, an existing file stays whole.
        """
        self._require_layout()
        storage.save(storage.stamp(state.KIND, {"state": dict(self.state_dict())}), path)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike,
        model: Callable | None = None,
        *,
        device: torch.device | str | None = None,
    ) -> Self:
        """Read what :meth:`save` wrote. ``model`` is needed only by calls that run it."""
        guide = cls(model)  # type: ignore[arg-type]
        guide.load_state_dict(storage.load(path, state.KIND, device)["state"])
        return guide

    def extra_repr(self) -> str:
        progress = "unmatched" if self._layout is None else f"latent_dim={self.latent_dim}"
        return f"method={self.method!r}, family={self.family!r}, {progress}"


@dataclasses.dataclass(frozen=True)
class _Settings:
    """How to match. Copies of a guide share these, and pickles drop what cannot be pickled."""

    options: Options
    init: InitFunction | None
    init_scale: float = 0.1

    def __deepcopy__(self, memo: dict) -> Self:
        return self

    def __reduce__(self) -> tuple:
        return _Settings, (dataclasses.replace(self.options, executor=None), None, self.init_scale)
