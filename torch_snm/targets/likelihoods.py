"""Row log likelihoods and their derivatives in the linear predictor η."""

import math

import torch
from torch import Tensor

from torch_snm.special.zeta import LOG_SQRT_2PI, SQRT_HALF, zeta_terms

# 1 + erf has lost five of its digits by here.
_CANCELS_BELOW = 1e-5
# So many factors above that cannot underflow, in float32 and in float64.
_FACTORS = 7, 32
LARGE_COUNT = 1e4
"""Up to this, a row's terms cancel to about 10⁻¹¹. Beyond it, Stirling's series is as exact."""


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
ROUGH_UNITS = {"probit": SQRT_HALF, "logit": 1.0}


def rough_total(likelihood: str, scaled: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """Σ w log F(η) ``(B, K)``, and where it is lost to rounding; elsewhere, good to 10⁻¹¹ a row.

    ``scaled`` is η ``(B, n, K)`` times its unit, and is overwritten. Draws spend most of their time
    here. On a CPU erf takes half the time of erfc, and a product far less than a logarithm.
    """
    top, rows = (2 if likelihood == "probit" else 1), scaled.shape[1]
    wide = scaled.dtype == torch.float64
    if likelihood == "probit":
        factors = scaled.erf_().add_(1) if wide else scaled.neg_().erfc_()
    else:
        factors = scaled.sigmoid_()
    lost = factors.amin(1) < _CANCELS_BELOW
    if weights is not None:
        return (weights @ factors.log_())[:, 0] - weights.sum(-1) * math.log(top), lost
    size = _FACTORS[wide]
    whole = rows // size * size
    products = factors[:, :whole].unflatten(1, (whole // size, size)).prod(2)
    total = products.log_().sum(1).sub_(rows * math.log(top))
    return total if whole == rows else total.add_(factors[:, whole:].prod(1).log_()), lost


LIKELIHOODS = (*LOG_CDFS, "poisson")


def saturated(count: Tensor) -> Tensor:
    """log Poisson(``count`` | mean = ``count``), elementwise."""
    direct = torch.xlogy(count, count) - count - torch.lgamma(count + 1)
    return direct.where(count < LARGE_COUNT, -LOG_SQRT_2PI - count.log() / 2 - 1 / (12 * count))


def _poisson_below_saturated(count: Tensor, log_mean: Tensor) -> Tensor:
    ratio = log_mean - count.log()
    return torch.where(count > 0, count * (ratio - ratio.expm1()), -log_mean.exp())


def below_saturated(likelihood: str, eta: Tensor, up: Tensor, down: Tensor) -> Tensor:
    """ℓ(η) less its greatest value, or −½ of the deviance, in a form where nothing cancels.

    Successes and failures are two Poisson counts whose means add up to the trials.
    """
    if likelihood == "poisson":
        return _poisson_below_saturated(up, eta + down.log())
    log_trials, log_cdf = (up + down).log(), LOG_CDFS[likelihood]
    successes = _poisson_below_saturated(up, log_cdf(eta, 0)[0] + log_trials)
    return successes + _poisson_below_saturated(down, log_cdf(-eta, 0)[0] + log_trials)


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
