"""A progress bar that appears only once work has run for a while."""

import sys
import time

from tqdm import tqdm

_PATIENCE = 2.0


def _is_watched() -> bool:
    """Whether stderr is a terminal or a notebook's cell, and not a log file or a pipe."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


class Progress:
    """Counts toward ``total``. Quick fits never create the bar, and so never pay for it."""

    def __init__(self, total: int, unit: str, enabled: bool) -> None:
        self.total, self.unit, self.done = total, unit, 0
        self.due = time.monotonic() + _PATIENCE if enabled and _is_watched() else float("inf")
        self.bar: tqdm | None = None

    def advance(self, amount: int) -> None:
        self.done += amount
        if self.bar is not None:
            self.bar.update(amount)
        elif time.monotonic() >= self.due:
            self.bar = tqdm(
                desc="torch_snm", total=self.total, initial=self.done, unit=self.unit, leave=False
            )

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
