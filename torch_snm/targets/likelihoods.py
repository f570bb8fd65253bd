"""Row log likelihoods and their derivatives in the linear predictor η."""

import torch
from torch import Tensor

from torch_snm.special.zeta import zeta_terms


def logistic_terms(eta: Tensor, order: int) -> list[Tensor]:
    """[log σ(η) and its derivatives] up to ``order`` ≤ 3."""
    terms = [torch.nn.functional.logsigmoid(eta)]
    if order >= 1:
        terms.append(torch.sigmoid(-eta))
    if order >= 2:
        success = torch.sigmoid(eta)
        terms.append(-success * terms[1])
    if order >= 3:
        terms.append(terms[2] * (terms[1] - success))
    return terms


LOG_CDFS = {"probit": zeta_terms, "logit": logistic_terms}
LIKELIHOODS = (*LOG_CDFS, "poisson")


def row_terms(
    likelihood: str, eta: Tensor, up: Tensor | None, down: Tensor | None, order: int
) -> list[Tensor]:
    """[ℓ(η), ℓ′(η), …] up to ``order``, without terms that are constant in η.

    ``up`` weighs the part of ℓ that rises with η, and ``down`` the part that falls: weighted
    successes and failures, or for Poisson the weighted count and the weight. None stands for
    ``up`` = 1 and ``down`` = 0.
    """
    if likelihood == "poisson":
        assert up is not None
        assert down is not None
        fall = -down * eta.exp()
        return [up * eta + fall, *([up + fall, fall, fall] if order else [])][: order + 1]
    terms = LOG_CDFS[likelihood](eta, order)
    if up is not None:
        terms = [up * term for term in terms]
    if down is not None:
        falling = LOG_CDFS[likelihood](-eta, order)
        terms = [
            torch.addcmul(term, down, fall, value=(-1) ** k)
            for k, (term, fall) in enumerate(zip(terms, falling, strict=True))
        ]
    return terms
