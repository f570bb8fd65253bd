"""Markdown tables, timing and the set-up that every script shares."""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch

import torch_snm as snm


def parser(description: str | None, data: bool = False) -> argparse.ArgumentParser:
    """A parser with ``--quick``, and with the data folder if the script needs one."""
    result = argparse.ArgumentParser(description=description)
    if data:
        result.add_argument("data", type=Path, help="the folder of data sets (see docs/paper.md)")
    result.add_argument("--quick", action="store_true", help="a tiny run, to check the script")
    return result


def configure() -> None:
    """Use float64, and leave doubts to the tables, which report them."""
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", snm.ApproximationWarning)


def table(title: str, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table a row at a time. Floats get one decimal."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header)):
        print("|", " | ".join(map(str, row)), "|")
    for row in rows:
        cells = (f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("|", " | ".join(cells), "|", flush=True)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result of ``work()`` and its seconds, GPU work included."""
    start = time.perf_counter()
    result = work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return result, time.perf_counter() - start


def race(*works: Callable[[], Any], repeats: int = 5, calls: int = 1) -> list[tuple[float, float]]:
    """Each work's (first, median warm) seconds a call. They take turns, so drift hits all alike."""
    first = [timed(work)[1] for work in works]
    laps = [
        [timed(lambda work=work: [work() is None for _ in range(calls)])[1] for work in works]
        for _ in range(repeats)
    ]
    warm = [statistics.median(times) / calls for times in zip(*laps, strict=True)]
    return list(zip(first, warm, strict=True))
