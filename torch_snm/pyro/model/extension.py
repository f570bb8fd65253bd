"""New entries of the latents, drawn from the model's prior given the kept ones.

Most come from their site's own distribution, in the model's order. That is exact unless a factor
or a joint prior ties them to other entries. Those are drawn together from their Gaussian
conditional, which the gradient and Hessian of the prior terms give.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.func import grad, jacrev

from torch_snm.linalg.factors import solve_lower, solve_transposed
from torch_snm.pyro.layout import Layout, series_name
from torch_snm.pyro.model import scoring
from torch_snm.pyro.model.density import ModelDensity
from torch_snm.pyro.model.draws import Named, precise, stacked
from torch_snm.pyro.model.execution import isolated
from torch_snm.pyro.model.terms import Sites, is_factor, is_prior
from torch_snm.pyro.supports import base_support, bijection
from torch_snm.runtime.warning import warn
from torch_snm.targets.differences import generic_direction
from torch_snm.targets.function import ModelError
from torch_snm.targets.graph.interceptor import Filling, Interceptor

# Each draw factorises a dense matrix over this many entries at most.
_MOST_JOINT = 2000
# How far, in standard deviations, the gradient at a draw may stray from a Gaussian's.
_GAUSSIAN = 0.01
# Below these shares of its variance, a site's own prior may be a mere base, or surely is one.
_VAGUE, _FLAT = 0.1, 0.003


def feasible(msg: dict, like: Tensor, size: float = 0.1) -> Tensor:
    """A value in the site's support, with no two entries alike."""
    transform = bijection(msg["fn"].support)
    free = like.new_zeros(transform.inverse_shape(msg["fn"].shape()))
    return transform(size * generic_direction(free.flatten()).view_as(free))


@dataclass
class Extension:
    """A model under other arguments, with the latents at the sizes that those call for."""

    density: ModelDensity
    shapes: dict[str, torch.Size] = field(default_factory=dict)
    kept: Named = field(default_factory=dict)
    """For each site with new entries, a mask of those that come from the draw."""
    partly_kept: set[str] = field(default_factory=set)
    """Those whose mask has any."""

    def add(self, name: str, kept: Tensor, renewed: bool) -> None:
        """Enter a latent with its mask. A ``renewed`` one is new even if it has no entries."""
        self.shapes[name] = kept.shape
        if renewed or not kept.all():
            self.kept[name] = kept
            self.partly_kept.update([name] if kept.any() else [])

    def value(self, msg: dict, draw: Named, new: Callable[[], Tensor]) -> Tensor:
        """The site's value: the ``draw``'s where it is kept, and else ``new()``."""
        name = msg["name"]
        if name in self.kept and name not in self.partly_kept:
            return new()
        shape, old = self.shapes[name], draw[name][tuple(map(slice, self.shapes[name]))]
        if name not in self.kept:
            return old
        padding = [n for a, b in zip(shape, old.shape, strict=True) for n in (a - b, 0)][::-1]
        return torch.where(self.kept[name], torch.nn.functional.pad(old, padding), new())

    def run(self, draw: Named, new: Callable[[dict], Tensor], others: Sites | None = None) -> Sites:
        """Every site. Given ``others``, omitted observations are theirs and none is enumerated."""

        def choose(msg: dict) -> Tensor | None:
            if msg["name"] in self.shapes:
                return self.value(msg, draw, lambda: new(msg))
            return None if others is None else others[msg["name"]]["value"]

        device = next(iter(draw.values())).device
        return self.density.execute(choose, device, enumerate_sites=others is None)

    def log_prior(self, sites: Sites, whole: Collection[str]) -> Tensor | int:
        """The terms of the sites ``whole``, and those of other latents that have a kept entry."""
        total = []
        with isolated():
            for name, site in sites.items():
                if name in whole or (name in self.shapes and name not in self.kept):
                    total.append(scoring.log_prob(site).sum())
                elif name in self.partly_kept:
                    kept, event = self.kept[name], scoring.unwrap(site)[0].event_shape
                    kept = kept.flatten(-len(event)).any(-1) if event else kept
                    total.append(torch.where(kept, scoring.log_prob(site, True), 0).sum())
        return sum(total)


def _slopes(total: Tensor | int, named: Named) -> Tensor:
    """The gradient of ``total`` in all of ``named``, flat, and itself differentiable."""
    values = [*named.values()]
    total = total + 0 * values[0].sum()
    slopes = torch.autograd.grad(total, values, create_graph=True, materialize_grads=True)
    return torch.cat([slope.flatten() for slope in slopes])


def _total(sites: Sites, names: Iterable[str]) -> Tensor | int:
    return sum(scoring.log_prob(sites[name]).sum() for name in names if name in sites)


def _share_of_prior(sites: Sites, kept: Named) -> Tensor:
    """The variance between successive entries, as a share of what their own prior expects.

    It is about 1 if that prior is all they have, by Stein's identity.
    """
    x = torch.cat([value.flatten() for value in kept.values()])
    return -(_slopes(_total(sites, kept), kept).diff() * x.diff()).mean() / 2


def _stand_in_for_a_prior(sites: Sites, old: Named, new: Named, layout: Layout) -> set[str]:
    """The terms that read data, but tie ``new`` entries to ``old`` ones on a vague base.

    Where the match's terms were not recorded, ties alone tell a prior from a likelihood.
    """
    found = set()
    terms = [
        name
        for name, site in sites.items()
        if is_factor(site) or (scoring.is_data(site) and site["value"].requires_grad)
    ]
    for series in sorted({*map(series_name, new)} & {*map(series_name, old)}) if terms else ():
        kept = {name: value for name, value in old.items() if series_name(name) == series}
        added = {name: value for name, value in new.items() if series_name(name) == series}
        share = 0 if layout.observed is None else _share_of_prior(sites, kept)
        for name in terms:
            slopes = _slopes(_total(sites, [name]), added)
            ties = _slopes(slopes @ generic_direction(slopes), kept).nan_to_num().any()
            vague = share < _FLAT and slopes.any()
            if ties and share <= _VAGUE:
                found.add(name)
            elif (vague or ties) and len(layout.observed or ()) > 1:  # Else it is all the data.
                warn(
                    f"The new entries of {series!r} are drawn from a {'very vague ' * bool(vague)}"
                    f"prior that leaves out {name!r}, which reads the data and counts as "
                    "likelihood. If it is their prior, make it the site's own distribution.",
                    UserWarning,
                )
    return found


def _tied(extension: Extension, draw: Named, first: Sites) -> tuple[list[str], set[str]]:
    """The sites whose new entries are tied, and the other sites that count as prior terms."""
    old = {name: value.clone().requires_grad_() for name, value in draw.items()}
    new = {name: first[name]["value"].clone().requires_grad_() for name in extension.kept}
    like, layout = next(iter(old.values())), extension.density.layout

    def moved_by(total: Tensor | int) -> list[str]:
        slopes = _slopes(total, new).split([value.numel() for value in new.values()])
        return [name for name, slope in zip(new, slopes, strict=True) if slope.any()]

    with torch.enable_grad(), Interceptor(like, differentiating=True):
        sites = extension.run(old, lambda msg: new[msg["name"]].clone(), first)
        priors = {name for name, site in sites.items() if is_prior(site, layout.observed)}
        others = {name: site for name, site in sites.items() if name not in priors}
        with isolated():
            mixed = _stand_in_for_a_prior(others, old, new, layout)
            # If no term was seen to hold data, any may.
            doubtful = moved_by(_total(sites, mixed if layout.observed else priors))
            unheeded = moved_by(_total(sites, _given_beside_omitted(first, layout.observed)))
        tied: list[str] = []
        priors |= mixed
        while found := {*moved_by(extension.log_prior(sites, {*priors, *tied}))} - {*tied}:
            tied += sorted(found)
    if doubtful and layout.observed is not None:
        warn(
            f"The new entries of {doubtful[0]!r} are drawn given a factor that may hold data as "
            "well as their prior. If it does, give the likelihood a site of its own.",
            UserWarning,
        )
    of_rows = [name for tie in layout.ties or () if tie.afresh for name in tie.sites]
    if unheeded := [name for name in unheeded if name in of_rows]:
        warn(
            f"The new rows' {unheeded[0]!r} is drawn from its prior, and ignores those rows' "
            "observations. To use them, match with the new rows included and their outcome masked.",
            UserWarning,
        )
    return tied, priors


def _given_beside_omitted(sites: Sites, observed: tuple[str, ...] | None) -> list[str]:
    """The observations, if others are left out to be predicted, as beside a noisy predictor."""
    held = {k: s["is_observed"] for k, s in sites.items() if series_name(k) in (observed or ())}
    return [] if all(held.values()) else [name for name, given in held.items() if given]


def _refusal(tied: list[str], cause: str) -> ModelError:
    return ModelError(
        f"A factor or a joint prior ties the new entries of {', '.join(map(repr, tied))} to "
        f"others, and {cause}. Build the site from independent innovations, as with cumsum, or "
        "match a model that has the new entries from the start."
    )


@torch.inference_mode(False)
def joint_draws(extension: Extension, latents: Named, first: Sites) -> Named:
    """Values ``(n, *shape)`` for the new entries of the sites that are tied, given ``latents``."""
    if not extension.kept:
        return {}
    latents = {name: precise(value) for name, value in latents.items()}
    tied, priors = _tied(extension, {name: value[0] for name, value in latents.items()}, first)
    if not tied:
        return {}
    places = {name: (~extension.kept[name]).flatten().nonzero()[:, 0] for name in tied}
    sizes, like = [len(at) for at in places.values()], next(iter(latents.values()))
    if sum(sizes) > _MOST_JOINT:
        raise _refusal(tied, f"they number {sum(sizes):,}, where the limit is {_MOST_JOINT:,}")
    if any(base_support(first[name]["fn"].support).event_dim for name in tied):
        raise _refusal(tied, "their support is not one of separate entries")

    def log_prior(x: Tensor, draw: Named) -> tuple[Tensor, Named]:
        parts, values, jacobians = dict(zip(tied, x.split(sizes), strict=True)), {}, []

        def new(msg: dict) -> Tensor:
            if (name := msg["name"]) not in parts:
                return first[name]["value"]
            kept, transform = extension.kept[name], bijection(base_support(msg["fn"].support))
            free = x.new_zeros(kept.numel()).index_add(0, places[name], parts[name]).view_as(kept)
            values[name] = transform(free)
            jacobians.append(
                torch.where(kept, 0, transform.log_abs_det_jacobian(free, values[name]))
            )
            return values[name]

        with Interceptor(x.detach(), differentiating=True, filling=Filling.FACTORIES):
            total = extension.log_prior(extension.run(draw, new, first), {*priors, *tied})
        return torch.stack([jacobian.sum() for jacobian in jacobians]).sum() + total, values

    def conditional(given: tuple[Tensor, Named]) -> tuple[Named, Tensor]:
        noise, draw = given

        def slope(x: Tensor) -> tuple[Tensor, Tensor]:
            return (grad(log_prior, has_aux=True)(x, draw)[0],) * 2

        hessian, at_zero = jacrev(slope, has_aux=True)(0 * noise)
        factor, failed = torch.linalg.cholesky_ex(-hessian)
        x = solve_transposed(factor, solve_lower(factor, at_zero) + noise)
        found, values = grad(log_prior, has_aux=True)(x, draw)
        stray = (solve_lower(factor, found) + noise).abs().max()
        return values, (failed == 0) & (stray < _GAUSSIAN)

    noise = torch.randn(len(like), sum(sizes), dtype=like.dtype, device=like.device)
    width = sum(site["value"].numel() for site in first.values())
    values, passed = stacked(conditional, (noise, latents), sum(sizes) * width)
    if not passed.all():
        raise _refusal(tied, "their distribution given those is not a proper Gaussian")
    return values
