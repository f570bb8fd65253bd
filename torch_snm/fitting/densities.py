"""A user's log density and its arguments as a target."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_snm.inputs.arrays import convert_arrays
from torch_snm.inputs.labels import compare_rows
from torch_snm.linalg.factors import widen
from torch_snm.runtime.warning import warn
from torch_snm.targets.function import FunctionTarget

# By a word of vmap's own error.
_REMEDIES = {
    "control flow": (
        " Replace branches on parameters, such as if, max() and min(), with torch.where. If there "
        "are none, a covariance may be validated: pass validate_args=False, or scale_tril."
    ),
    ".item()": " Keep what depends on the parameters in tensors.",
    "data pointer": " Compute with torch, not NumPy.",
    "autograd.Function": " If that function is yours, give it setup_context and a vmap rule.",
    "dynamic shape": " Replace indexing by a mask with torch.where.",
}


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
    if converted.layout != torch.strided:
        converted = converted.to_dense()
    if converted.is_inference():
        converted = converted.clone()
    return converted.detach().reshape(batch.numel(), *converted.shape[len(batch) :])


@torch.inference_mode(False)
def function_target(
    log_density: Callable[..., Tensor], args: Any, start: Tensor, few_runs: bool = False
) -> FunctionTarget:
    """The target for problems that start at ``start`` ``(..., p)``, tried once there."""
    if not callable(log_density):
        raise TypeError(
            f"log_density must be a function of theta, not {type(log_density).__name__}."
        )
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple. For one argument, write args=(data,).")
    named = {f"args[{i}]": arg for i, arg in enumerate(args)}
    if doubt := compare_rows(named, one_table=False):
        warn(doubt, UserWarning)
    flat = tuple(_per_problem(arg, name, start) for name, arg in named.items())
    target = FunctionTarget(log_density, flat, few_runs).condensed()
    reason = target.inspect(widen(start.reshape(-1, start.shape[-1])[0].clone()))
    if reason is not None:
        warn(
            f"vmap cannot run this model, so it is evaluated in a slow loop. The cause: {reason}."
            + next((remedy for word, remedy in _REMEDIES.items() if word in reason), ""),
            RuntimeWarning,
        )
    if target.exact_orders < 3:
        warn(
            f"Autograd has no right {('second', 'third')[target.exact_orders - 1]} derivative of "
            "this density, so it is taken from differences of gradients, which is slower. Look for "
            "a custom backward that cannot itself be differentiated.",
            RuntimeWarning,
        )
    return target
