"""A disk cache of arrays, which lets an interrupted script resume."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

Arrays = dict[str, np.ndarray]


def cache_folder() -> Path:
    """The folder that ``TORCH_SNM_CACHE`` names, or ``~/.cache/torch_snm``."""
    return Path(os.environ.get("TORCH_SNM_CACHE", Path.home() / ".cache" / "torch_snm"))


def cached(label: str, inputs: list, compute: Callable[[], Arrays]) -> Arrays:
    """The result of ``compute()``, stored under ``label`` and a digest of ``inputs``."""
    digest = hashlib.sha256()
    for item in inputs:
        digest.update(np.asarray(item).tobytes())
    path = cache_folder() / f"{label}-{digest.hexdigest()[:16]}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.partial.npz")
        np.savez(partial, **compute())
        partial.replace(path)
    with np.load(path) as stored:
        return dict(stored)
