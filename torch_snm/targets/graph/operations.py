"""What kind of call a torch function is, by one name for all its spellings."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.func import debug_unwrap
from torch.overrides import handle_torch_function, has_torch_function_unary


def names(text: str) -> frozenset[str]:
    """A table of operations, written as words."""
    return frozenset(text.split())


_SYNONYMS = dict(
    pair.split("=")
    for pair in names(
        """absolute=abs clip=clamp multiply=mul divide=div true_divide=div truediv=div subtract=sub
        negative=neg radd=add rmul=mul rtruediv=rdiv iadd=add isub=sub imul=mul itruediv=div
        ipow=pow iand=and ior=or float_power=pow concat=cat concatenate=cat mv=matmul mm=matmul
        bmm=matmul sparse_mm=matmul vector_norm=norm gammaln=lgamma expit=sigmoid psi=digamma
        arccos=acos arcsin=asin arctan=atan arccosh=acosh arcsinh=asinh arctanh=atanh arctan2=atan2
        greater=gt greater_equal=ge less=lt less_equal=le not_equal=ne"""
    )
)
_AUGMENTED = names("__iadd__ __isub__ __imul__ __itruediv__ __ipow__ __iand__ __ior__ __setitem__")
_TENSOR_ATTRIBUTES = names("T mT H mH real imag data")

METADATA = names(
    """attribute dim ndimension size numel nelement stride storage_offset len hash repr format
    is_floating_point is_complex is_contiguous is_inference element_size result_type get_device"""
)
"""Calls that describe a tensor, and whose results no density can depend on."""
READS = names("item tolist numpy array bool_ int_ float_ index_")
"""Calls that hand a tensor's values to Python."""
MOVES = names(
    """reshape view flatten unflatten ravel squeeze unsqueeze contiguous clone permute transpose t
    T mT H mH movedim moveaxis swapaxes swapdims expand broadcast_to"""
)
"""Calls that only rearrange or repeat the entries of their first argument."""
SELECTIONS = MOVES | names(
    "getitem split tensor_split hsplit vsplit chunk unbind narrow select index_select"
)
"""Calls whose entries are all entries of their first argument."""
REARRANGEMENTS = SELECTIONS | names(
    """cat stack hstack vstack column_stack block_diag picked gather take take_along_dim embedding
    setitem copy fill zero fill_diagonal index_put index_add index_copy index_fill scatter
    scatter_add masked_scatter pad flip roll repeat tile repeat_interleave unfold diag diagonal
    diag_embed tril triu diff dstack fliplr flipud atleast_1d atleast_2d"""
)
"""Calls that copy, add or subtract the entries of their floating arguments, by position alone."""
PRODUCTS = names(
    """matmul linear einsum dot vecdot outer inner tensordot kron multi_dot conv1d conv2d avg_pool1d
    avg_pool2d interpolate"""
)
"""Calls that are affine in each floating argument."""
SOLVES = {"solve_triangular": 0, "solve": 0, "cholesky_solve": 1}
"""Calls that are linear in one of two arguments, with the position of the other: the matrix."""
LOSSES = names(
    """binary_cross_entropy binary_cross_entropy_with_logits mse_loss l1_loss smooth_l1_loss
    huber_loss poisson_nll_loss gaussian_nll_loss"""
)
# Those that torch does not tag as pointwise.
_ELEMENTWISE = names(
    """rdiv rpow mod rmod floordiv floor_divide invert and or xor pos to type isclose log_sigmoid
    ndtr gammainc gammaincc multigammaln softsign tanhshrink erfc_difference without_slope
    masked_fill"""
)


@functools.cache
def _operation(spelling: str) -> str:
    name = spelling.strip("_").removeprefix("special_").removeprefix("linalg_")
    if spelling in ("__bool__", "__int__", "__float__", "__index__"):
        return name + "_"  # Tensor.float() and the like are casts.
    return _SYNONYMS.get(name, name)


def operation(func: Any) -> str:
    """The name of ``func``, which its in-place and operator forms share."""
    spelling = getattr(func, "__name__", "")
    if spelling != "__get__":
        return _operation(spelling)
    attribute = getattr(func.__self__, "__name__", "")
    return attribute if attribute in _TENSOR_ATTRIBUTES else "attribute"


def writes(func: Any, kwargs: dict) -> bool:
    """Whether the call changes its first argument."""
    spelling = getattr(func, "__name__", "")
    if spelling[-1:] != "_":
        return bool(kwargs.get("inplace"))
    return spelling in _AUGMENTED or (
        spelling[-2:] != "__" and spelling not in ("requires_grad_", "detach_")
    )


def out_of_place(func: Any) -> Callable | None:
    """The form of the write ``func`` that returns a new tensor, if torch has one."""
    if not func.__name__.endswith("_"):
        return lambda *args, inplace, **kwargs: func(*args, **kwargs)
    augmented = func.__name__ in ("__iand__", "__ior__")
    return getattr(Tensor, f"__{operation(func)}__" if augmented else operation(func), None)


@functools.cache
def _is_pointwise(name: str) -> bool:
    packets = (getattr(torch.ops.aten, prefix + name, None) for prefix in ("", "special_"))
    return name in _ELEMENTWISE or any(
        torch.Tag.pointwise in getattr(packet, overload).tags
        for packet in packets
        if hasattr(packet, "overloads")
        for overload in packet.overloads()  # type: ignore[union-attr]
    )


def is_elementwise(name: str, kwargs: dict) -> bool:
    """Whether each entry of the result reads only the matching entries, after broadcasting."""
    if name in LOSSES:
        return kwargs.get("reduction") == "none"
    return name not in ("max", "min", "") and _is_pointwise(name)


def is_plain(kwargs: dict) -> bool:
    """Whether no option makes a call that is usually linear into something else."""
    return all(kwargs.get(option) is None for option in ("reduce", "rounding_mode", "max_norm"))


def substitute(value: Any, kind: Any, change: Callable) -> Any:
    """``value`` with ``change`` applied to each ``kind`` inside its tuples, lists and dicts."""
    if isinstance(value, kind):
        return change(value)
    if type(value) in (tuple, list):
        return type(value)([substitute(item, kind, change) for item in value])
    if type(value) is dict:
        return {key: substitute(item, kind, change) for key, item in value.items()}
    return value


def instances(value: Any, kind: Any) -> list:
    """Each ``kind`` that :func:`substitute` would meet, in order."""
    found: list = []
    substitute(value, kind, found.append)
    return found


def tensors_of(result: Any) -> Sequence[Tensor]:
    """The tensors that a call returned."""
    if isinstance(result, tuple | list):
        return [item for item in result if isinstance(item, Tensor)]
    return (result,) if isinstance(result, Tensor) else ()


def has_slope(value: Any) -> bool:
    """Whether autograd is following ``value``, which ``vmap`` may have wrapped."""
    if not isinstance(value, Tensor):
        return False
    while not value.requires_grad:
        if (inner := debug_unwrap(value, recurse=False)) is value:
            return False
        value = inner
    return True


def labelled(part: Tensor, name: str) -> Tensor:
    """``part`` of a log density, which a record of it will know by ``name``."""
    if has_torch_function_unary(part):
        return handle_torch_function(labelled, (part,), part, name)
    return part


def by_precision(log_prob: Tensor, residual: Tensor, precision: Tensor) -> Tensor:
    """A Gaussian's ``log_prob``, which a record may compute from the other two instead."""
    if has_torch_function_unary(log_prob):
        return handle_torch_function(by_precision, (log_prob,), log_prob, residual, precision)
    return log_prob


def without_slope(x: Tensor) -> Tensor:
    """``x.detach()`` for our own code inside a density, where a plain ``detach`` is ignored."""
    if has_torch_function_unary(x):
        return handle_torch_function(without_slope, (x,), x)
    return x.detach()
