"""Running a batch in chunks, here or on an executor."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Generator
from contextlib import closing

import torch

from torch_snm.estimators.status import Flag, Status
from torch_snm.fitting.columns import Columns, place
from torch_snm.fitting.job import Job, solve
from torch_snm.fitting.memory import chunk_sizes, require_memory
from torch_snm.fitting.options import Options
from torch_snm.runtime import clock
from torch_snm.runtime.devices import is_out_of_memory, require_float64, require_present
from torch_snm.runtime.executors import halves, on_executor, spans
from torch_snm.runtime.progress import EVALUATIONS, Progress

Parts = Generator[tuple[slice, Columns], None, None]


def _solve_span(job: Job, span: slice, options: Options) -> Parts:
    """Solve ``span``, halving it and the temporaries whenever memory runs out."""
    single = span.stop - span.start == 1
    try:
        columns = solve(job.take(span), options)
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error) or (single and job.target.block <= job.target.width):
            raise
    else:
        yield span, columns
        return
    # Out of the handler, the traceback no longer holds the failed attempt's tensors.
    job = dataclasses.replace(job, target=copy.copy(job.target))
    job.target.block //= 2
    for part in [span] if single else halves(span):
        yield from _solve_span(job, part, options)


def _solve_here(job: Job, options: Options) -> Parts:
    require_present(torch.device(options.device or job.start.device))
    size, job.target.block = chunk_sizes(job, options)
    # Alone, a problem can be recorded, which is worth it only if there are draws to take.
    alone = not job.target.batchable and job.draws(options)
    for span in spans(len(job.start), 1 if alone else size):
        if span.start and job.deadline is not None and job.deadline.has_passed():
            rest = slice(span.start, len(job.start))
            yield rest, job.take(rest).unsolved(options, Status.OK, Flag.CUT_SHORT)
            return
        yield from _solve_span(job, span, options)


def _join(parts: Parts, total: int, tick: Callable[[int], None] = lambda _: None) -> Columns:
    columns: Columns = {}
    with closing(parts):
        for span, part in parts:
            if total == 1:
                columns = part
                continue
            place(columns, span, part, total)
            tick(span.stop - span.start)
    return columns


def _own_part(job: Job, span: slice) -> dict:
    """The fields of the problems in ``span``, with only their own data for the target."""
    # Pickling a view would send all of the tensor behind it.
    part = job.take(torch.arange(span.start, span.stop, device=job.start.device))
    own = {name: part.target.data[name] for name, v in job.target.data.items() if len(v) > 1}
    return vars(part) | {"target": own}


def _solve_part(shared: Job, options: Options, part: dict) -> Columns:
    target = copy.copy(shared.target)
    target.data = target.data | part["target"]
    fields: dict = part | {"target": target}
    job = dataclasses.replace(shared, **fields)
    return _join(_solve_here(job, options), len(job.start))


def _solve_elsewhere(job: Job, options: Options) -> Parts:
    executor, options = options.executor, dataclasses.replace(options, executor=None)
    shared = job.take(torch.arange(0, device=job.start.device))
    chunks = spans(len(job.start), chunk_sizes(job, options, here=False)[0])
    work, part = functools.partial(_solve_part, shared, options), functools.partial(_own_part, job)
    with closing(on_executor(executor, work, part, chunks)) as results:
        for span, columns in results:
            yield span, columns or job.take(span).unsolved(options, Status.WORKER_LOST)


def solve_all(job: Job, options: Options) -> Columns:
    """Fit every problem of ``job``, chunk by chunk."""
    require_float64(torch.device(options.device or job.start.device))
    require_memory(job, options)
    total = len(job.start)
    if total == 1 and options.executor is None:
        with clock.showing(Progress(options.evaluations, EVALUATIONS, options.progress)):
            return _join(_solve_here(job, options), total)
    run = _solve_here if options.executor is None else _solve_elsewhere
    with clock.showing(Progress(total, " problems", options.progress)) as progress:
        return _join(run(job, options), total, progress.advance)
