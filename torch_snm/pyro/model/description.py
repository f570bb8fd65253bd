"""A model's sites as blocks, and a sample of what its user will report, for the verdict."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, constraints

from torch_snm.inputs.choices import require_choice
from torch_snm.linalg.factors import widen
from torch_snm.pyro.layout import Layout, series_name
from torch_snm.pyro.model import scoring
from torch_snm.pyro.model.density import ModelDensity
from torch_snm.pyro.supports import base_support
from torch_snm.targets.description import PROBABILITY_RESOLUTION, Block, Description, Reported
from torch_snm.targets.graph.graph import Node, needed_for
from torch_snm.targets.graph.interceptor import Interceptor
from torch_snm.targets.graph.tracer import Tracer
from torch_snm.targets.routes import UNSUPPORTED

# Entries to look at in one site, in one parameter of a likelihood, and in all.
_OF_A_SITE, _OF_A_PARAMETER, _MOST = 48, 20, 192
_SHORTEST_SERIES = 5

Key = tuple[str, str]
"""A site, and a parameter of its distribution or "" for its value."""


def _parameters(fn: Any, prefix: str = "") -> Iterator[tuple[str, Tensor]]:
    own = vars(fn)
    for name, value in own.items():
        cached = name == "probs" and "logits" in own  # Either follows from the other.
        if isinstance(value, Distribution):
            yield from _parameters(value, prefix if name == "base_dist" else f"{name.strip('_')} ")
        elif isinstance(value, Tensor) and not name.startswith("_") and not cached:
            # A covariance's far corners are numbers like 1e-50, which nobody reports.
            is_matrix = name.endswith(("_matrix", "_tril")) and value.dim() > 1
            yield prefix + name, value.diagonal(dim1=-2, dim2=-1) if is_matrix else value
            if name == "logits" and fn.support.is_discrete and not isinstance(fn, Categorical):
                yield prefix + "probs", value.sigmoid()


def candidates(sites: dict[str, dict], layout: Layout) -> dict[Key, Tensor]:
    """Constrained latents, deterministic sites and the parameters of each likelihood."""
    found = {
        (site.name, ""): sites[site.name]["value"] for site in layout.sites if _is_constrained(site)
    }
    for name, site in sites.items():
        if scoring.is_deterministic(site):
            found[name, ""] = site["value"]
        elif scoring.is_data(site) and scoring.unwrap(site)[1] is not False:
            found |= {(name, key): value for key, value in _parameters(scoring.unwrap(site)[0])}
    return {key: value for key, value in found.items() if value.is_floating_point()}


def _is_constrained(site: Any) -> bool:
    return base_support(site.support) is not constraints.real


def _spread(first: Tensor, second: Tensor, most: int) -> Tensor:
    """``most`` entries that move from ``first`` to ``second``; if too few do, some repeat.

    They are spread evenly through the order of how far they move, which takes in the extreme rows.
    """
    change = (second - first).flatten().nan_to_num(0, 0, 0)
    ranks = torch.linspace(0, 1, most, dtype=torch.float64, device=change.device)
    ranks = (ranks * ((change != 0).sum() - 1).clamp(min=0)).round().long()
    return change.where(change != 0, torch.inf).argsort(stable=True).gather(0, ranks)


def _varied(first: Tensor, second: Tensor, most: int, seen: set[tuple]) -> list[int]:
    """Those of :func:`_spread` whose values are not yet ``seen``."""
    picks, entries = _spread(first, second, most), []
    runs = torch.stack([first.flatten()[picks], second.flatten()[picks]], 1)
    moves = runs.diff().nan_to_num(0, 0, 0)[:, 0] != 0
    for entry, values in zip(picks[moves].tolist(), map(tuple, runs[moves].tolist()), strict=True):
        entries += [entry] * (values not in seen)
        seen.add(values)
    return sorted(entries)


@dataclass
class _Watched:
    """Entries of some sites and parameters. It is a class so that a process pool can receive it."""

    density: ModelDensity
    probes: list[Tensor]
    fixed: dict[Key, Tensor] = field(default_factory=dict)
    counts: dict[Key, int] = field(default_factory=dict)
    """How many entries of the others each problem of a batch picks for itself."""

    def _at(self, theta: Tensor, tensors: tuple) -> dict[Key, Tensor]:
        found = candidates(self.density.run(theta, tensors)[0], self.density.layout)
        # A problem may have no rows at all at some site.
        empty = (key for key in self.counts if key not in found or not found[key].numel())
        return found | {key: theta.new_zeros(1) for key in empty}

    def picks(self, origin: Tensor, *tensors: Tensor) -> Tensor:
        first, second = (self._at(origin + probe.to(origin), tensors) for probe in self.probes)
        return torch.cat([_spread(first[k], second[k], most) for k, most in self.counts.items()])

    def values(self, theta: Tensor, picks: Tensor, *tensors: Tensor) -> Tensor:
        found = self._at(theta, tensors)
        entries = {key: index.to(theta.device) for key, index in self.fixed.items()}
        if self.counts:
            entries |= zip(self.counts, picks.split([*self.counts.values()]), strict=True)
        return torch.cat([found[k].reshape(-1).gather(0, index) for k, index in entries.items()])


def _name(key: Key, shape: torch.Size, entry: int | None) -> str:
    element = f"an entry of {key[0]}" if entry is None else key[0]
    if shape and entry is not None:
        element += f"[{','.join(map(str, np.unravel_index(entry, shape)))}]"
    return f"the {key[1]} of {element}" if key[1] else element


@torch.enable_grad()
def _moved_by_data(density: ModelDensity, theta: Tensor, moved: set[Key]) -> tuple[set[Key], bool]:
    """What may depend on both θ and the arguments, and whether those may even decide its shape.

    ``moved`` is what was seen to move with θ, which serves where a run cannot be followed.
    """
    theta, tensors = theta.clone(), density.arguments.tensors()
    latents = {(site.name, "") for site in density.layout.sites}
    try:
        with Tracer(theta, {str(i): tensor for i, tensor in enumerate(tensors)}) as tracer:
            found = candidates(density.run(theta)[0], density.layout)
    except UNSUPPORTED:
        return moved - latents, True
    nodes = {key: tracer.node(value) for key, value in found.items()}
    moving = {key: node for key, node in nodes.items() if isinstance(node, Node) and node.moving}
    if tracer.declined:
        return (moved | moving.keys()) - latents, True
    given = {*tracer.data.values()}
    calls = {key: needed_for([node]) for key, node in moving.items()}
    return {key for key in calls if any(given.intersection(c.inputs) for c in calls[key])}, False


def _most(key: Key, keys: Collection[Key]) -> int:
    """How many entries of ``key`` to watch."""
    most = _OF_A_PARAMETER if key[1] else _OF_A_SITE
    if key[1].endswith("probs") and (key[0], "logits") in keys:
        most //= 4
    return max(1, min(most, 2 * _MOST // len(keys)))


def _reported(density: ModelDensity, start: Tensor, stacked: bool) -> Reported | None:
    ranks = torch.arange(1, len(start) + 1, dtype=torch.float64, device=start.device)
    points = [widen(start) + 0.1 * (k * ranks.square()).sin() for k in (1, 2)]
    with Interceptor(points[0]):
        first, second = (candidates(density.run(theta)[0], density.layout) for theta in points)
    keys = [
        key for key, value in first.items() if key in second and second[key].shape == value.shape
    ]
    # A model with a site for each step has too many, so take some from all along it.
    keys = keys[:: 1 + len(keys) // _MOST]
    moved = {key for key in keys if not torch.equal(first[key], second[key])}
    # What one problem's data show must not decide where another's fit is checked.
    own, ragged = _moved_by_data(density, points[0], moved) if stacked else (set(), False)
    seen = set(map(tuple, torch.stack(points, 1)[:4096].tolist()))
    watched = _Watched(density, points)
    for key in keys:
        most, value = _most(key, keys), first[key]
        if key not in own:
            entries = _varied(value, second[key], most, seen) if value.numel() else []
        elif value.numel() <= most and not (ragged and value.dim()):
            entries = list(range(value.numel()))
        else:
            entries, watched.counts[key] = [], most
        if entries:
            watched.fixed[key] = torch.tensor(entries, device="cpu")
    listed: list[tuple[Key, int | None]] = [
        *((key, entry) for key, index in watched.fixed.items() for entry in index.tolist()),
        *((key, None) for key, most in watched.counts.items() for _ in range(most)),
    ]
    if not listed:
        return None
    return Reported(
        watched.values,
        tuple(_name(key, first[key].shape, entry) for key, entry in listed),
        tuple(PROBABILITY_RESOLUTION * key[1].endswith("probs") for key, _ in listed),
        any(key[1] and (key in own or key in moved) for key in keys),
        watched.picks,
        sum(watched.counts.values()),
    )


def _in_series(blocks: dict[str, Block]) -> tuple[Block, ...]:
    """With sites that a loop has numbered, such as x_0, x_1, …, joined into one block."""
    series: dict[tuple, list[Block]] = {}
    for name, block in blocks.items():
        series.setdefault((series_name(name), block.constrained), []).append(block)
    joined: list[Block] = []
    for (name, constrained), parts in series.items():
        coordinates = np.concatenate([part.coordinates for part in parts])
        joined += (
            parts
            if len(parts) < _SHORTEST_SERIES
            else [Block(name, coordinates, constrained, True)]
        )
    return tuple(joined)


def describe(
    density: ModelDensity, start: Tensor, local: Any, checked: bool, stacked: bool
) -> Description:
    """``local`` is the user's option, and ``checked`` says whether there will be a verdict.

    If ``stacked``, the density's arguments are the first of a batch of data sets.
    """
    sites = density.layout.sites
    parts = np.split(np.arange(density.layout.dim), np.cumsum([site.size for site in sites])[:-1])
    pairs = zip(sites, parts, strict=True)
    blocks = {
        s.name: Block(s.name, at, _is_constrained(s), bool(s.plates)) for s, at in pairs if s.size
    }
    named = None
    if local is not None:
        names = [local] if isinstance(local, str) else list(local)
        for name in names or [""]:
            require_choice(name, "latent site in local", blocks)
        named = _in_series({name: block for name, block in blocks.items() if name in names})
    reported = _reported(density, start, stacked) if checked else None
    return Description(_in_series(blocks), named, reported)
