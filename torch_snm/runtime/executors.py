"""Running chunks of work on a ``concurrent.futures`` executor or a Dask client."""

import itertools
import os
import pickle
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any

from torch import Tensor

from torch_snm.runtime.warning import warn


def require_picklable(model: Any, executor: Any) -> None:
    """Refuse a model that a process pool could not receive."""
    if isinstance(executor, futures.ProcessPoolExecutor):
        try:
            pickle.dumps(model)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise ValueError(
                f"A process pool cannot receive this model ({error}). Define it at the top level "
                "of a module, or use Dask, which can send lambdas and closures."
            ) from error


def on_executor(
    executor: Any, work: Callable, job: Any, chunks: list[Tensor]
) -> Iterator[tuple[Tensor, Any]]:
    """Yield each chunk with ``work(job.take(chunk))``, as they finish."""
    workers = getattr(executor, "_max_workers", None) or max(32, os.cpu_count() or 1)
    if hasattr(executor, "get_executor"):
        workers, executor = max(1, sum(executor.nthreads().values())), executor.get_executor()
    running: dict[futures.Future, int] = {}
    waiting = iter(range(len(chunks)))
    unfinished = set(range(len(chunks)))
    try:
        while unfinished:
            for i in itertools.islice(waiting, 2 * workers - len(running)):
                running[executor.submit(work, job.take(chunks[i]))] = i
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                i = running.pop(future)
                yield chunks[i], future.result()
                unfinished.remove(i)
    except futures.BrokenExecutor:
        warn(
            f"A worker died and broke the executor; fitting the last {len(unfinished)} chunks in "
            "this process. Dask replaces lost workers.",
            RuntimeWarning,
        )
        for i in sorted(unfinished):
            yield chunks[i], work(job.take(chunks[i]))
    finally:
        for future in running:
            future.cancel()
