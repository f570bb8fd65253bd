"""Seeding a block of work without disturbing the caller's random state."""

import contextlib
import threading
from collections.abc import Iterator

import torch

GLOBALS = threading.RLock()
"""Held to seed torch's generator or to run Pyro's handlers, since all threads share both."""


@contextlib.contextmanager
def seeded(seed: int | None, device: torch.device) -> Iterator[None]:
    """Draw from ``seed``, then put the generators back. With None, use them as they are."""
    if seed is None:
        yield
        return
    devices = [device] if device.type == "cuda" else []
    with GLOBALS, torch.random.fork_rng(devices):
        torch.default_generator.manual_seed(seed)
        if devices:
            torch.cuda.default_generators[device.index or 0].manual_seed(seed)
        yield
