"""A function that is called thousands of times on one shape, as a flat list of torch's kernels.

On small tensors most of a batched gradient's time goes on ``vmap``, autograd and Python. What is
captured lies beneath all three, and runs two or three times faster with the same arithmetic.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_snm.runtime.internals import TorchDispatchMode, writes_in_place

# A capture is dropped once it has failed to serve this many more calls than it has served.
_PATIENCE = 8


class _Kernel(NamedTuple):
    func: Callable
    args: list
    kwargs: dict
    reads: list[tuple[int, Any]]
    """Positions in ``args``, each with the id of the tensor that goes there, or a list of ids."""
    writes: list[int]
    scalar: Any
    """What it returned if that was no tensor, since Python may have branched on it."""
    expired: list[int]


def _listed(value: Any) -> Sequence:
    return value if isinstance(value, tuple | list) else (value,)


def _storages(result: Any) -> set[int]:
    dense = (v for v in _listed(result) if isinstance(v, Tensor) and v.layout == torch.strided)
    return {v.untyped_storage().data_ptr() for v in dense}


class _Recorder(TorchDispatchMode):
    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self.kernels: list[_Kernel] = []
        self.made = {id(x): x}  # Holding each tensor keeps its id from being used again.
        self.constants: dict[int, Any] = {}
        self.overwritten: set[int] = set()

    def key(self, value: Any) -> int:
        if id(value) not in self.made:
            self.constants[id(value)] = value
        return id(value)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        reads = [
            (i, self.key(arg) if isinstance(arg, Tensor) else [self.key(v) for v in arg])
            for i, arg in enumerate(args)
            if any(id(v) in self.made for v in _listed(arg))
        ]
        result, template = func(*args, **(kwargs or {})), list(args)
        for i, _ in reads:
            template[i] = None
        self.made |= {id(v): v for v in _listed(result) if isinstance(v, Tensor)}
        if writes_in_place(func):
            self.overwritten |= _storages(result)
        scalar = result if isinstance(result, int | float) else None
        writes = [id(v) for v in _listed(result)]
        self.kernels.append(_Kernel(func, template, kwargs or {}, reads, writes, scalar, []))
        return result

    def moving(self, x: Tensor) -> list[_Kernel]:
        """The kernels that must run for each ``x``. The others' results become constants."""
        kept, moving = [], {id(x)}
        for kernel in self.kernels:
            results = {key: self.made[key] for key in kernel.writes if key in self.made}
            still = all(moving.isdisjoint(_listed(keys)) for _, keys in kernel.reads)
            if still and self.overwritten.isdisjoint(_storages(list(results.values()))):
                self.constants |= results
            else:
                kept.append(kernel)
                moving.update(results)
        return kept


class Captured:
    """``function``, whose kernels must depend only on shapes and on scalars that it reads.

    The first call is recorded, and the second checks the record. Any call in which a scalar comes
    out otherwise than it did then is left to ``function`` itself.
    """

    def __init__(self, function: Callable[[Tensor], Sequence[Tensor]]) -> None:
        self.function, self.credit, self.checked = function, _PATIENCE, False
        self.kernels: list[_Kernel] = []

    def _record(self, x: Tensor) -> Sequence[Tensor]:
        with _Recorder(x) as recorder:
            found = self.function(x)
        self.input, self.outputs = id(x), [recorder.key(v) for v in found]
        self.kernels, self.constants = recorder.moving(x), recorder.constants
        last = {
            key: kernel
            for kernel in self.kernels
            for keys in (kernel.writes, *(keys for _, keys in kernel.reads))
            for key in _listed(keys)
        }
        for key in last.keys() & recorder.made.keys() - set(self.outputs):
            last[key].expired.append(key)
        return found

    def _run(self, x: Tensor) -> list[Tensor] | None:
        values = self.constants | {self.input: x}
        with torch.inference_mode():
            for func, template, kwargs, reads, writes, scalar, expired in self.kernels:
                args = template.copy()
                for i, keys in reads:
                    args[i] = values[keys] if type(keys) is int else [values[k] for k in keys]
                result = func(*args, **kwargs)
                if isinstance(result, Tensor):
                    values[writes[0]] = result
                elif scalar is None:
                    values.update(zip(writes, _listed(result), strict=True))
                elif result != scalar:
                    return None
                for key in expired:
                    del values[key]
        return [values[key].clone() for key in self.outputs]

    def __call__(self, x: Tensor) -> Sequence[Tensor]:
        if not self.kernels:
            return self._record(x)
        try:
            found = self._run(x) if self.credit > 0 else None
        except RuntimeError:  # As at a singular matrix, which the function may get round.
            found = None
        self.credit += -1 if found is None else 1
        if found is not None and self.checked:
            return found
        expected = self.function(x)
        if found is not None:
            pairs = zip(found, expected, strict=True)
            self.checked = all(torch.allclose(*pair, 1e-9, 1e-9, equal_nan=True) for pair in pairs)
            self.credit *= self.checked
        return expected
