"""An opt_einsum backend for sums of products in logs. Pyro's own cannot run under ``vmap``."""

import functools

from pyro.ops.einsum.util import Tensordot
from torch import Tensor

from torch_snm.targets.graph.operations import without_slope


def einsum(equation: str, *operands: Tensor) -> Tensor:
    """log Σ Π exp(operand). opt_einsum calls this with few operands, so broadcasting is cheap."""
    inputs, output = equation.split("->")
    order = output + "".join(sorted(set(inputs) - set(output) - {","}))
    aligned = []
    for dims, operand in zip(inputs.split(","), operands, strict=True):
        operand = operand.permute([dims.index(dim) for dim in order if dim in dims])
        aligned.append(operand[tuple(slice(None) if dim in dims else None for dim in order)])
    total = sum(aligned[1:], aligned[0])
    summed = list(range(len(output), len(order)))
    if len(summed) == 1 and total.shape[-1] <= 4 and total.numel() >= 256:
        # Reductions over a short last axis are several times slower than this.
        states = total.unbind(-1)
        top = functools.reduce(Tensor.maximum, without_slope(total).unbind(-1))
        return sum((state - top).exp() for state in states).log() + top  # type: ignore[union-attr]
    return total.logsumexp(summed) if summed else total.clone()


tensordot = Tensordot(einsum)
transpose = Tensor.permute
