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
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")
_aten = torch.ops.aten
_TRANSFERS = {_aten._to_copy, _aten.copy_}
_INDEXING = {_aten.index, _aten.index_put, _aten.index_put_, _aten._index_put_impl_}
_values = weakref.WeakKeyDictionary()


def _away(x):
    return isinstance(x, Tensor) and x.device == DEVICE


def _hidden(x):
    """The CPU tensor that holds the values of ``x``, and shares its aliases."""
    if not _away(x):
        return x
    storage = _values[x.untyped_storage()]
    return torch.empty(0, dtype=x.dtype).set_(storage, x.storage_offset(), x.shape, x.stride())


def _shown(x):
    size = x.untyped_storage().nbytes() // x.itemsize
    shown = torch.empty(size, dtype=x.dtype, device=DEVICE)
    _values[shown.untyped_storage()] = x.untyped_storage()
    return shown.set_(shown.untyped_storage(), x.storage_offset(), x.shape, x.stride())


def _refuse_mixing(func, args, kwargs):
    if func.overloadpacket in _INDEXING:
        if not _away(args[0]):
            raise RuntimeError(f"{func} indexes a CPU tensor with one on the device.")
        args = args[2:]
    written = args[0] if func._schema.is_mutable and args else None
    for x in tree_leaves((args, kwargs)):
        on_cpu = isinstance(x, Tensor) and not _away(x) and (x.dim() or x is written)
        if on_cpu or isinstance(x, torch.Generator):
            raise RuntimeError(f"{func} mixes the CPU with the device.")


class _Kernels(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        reads = any(map(_away, tree_leaves((args, kwargs))))
        lands = kwargs["device"] == DEVICE if kwargs.get("device") else reads
        if not (reads or lands) or func.is_view or torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)
        if func.overloadpacket not in _TRANSFERS and "device" not in kwargs:
            _refuse_mixing(func, args, kwargs)
        if "device" in kwargs:
            kwargs["device"] = torch.device("cpu")
        result = func(
            *tree_map_only(Tensor, _hidden, args), **tree_map_only(Tensor, _hidden, kwargs)
        )
        if func._schema.is_mutable:
            return kwargs.get("out", args[0])
        return tree_map_only(Tensor, _shown, result) if lands else result


class _Literals(TorchFunctionMode):
    """Torch drops Python numbers that are bound for "meta", so these go by way of the CPU."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func == Tensor.is_meta.__get__:
            return False
        if func is Tensor.new_tensor:
            kwargs = {"dtype": args[0].dtype, "device": args[0].device} | kwargs
            func, args = torch.tensor, args[1:]
        if func in (torch.tensor, torch.as_tensor) and not isinstance(args[0], Tensor):
            return func(*args, **kwargs | {"device": "cpu"}).to(kwargs.get("device"))
        if func in (Tensor.__getitem__, Tensor.__setitem__):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(i) if isinstance(i, list) and i else i for i in index)
            args = (args[0], index, *args[2:])
        return func(*args, **kwargs)


@contextlib.contextmanager
def second_device():
    """Within this, tensors on the device that it gives have values."""
    with _Literals(), _Kernels():
        yield DEVICE
