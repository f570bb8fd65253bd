"""Which latents follow the rows of the arguments, and whether other arguments hold those rows.

A latent follows the rows if it grows when they are given twice. One that the model reaches through
codes or a design matrix does not, whatever its size.
"""

import collections
import contextlib
import dataclasses
from collections.abc import Iterator

import pyro
import torch
from pyro.distributions import Independent
from torch import Tensor

from torch_snm.pyro.layout import Layout, Tie, series_name
from torch_snm.pyro.model import columns, scoring
from torch_snm.pyro.model.density import ModelDensity
from torch_snm.pyro.model.description import candidates
from torch_snm.pyro.model.execution import isolated
from torch_snm.pyro.model.extension import feasible
from torch_snm.pyro.model.independence import are_coupled, differ, rows_of
from torch_snm.pyro.model.terms import Sites, is_factor, is_prior, observed_names
from torch_snm.runtime.randomness import seeded
from torch_snm.runtime.warning import warn
from torch_snm.targets.function import ModelError
from torch_snm.targets.graph.interceptor import Interceptor

IMPUTED = "_unobserved"
"""How Pyro's name for the missing part of a site with an ``obs_mask`` ends."""

# Past this many rows, copies of a table count toward the peak of memory.
_LONG = 4096
_HOLD = "To keep it, draw with the matched arguments, and give the others to Predictive alone."


def _extents(sites: Sites) -> dict[str, tuple[int, ...]]:
    """Each site's shape, after the number of sites in its series, as x_0, x_1, … are."""
    count = collections.Counter(map(series_name, sites))
    return {name: (count[series_name(name)], *msg["value"].shape) for name, msg in sites.items()}


def _table_shapes(sites: Sites, observed: tuple[str, ...] | None) -> set[frozenset[int]]:
    """For each observed site, the lengths of the axes along which its observations lie."""
    shapes = set()
    for name, (count, *shape) in _extents(sites).items():
        site = sites[name]
        if scoring.is_data(site) or (is_factor(site) and not is_prior(site, observed)):
            batch = shape[: len(shape) - len(scoring.unwrap(site)[0].event_shape)]
            lengths = [n for n in batch if n > 1] or [n for n in (count, *shape) if n > 1][:1]
            shapes.add(frozenset(lengths))
    return shapes - {frozenset()}


def _extents_if_it_runs(density: ModelDensity, like: Tensor) -> dict[str, tuple[int, ...]] | None:
    store, trial = pyro.get_param_store(), dataclasses.replace(density, params=dict(density.params))
    known = set(store)
    try:
        with Interceptor(like):
            run = trial.execute(lambda msg: feasible(msg, like), like.device, enumerate_sites=False)
        for msg in filter(scoring.is_data, run.values()):
            torch.broadcast_shapes(msg["fn"].shape(), msg["value"].shape)
    except Exception:
        return None
    finally:
        for name in set(store) - known:  # As where each row has a param.
            del store[name]
    return _extents(run)


def _order_matters(density: ModelDensity, theta: Tensor, length: int, shift: int) -> bool:
    moved = columns.with_rows(density, length, lambda rows: rows.roll(shift))
    with contextlib.suppress(Exception):
        return differ(*theta.new_tensor([density.score(theta), moved.score(theta)]))
    return True


def _axes(density: ModelDensity, theta: Tensor, sites: Sites, length: int) -> dict[str, int]:
    """Each latent's axis that follows the rows of this ``length``; −1 for a series of sites."""

    def repeated(more: int, counts: bool = False) -> dict[str, tuple[int, ...]] | None:
        longer = columns.with_rows(density, length, lambda v: torch.cat([v, v[:more]]), counts)
        return _extents_if_it_runs(longer, theta)

    before = _extents(sites)
    # Doubling holds two more copies of the data, so a long table is first cleared with one.
    if length > _LONG and not _order_matters(density, theta, length, length // 3):
        after = repeated(_LONG)
        if after and all(after.get(s.name) == before[s.name] for s in density.layout.sites):
            return {}
    after = repeated(length)
    if after in (None, before):  # The count is fixed, so see whether the rows' order matters.
        if not _order_matters(density, theta, length, 1):
            return {}
        after = repeated(length, counts=True)
    if after in (None, before):
        after = {k: tuple(n + (n == length) for n in extent) for k, extent in before.items()}
    axes = {}
    for site in density.layout.sites:
        old = before[site.name][:1] + site.shape
        new = (after or {}).get(site.name, old)
        if grown := [axis for axis, (a, b) in enumerate(zip(new, old, strict=False)) if a > b]:
            axes[site.name] = grown[0] - 1
    return axes


def _defines(
    density: ModelDensity, theta: Tensor, step: Tensor, axes: dict, array: Tensor, length: int
) -> bool:
    """Whether ``array`` sets the sites' prior, or its early rows set what later latents do.

    A process's inputs do, and a covariate beside it does not.
    """
    rows, index = rows_of(density.layout, axes, theta), torch.arange(length, device=array.device)
    moved = theta + step * (2 * rows > rows.max() + 1)
    levelled = array.index_select(array.shape.index(length), index * (2 * index >= length))

    def look(given: Tensor) -> tuple[Tensor, Tensor]:
        tensors = tuple(given if t is array else t for t in density.arguments.tensors())
        with Interceptor(theta), isolated():
            runs = [density.run(point, tensors)[0] for point in (theta, moved)]
            prior = [
                scoring.log_prob(msg).sum()
                for name, msg in runs[0].items()
                if name in axes or is_factor(msg)
            ]
            before, after = (candidates(run, density.layout) for run in runs)
        effects = [(after[key] - value).flatten() for key, value in before.items() if key[1]]
        return torch.stack(prior), torch.cat([theta[:0], *effects])

    with contextlib.suppress(Exception):
        return any(map(differ, look(array), look(levelled)))
    return True  # The model insists on its order.


def _reach_other_rows(
    density: ModelDensity, theta: Tensor, step: Tensor, length: int, axes: dict[str, int]
) -> bool:
    """Whether the latents of some rows bear on other rows' latents, or on their likelihood."""
    rows = rows_of(density.layout, axes, theta)
    if are_coupled(density, theta, step, rows):
        return True
    # Under an orthogonal basis the latents are uncoupled, though each acts on every row.
    with Interceptor(theta), isolated():
        before, after = (
            candidates(density.run(point, enumerate_sites=False)[0], density.layout)
            for point in (theta, theta + step * (rows == 0))
        )
    return any(
        differ(*(v.narrow(old.shape.index(length), 1, length - 1) for v in (old, after[key])))
        for key, old in before.items()
        if key[1] and old.shape.count(length) == 1 and rows.max() == length - 1
    )


def _varies(array: Tensor) -> bool:
    return bool((array != array.flatten()[:1]).any())


def _ties(density: ModelDensity, theta: Tensor, step: Tensor, sites: Sites) -> Iterator[Tie]:
    arrays = columns.arrays(density)
    in_plates = {k: s for k, s in sites.items() if not isinstance(s["fn"], Independent)}
    tables, plated = (_table_shapes(some, density.layout.observed) for some in (sites, in_plates))
    lengths = {len(array) for array in arrays.values() if _varies(array)}.union(*tables) - {1}
    axes = {length: _axes(density, theta, sites, length) for length in sorted(lengths)}
    own_prior = not any(is_prior(msg, density.layout.observed) for msg in sites.values())
    alike = collections.defaultdict(list)
    for site in density.layout.sites:
        if own := tuple(length for length in axes if site.name in axes[length]):
            alike[own, site.name.endswith(IMPUTED)].append(site.name)
    for (own, imputed), names in alike.items():
        along = {n: {name: axes[n][name] for name in names} for n in own}
        by_row = any(table <= {*own} for table in tables)
        afresh = imputed or (
            by_row
            and not any(_reach_other_rows(density, theta, step, *part) for part in along.items())
        )
        found, defining = [], []
        for name, array in arrays.items():
            observed = any(array is msg["value"] for msg in sites.values())
            # Of a group's arrays, those with an entry for each of its rows may change freely.
            spans = any(table <= {*array.shape} for table in plated) and not observed
            n = next((n for n in array.shape[: None if by_row else 1] if n in own), 0)
            if n and (by_row or not spans) and (afresh or _varies(array)):
                found.append(columns.column(name, array))
                if not (afresh or observed) and _defines(density, theta, step, along[n], array, n):
                    defining.append(name)
        yield Tie(tuple(names), own, tuple(found), tuple(defining), afresh, own_prior)


def with_ties(density: ModelDensity, theta: Tensor, step: Tensor) -> Layout:
    """The layout, with what prediction needs to know of the matched data.

    ``theta`` and ``theta + step`` ``(p,)`` are in the bulk of the posterior.
    """
    layout = density.layout
    if not layout.takes_arguments:
        return dataclasses.replace(layout, ties=())
    with seeded(0, theta.device):
        with torch.enable_grad(), Interceptor(theta.dtype):
            sites = density.run(theta.clone().requires_grad_(), enumerate_sites=False)[0]
        layout = dataclasses.replace(layout, observed=observed_names(density, sites, theta))
        several = layout.dim > len({series_name(site.name) for site in layout.sites})
        ties = _ties(dataclasses.replace(density, layout=layout), theta, step, sites)
        return dataclasses.replace(layout, ties=tuple(ties) if several else ())


def new_and_unknown_rows(density: ModelDensity) -> tuple[set[str], set[str]]:
    """The sites to draw afresh, and those of rows of which the arguments say nothing.

    A series, a process or a group cannot start afresh, so other rows are refused or warned of.
    """
    ties = density.layout.ties or ()
    arrays, new, unknown = columns.arrays(density) if ties else {}, set[str](), set[str]()
    for tie in ties:
        given = [column for column in tie.columns if column.name in arrays]
        # The same rows often come with another mask.
        given = [column for column in given if arrays[column.name].dtype != torch.bool] or given
        changed = [c for c in given if not columns.starts_with(arrays[c.name], c)]
        # A constant array tells other rows by changing, but says nothing by staying the same.
        given = [c for c in given if c in changed or _varies(arrays[c.name][*map(slice, c.shape)])]
        if tie.afresh and not given:
            unknown.update(tie.sites)
        if not changed:
            continue
        cause = (
            f"Latent site {tie.sites[0]!r} follows the matched rows, and {changed[0].name} does "
            "not start with those rows."
        )
        remedy = "For new times, places or groups, pass the matched rows and then the new ones."
        resized = any(
            old in tie.lengths and old != now
            for column in changed
            for old, now in zip(column.shape, arrays[column.name].shape, strict=False)
        )
        if tie.afresh:
            new.update(tie.sites)
            if changed != given:
                warn(f"{cause} Other arguments do, but it is drawn afresh. {_HOLD}", UserWarning)
        elif resized or any(column.name in tie.defining for column in changed):
            raise ModelError(f"{cause} {remedy}")
        else:
            warn(f"{cause} It keeps its matched values. {remedy}", UserWarning)
    return new, unknown
