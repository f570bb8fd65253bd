"""The Pyro guide."""

# Pickles of guides name these classes by this path.
from torch_snm.pyro.guide.auto import AutoSkewNormal, _Settings  # noqa: F401
