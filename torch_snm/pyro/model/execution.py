"""Running a user's model on all its data, apart from whatever Pyro is doing around us."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from torch_snm.inputs.arrays import as_tensor, is_array
from torch_snm.runtime import internals
from torch_snm.runtime.randomness import GLOBALS
from torch_snm.targets.graph.operations import without_slope

IMPOSSIBLE = -1e30
"""Stands for log 0 in a sum over states, where −∞ would make derivatives NaN."""


def _safe_log(x: Tensor) -> Tensor:
    """For ``DiscreteHMM``, whose own is an autograd function that ``vmap`` cannot run."""
    # Below this, the third derivative of a log overflows.
    empty = x < torch.finfo(x.dtype).tiny ** 0.25
    return torch.where(
        empty, without_slope(x).log().clamp(min=IMPOSSIBLE), x.masked_fill(empty, 1).log()
    )


@contextlib.contextmanager
def isolated(device: torch.device | None = None, share: float = 1.0) -> Iterator[set[str]]:
    """Hide outer handlers, and switch off validation and subsampling until the block ends.

    Yields a set that collects the names of the plates that would have subsampled. With a
    ``share`` below 1 those take a fixed minibatch of that share, or of their own size if larger.
    """
    subsampled: set[str] = set()

    # No handler can enlarge a plate's subsample_size, so the plate's own helper is replaced.
    def everything(name: str, size: Any, wanted: Any, given: Any, *rest: Any) -> tuple:
        if size is None:
            return -1, -1, None
        asked = wanted if given is None else len(given)
        if asked is not None and asked < size:
            subsampled.add(name)
            if (some := max(asked, int(share * size))) < size:
                order = torch.randperm(
                    size, generator=torch.Generator().manual_seed(0), device="cpu"
                )
                return size, some, order[:some].to(rest[-1] or device)
        elif given is not None:
            return size, size, given
        return size, size, torch.arange(size, device=rest[-1] or device)

    with GLOBALS, poutine.block(), internals.patched_pyro(everything, _safe_log):
        yield subsampled


def without_handlers(model: Callable, kind: type) -> Callable:
    """``model`` with any wrapping handlers of this ``kind`` taken off, and the others kept."""
    # A handler wraps a function as a partial, of a partial, of (handler, function).
    inner = model.func if isinstance(model, functools.partial) else None
    parts = inner.args if isinstance(inner, functools.partial) else getattr(model, "args", ())
    if inner is None or len(parts) != 2 or not isinstance(parts[0], Messenger):
        return model
    handler, stripped = parts[0], without_handlers(parts[1], kind)
    if isinstance(handler, kind):
        return stripped
    return model if stripped is parts[1] else handler(stripped)


def is_enumerated(site: dict) -> bool:
    """Whether ``site`` is a discrete latent that is marked for parallel enumeration."""
    marked = site["infer"].get("enumerate") == "parallel"
    return marked and not site["is_observed"] and site["fn"].has_enumerate_support


def _as_observation(value: Any, fn: Any) -> Any:
    """A number or array as a tensor, and a column as the vector that ``fn`` describes."""
    if isinstance(value, int | float):
        return torch.tensor(value)
    if is_array(value):
        value = as_tensor(value, "An observation")
    if isinstance(value, Tensor) and value.dim() == 2 and value.shape[1] == 1 < len(value):
        # Left alone, it would broadcast against the vector and count every row n times.
        return value.squeeze(1) if fn.batch_shape + fn.event_shape == value.shape[:1] else value
    return value


class Recorder(Messenger):
    """Gives each latent the value that ``choose`` returns for it, and records every site."""

    def __init__(self, choose: Callable[[dict], Tensor | None], params: dict[str, Tensor]) -> None:
        super().__init__()
        self.choose, self.params = choose, params
        self.sites: dict[str, dict] = {}

    def _pyro_param(self, msg: dict) -> None:
        if msg["name"] in self.params:
            msg["value"] = self.params[msg["name"]]

    def _pyro_post_param(self, msg: dict) -> None:
        self.params.setdefault(msg["name"], msg["value"].detach())

    def _pyro_sample(self, msg: dict) -> None:
        if msg["name"] in self.sites:
            raise RuntimeError(f"The model has two sites named {msg['name']!r}. Rename one.")
        if msg["is_observed"]:
            msg["value"] = _as_observation(msg["value"], msg["fn"])
        elif not is_enumerated(msg):
            msg["value"] = self.choose(msg)

    def _pyro_post_sample(self, msg: dict) -> None:
        self.sites[msg["name"]] = msg
