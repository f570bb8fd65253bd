"""Running chunks on an executor, so that a worker's death costs only the items that cause it."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from contextlib import closing
from typing import Any

from torch_snm.runtime.workers import Workers, workers_of

# After this many items have each killed a worker, with no success at all, the fault is general.
_HOPELESS = 16


def spans(total: int, size: int) -> list[slice]:
    """``range(total)`` in the fewest pieces of at most ``size``, as equal as they can be."""
    number = -(-total // size)
    return [slice(i * total // number, (i + 1) * total // number) for i in range(number)]


def halves(span: slice) -> list[slice]:
    """``span``, of two items or more, cut in two."""
    middle = (span.start + span.stop) // 2
    return [slice(span.start, middle), slice(middle, span.stop)]


def _start(workers: Workers, part: Any) -> Any:
    try:
        return workers.submit(part)
    except futures.BrokenExecutor as error:
        failed: futures.Future = futures.Future()
        failed.set_exception(error)
        return failed


def on_executor(
    executor: Any, function: Callable, part: Callable[[slice], Any], chunks: Iterable[slice]
) -> Generator[tuple[slice, Any], None, None]:
    """Yield spans that cover ``chunks``, each with ``function(part(span))`` or None if it is lost.

    A death casts suspicion on every chunk in flight. Those are run again at the end, one at a
    time, and any that kills a worker by itself is halved until single items are left.
    """
    waiting, suspects = deque(chunks), deque[slice]()
    running: dict[Any, slice] = {}
    death, alone, succeeded, lost = None, False, False, 0
    with closing(workers_of(executor, function)) as workers:
        try:
            while waiting or suspects or running:
                if death and not running:
                    if not workers.recover(death):
                        yield from ((span, None) for span in (*waiting, *suspects))
                        return
                    death = None
                if waiting and not death:
                    for _ in range(min(len(waiting), 2 * workers.count() - len(running))):
                        span = waiting.popleft()
                        running[_start(workers, part(span))] = span
                elif not running:
                    span, alone = suspects.popleft(), True
                    running[_start(workers, part(span))] = span
                for future in workers.finished(list(running)):
                    span, error = running.pop(future), future.exception()
                    if error is None or not workers.died(error):
                        succeeded = True
                        yield span, future.result()
                        continue
                    death = error
                    if not alone:
                        suspects.append(span)
                    elif span.stop - span.start > 1:
                        suspects.extendleft(halves(span))
                    elif (lost := lost + 1) < _HOPELESS or succeeded:
                        yield span, None
                    else:
                        raise RuntimeError(
                            f"Each of the first {lost} problems tried killed its worker. Give the "
                            "workers more memory, or fit one without executor to see the cause."
                        ) from error
        finally:
            for future in running:
                future.cancel()
