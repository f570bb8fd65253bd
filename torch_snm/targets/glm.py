"""Generalised linear models with a Gaussian prior, with derivatives in closed form."""

import torch
from torch import Tensor

from torch_snm.linalg.factors import half_log_det, matvec
from torch_snm.special.zeta import LOG_SQRT_2PI
from torch_snm.targets.likelihoods import row_terms
from torch_snm.targets.protocol import Target


class GLMTarget(Target):
    """Probit, logit or Poisson regression.

    ``data`` starts as the user's: ``X`` ``(B, n, p)``; ``y`` and optionally ``trials``,
    ``weights`` and ``offset`` ``(B, n)``; ``prior_mean`` ``(B, p)``; and ``prior_tril``
    ``(B, p, p)``. :meth:`prepared` rearranges it for speed, one chunk at a time.
    """

    log_concave = True

    def __init__(self, likelihood: str, data: dict[str, Tensor], intercept: bool = False) -> None:
        self.likelihood = likelihood
        self.intercept = intercept
        super().__init__(data, width=sum(data["X"].shape[-2:]) + 1)

    def prepared(self, like: Tensor) -> "GLMTarget":
        target = self.map_data(lambda v: v.to(like.device, like.dtype))
        data, weights = target.data, target.data.get("weights")
        X, y, offset, trials = data["X"], data["y"], data.get("offset"), data.get("trials")
        if self.intercept:
            X = torch.nn.functional.pad(X, (1, 0), value=1.0)
        if weights is not None:
            # Padding may hold anything, NaN included.
            X = X.where(weights.unsqueeze(-1) > 0, 0)
            y = y.where(weights > 0, 0)
            offset, trials = (
                None if v is None else v.where(weights > 0, 0) for v in (offset, trials)
            )
        design, up, down, constant = X.mT, weights, None, torch.zeros_like(y[:, :1])
        if self.likelihood == "poisson" or trials is not None:
            weights = torch.ones_like(y) if weights is None else weights
            up, down, constant = weights * y, weights, -torch.lgamma(y + 1)
            if trials is not None:
                down = weights * (trials - y)
                constant = constant + torch.lgamma(trials + 1) - torch.lgamma(trials - y + 1)
            constant = weights * constant
        else:
            # Flipping the failures' rows makes every row a success, and halves the work.
            sign = 2 * y - 1
            design = design * sign.unsqueeze(1)
            offset = None if offset is None else offset * sign
        tril = data["prior_tril"]
        arranged = {
            "design": design.contiguous(),
            "up": up,
            "down": down,
            "offset": offset,
            "prior_mean": data["prior_mean"],
            "prior_precision": torch.cholesky_inverse(tril),
            "constant": constant.sum(-1) - half_log_det(tril) - tril.shape[-1] * LOG_SQRT_2PI,
        }
        target.data = {name: value for name, value in arranged.items() if value is not None}
        return target

    def _rows(self, name: str) -> Tensor | None:
        return self.data[name].unsqueeze(1) if name in self.data else None

    def project(self, vectors: Tensor) -> Tensor:
        """X v ``(B, K, n)`` for ``vectors`` ``(B, K, p)``."""
        return _product(vectors, self.data["design"])

    def gather(self, rows: Tensor) -> Tensor:
        """Xᵀr ``(B, K, p)`` for ``rows`` ``(B, K, n)``."""
        return _product(rows, self.data["design"].mT)

    def predictor(self, theta: Tensor) -> Tensor:
        """η ``(B, K, n)`` at ``theta`` ``(B, K, p)``."""
        offset = self._rows("offset")
        return self.project(theta) if offset is None else self.project(theta) + offset

    def predictor_variance(self, factor: Tensor) -> Tensor:
        """The variance ``(B, 1, n)`` of η when θ has covariance A Aᵀ."""
        return self.project(factor.mT).square_().sum(1, keepdim=True)

    def terms(self, eta: Tensor, order: int) -> list[Tensor]:
        """The row log likelihoods and their derivatives at ``eta`` ``(B, K, n)``."""
        return row_terms(self.likelihood, eta, self._rows("up"), self._rows("down"), order)

    def prior(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The log prior plus all constants ``(B, K)``, and its gradient ``(B, K, p)``."""
        centred = self.data["prior_mean"].unsqueeze(1) - theta
        gradient = _product(centred, self.data["prior_precision"])
        return self.data["constant"].unsqueeze(1) - 0.5 * (centred * gradient).sum(-1), gradient

    def precision(self, curvature: Tensor) -> Tensor:
        """The prior precision less Xᵀ diag(``curvature``) X, for ``curvature`` ``(B, 1, n)``."""
        design = self.data["design"]
        return self.data["prior_precision"] - _product(design * curvature, design.mT)

    def _value(self, theta: Tensor) -> Tensor:
        return self.terms(self.predictor(theta), 0)[0].sum(-1) + self.prior(theta)[0]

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
        return matvec(self.project(directions).pow_(3), self._third(theta)[:, 0])

    def third_trace(self, theta: Tensor, factor: Tensor) -> Tensor:
        return self.gather(self._third(theta) * self.predictor_variance(factor))[:, 0]


def _product(left: Tensor, right: Tensor) -> Tensor:
    # A shared matrix turns the batch into one large product.
    return left @ (right[0] if len(right) == 1 else right)
