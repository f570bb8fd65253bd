"""A recognised regression that is a probit or logit GLM, with that GLM's closed forms.

Its rows are of at most two kinds, so each kind's term is compared with the links along a grid.
"""

import copy
import itertools
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_snm.linalg.factors import eye_like, matvec
from torch_snm.targets.glm import GLMTarget
from torch_snm.targets.likelihoods import LOG_CDFS
from torch_snm.targets.protocol import Target
from torch_snm.targets.recognition import Group
from torch_snm.targets.regression import RegressionTarget

# Two spellings of one function agree this well.
_ROUNDING = 1e-11


class BinaryKernel(Target):
    """A GLM's derivatives. It is no `GLMTarget`, so methods treat it as they would the code."""

    def __init__(self, glm: GLMTarget) -> None:
        super().__init__({}, glm.width)
        self._glm, self.block = glm, glm.block

    def map_data(self, change: Callable[[Tensor], Tensor]) -> Self:
        other = copy.copy(self)
        other._glm = self._glm.map_data(change)
        return other

    def _value(self, theta: Tensor) -> Tensor:
        return self._glm._value(theta)

    def _value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        return self._glm._value_and_gradient(theta)

    def derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self._glm.derivatives(theta)

    def third_along(self, theta: Tensor, directions: Tensor) -> Tensor:
        return self._glm.third_along(theta, directions)

    def third_trace(self, theta: Tensor, factor: Tensor) -> Tensor:
        return self._glm.third_trace(theta, factor)


def _two_kinds(constants: list[Tensor], like: Tensor) -> tuple[Tensor, list[Tensor]] | None:
    """Which rows ``(B or 1, 1, n or 1)`` are of the second kind, and each constant's two values."""
    second, values = like.new_zeros(1, 1, 1, dtype=torch.bool), []
    for constant in constants:
        first = constant[0, 0, 0]
        differs = constant != first
        low, high = constant.aminmax()
        other = low.where(high == first, high)
        if low != high:
            second = differs if second.numel() == 1 else second
            if not torch.equal(differs, second) or not (~differs | (constant == other)).all():
                return None
        values.append(torch.stack([first, other]).unsqueeze(-1))
    return second, values


class _Link(NamedTuple):
    """Each kind's term is ``level`` + log F(``sign`` × η), with both ``(2,)``."""

    likelihood: str
    sign: Tensor
    level: Tensor


def _link(group: Group, values: list[Tensor], like: Tensor) -> _Link | None:
    half = torch.logspace(-2, 3, 101, dtype=like.dtype, device=like.device)
    eta = torch.cat([half[:1] * 0, half, -half]).repeat(2, 1)
    terms = torch.stack(group.program(eta, *(value.expand_as(eta) for value in values))).sum(0)
    for name, signs in itertools.product(LOG_CDFS, itertools.product([1, -1], repeat=2)):
        sign = like.new_tensor(signs)
        log_cdf = LOG_CDFS[name](eta * sign.unsqueeze(-1), 0)[0]
        level = (terms - log_cdf)[:, :1]
        if torch.allclose(log_cdf + level, terms, _ROUNDING, _ROUNDING):
            return _Link(name, sign, level[:, 0])
    return None


def _gaussian_prior(prior: RegressionTarget, like: Tensor) -> tuple[Tensor, ...] | None:
    """The mean, precision and height of quadratic terms that all problems share."""
    if any(len(tensor) > 1 for tensor in prior.data.values()):
        return None
    _, slope, precision = prior.derivatives(torch.zeros_like(like[:1]))
    if not (slope.sum() + precision.sum()).isfinite():
        return None
    mean = matvec(torch.linalg.pinv(precision, hermitian=True), slope)
    peaks = torch.allclose(matvec(precision, mean), slope, _ROUNDING, 0)
    return (mean, precision, prior.value(mean.unsqueeze(1))[:, 0]) if peaks else None


def as_binary(regression: RegressionTarget, like: Tensor) -> BinaryKernel | None:
    """``regression`` for points ``like`` ``(B, p)``, if it has binary rows and a Gaussian prior."""
    curved = [g for g, group in regression.groups.items() if not group.is_quadratic]
    if len(curved) != 1 or len(regression.groups) == 1:
        return None
    (g,), data = curved, regression.data
    group = regression.groups[g]
    constants = [data[f"constant {g} {i}"] for i in range(len(group.constants))]
    if len(group.predictors) > 1 or (kinds := _two_kinds(constants, like)) is None:
        return None
    if (link := _link(group, kinds[1], like)) is None:
        return None
    if (prior := _gaussian_prior(regression.without(g), like)) is None:
        return None
    kind, (mean, precision, height) = kinds[0][:, 0].expand(-1, group.size), prior
    given = {
        "X": data[f"design {g} 0"].expand(-1, -1, group.size).mT,
        "y": (kind & (link.sign[0] != link.sign[1])) ^ (link.sign[0] > 0),
        "prior_mean": mean,
        "prior_tril": eye_like(like)[None],
    }
    if f"offset {g} 0" in data:
        given["offset"] = data[f"offset {g} 0"][:, 0]
    glm = GLMTarget(link.likelihood, given).prepared(like)
    rows = group.size * link.level[0] + kind.sum(-1) * link.level.diff()
    # The precision may be singular, so it has no factor to give the GLM beforehand.
    glm.data |= {"prior_precision": precision, "constant": data["level"][:, 0] + height + rows}
    glm.block = regression.block
    return BinaryKernel(glm)
