"""The two multivariate families by name, and as plain tensors for indexing and saving."""

from collections.abc import Callable

from torch import Tensor

from torch_snm.distributions.copula import SkewNormalCopula
from torch_snm.distributions.multivariate_skew_normal import MultivariateSkewNormal
from torch_snm.distributions.skew_normal import SkewNormal

Joint = MultivariateSkewNormal | SkewNormalCopula
FAMILIES = ("msn", "copula")


def to_tensors(q: Joint) -> dict[str, Tensor]:
    """The parameters of ``q``, each with the full batch shape."""
    if isinstance(q, MultivariateSkewNormal):
        return {"loc": q.loc, "skew": q.skew, "scale_tril": q.scale_tril}
    margins = q.marginals()
    return {
        "loc": margins.loc,
        "scale": margins.scale,
        "slant": margins.slant,
        "correlation_tril": q.correlation_tril,
    }


def from_tensors(tensors: dict[str, Tensor], validate_args: bool | None = False) -> Joint:
    """The inverse of :func:`to_tensors`. Other keys are ignored."""
    if "skew" in tensors:
        return MultivariateSkewNormal(
            tensors["loc"], tensors["skew"], None, tensors["scale_tril"], validate_args
        )
    margins = SkewNormal(tensors["loc"], tensors["scale"], tensors["slant"], validate_args)
    return SkewNormalCopula(margins, tensors["correlation_tril"], validate_args)


def map_parameters(q: Joint, change: Callable[[Tensor], Tensor]) -> Joint:
    """``q`` with ``change`` applied to each parameter: an index, a cast or a reshape."""
    return from_tensors({name: change(value) for name, value in to_tensors(q).items()})
