"""Sizing chunks and temporaries so that working memory stays within the ``memory`` option."""

import math

import torch

from torch_snm.estimators.sampling.escalation import round_size
from torch_snm.fitting.job import Job
from torch_snm.fitting.options import Options
from torch_snm.runtime.devices import free_memory
from torch_snm.runtime.warning import warn
from torch_snm.targets.glm import GLMTarget

_BYTES = 8
# Elements in one temporary. On a CPU, larger ones fall out of the cache.
_CPU_BLOCK = 1 << 20
# Room for this many temporaries, with the holes that they leave in the heap.
_BLOCKS = 64
# How many p × p matrices, and copies of one round's draws, one problem can have alive at once.
_MATRICES, _DRAWS = 24, 6


def _device(job: Job, options: Options) -> torch.device:
    return torch.device(options.device or job.start.device)


def _is_default(options: Options) -> bool:
    return options.memory == Options.memory


def _copied(job: Job, options: Options) -> int:
    """Elements of one problem's data that are copied for another dtype, device or layout."""
    target, device = job.target, _device(job, options)
    if isinstance(target, GLMTarget):
        stays = job.start.device == device
        like = job.start.new_empty(0, dtype=torch.float64)
        return 0 if stays and not target.copies_design(like) else target.width * job.start.shape[-1]
    return sum(
        math.prod(v.shape[1:])
        for v in target.data.values()
        if v.dtype == torch.float32 or v.device != device
    )


def least_memory(job: Job, options: Options) -> int:
    """An estimate of the bytes that one problem needs, however small its temporaries are."""
    p = job.start.shape[-1]
    elements = _copied(job, options) + _BLOCKS // 2 * job.target.width
    if options.may_nest and (job.description.local or len(job.description.blocks) > 1):
        return _BYTES * elements  # It may need no dense matrix.
    elements += _MATRICES * p * p
    if job.draws(options):
        elements += _DRAWS * (p + 2) * round_size(p, 2, options.evaluations)
    return _BYTES * elements


def require_memory(job: Job, options: Options) -> None:
    """Refuse a ``memory`` that one problem cannot keep to. The default only warns."""
    least = least_memory(job, options)
    if least <= options.memory or (_is_default(options) and _device(job, options).type == "cuda"):
        return
    message = (
        f"One problem needs about {least / 2**20:,.1f} MB of working memory, and memory allows "
        f"{options.memory / 2**20:,.1f} MB. Pass memory={least:_} or more."
    )
    if not _is_default(options):
        raise ValueError(message)
    warn(message, RuntimeWarning)


def chunk_sizes(job: Job, options: Options, here: bool = True) -> tuple[int, int]:
    """Problems in a chunk, and elements in one temporary. The device is asked only if ``here``."""
    device, memory, p = _device(job, options), options.memory, job.start.shape[-1]
    if here and (free := free_memory(device)) is not None:
        memory = free // 2 if _is_default(options) else min(memory, free // 2)
    block = max(memory - _BYTES * _copied(job, options), memory // 8) // (_BYTES * _BLOCKS)
    if device.type == "cpu":
        block = min(block, _CPU_BLOCK)
    if isinstance(job.target, GLMTarget):
        size = 4 * block // ((job.target.width + 3 * p) * max(p, 4))
    else:
        # Autograd's overhead is paid once a chunk, so these chunks are larger.
        stored = sum(math.prod(v.shape[1:]) for v in job.target.data.values() if len(v) > 1)
        size = min(3 * block // (job.target.width * (p + 1)), 4 * block // max(stored, 1))
    if job.draws(options):
        # Draws are taken a group at a time, but each problem's histograms and rivals stay.
        size = min(size, block // (64 * p))
    return options.chunk_size or max(1, size), max(1, block)
