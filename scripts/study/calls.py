"""Counts, made on a CPU, of what a GPU would pay for: operations, and waits for their results."""

from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

_READS = {"item", "tolist", "__bool__", "__int__", "__float__", "nonzero", "numpy"}
# These check for errors on the host.
_CHECKED = {"linalg_eigh", "linalg_eigvalsh", "linalg_cholesky"}


class Waits(TorchFunctionMode):
    """Counts calls that would make the host wait. Tensors deny being on the CPU meanwhile."""

    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func == torch.Tensor.is_cpu.__get__:
            return False
        name = getattr(func, "__name__", "")
        index = args[1] if name in ("__getitem__", "__setitem__") else ()
        indices = index if isinstance(index, tuple) else [index]
        masked = any(getattr(i, "dtype", None) == torch.bool for i in indices)
        self.count += name in _READS or name in _CHECKED or masked
        return func(*args, **kwargs or {})


class Operations(TorchDispatchMode):
    """Counts operations other than views, and keeps their names."""

    def __init__(self) -> None:
        super().__init__()
        self.count, self.names = 0, set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += not func.is_view
        floating = any(torch.is_tensor(a) and a.is_floating_point() for a in args[:1])
        self.names.add((func.name(), floating))
        return func(*args, **kwargs or {})


def count(work: Callable[[], Any]) -> tuple[int, int]:
    """The operations and the waits of ``work()``."""
    with Waits() as waits, Operations() as operations:
        work()
    return operations.count, waits.count
