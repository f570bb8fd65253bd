"""Running a model at posterior draws with other arguments than the match's.

Latents keep their values, and their entries keep their positions. Entries past the matched ones are
new, and so are all the latents of rows that are not the matched rows.
"""

import contextlib
from dataclasses import dataclass

import torch
from pyro.distributions import Independent, Unit
from torch import Tensor

from torch_snm.pyro.layout import Layout, Site, Tie, series_name
from torch_snm.pyro.model import columns, rows, scoring
from torch_snm.pyro.model.density import ModelDensity
from torch_snm.pyro.model.description import candidates
from torch_snm.pyro.model.draws import Named, over_draws, precise, warn_of_nan
from torch_snm.pyro.model.execution import isolated
from torch_snm.pyro.model.extension import Extension, feasible, joint_draws
from torch_snm.runtime.warning import warn
from torch_snm.targets.function import ModelError
from torch_snm.targets.graph.interceptor import Interceptor

# Pyro's reparameterisers whose entries are frequencies, so that a longer series changes them all.
_SPECTRAL = ("_haar", "_dct")
# A share of their range by which the matched rows' means may move, as a jitter makes them do.
_UNMOVED = 1e-3
# With fewer matched entries, a row may read them all by design, as a comparison of players does.
_FEWEST_CENTRED = 3
# A free sum varies more than its entries do. One that varies by this share of that is constrained.
_FIXED_SUM, _ENOUGH_DRAWS = 0.5, 20


@dataclass
class FirstRun:
    """Every site at one draw, without enumeration, and which entries of the latents are kept."""

    sites: dict[str, dict]
    extension: Extension


def _require_extensible(site: Site, shape: tuple[int, ...]) -> None:
    plates = {site.batch_dim + dim for _, dim, _ in site.plates}
    separate = len(shape) - site.support.event_dim * (site.free_shape != site.shape)
    if len(shape) != len(site.shape) or any(
        new < old and axis not in plates
        for axis, (new, old) in enumerate(zip(shape, site.shape, strict=True))
    ):
        remedy = "Only a plate may shrink. Keep the matched entries, and put new ones after them."
    elif shape[separate:] != site.shape[separate:]:
        remedy = "Its support ties its entries, so match a model that has them all."
    elif site.name.endswith(_SPECTRAL) and shape != site.shape:
        remedy = "Match the model without this reparameteriser."
    else:
        return
    raise ModelError(
        f"Latent site {site.name!r} had shape {site.shape} in the match, and has {shape} with "
        f"these arguments. {remedy}"
    )


def _kept_entries(site: Site, msg: dict, like: Tensor) -> Tensor:
    """Which entries of the site, at the shape that the model now wants, the match speaks for."""
    shape = tuple(msg["fn"].shape())
    _require_extensible(site, shape)
    kept = like.new_zeros(shape, dtype=torch.bool)
    old = tuple(map(slice, map(min, shape, site.shape)))
    kept[old] = True
    base, mask = scoring.unwrap(msg)
    if site.active is not None:
        # Entries that the match's mask left out are new, unless it still does.
        active = site.unpack(like.new_ones(site.size)) > 0
        if site.free_shape != site.shape:
            active = active.flatten(site.batch_dim).any(-1)[(...,) + (None,) * site.event_dim]
        if isinstance(mask, Tensor):
            mask = mask[(...,) + (None,) * len(base.event_shape)]
        counts = torch.as_tensor(True if mask is None else mask, device=like.device)
        kept[old] = active.expand(site.shape)[old] | ~counts.expand(shape)[old]
    return kept


def _rows_by_plates(layout: Layout, sites: dict[str, dict]) -> set[str]:
    """The latents with a value for each observation, by their plates alone."""
    latents = {site.name for site in layout.sites}.union(layout.enumerated)
    observed = {
        frozenset(frame.name for frame in msg["cond_indep_stack"])
        for name, msg in sites.items()
        if name not in latents
        and not scoring.is_deterministic(msg)
        and not isinstance(msg["fn"], Independent | Unit)
    }
    return {s.name for s in layout.sites if s.plates and {p[0] for p in s.plates} in observed}


def _require_known_rows(layout: Layout, sites: dict[str, dict], unknown: set[str]) -> None:
    for site in layout.sites:
        if site.name in unknown & sites.keys() and not site.name.endswith(rows.IMPUTED):
            for old, new in zip(site.shape, sites[site.name]["value"].shape, strict=True):
                if old != new:
                    raise ModelError(
                        f"Latent site {site.name!r} has a value for each row, which had size "
                        f"{old} in the match and has {new} now, and nothing says which rows are "
                        "new. Sample it in a plate of its own, and index it by group."
                    )


def _parameters(sites: dict[str, dict], extension: Extension) -> dict:
    """Those of each likelihood, whether or not its observations are given."""
    data = {k: s | {"is_observed": k not in extension.shapes} for k, s in sites.items()}
    return {key: v for key, v in candidates(data, extension.density.layout).items() if key[1]}


def _require_separate_groups(first: FirstRun, name: str, like: Tensor) -> None:
    """Refuse if every row reads the site's new entries and its old ones, as centring makes it."""
    sites, extension = first.sites, first.extension
    kept = extension.kept[name]
    rank = kept.flatten().cumsum(0).view_as(kept) * kept
    if rank.max() < _FEWEST_CENTRED or extension.density.layout.enumerated:
        return
    before = _parameters(sites, extension)

    def moved_by(entries: Tensor) -> set:
        """The parameters that change in every row."""
        value = torch.where(entries, feasible(sites[name], like, -0.1), sites[name]["value"])
        with Interceptor(like.dtype):
            run = extension.density.execute(
                lambda msg: value if msg["name"] == name else sites[msg["name"]]["value"],
                like.device,
                enumerate_sites=False,
            )
        after = _parameters(run, extension)
        return {key for key in before if not before[key].isclose(after[key], 1e-12, 0).any()}

    keys = moved_by(~kept)
    for entry in (1, rank.max()):
        keys = keys and keys & moved_by(rank == entry)
    if keys:
        site, parameter = min(keys)
        raise ModelError(
            f"The new entries of latent site {name!r} change the {parameter} of {site!r} in every "
            "row, so the matched entries would lose their meaning. Centre by the matched entries "
            "only, or match a model that has the new ones from the start."
        )


def _require_same_past(first: FirstRun, tie: Tie, like: Tensor) -> None:
    """Refuse if new rows change what the latents say of the matched ones.

    They do where the model centres or rescales by all its rows. So it is run without the new rows
    if it can be, and in any case with other values for their latents.
    """
    sites, extension = first.sites, first.extension
    layout, length = extension.density.layout, tie.lengths[-1]
    grown = [site for site in layout.sites if site.name in {*tie.sites} & extension.partly_kept]
    if not grown or layout.enumerated:
        return
    longer = length + max(map(int.__sub__, extension.shapes[grown[0].name], grown[0].shape))

    def choose(msg: dict) -> Tensor:
        name, value = msg["name"], sites[msg["name"]]["value"]
        if name in extension.kept:
            value = torch.where(extension.kept[name], value, feasible(sites[name], like, -0.1))
        return value[tuple(map(slice, msg["fn"].shape()))]

    before, after = {}, _parameters(sites, extension)
    cut = columns.with_rows(extension.density, longer, lambda rows: rows[:length], counts=True)
    with contextlib.suppress(Exception), Interceptor(like):
        before = _parameters(cut.execute(choose, like.device, enumerate_sites=False), extension)
    for key in before.keys() & after.keys():
        if longer in after[key].shape:
            past = tuple(slice(length if n == longer else None) for n in after[key].shape)
            old, new = before[key][past], after[key][past]
            if old.shape == new.shape and (old - new).abs().max() > _UNMOVED * _size(old):
                raise ModelError(
                    f"With more entries in latent site {grown[0].name!r}, the {key[1]} of "
                    f"{key[0]!r} changes at the matched rows too. Centre and scale by constants, "
                    "take a kernel's root by Cholesky, or match with the new rows masked."
                )


def _size(values: Tensor) -> Tensor:
    return values.max() - values.min() + _UNMOVED * values.abs().max()


def first_run(density: ModelDensity, latents: Named) -> FirstRun:
    """Decide what is kept, from the first of the draws ``latents``."""
    layout, draw = density.layout, {name: precise(value[0]) for name, value in latents.items()}
    like, fitted = next(iter(draw.values())), {site.name: site for site in layout.sites}
    new, unknown = rows.new_and_unknown_rows(density)
    series, extension = {*map(series_name, fitted)}, Extension(density)

    def is_latent(msg: dict) -> bool:
        """An unobserved site may also be an observation that was left out."""
        if series_name(msg["name"]) in series:
            return msg["name"] in fitted or series_name(msg["name"]) not in (layout.observed or ())
        known = layout.observed is None or series_name(msg["name"]) in layout.observed
        return not known and msg["fn"].has_rsample

    def choose(msg: dict) -> Tensor | None:
        if not is_latent(msg):
            return None
        name, site, shape = msg["name"], fitted.get(msg["name"]), msg["fn"].shape()
        unplaced = name.endswith(rows.IMPUTED) and (layout.ties is None or name in unknown)
        if site is None or name in new or (unplaced and shape != site.shape):
            kept = like.new_zeros(shape, dtype=torch.bool)
        else:
            kept = _kept_entries(site, msg, like)
        extension.add(name, kept, renewed=name in new or site is None)
        return extension.value(msg, draw, lambda: feasible(msg, like))

    with Interceptor(like.dtype):
        first = FirstRun(density.execute(choose, like.device, enumerate_sites=False), extension)
    tied = {name for tie in layout.ties or () for name in tie.sites}
    _require_known_rows(layout, first.sites, unknown | _rows_by_plates(layout, first.sites) - tied)
    for tie in layout.ties or ():
        if not tie.afresh:
            _require_same_past(first, tie, like)
    for name in sorted(extension.partly_kept - tied):
        _require_separate_groups(first, name, like)
    return first


def _warn_of_fixed_sum(name: str, draws: Tensor) -> None:
    if len(draws) >= _ENOUGH_DRAWS and draws.sum(1).std() < _FIXED_SUM * draws.std(0).mean():
        warn(
            f"A constraint fixes the sum of {name!r}, and with it the sum of its new entries. If "
            "they should be free, apply the constraint to the matched entries only.",
            UserWarning,
        )


def predict(latents: Named, first: FirstRun, likelihood: bool = False) -> tuple[Named, Named]:
    """Latent and deterministic sites ``(n, *shape)``, and the pointwise log likelihood if asked.

    Sites that enumerated ones affect are left out. So are those of a name that the match never
    saw, unless ``Predictive`` could not draw them itself.
    """
    extension, series = first.extension, {*map(series_name, latents)}
    together = joint_draws(extension, latents, first.sites)
    renewed = {name for name in extension.kept if series_name(name) in series}.union(together)

    def at(given: tuple[Named, Named]) -> tuple[Named, Named]:
        draw, joint = given
        sites = extension.run(
            draw, lambda msg: joint[msg["name"]] if msg["name"] in joint else msg["fn"].sample()
        )
        values = dict(draw)  # A plate that has only shrunk takes no group out of the posterior.
        for name, site in sites.items():
            wanted = name in renewed or scoring.is_deterministic(site)
            if wanted and site["value"].shape == first.sites.get(name, site)["value"].shape:
                values[name] = site["value"]
        with isolated():
            enumerated = extension.density.layout.enumerated
            terms = scoring.pointwise(sites, enumerated) if likelihood else {}
        return {name: values[name] for name in sites | values if name in values}, terms

    values, terms = over_draws(at, (latents, together))
    warn_of_nan(values)
    for name in together:
        _warn_of_fixed_sum(name, values[name].reshape(len(values[name]), -1))
    return values, terms


def named_values(density: ModelDensity, latents: Named) -> Named:
    """Latent and deterministic sites ``(n, *shape)`` under the arguments of ``density``."""
    try:
        first = first_run(density, latents)
    except (ModelError, Warning):
        raise
    except Exception:
        if density.layout.deterministic or rows.new_and_unknown_rows(density)[0]:
            raise
        return latents  # The fitted latents need no run, so partial arguments are no fault.
    if density.layout.deterministic or first.extension.kept:
        return predict(latents, first)[0]
    return latents
