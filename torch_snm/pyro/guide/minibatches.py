"""Serving SVI's minibatches from a guide that was matched on all the rows.

The guide draws every latent, scores the whole draw, and hands the model the minibatch's share. The
ELBO is then unbiased if the model's density is a sum over the rows of each subsampled plate.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

import pyro
import torch
from pyro import poutine
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from torch_snm.pyro.layout import Layout, Site
from torch_snm.pyro.model import scoring
from torch_snm.pyro.model.density import Arguments, ModelDensity
from torch_snm.pyro.model.draws import precise
from torch_snm.pyro.model.execution import Recorder, isolated
from torch_snm.pyro.model.extension import feasible
from torch_snm.pyro.model.independence import are_coupled, rows_of, slope
from torch_snm.pyro.supports import bijection
from torch_snm.runtime.internals import pytree
from torch_snm.runtime.randomness import seeded
from torch_snm.runtime.warning import warn
from torch_snm.targets.differences import generic_direction
from torch_snm.targets.function import ModelError
from torch_snm.targets.graph.interceptor import Interceptor

Plates = dict[str, pyro.plate]
_MATCH_FIRST = "Call guide.match with the whole data set before SVI takes minibatches."


def _run(
    model: Callable, arguments: Arguments, plates: Plates, choose: Callable[[dict], Tensor | None]
) -> dict[str, dict]:
    """Every site of one run as SVI makes it, with the model subsampling as it pleases."""

    def given(msg: dict) -> Tensor | None:
        if site_is_subsample(msg):  # type: ignore[arg-type]
            msg["chosen_by_model"] = msg["value"] is not None
            return plates[msg["name"]].indices if msg["name"] in plates else msg["value"]
        return None if msg["fn"].support.is_discrete else choose(msg)

    device = next((t.device for t in arguments.tensors()), torch.device("cpu"))
    with seeded(0, device), poutine.block(), Recorder(given, {}) as recorder:
        model(*arguments.args, **arguments.kwargs)
    return recorder.sites


def _subsampled(sites: dict[str, dict]) -> dict:
    frames = (frame for msg in sites.values() for frame in msg["cond_indep_stack"])
    return {f.name: f for f in frames if f.vectorized and 0 < f.size < (f.full_size or 0)}


def _require_sum_over_rows(
    density: ModelDensity, plates: Plates, first: dict[str, dict], plate: str, like: Tensor
) -> None:
    def in_minibatch(site: Site) -> Site:
        shape = first[site.name]["value"].shape
        free_shape = tuple(bijection(site.support).inverse_shape(shape))
        return dataclasses.replace(site, shape=shape, free_shape=free_shape, active=None)

    def log_density(theta: Tensor, outside: bool = False) -> Tensor:
        free = {site.name: part for site, part in layout.split(theta)}

        def choose(msg: dict) -> Tensor:
            if msg["name"] not in free:
                return first[msg["name"]]["value"]
            return bijection(msg["fn"].support)(free[msg["name"]])

        total = theta.new_zeros(())
        sites = _run(density.model, density.arguments, plates, choose)
        with isolated():
            for msg in sites.values():
                inside = any(frame.name == plate for frame in msg["cond_indep_stack"])
                if not site_is_subsample(msg) and not (outside and inside):  # type: ignore[arg-type]
                    total = total + scoring.log_prob(msg).sum()
        return total

    layout = Layout(tuple(in_minibatch(s) for s in density.layout.sites if s.name in first))
    axes = {s.name: s.batch_dim + d for s in layout.sites for p, d, _ in s.plates if p == plate}
    step = generic_direction(like.new_zeros(layout.dim)) / 2
    theta, rows = step.flip(0) / 2, rows_of(layout, axes, step)
    read_outside = slope(lambda at: log_density(at, outside=True), theta)[rows >= 0].any()
    if read_outside or are_coupled(log_density, theta, step, rows):
        raise ModelError(
            f"Latent site {next(iter(axes))!r} is in the subsampled plate {plate!r}, but the model "
            "ties its rows together or reads them outside the plate, so a minibatch would bias "
            "the ELBO. Do not subsample this plate; the match needs no SVI."
        )


def warn_of_shuffling(layout: Layout, plates: Plates) -> None:
    """Pyro takes a plate's whole set of rows by position, and only a part of them by index."""
    for name, site in {p[0]: s for s in layout.sites for p in s.plates}.items():
        whole = name in plates and plates[name].subsample_size == plates[name].size > 1
        if whole and (plates[name].indices.diff() != 1).any():
            warn(
                f"The plate {name!r} has all its rows, but out of order, so {site.name!r} "
                "will be paired with the wrong rows in minibatches. Pass the whole data set "
                "in order, and shuffle only batches that are smaller.",
                UserWarning,
            )


def check_order(layout: Layout, create_plates: Callable[[], Plates], device: torch.device) -> None:
    """The same for a match, whose arguments ``create_plates`` need not accept."""
    plates = {}
    with contextlib.suppress(Exception), seeded(0, device), poutine.block():
        plates = create_plates()
    warn_of_shuffling(layout, plates)


def call_key(arguments: Arguments, plates: Plates) -> list:
    """What a model may take the sizes of its minibatches from."""
    leaves = pytree.tree_leaves(tuple(arguments))
    sizes = [leaf if isinstance(leaf, int) else getattr(leaf, "shape", None) for leaf in leaves]
    return sizes + [(name, plate.subsample_size) for name, plate in plates.items()]


@torch.inference_mode(False)
@torch.no_grad()
def batch_sizes(density: ModelDensity, plates: Plates, like: Tensor) -> dict[str, int]:
    """The rows that each subsampled plate of latents takes. ``plates`` are ``create_plates``'s."""
    try:
        with Interceptor(like):
            first = _run(density.model, density.arguments, plates, lambda msg: feasible(msg, like))
    except Exception:
        return {}  # The guide may be called without data. Otherwise SVI will show the error.
    frames = _subsampled(first)
    own = {p: (s, size) for s in density.layout.sites for p, _, size in s.plates if p in frames}
    for plate, (site, size) in own.items():
        cause = f"Latent site {site.name!r} is in the subsampled plate {plate!r}"
        if frames[plate].full_size != size:
            raise ModelError(
                f"{cause} of {frames[plate].full_size} rows, and was matched on {size}. "
                f"{_MATCH_FIRST}"
            )
        if first[plate]["chosen_by_model"] and plate not in plates:
            raise ModelError(
                f"{cause}, whose rows the model chooses. Give the guide a create_plates that "
                "returns a plate with the same subsample."
            )
        _require_sum_over_rows(density, plates, first, plate, precise(like))
    return {plate: frames[plate].size for plate in own}


@contextlib.contextmanager
def requiring_all_rows(
    model: Callable, arguments: Arguments, create_plates: Callable[[], Plates]
) -> Iterator[None]:
    """Explain a failure in the block, if the model runs on a minibatch of these arguments."""
    try:
        yield
    except ModelError:
        raise
    except (IndexError, RuntimeError, ValueError) as error:
        frames = {}
        with contextlib.suppress(Exception), poutine.block():
            frames = _subsampled(_run(model, arguments, create_plates(), lambda msg: None))
        if frames:
            raise ModelError(
                f"The model fails on all the rows of the plate {next(iter(frames))!r}, so this "
                f"first call seems to hold only a minibatch. {_MATCH_FIRST}"
            ) from error
        raise
