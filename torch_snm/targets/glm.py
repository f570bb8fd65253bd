"""Generalised linear models with a Gaussian prior, with derivatives in closed form."""

import copy

import torch
from torch import Tensor

from torch_snm.linalg.factors import (
    cholesky,
    column_covariances,
    eye_like,
    half_log_det,
    lower_root,
    matvec,
    product,
    solve_lower,
    weighted_gram,
)
from torch_snm.special.zeta import LOG_SQRT_2PI
from torch_snm.targets.likelihoods import (
    LARGE_COUNT,
    ROUGH_UNITS,
    below_saturated,
    rough_total,
    row_terms,
    saturated,
)
from torch_snm.targets.protocol import Target

# Elements that stay in a CPU's nearest large cache.
_CACHED = 3 << 18


class GLMTarget(Target):
    """Probit, logit or Poisson regression.

    ``data`` starts as the user's: ``X`` ``(B, n, p)``; ``y`` and optionally ``trials``,
    ``weights`` and ``offset`` ``(B, n)``; ``prior_mean`` ``(B, p)``; and ``prior_tril``
    ``(B, p, p)``. :meth:`prepared` rearranges it for speed, one chunk at a time.
    """

    log_concave = True
    large = False
    """Whether counts are so large that rows need the slower form of their value."""

    def __init__(self, likelihood: str, data: dict[str, Tensor], intercept: bool = False) -> None:
        self.likelihood = likelihood
        self.intercept = intercept
        super().__init__(data, width=sum(data["X"].shape[-2:]) + 1)

    def copies_design(self, like: Tensor) -> bool:
        """Whether :meth:`prepared` needs a copy of ``X``."""
        X = self.data["X"]
        moves = (X.dtype, X.device) != (like.dtype, like.device)
        return moves or self.intercept or "weights" in self.data

    def _design(self, like: Tensor) -> Tensor:
        X, weights = self.data["X"], self.data.get("weights")
        if not self.copies_design(like):
            return X.mT
        problems = len(X) if weights is None else max(len(X), len(weights))
        design = like.new_ones(problems, X.shape[1], X.shape[2] + self.intercept)
        design[..., int(self.intercept) :] = X
        if weights is not None:
            # Padding may hold anything, NaN included.
            design.masked_fill_(~(weights.to(like.device) > 0).unsqueeze(-1), 0)
        return design.mT

    def prepared(self, like: Tensor) -> "GLMTarget":
        target = copy.copy(self)
        data = {k: v.to(like.device, like.dtype) for k, v in self.data.items() if k != "X"}
        y, weights = data["y"], data.get("weights")
        offset, trials = data.get("offset"), data.get("trials")
        if weights is not None:
            y = y.where(weights > 0, 0)
            offset, trials = (
                None if v is None else v.where(weights > 0, 0) for v in (offset, trials)
            )
        counts = y if self.likelihood == "poisson" else trials
        if counts is not None:
            weighted = counts if weights is None else counts * weights
            target.large = bool((weighted > LARGE_COUNT).any())
        sign, up, down, constant = None, weights, None, torch.zeros_like(y[:, :1])
        if self.likelihood == "poisson" or trials is not None:
            weights = torch.ones_like(y) if weights is None else weights
            part = saturated if target.large else lambda count: -torch.lgamma(count + 1)
            up, down, constant = weights * y, weights, part(y)
            if trials is not None:
                down = weights * (trials - y)
                constant = constant + part(trials - y) - part(trials)
            constant = weights * constant
        else:
            # Flipping the failures' rows makes every row a success, and halves the work.
            sign = 2 * y - 1
            offset = None if offset is None else offset * sign
        tril = data["prior_tril"]
        arranged = {
            "design": self._design(like),
            "sign": sign,
            "up": up,
            "down": down,
            "offset": offset,
            "prior_mean": data["prior_mean"],
            "prior_precision": torch.cholesky_inverse(tril),
            "constant": constant.sum(-1) - half_log_det(tril) - tril.shape[-1] * LOG_SQRT_2PI,
        }
        target.data = {name: value for name, value in arranged.items() if value is not None}
        return target

    def white_basis(self) -> Tensor:
        """Lower factors A ``(B or 1, p, p)`` of the covariance if every row had unit curvature."""
        design, prior = self.data["design"], self.data["prior_precision"]
        problems = max(len(design), len(prior))
        root = cholesky(prior)[0].flip(-2).expand(problems, -1, -1)
        for part in self._row_blocks(problems):
            root = lower_root(root, design[..., part].flip(-2).expand(problems, -1, -1))
        return torch.linalg.solve_triangular(root.flip(-1, -2).mT, eye_like(root), upper=False)

    def in_basis(self, basis: Tensor, origin: Tensor | None = None) -> "GLMTarget":
        """The same density in u, where θ = ``origin`` + A u for the lower factors ``basis``."""
        design, prior = self.data["design"], self.data["prior_precision"]
        other, centre = copy.copy(self), self.data["prior_mean"]
        other.data = self.data | {
            "design": basis.mT @ design,
            "prior_mean": solve_lower(basis, centre if origin is None else centre - origin),
            "prior_precision": basis.mT @ prior @ basis,
        }
        if origin is not None:
            other.data["offset"] = self.predictor(origin.unsqueeze(1))[:, 0]
        return other

    def _row_blocks(self, problems: int) -> list[slice]:
        """The rows in pieces, so that no temporary is as large as a tall ``X``."""
        p, n = self.data["design"].shape[1:]
        size = max(p, 4 * self.block // (problems * p))
        return [slice(first, first + size) for first in range(0, n, size)]

    def _rows(self, name: str) -> Tensor | None:
        return self.data[name].unsqueeze(1) if name in self.data else None

    def project(self, vectors: Tensor) -> Tensor:
        """X v ``(B, K, n)`` for ``vectors`` ``(B, K, p)``."""
        moves, sign = product(vectors, self.data["design"]), self._rows("sign")
        if sign is None:
            return moves
        return moves.mul_(sign) if len(moves) >= len(sign) else moves * sign

    def gather(self, rows: Tensor) -> Tensor:
        """Xᵀr ``(B, K, p)`` for ``rows`` ``(B, K, n)``."""
        sign = self._rows("sign")
        return product(rows if sign is None else rows * sign, self.data["design"].mT)

    def predictor(self, theta: Tensor) -> Tensor:
        """η ``(B, K, n)`` at ``theta`` ``(B, K, p)``."""
        offset = self._rows("offset")
        return self.project(theta) if offset is None else self.project(theta) + offset

    def predictor_variance(self, factor: Tensor) -> Tensor:
        """The variance ``(B, 1, n)`` of η when θ has covariance A Aᵀ."""
        designs = (self.data["design"][..., part] for part in self._row_blocks(len(factor)))
        parts = [column_covariances(factor, design, design) for design in designs]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def terms(self, eta: Tensor, order: int) -> list[Tensor]:
        """The row log likelihoods and their derivatives at ``eta`` ``(B, K, n)``."""
        up, down = self._rows("up"), self._rows("down")
        if not self.large or up is None or down is None:
            return row_terms(self.likelihood, eta, up, down, order)
        slopes = row_terms(self.likelihood, eta, up, down, order)[1:] if order else []
        return [below_saturated(self.likelihood, eta, up, down), *slopes]

    def prior(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The log prior plus all constants ``(B, K)``, and its gradient ``(B, K, p)``."""
        centred = self.data["prior_mean"].unsqueeze(1) - theta
        gradient = product(centred, self.data["prior_precision"])
        return self.data["constant"].unsqueeze(1) - 0.5 * (centred * gradient).sum(-1), gradient

    def precision(self, curvature: Tensor, basis: Tensor | None = None) -> Tensor:
        """P, the prior precision less Xᵀ diag(``curvature``) X, for ``curvature`` ``(B, 1, n)``.

        With a ``basis`` A ``(B, p, p)`` it is Aᵀ P A, free of the rounding of P itself.
        """
        total = self.data["prior_precision"]
        if basis is not None:
            total = basis.mT @ total @ basis
        for part in self._row_blocks(len(curvature)):
            design = self.data["design"][..., part]
            if basis is not None:
                design = product(basis.mT, design)
            total = weighted_gram(-curvature[..., part], design, design).add_(total)
        return total

    def value(self, theta: Tensor, rough: bool = False) -> Tensor:
        if not theta.is_cpu:
            return super().value(theta, rough)
        # The rough form omits the saturated part of large counts.
        rough_form = rough and self.likelihood in ROUGH_UNITS and not self.large
        # All the points of a few problems make better use of the cache than a few points of all.
        size = max(1, min(self.block, _CACHED) // (theta.shape[1] * self.width))
        values = theta.new_empty(theta.shape[:2])
        for first in range(0, len(theta), size):
            part = slice(first, first + size)
            target = self if size >= len(theta) else self.take(part)
            if rough_form:
                target, points = target._for_draws(theta[part], rough)
                values[part] = target._in_blocks(target._rough_value, points)
            else:
                values[part] = Target.value(target, theta[part], rough)
        return values

    def _value(self, theta: Tensor) -> Tensor:
        return self.terms(self.predictor(theta), 0)[0].sum(-1) + self.prior(theta)[0]

    def _rough_value(self, theta: Tensor) -> Tensor:
        """With the draws innermost, so that sums over rows and coordinates are vectorised.

        It branches on values, so it is only for a CPU.
        """
        data, unit, columns = self.data, ROUGH_UNITS[self.likelihood], theta.mT
        X, up, down = data["design"].mT, self._rows("up"), self._rows("down")
        units = unit * data["sign"].unsqueeze(-1) if "sign" in data else unit
        few = theta.shape[1] < theta.shape[2]
        eta = (X @ columns).mul_(units) if few else (X * units) @ columns
        if "offset" in data:
            eta.add_(data["offset"].unsqueeze(-1), alpha=unit)
        if down is None:
            total, lost = rough_total(self.likelihood, eta, up)
        else:
            failures, unsure = rough_total(self.likelihood, -eta, down)
            total, lost = rough_total(self.likelihood, eta, up)
            total, lost = total.add_(failures), lost | unsure
        centred = columns - data["prior_mean"].unsqueeze(-1)
        prior = (data["prior_precision"] @ centred).mul_(centred).sum(1)
        total = total.sub_(prior, alpha=0.5).add_(data["constant"].unsqueeze(1))
        (problem,) = lost.any(1).nonzero(as_tuple=True)
        if len(problem):
            draws = lost[problem].long().topk(int(lost.sum(1).max())).indices
            at = problem.unsqueeze(-1), draws
            total[at] = self.take(problem)._value(theta[at]).where(lost[at], total[at])
        return total

    def combine(self, theta: Tensor, terms: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The log density ``(B, K)`` and gradient ``(B, K, p)``, given the rows' terms."""
        value, gradient = self.prior(theta)
        return value + terms[0].sum(-1), gradient + self.gather(terms[1])

    def _value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        return self.combine(theta, self.terms(self.predictor(theta), 1))

    def derivatives(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        theta = theta.unsqueeze(1)
        terms = self.terms(self.predictor(theta), 2)
        value, gradient = self.combine(theta, terms)
        return value[:, 0], gradient[:, 0], self.precision(terms[2])

    def _third(self, theta: Tensor) -> Tensor:
        return self.terms(self.predictor(theta.unsqueeze(1)), 3)[3]

    def third_along(self, theta: Tensor, directions: Tensor) -> Tensor:
        third = self._third(theta)[:, 0]
        parts = [matvec(self.project(part).pow_(3), third) for part in self.blocks(directions)]
        return torch.cat(parts, 1)

    def third_trace(self, theta: Tensor, factor: Tensor) -> Tensor:
        return self.gather(self._third(theta) * self.predictor_variance(factor))[:, 0]
