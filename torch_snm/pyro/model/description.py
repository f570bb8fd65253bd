"""A model's sites as blocks, and a sample of what its user will report, for the verdict."""

from collections.abc import Iterator
from dataclasses import dataclass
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
from torch_snm.targets.graph.interceptor import Interceptor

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


@dataclass
class _Values:
    """The chosen entries at θ. It is a class so that a process pool can receive it."""

    density: ModelDensity
    chosen: dict[Key, Tensor]

    def __call__(self, theta: Tensor, *tensors: Tensor) -> Tensor:
        found = candidates(self.density.run(theta, tensors)[0], self.density.layout)
        return torch.cat(
            [found[key].reshape(-1)[index.to(theta.device)] for key, index in self.chosen.items()]
        )


def _name(key: Key, shape: torch.Size, entry: int) -> str:
    index = ",".join(map(str, np.unravel_index(entry, shape)))
    element = f"{key[0]}[{index}]" if shape else key[0]
    return f"the {key[1]} of {element}" if key[1] else element


def _varied(runs: Tensor, most: int, seen: set[tuple]) -> list[int]:
    """Up to ``most`` entries of ``runs`` ``(2, size)`` that move with θ and are not yet ``seen``.

    They are spread evenly through the order of how far they move, which takes in the extreme rows.
    """
    change = (runs[1] - runs[0]).nan_to_num(0, 0, 0)
    (moving,) = change.nonzero(as_tuple=True)
    ranked = moving[change[moving].argsort(stable=True)]
    if len(ranked) > most:
        ranked = ranked[
            torch.linspace(0, len(ranked) - 1, most, device=ranked.device).round().long()
        ]
    entries = []
    for entry, values in zip(ranked.tolist(), map(tuple, runs[:, ranked].mT.tolist()), strict=True):
        entries += [entry] * (values not in seen)
        seen.add(values)
    return sorted(entries)


def _reported(density: ModelDensity, start: Tensor) -> Reported | None:
    ranks = torch.arange(1, len(start) + 1, dtype=torch.float64, device=start.device)
    points = [widen(start) + 0.1 * (k * ranks.square()).sin() for k in (1, 2)]
    with Interceptor(points[0]):
        first, second = (candidates(density.run(theta)[0], density.layout) for theta in points)
    keys = [
        key for key, value in first.items() if key in second and second[key].shape == value.shape
    ]
    # A model with a site for each step has too many, so take some from all along it.
    keys = keys[:: 1 + len(keys) // _MOST]
    seen = set(map(tuple, torch.stack(points, 1)[:4096].tolist()))
    chosen, names, resolution = {}, [], []
    for key in keys:
        runs = torch.stack([first[key].flatten(), second[key].flatten()])
        is_probability = key[1].endswith("probs")
        most = (
            _OF_A_PARAMETER // (1 + 3 * (is_probability and (key[0], "logits") in first))
            if key[1]
            else _OF_A_SITE
        )
        if entries := _varied(runs, max(1, min(most, 2 * _MOST // len(keys))), seen):
            chosen[key] = torch.tensor(entries, device="cpu")
            names += [_name(key, first[key].shape, entry) for entry in entries]
            resolution += [PROBABILITY_RESOLUTION * is_probability] * len(entries)
    if not chosen:
        return None
    has_parameters = any(key[1] and not torch.equal(first[key], second[key]) for key in keys)
    return Reported(_Values(density, chosen), tuple(names), tuple(resolution), has_parameters)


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


def describe(density: ModelDensity, start: Tensor, local: Any, checked: bool) -> Description:
    """``local`` is the user's option, and ``checked`` says whether there will be a verdict."""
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
    return Description(_in_series(blocks), named, _reported(density, start) if checked else None)
