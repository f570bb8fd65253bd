"""Splitting a batch into chunks that fit in memory, and running them here or on an executor."""

import dataclasses
import functools
from collections.abc import Callable
from contextlib import closing

import torch

from torch_snm.estimators.sampling.escalation import round_size
from torch_snm.fitting.options import Options
from torch_snm.fitting.pipeline import Columns, Job, solve
from torch_snm.runtime.executors import on_executor, require_picklable
from torch_snm.runtime.progress import Progress
from torch_snm.targets.glm import GLMTarget

# Elements in one temporary. On a CPU, larger ones fall out of the cache.
_CPU_BLOCK = 1 << 20
_BYTES = 8
# How many block-sized temporaries, and copies of one round's draws, can be alive at once.
_LIVE_BLOCKS, _LIVE_DRAWS = 32, 8


def plan(job: Job, options: Options) -> tuple[int, int]:
    """Problems in a chunk, and elements in one temporary."""
    p, elements = job.start.shape[-1], options.memory // _BYTES
    block = elements // (2 * _LIVE_BLOCKS)
    if torch.device(options.device or job.start.device).type == "cpu":
        block = min(block, _CPU_BLOCK)
    if isinstance(job.target, GLMTarget):
        size = block // (job.target.width * p)
    else:
        # Autograd's overhead is paid once a chunk, so these chunks are larger.
        stored = sum(v[0].numel() for v in job.target.data.values() if len(v) > 1)
        size = min(4 * block // (job.target.width * p), 8 * block // max(stored, 1))
    if job.draws(options):
        size = min(size, elements // (2 * _LIVE_DRAWS * (p + 2) * round_size(p, 2, options.budget)))
    return options.chunk_size or max(1, size), max(1, block)


def solve_chunk(
    job: Job, options: Options, tick: Callable[[int], None] = lambda _: None
) -> Columns:
    """:func:`solve`, halving the chunk and its temporaries whenever memory runs out."""
    try:
        return solve(job, options, tick)
    except torch.OutOfMemoryError:
        if len(job.start) == 1 and job.target.block <= job.target.width:
            raise
    # Out of the handler, the traceback no longer holds the failed attempt's tensors.
    job.target.block //= 2
    if len(job.start) == 1:
        return solve_chunk(job, options, tick)
    halves = torch.arange(len(job.start), device=job.start.device).tensor_split(2)
    first, second = (solve_chunk(job.take(half), options, tick) for half in halves)
    return {name: torch.cat([first[name], second[name]]) for name in first.keys() - {"log_weights"}}


def solve_all(job: Job, options: Options) -> Columns:
    """Fit every problem of ``job``, chunk by chunk."""
    total = len(job.start)
    size, job.target.block = plan(job, options)
    if total == 1 and options.executor is None:
        with closing(Progress(options.budget, " evaluations", options.progress)) as progress:
            return solve_chunk(job, options, progress.advance)

    chunks = list(torch.arange(total, device=job.start.device).split(size))
    if options.executor is None:
        results = ((index, solve_chunk(job.take(index), options)) for index in chunks)
    else:
        require_picklable(job.target.map_data(lambda v: v.new_empty(0)), options.executor)
        work = functools.partial(solve_chunk, options=dataclasses.replace(options, executor=None))
        results = on_executor(options.executor, work, job, chunks)  # type: ignore[assignment]
    columns: Columns = {}
    with closing(Progress(total, " problems", options.progress)) as progress, closing(results):
        for index, part in results:
            if total > 1:
                part.pop("log_weights", None)
            for name, value in part.items():
                if name not in columns:
                    columns[name] = value.new_empty(total, *value.shape[1:])
                columns[name][index] = value
            progress.advance(len(index))
    return columns
