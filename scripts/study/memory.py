"""Peak memory of a piece of work, measured in a process of its own. Linux only."""

import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from .report import configure, timed


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _measure(prepare: Callable[..., Callable], *args: object) -> tuple[object, float, float]:
    configure()
    work = prepare(*args)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
    before = _megabytes("VmRSS")
    result, seconds = timed(work)
    return result, seconds, _megabytes("VmHWM") - before


def measure(prepare: Callable[..., Callable], *args: object) -> tuple[object, float, float]:
    """Run ``prepare(*args)()``: its result, its seconds, and the megabytes it added at peak."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, prepare, *args).result()
