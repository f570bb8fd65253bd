"""The library's warning, reported at the user's own line."""

import inspect
import warnings
from typing import Any

_LIBRARIES = ("torch_snm", "torch", "pyro", "contextlib")


class ApproximationWarning(UserWarning):
    """A fit is usable but doubtful, or some problems of a batch failed."""


def warn(message: str, category: type[Warning] = ApproximationWarning) -> None:
    """Warn from the nearest frame that is not ours, torch's or Pyro's."""
    frame: Any = inspect.currentframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
