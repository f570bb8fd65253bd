"""An alias, until its users import from ``graph``."""

from torch_snm.targets.graph.terms import Given, Split, Terms

__all__ = ["Given", "Split", "Terms"]
