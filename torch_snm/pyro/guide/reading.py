"""The part of ``AutoSkewNormal`` that reads the posterior: draws, quantiles, tables and ArviZ."""

from collections.abc import Sequence
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from torch_snm.fitting import resampling
from torch_snm.pyro.guide import export
from torch_snm.pyro.guide.core import GuideCore, runs_model
from torch_snm.pyro.model import draws, prediction
from torch_snm.pyro.model.signature import require_same_data
from torch_snm.reporting.export import to_inference_data
from torch_snm.reporting.summary import QUANTILES, Summary, probabilities


class ReadableGuide(GuideCore):
    """Gives the posterior by site, on the model's own scale."""

    @torch.no_grad()
    @runs_model
    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Each site's value ``(*shape)`` at the marginal medians of the unconstrained space.

        This is the marginal median unless the support couples entries, as a simplex does. There
        it is a central point of the support, and ``quantiles([0.5])`` has the marginal medians.
        """
        q = self._settled()
        middle = q.marginals().icdf(q.like.new_full((1, 1), 0.5))
        values = draws.latent_values(
            self._require_layout(), middle, self._density_if_needed(args, kwargs)
        )
        return {name: value[0] for name, value in values.items()}

    @torch.no_grad()
    @runs_model
    def quantiles(self, quantiles: Any, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Each site's marginal quantiles ``(len(quantiles), *shape)``.

        They are exact for supports that act on each entry alone, and come from fixed Sobol draws
        for the others.
        """
        q = self._settled()
        levels, density = probabilities(quantiles, q.like), self._density_if_needed(args, kwargs)
        return draws.site_quantiles(self._require_layout(), q, levels, density)

    def _latents(self, theta: Tensor, args: tuple, kwargs: dict) -> draws.Named:
        density = self._density_if_needed(args, kwargs)
        return draws.latent_values(self._require_layout(), theta, density)

    def _values(self, theta: Tensor, args: tuple, kwargs: dict) -> draws.Named:
        """Latent and deterministic sites ``(n, *shape)`` in the type of ``theta`` ``(n, p)``."""
        values = self._latents(draws.precise(theta), args, kwargs)
        if self._can_run(args, kwargs):
            values = prediction.named_values(self._density(args, kwargs), values)
        return draws.rounded(self._require_layout(), values, theta.dtype)

    @torch.no_grad()
    def _draw(self, n: int, args: tuple, kwargs: dict, resample: bool) -> Tensor:
        if self.prototype_trace is None:
            with poutine.mask(mask=False):
                self._setup_prototype(*args, **kwargs)
        if resample:
            density = self._density(args, kwargs)
            require_same_data(density, self.fit, refined=bool(self.offsets.any()))
            return resampling.resampled_draws(self.get_posterior(), density, (), n, None)
        return resampling.draw(self.get_posterior(), n, None)

    @torch.no_grad()
    @runs_model
    def sample_posterior(
        self, n: int, *args: Any, resample: bool = False, **kwargs: Any
    ) -> dict[str, Tensor]:
        """``n`` draws ``(n, *shape)`` of each latent site, on the constrained scale.

        Given the model's arguments, deterministic sites are included, and so are new groups, times
        and rows; see docs/prediction.md. ``resample=True`` corrects the draws toward the exact
        posterior by importance resampling, and needs the arguments of the match.
        """
        return self._values(self._draw(n, args, kwargs, resample), args, kwargs)

    @torch.no_grad()
    @runs_model
    def summary(self, *args: Any, quantiles: Sequence[float] = QUANTILES, **kwargs: Any) -> Summary:
        """A table on the constrained scale, from fixed Sobol draws, with the match's diagnostics.

        Given the model's arguments, deterministic sites are included.
        """
        q = self.get_posterior()
        values = self._values(draws.precise(draws.summary_draws(q)), args, kwargs)
        values |= export.shared_values(self._require_layout(), q)
        return export.summarise(values, quantiles, self.fit, refined=bool(self.offsets.any()))

    @torch.no_grad()
    @runs_model
    def to_arviz(
        self, *args: Any, num_samples: int = 1000, resample: bool = False, **kwargs: Any
    ) -> Any:
        """Draws as ArviZ data with one chain, and plates as named dimensions.

        Given the model's arguments, it has deterministic sites, observed data and the pointwise
        log likelihood too. ``resample`` is as in :meth:`sample_posterior`.
        """
        theta = self._draw(num_samples, args, kwargs, resample)
        if not self._can_run(args, kwargs):
            return to_inference_data({"posterior": self._latents(theta, args, kwargs)}, {}, {})
        latents = self._latents(draws.precise(theta), args, kwargs)
        return export.to_arviz(self._density(args, kwargs), latents, dtype=theta.dtype)
