"""An alias, until its users import from ``graph``."""

from torch_snm.targets.graph.graph import Untraceable

__all__ = ["Untraceable"]
