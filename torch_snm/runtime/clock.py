"""The time limit of the current call, and the stage that its progress bar names.

Long loops ask :func:`out_of_time` once an iteration, which also keeps the bar alive.
"""

import contextlib
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Self

from torch_snm.runtime.progress import Progress


@dataclass
class Deadline:
    """A moment by the wall clock, which another machine can read too."""

    moment: float
    missed: bool = False
    """Whether any work has been skipped for it."""

    def take(self, index: Any) -> Self:
        return type(self)(self.moment)


_DEADLINE: ContextVar[Deadline | None] = ContextVar("deadline", default=None)
_PROGRESS: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextlib.contextmanager
def _holding(variable: ContextVar, value: Any) -> Iterator[Any]:
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def deadline_in(seconds: float | None) -> Deadline | None:
    """The deadline that is already running, or else a new one."""
    return _DEADLINE.get() or (None if seconds is None else Deadline(time.time() + seconds))


def until(deadline: Deadline | None) -> contextlib.AbstractContextManager:
    """Run a block under ``deadline``."""
    return _holding(_DEADLINE, deadline)


@contextlib.contextmanager
def showing(progress: Progress) -> Iterator[Progress]:
    """Run a block that reports to ``progress``. An outer block's bar is used if there is one."""
    if (outer := _PROGRESS.get()) is not None:
        yield outer
        return
    with contextlib.closing(progress), _holding(_PROGRESS, progress):
        yield progress


def stage(name: str) -> None:
    """Say what is being done now."""
    if (progress := _PROGRESS.get()) is not None:
        progress.advance(0, name)


def heartbeat() -> None:
    """Let the bar appear, from inside a long step."""
    if (progress := _PROGRESS.get()) is not None:
        progress.advance(0)


def out_of_time() -> bool:
    """Whether to skip work that is about to start. Ask only where the answer will be obeyed."""
    heartbeat()
    if (deadline := _DEADLINE.get()) is None or time.time() < deadline.moment:
        return False
    deadline.missed = True
    return True


def has_deadline() -> bool:
    return _DEADLINE.get() is not None


def countdown(steps: int) -> Iterator[int]:
    """The steps left after this one, from ``steps`` down. It skips to 0 once time is up."""
    for left in range(steps, 0, -1):
        if out_of_time():
            break
        yield left
    yield 0
