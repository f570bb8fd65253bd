"""``guide.refine``: learning the model's params, and then the best fit that draws support."""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_snm.distributions.joint import Joint
from torch_snm.estimators.draws import power_of_two, stream
from torch_snm.families.table import AUTO, FLAT
from torch_snm.fitting.densities import function_target
from torch_snm.fitting.held_out import better_of
from torch_snm.fitting.options import Options
from torch_snm.fitting.result import Fit, FitError
from torch_snm.fitting.run import announce
from torch_snm.pyro.guide.learning import Bound, maximise_evidence, trainable
from torch_snm.pyro.guide.matching import Prepared
from torch_snm.pyro.model.density import ModelDensity
from torch_snm.runtime import clock
from torch_snm.runtime.warning import warn

_MOST_ROUNDS = 30
# Nats still to gain, at which the params are a small part of a standard error from their best.
_SETTLED = 0.05
_FEW_DRAWS, _MANY_DRAWS, _WORK = 8, 256, 1 << 16
_FIRST_SHARE = 1 / 64


@dataclasses.dataclass
class Refinement:
    """One call. ``prepare`` looks at the model afresh, and ``adopt`` moves the guide to a fit."""

    prepare: Callable[[], Prepared]
    adopt: Callable[[ModelDensity, Fit], None]
    options: Options
    trace: list[float] = dataclasses.field(default_factory=list)

    def _quick(self, prepared: Prepared, centre: Tensor | None, plain: bool) -> Fit:
        """A fit to steer the params by: Laplace's for a ``plain`` model, else a rough match."""
        start = None if centre is None else centre.to(prepared.start)
        if plain:
            try:
                laplace = dataclasses.replace(
                    self.options, method="laplace", family="msn", local=None, check=False
                )
                return prepared.fit(laplace, start, quiet=True)
            except FitError:
                pass
        family = AUTO if self.options.family in FLAT else self.options.family
        return prepared.fit(
            dataclasses.replace(self.options, family=family, ess=self.options.ess or 2000),
            start,
            quiet=True,
        )

    def _learn(self, prepared: Prepared, leaves: list[Tensor], q: Joint | None) -> Tensor | None:
        """Alternate climbing the bound and matching again. Returns where the posterior now is."""
        plates = {plate for site in prepared.density.layout.sites for plate, _, _ in site.plates}
        subsampled = prepared.prototype.subsampled
        share = _FIRST_SHARE if subsampled and not subsampled & plates else 1.0
        plain = prepared.density.layout.dim <= 64 and len(prepared.density.layout.sites) < 3
        centre = None
        width = sum(site["value"].numel() for site in prepared.prototype.recorder.sites.values())
        many = min(_MANY_DRAWS, max(_FEW_DRAWS, power_of_two(_WORK // width)))
        for number in range(_MOST_ROUNDS):
            kept = [leaf.detach().clone() for leaf in leaves]
            try:
                if q is None:
                    q = self._quick(prepared, centre, plain).distribution
                clock.stage("learning the params")
                density = dataclasses.replace(prepared.density, share=share)
                size = _FEW_DRAWS if not number or share < 1 else many
                gain, centre = maximise_evidence(
                    Bound(density, leaves, q, size, self.options.seed or 0), self.trace.append
                )
                if (
                    gain < _SETTLED * (1 + sum(map(Tensor.numel, leaves)) / 10)
                    and number
                    and share == 1
                ) or clock.out_of_time():
                    return centre
                prepared = prepared._replace(
                    density=dataclasses.replace(prepared.density, params={})
                )
                fit = self._quick(prepared, centre, plain)
                self.adopt(prepared.density, fit)
            except BaseException:
                # The guide goes with the params as they were when it was last matched.
                with torch.no_grad():
                    for leaf, value in zip(leaves, kept, strict=True):
                        leaf.copy_(value)
                raise
            q, share = fit.distribution, min(1.0, 8 * share)
        warn(
            f"The params were still moving after {_MOST_ROUNDS} rounds, so the marginal likelihood "
            "may have no maximum. Call refine again, or give them priors."
        )
        return centre

    def run(self, current: Joint | None) -> Fit:
        """Refine from the guide's ``current`` distribution, if it has one."""
        prepared, centre = self.prepare(), None
        if current is not None and current.event_shape[0] != prepared.density.layout.dim:
            current = None
        if leaves := trainable(prepared.density):
            centre, current = self._learn(prepared, leaves, current), None
            # Which masked entries matter, and where the supports lie, may have moved with them.
            prepared, before = self.prepare(), prepared.density.layout.names()
            centre = centre if prepared.density.layout.names() == before else None
        seed = stream(self.options.seed or 0, 10)
        options = dataclasses.replace(self.options, seed=seed)
        fit = prepared.fit(
            options, None if centre is None else centre.to(prepared.start), quiet=True
        )
        if current is not None and not clock.out_of_time():
            clock.stage("comparing on held-out draws")
            target = function_target(prepared.density, (), prepared.start).untraced()
            fit = better_of(current, fit, target, prepared.describe(options), stream(seed, 1))
        evidence = math.nan if fit.log_evidence is None else float(fit.log_evidence)
        fit = dataclasses.replace(fit, trace=fit.mode.new_tensor([*self.trace, evidence]))
        self.adopt(prepared.density, fit)
        return announce(fit)
