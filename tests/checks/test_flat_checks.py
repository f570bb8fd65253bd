"""Each check of a flat fit, with a spoilt fit that only it catches."""

import dataclasses

import pytest
import torch

import torch_snm as snm
from torch_snm import Flag
from torch_snm.checks.advice import DOUBTS
from torch_snm.checks.comparison import Errors
from torch_snm.checks.flat import check_flat, judged
from torch_snm.checks.quantities import Quantities
from torch_snm.checks.reference import ReferenceDraws
from torch_snm.checks.report import poor_flags
from torch_snm.estimators.budget import Budget
from torch_snm.estimators.sampling.importance import importance_round
from torch_snm.families.protocol import Estimate
from torch_snm.families.table import FLAT
from torch_snm.targets.function import FunctionTarget


def doubts(covariance, spoilt, centre=0.0, watched=None, dtype=torch.float64, shrinkage=1.0):
    """Of a Gaussian with the ``spoilt`` covariance, for a posterior with the other."""
    p, precision = len(covariance), covariance.inverse()
    mean = torch.full((1, p), centre)
    target = FunctionTarget(lambda t: -(t - centre) @ precision @ (t - centre) / 2, ())
    factor, tril = (torch.linalg.cholesky(v)[None] for v in (covariance, spoilt))
    sample = importance_round(target, mean, factor, 8192, 4 * p + 12, 0)
    rows = torch.zeros(1, 0, p) if watched is None else torch.tensor([[watched]])
    reference = ReferenceDraws.of(Quantities(rows, rows[..., 0] * 0), sample)
    q = snm.MultivariateSkewNormal(mean, 0 * mean, scale_tril=tril)
    fit = judged(FLAT["msn"], Estimate(q, torch.tensor([shrinkage])), sample, reference, 0)
    return Flag(int(check_flat(fit, target, dtype, Budget()).flags)) & DOUBTS


def correlated(rho, p=2):
    return rho + (1 - rho) * torch.eye(p)


def test_a_right_fit_passes():
    assert not doubts(correlated(0.9), correlated(0.9), watched=[1.0, -1.0])


def test_a_margin_that_is_too_wide():
    assert doubts(torch.eye(2), torch.tensor([1.5, 1.0]).diag()) == Flag.POOR_MARGINS


def test_a_contrast_that_is_too_wide_between_right_margins():
    assert not doubts(correlated(0.9), correlated(0.8))
    assert doubts(correlated(0.9), correlated(0.8), watched=[1.0, -1.0]) == Flag.POOR_QUANTITIES


def test_a_joint_that_is_wrong_where_nothing_is_watched():
    assert doubts(correlated(0.98, 6), torch.eye(6)) == Flag.POOR_JOINT


def test_a_fit_that_its_dtype_cannot_hold():
    assert not doubts(torch.eye(2), torch.eye(2), centre=1e7)
    assert doubts(torch.eye(2), torch.eye(2), centre=1e7, dtype=torch.float32) == Flag.LOW_PRECISION


def test_a_match_that_fell_back_to_a_gaussian():
    assert doubts(torch.eye(2), torch.eye(2), shrinkage=0.0) == Flag.GAUSSIAN_FALLBACK


@pytest.mark.parametrize(
    ("name", "allowed", "poor"),
    [
        ("proven", 0.04, 0.06),
        ("spread", -0.11, -0.13),
        ("low", 0.35, 0.45),
        ("high", -0.35, -0.45),
        ("accuracy", 0.965, 0.955),
    ],
)
def test_each_limit_by_itself(name, allowed, poor):
    perfect = Errors.of_accuracy(torch.ones(2, 1))
    errors = dataclasses.replace(perfect, **{name: torch.tensor([[allowed], [poor]])})
    assert poor_flags(errors, 1).tolist() == [0, Flag.POOR_MARGINS]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("scale", "poor"), [(1.0, False), (1.25, True)])
def test_a_fit_that_few_draws_cannot_weigh_is_judged_on_more(scale, poor, seed):
    mean, factor, rows = torch.zeros(1, 8), torch.eye(8)[None], torch.zeros(1, 0, 8)
    target = FunctionTarget(lambda t: -t @ t / 2, ())
    sample = importance_round(target, mean, factor, 8192, 44, seed)
    sample.log_proposal += 1  # As in many dimensions, the fit's weights do not add up to 1.
    reference = ReferenceDraws.of(Quantities(rows, rows[..., 0]), sample, most=128)
    q = snm.MultivariateSkewNormal(mean, mean, scale_tril=scale * factor)
    assert bool(poor_flags(reference.judge(FLAT["msn"], q, seed), 8)) == poor
