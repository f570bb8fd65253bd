"""``Chains``: exact draws that start from a fit, with their diagnostics."""

from collections.abc import Callable
from typing import Any

from torch import Tensor


class Chains:
    """The result of ``mcmc``."""


def from_density(
    fit: Any, log_density: Callable[..., Tensor], args: tuple, **settings: Any
) -> Chains:
    """What ``Fit.mcmc`` does."""
    raise NotImplementedError
