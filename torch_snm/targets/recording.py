"""An alias, until its users stop calling it: ``prepared`` replays every density that it can."""

from torch import Tensor

from torch_snm.targets.function import FunctionTarget


def replayed(target: FunctionTarget, theta: Tensor) -> FunctionTarget:
    return target
