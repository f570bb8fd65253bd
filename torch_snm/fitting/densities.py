"""A user's log density and its arguments as a target."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_snm.inputs.arrays import convert_arrays
from torch_snm.linalg.factors import widen
from torch_snm.runtime.warning import warn
from torch_snm.targets.function import FunctionTarget


def _per_problem(arg: Any, name: str, start: Tensor) -> Any:
    converted = convert_arrays(arg, name, precise=True)
    if not isinstance(converted, Tensor):
        return arg
    batch = start.shape[:-1]
    if converted.shape[: len(batch)] != batch:
        raise ValueError(
            f"{name} has shape {tuple(converted.shape)}, but init has batch shape {tuple(batch)}. "
            "Give each of args those leading dimensions, and put shared data in a closure."
        )
    if converted is not arg:
        converted = converted.to(start.device)
    if converted.is_inference():
        converted = converted.clone()
    return converted.detach().reshape(batch.numel(), *converted.shape[len(batch) :])


@torch.inference_mode(False)
def function_target(log_density: Callable[..., Tensor], args: Any, start: Tensor) -> FunctionTarget:
    """The target for problems that start at ``start`` ``(..., p)``, tried once there."""
    if not callable(log_density):
        raise TypeError(
            f"log_density must be a function of theta, not {type(log_density).__name__}."
        )
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple. For one argument, write args=(data,).")
    flat = tuple(_per_problem(arg, f"args[{i}]", start) for i, arg in enumerate(args))
    target = FunctionTarget(log_density, flat)
    reason = target.inspect(widen(start.reshape(-1, start.shape[-1])[0].clone()))
    if reason is not None:
        warn(
            f"vmap cannot run this model, so it is evaluated in a slow loop. The cause: {reason}. "
            "Replace branches on parameters with torch.where, and avoid .item() and NumPy.",
            RuntimeWarning,
        )
    return target
