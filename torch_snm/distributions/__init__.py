"""The three skew-normal families."""

from torch_snm.distributions import kl  # noqa: F401  (registers the divergences)
