"""A progress bar that appears only once work has run for a while."""

import sys
import time

from tqdm import tqdm

_PATIENCE = 1.5
EVALUATIONS = " evaluations"


def _is_watched() -> bool:
    """Whether stderr is a terminal or a notebook's cell, and not a log file or a pipe."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


class Progress:
    """Counts toward ``total``. Quick fits never create the bar, and so never pay for it."""

    def __init__(self, total: int, unit: str, enabled: bool) -> None:
        self.total, self.unit, self.done, self.stage = total, unit, 0, "starting"
        self.due = time.monotonic() + _PATIENCE if enabled and _is_watched() else float("inf")
        self.bar: tqdm | None = None

    def advance(self, amount: int, stage: str | None = None) -> None:
        self.done, self.stage = self.done + amount, stage or self.stage
        if self.bar is None and time.monotonic() >= self.due:
            self.bar = tqdm(
                total=self.total,
                initial=self.done - amount,
                unit=self.unit,
                leave=False,
                miniters=0,
                desc=f"torch_snm, {self.stage}",
            )
        if self.bar is not None:
            if stage:
                self.bar.set_description_str(f"torch_snm, {stage}")
            self.bar.update(amount)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
