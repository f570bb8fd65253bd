"""The time limit of the current call, and the stage that its progress bar names.

Long loops ask :func:`out_of_time` once an iteration, and wind up if it is. A step that would
overrun is stopped from inside, by :func:`heartbeat`. Both also keep the bar alive.
"""

import contextlib
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from torch_snm.runtime.progress import EVALUATIONS, Progress

# How long work may take to wind up: seconds, or this share of the limit if that is more.
_GRACE, _GRACE_SHARE = 0.6, 0.06


class OutOfTime(Exception):
    """The time limit and its grace have passed in the middle of a step."""


@dataclass
class Deadline:
    """A moment by the wall clock, which another machine can read too."""

    moment: float
    grace: float
    missed: bool = False
    """Whether any work has been skipped for it."""

    def has_passed(self) -> bool:
        return time.time() >= self.moment


_DEADLINE: ContextVar[Deadline | None] = ContextVar("deadline", default=None)
_ENFORCED: ContextVar[bool] = ContextVar("enforced", default=False)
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
    if (running := _DEADLINE.get()) is not None or seconds is None:
        return running
    return Deadline(time.time() + seconds, max(_GRACE, _GRACE_SHARE * seconds))


def enforced(on: bool = True) -> contextlib.AbstractContextManager:
    """Run a block whose caller is ready for `OutOfTime`."""
    return _holding(_ENFORCED, on)


def until(deadline: Deadline | None) -> contextlib.AbstractContextManager:
    """Run a block under ``deadline``, with its own record of whether that was missed."""
    return _holding(_DEADLINE, deadline and Deadline(deadline.moment, deadline.grace))


def part(share: float) -> contextlib.AbstractContextManager:
    """Run a block in ``share`` of the time that is left."""
    whole, now = _DEADLINE.get(), time.time()
    return until(whole and Deadline(now + share * (whole.moment - now), whole.grace))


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


def tick(evaluations: int = 0) -> None:
    """Count ``evaluations`` of one problem's density on the bar, and let the bar appear."""
    if (progress := _PROGRESS.get()) is not None:
        progress.advance(evaluations if progress.unit == EVALUATIONS else 0)


def heartbeat() -> None:
    """Call this before each run of a density. It raises `OutOfTime` where that is enforced."""
    tick()
    deadline = _DEADLINE.get()
    if deadline is not None and _ENFORCED.get() and time.time() > deadline.moment + deadline.grace:
        deadline.missed = True
        raise OutOfTime


def out_of_time() -> bool:
    """Whether to skip work that is about to start. Ask only where the answer will be obeyed."""
    tick()
    if (deadline := _DEADLINE.get()) is None or not deadline.has_passed():
        return False
    deadline.missed = True
    return True


def has_deadline() -> bool:
    return _DEADLINE.get() is not None


def missed() -> bool:
    """Whether any work of this block has been skipped for the deadline."""
    return (deadline := _DEADLINE.get()) is not None and deadline.missed


def countdown(steps: int) -> Iterator[int]:
    """The steps left after this one, from ``steps`` down. It skips to 0 once time is up."""
    for left in range(steps, 0, -1):
        if out_of_time():
            break
        yield left
    yield 0
