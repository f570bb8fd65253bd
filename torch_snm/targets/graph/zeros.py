"""The entries of a graph's tensors that are zero whatever θ is, as in a banded matrix."""

import functools
from collections.abc import Iterable
from typing import Any

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torch_snm.targets.graph.graph import Call, Node
from torch_snm.targets.graph.operations import (
    REARRANGEMENTS,
    SELECTIONS,
    is_plain,
    names,
    substitute,
    tensors_of,
)

_SUMS, _KEEP_ZEROS = names("add sub rsub"), names("neg abs sqrt square div to")
# These may bring zeros of their own, and the next only pass on those of their arguments.
_PLACEMENTS = REARRANGEMENTS - SELECTIONS - names("diff gather")
_CARRIERS = SELECTIONS | names("gather matmul kron")
INVERSES = names("cholesky_ex inv inv_ex inverse cholesky_inverse")
"""Calls that keep the blocks of a block-diagonal matrix apart."""


def blocks_of(support: Tensor) -> Tensor:
    """``(n, n)``: the support of the inverses of matrices with ``support`` ``(..., n, n)``."""
    union = support.reshape(-1, *support.shape[-2:]).any(0)
    block = torch.as_tensor(connected_components(union.numpy(), directed=False)[1], device="cpu")
    return block[:, None] == block


class Zeros:
    """Finds them in ``calls``, which are in an order in which they can run."""

    def __init__(self, calls: Iterable[Call]) -> None:
        self._known: dict[Node, Tensor] = {}
        for call in calls:
            for node, support in zip(call.outputs, self._of_results(call), strict=False):
                if support is not None and not support.all():
                    self._known[node] = support.expand(node.shape)

    def support(self, value: Any) -> Tensor | None:
        """Where a node or a constant may differ from zero, on the CPU; None if everywhere."""
        if isinstance(value, Node):
            return self._known.get(value)
        if not isinstance(value, Tensor):
            return None if value else torch.zeros((), dtype=torch.bool, device="cpu")
        support = value.bool().to_dense().cpu()
        return None if support.all() else support

    def _of_results(self, call: Call) -> list[Tensor | None]:
        name, args = call.name, call.args
        bare = [node not in self._known for node in call.inputs]
        if name in _PLACEMENTS or (name in _CARRIERS and not any(bare)):
            return self._by_running(call)
        if name == "mul":
            parts = [part for arg in args if (part := self.support(arg)) is not None]
            return [functools.reduce(Tensor.logical_and, parts)] if parts else []
        if name in _KEEP_ZEROS and args:
            return [self.support(args[0])]
        if name in INVERSES and not any(bare):
            return [blocks_of(self._known[call.inputs[0]])]
        if (name in _SUMS and len(args) == 2 and not any(bare)) or (name, len(args)) == (
            "where",
            3,
        ):
            return [self._of_choice(args)]
        return []

    def _of_choice(self, args: tuple) -> Tensor | None:
        """Of a sum, or of ``where``."""
        everywhere = torch.ones((), dtype=torch.bool, device="cpu")
        first, second = (everywhere if (s := self.support(a)) is None else s for a in args[-2:])
        if len(args) == 3 and isinstance(args[0], Tensor):
            return torch.where(args[0].cpu(), first, second)
        return first | second

    def _by_running(self, call: Call) -> list[Tensor | None]:
        def indicator(value: Node | Tensor) -> Tensor:
            if isinstance(value, Tensor) and not value.is_floating_point():
                return value.cpu()
            support = self.support(value)
            ones = torch.ones((), dtype=torch.float32, device="cpu")
            return (ones if support is None else ones * support).expand(value.shape).contiguous()

        signed = "alpha" in call.kwargs or not is_plain(call.kwargs)  # Indicators could cancel.
        if signed or not all(node.dtype.is_floating_point for node in call.inputs):
            return []
        args, kwargs = substitute((call.args, call.kwargs), Node | Tensor, indicator)
        return [result != 0 for result in tensors_of(call.func(*args, **kwargs))]
