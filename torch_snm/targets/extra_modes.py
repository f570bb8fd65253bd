"""Torch function modes that go on top of ``SafeMode``, for the few densities that need them.

None of them changes a density's values.
"""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree

from torch_snm.targets.safe_mode import FACTORIES


class Reattached(TorchFunctionMode):
    """Differentiates through ``detach``, ``.data`` and ``no_grad``."""

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("detach", "detach_") or func == Tensor.data.__get__:  # type: ignore[attr-defined]
            return args[0]
        if name == "_set_grad_enabled":
            return None
        return func(*args, **kwargs or {})


class GuardedZeros(TorchFunctionMode):
    """Gives logs and roots of exactly 0 no slope, so that an impossible state cannot spread NaN."""

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        name = getattr(func, "__name__", "").removeprefix("special_")
        pole = {"log": 0, "sqrt": 0, "xlogy": 0, "log1p": -1, "xlog1py": -1}.get(name)
        if pole is None or kwargs or not isinstance(args[-1], Tensor):
            return func(*args, **kwargs or {})
        *others, x = args
        at_pole = x == pole
        fixed = [v.detach() if isinstance(v, Tensor) else v for v in args]
        return torch.where(at_pole, func(*fixed), func(*others, torch.where(at_pole, 1, x)))


class OnDevice(TorchFunctionMode):
    """Copies a closure's tensors to ``device`` where they meet one that is there already."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        call = args, kwargs or {}
        devices = {v.device for v in pytree.tree_leaves(call) if isinstance(v, Tensor)}
        if len(devices) > 1:
            call = pytree.tree_map_only(Tensor, lambda v: v.to(self.device), call)
        result = func(*call[0], **call[1])
        # A new buffer may be filled in place, and then it is too late to move it.
        return result.to(self.device) if getattr(func, "__name__", "") in FACTORIES else result
