"""The distributions that fits return."""

from torch_snm.distributions import kl  # noqa: F401  (registers the divergences)
