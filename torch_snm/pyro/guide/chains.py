"""``guide.mcmc``: exact draws of a model's sites."""

from typing import Any

from torch_snm.fitting.chains import Chains
from torch_snm.pyro.model.density import Arguments


def from_guide(guide: Any, arguments: Arguments, **settings: Any) -> Chains:
    """What ``AutoSkewNormal.mcmc`` does."""
    raise NotImplementedError
