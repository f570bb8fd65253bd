"""A second device for machines without one: "meta" tensors that are given values.

Torch's own machinery sees a device other than the CPU. Each operation runs on hidden CPU copies,
after the checks that CUDA makes: no CPU tensor beside the device's, except a scalar or an index,
and no CPU generator. It says nothing of a GPU's kernels, memory or speed.
"""

import contextlib
import weakref

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = torch.device("meta")
_aten = torch.ops.aten
_TRANSFERS = {_aten._to_copy, _aten.copy_}
_INDEXING = {_aten.index, _aten.index_put, _aten.index_put_, _aten._index_put_impl_}
_values = weakref.WeakKeyDictionary()


def _each(change, value):
    if isinstance(value, list | tuple):
        return type(value)([_each(change, item) for item in value])
    return change(value) if isinstance(value, Tensor) else value


def _hidden(x):
    """The CPU tensor that holds the values of ``x``, and shares its aliases."""
    if not x.is_meta:
        return x
    storage = _values[x.untyped_storage()]
    return torch.empty(0, dtype=x.dtype).set_(storage, x.storage_offset(), x.shape, x.stride())


def _shown(x):
    """A tensor on the device whose values are the result ``x``."""
    storage = torch.UntypedStorage(x.untyped_storage().nbytes(), device=DEVICE)
    _values[storage] = x.untyped_storage()
    shown = torch.empty(0, dtype=x.dtype, device=DEVICE)
    return shown.set_(storage, x.storage_offset(), x.shape, x.stride())


def _mixes(func, args, kwargs, tensors):
    if func.overloadpacket in _TRANSFERS or "device" in kwargs:
        return kwargs.get("generator") is not None
    if func.overloadpacket in _INDEXING:
        tensors = [args[0], *args[2:3]]
    written = args[0] if func._schema.is_mutable else None
    on_cpu = (x for x in tensors if not x.is_meta and (x.dim() or x is written))
    return any(True for _ in on_cpu) or kwargs.get("generator") is not None


class _Kernels(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, tensors = kwargs or {}, []
        if func.is_view or torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)
        with torch._C.DisableTorchFunction():
            _each(tensors.append, [args, *kwargs.values()])
            reads = any(x.is_meta for x in tensors)
            lands = kwargs["device"] == DEVICE if kwargs.get("device") else reads
            if not (reads or lands):
                return func(*args, **kwargs)
            if _mixes(func, args, kwargs, tensors):
                raise RuntimeError(f"{func} mixes the CPU with the device.")
            options = {k: "cpu" if k == "device" else _each(_hidden, v) for k, v in kwargs.items()}
            result = func(*_each(_hidden, args), **options)
            if func._schema.is_mutable:
                return kwargs.get("out", args[0])
            return _each(_shown, result) if lands else result


def _as_index(items):
    return torch.tensor(items, dtype=None if items else torch.long)


class _Literals(TorchFunctionMode):
    """Torch drops Python numbers that are bound for "meta", so these go by way of the CPU."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func == Tensor.is_meta.__get__:
            return False
        if func is Tensor.__format__:
            args = (args[0].cpu(), *args[1:])
        if func is Tensor.new_tensor:
            kwargs = {"dtype": args[0].dtype, "device": args[0].device} | kwargs
            func, args = torch.tensor, args[1:]
        if func in (torch.tensor, torch.as_tensor) and not isinstance(args[0], Tensor):
            return func(*args, **kwargs | {"device": "cpu"}).to(kwargs.get("device"))
        if func in (Tensor.__getitem__, Tensor.__setitem__):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(_as_index(i) if isinstance(i, list) else i for i in index)
            args = (args[0], index, *args[2:])
        return func(*args, **kwargs)


@contextlib.contextmanager
def second_device():
    """Within this, tensors on the device that it gives have values."""
    with _Literals(), _Kernels():
        yield DEVICE
