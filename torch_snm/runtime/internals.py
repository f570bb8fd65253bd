"""The private names of torch, Pyro, SciPy and Python that we lean on, where no public one will do.

An upgrade can break any of them. tests/runtime/test_internals.py tries each.
"""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pyro
import torch
from pyro.distributions import hmm
from pyro.infer.autoguide import AutoGuide
from pyro.nn import PyroModule
from pyro.ops.rings import LogRing
from pyro.poutine import runtime
from pyro.poutine.subsample_messenger import SubsampleMessenger
from scipy import sparse
from torch import Tensor
from torch.autograd import forward_ad
from torch.distributions import Distribution
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

__all__ = ["TorchDispatchMode", "pytree"]

VALIDATION = "is_all_true"
"""The call, less its underscore, by which torch's distributions test their arguments."""
GRAD_MODE = "set_grad_enabled"
"""The call, less its underscore, that ``torch.no_grad`` makes."""


def validate(flags: Tensor) -> None:
    """Test ``flags`` as a distribution does, for the interceptor to collect."""
    torch._is_all_true(flags)


def under_transforms() -> bool:
    """Whether ``vmap``, ``vjp`` or another transform of ``torch.func`` is running."""
    return torch._C._are_functorch_transforms_active()


def is_watched() -> bool:
    """Whether anything records or transforms torch's calls, and so would miss NumPy's."""
    modes = torch._C._len_torch_dispatch_stack() > 0 or forward_ad._current_level >= 0
    return modes or under_transforms() or torch.jit.is_tracing() or torch.compiler.is_compiling()


def add_product(layout: str, matrix: tuple[np.ndarray, ...], x: np.ndarray) -> None:
    """x += A x for ``x`` ``(n, K)``, in place and in order, so that later steps see earlier ones.

    ``matrix`` is the pointers, indices and values of A, whose ``layout`` is "csr" or "csc".
    """
    n, count = x.shape
    if count == 1:
        getattr(sparse._sparsetools, f"{layout}_matvec")(n, n, *matrix, x, x)
    else:
        getattr(sparse._sparsetools, f"{layout}_matvecs")(n, n, count, *matrix, x, x)


def writes_in_place(kernel: Any) -> bool:
    """Whether an ATen ``kernel`` changes one of its arguments."""
    return kernel._schema.is_mutable


def forward_mode_enabled() -> contextlib.AbstractContextManager:
    """Switches forward-mode derivatives on, as inside a custom ``jvp`` they are not."""
    return forward_ad._set_fwd_grad_enabled(True)


def is_unvalidated(fn: Distribution) -> bool:
    """Whether ``fn`` was made with ``validate_args=False``."""
    return vars(fn).get("_validate_args") is False


def own_mask(fn: pyro.distributions.MaskedDistribution) -> Tensor | bool:
    """What ``fn`` was given by ``mask()``."""
    return fn._mask


def has_model(guide: AutoGuide) -> bool:
    """Whether ``guide`` has its model, which a pickled one has lost."""
    return guide._model is not None


@contextlib.contextmanager
def outside_module_call(module: PyroModule) -> Iterator[None]:
    """Run as if no ``PyroModule`` that shares a context with ``module`` were being called."""
    context = vars(module._pyro_context)
    held = {key: context[key] for key in ("active", "cache", "_param_ctx") if key in context}
    context.update(active=0, cache={})
    try:
        yield
    finally:
        context.update(held)


def packed_symbols(packed: Any) -> str:
    """A letter for each dimension of a tensor that ``pyro.ops.packed`` has packed."""
    return packed._pyro_dims


def dim_symbols(site: dict) -> dict[int, str]:
    """The letter of each of a site's dimensions, once its trace is packed."""
    return site["infer"]["_dim_to_symbol"]


def log_ring(backend: str) -> LogRing:
    """Pyro's ring for sums of products in logs, with the module ``backend`` for its einsum."""
    ring = LogRing()
    ring._backend = backend
    return ring


def pool_size(executor: Any) -> int | None:
    """How many workers ``executor`` has, if it is one of Python's own pools."""
    return getattr(executor, "_max_workers", None)


def pool_like(pool: Any) -> ProcessPoolExecutor:
    """A new process pool with the settings of ``pool``."""
    return ProcessPoolExecutor(
        pool._max_workers, pool._mp_context, pool._initializer, pool._initargs
    )


@contextlib.contextmanager
def _setting(owner: Any, name: str, value: Any) -> Iterator[None]:
    previous = vars(owner)[name]
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, previous)


@contextlib.contextmanager
def patched_pyro(subsample: Callable, safe_log: Callable) -> Iterator[None]:
    """Replace how plates subsample and how HMMs take logs, and switch validation off.

    These are globals, so the caller must keep other threads out. Whatever an enumeration around
    us has allocated is put back afterwards.
    """
    allocator = dict(vars(runtime._ENUM_ALLOCATOR))
    with (
        _setting(SubsampleMessenger, "_subsample", staticmethod(subsample)),
        _setting(hmm, "safe_log", safe_log),
        # 0, so that a distribution's own validate_args=False can be told from this.
        _setting(Distribution, "_validate_args", 0),
        _setting(pyro.distributions.util, "_VALIDATION_ENABLED", False),
        _setting(pyro.poutine.util, "_VALIDATION_ENABLED", False),
    ):
        try:
            yield
        finally:
            vars(runtime._ENUM_ALLOCATOR).update(allocator)
