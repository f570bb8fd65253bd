"""Saved state: tensors and plain values, versioned, checksummed and written atomically."""

import hashlib
import os
import uuid
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_snm.runtime.devices import is_out_of_memory, require_present

FORMAT_VERSION = 4


def _feed(digest: Any, value: Any) -> None:
    if isinstance(value, Tensor):
        digest.update(f"{value.dtype}{tuple(value.shape)}".encode())
        digest.update(value.detach().cpu().contiguous().numpy().tobytes())
    elif isinstance(value, dict):
        _feed(digest, sorted(value.items()))
    elif isinstance(value, list | tuple):
        digest.update(f"[{len(value)}".encode())
        for item in value:
            _feed(digest, item)
    else:
        digest.update(repr(value).encode())


def _checksum(content: dict) -> str:
    digest = hashlib.sha256()
    _feed(digest, content)
    return digest.hexdigest()


def stamp(kind: str, content: dict) -> dict:
    """``content`` marked with its kind and the current format version."""
    return {"kind": f"torch_snm.{kind}", "format_version": FORMAT_VERSION, **content}


def require_format(state: Any, kind: str, source: str = "This state") -> None:
    """Raise unless ``state`` is a ``kind`` in a format that this release reads."""
    found = state.get("kind") if isinstance(state, dict) else None
    if found != f"torch_snm.{kind}" or not isinstance(state.get("format_version"), int):
        remedy = f"Use {found}.load." if str(found).startswith("torch_snm.") else "Check the path."
        raise ValueError(f"{source} is not a saved torch_snm {kind}. {remedy}")
    if state["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {state['format_version']}, newer than this release's "
            f"{FORMAT_VERSION}. Upgrade torch_snm."
        )


def save(state: dict, path: str | os.PathLike) -> None:
    """Write ``state`` beside ``path``, then rename it, so that no file is left half written."""
    path = Path(path).resolve()
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {path.parent} first.")
    try:
        with partial.open("wb") as file:
            torch.save(state | {"checksum": _checksum(state)}, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _where_possible(storage: Any, location: str) -> Any:
    try:
        return torch.serialization.default_restore_location(storage, location)
    except (RuntimeError, AssertionError):
        return storage


def load(path: str | os.PathLike, kind: str, device: torch.device | str | None) -> dict:
    """Read what :func:`save` wrote. No code from the file is run.

    Without a ``device``, tensors return to the one they were saved from, or to the CPU if this
    machine lacks it.
    """
    if device is not None:
        require_present(torch.device(device))
    where = _where_possible if device is None else device
    damaged = f"{path} is damaged, or was not written by torch_snm. Restore it or fit again."
    with open(path, "rb") as file:
        try:
            state = torch.load(file, weights_only=True, map_location=where)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            raise ValueError(damaged) from error
    require_format(state, kind, str(path))
    # torch.load does not notice flipped bits inside a tensor.
    if state.pop("checksum", None) != _checksum(state):
        raise ValueError(damaged)
    return state
