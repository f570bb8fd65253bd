"""An alias, until its users call ``Interceptor``."""

import torch
from torch import Tensor

from torch_snm.targets.graph.interceptor import Interceptor


class SafeMode(Interceptor):
    def __init__(
        self, dtype: torch.dtype, differentiating: bool, batched_zero: Tensor | None = None
    ) -> None:
        like = dtype if batched_zero is None else batched_zero.to(dtype)
        super().__init__(like, differentiating=differentiating, fills_in_place=True)
