import math

import pytest
import torch
from problems import assert_close, binary_data, fit_probit

import torch_snm as snm
from torch_snm.estimators.sampling.pool import weighted_sample
from torch_snm.families.mixture import Mixture
from torch_snm.matching.shrinkage import Remedy


def student(p):
    radii = (torch.distributions.Chi2(3.0).sample((100_000, 1)) / 3).sqrt()
    return lambda t: -(3 + p) / 2 * torch.log1p(t @ t / 3), torch.randn(100_000, p) / radii


def banana(p):
    draws = torch.randn(100_000, p)
    draws[:, 1] = draws[:, 1] / 2 + draws[:, 0] ** 2
    return lambda t: -(t[0] ** 2 + t[2:] @ t[2:]) / 2 - 2 * (t[1] - t[0] ** 2) ** 2, draws


def two_modes(p):
    def log_density(t):
        left, right = ((t + centre).square().sum() / 2 for centre in (3, -3))
        return torch.logaddexp(math.log(0.7) - left, math.log(0.3) - right)

    return log_density, torch.randn(100_000, p) + torch.where(torch.rand(100_000, 1) < 0.7, -3, 3)


@pytest.mark.parametrize("p", [2, 8])
@pytest.mark.parametrize("shape", [student, banana, two_modes])
def test_auto_follows_shapes_past_one_skew_normal(shape, p):
    log_density, exact = shape(p)
    fit = snm.fit(log_density, torch.full((p,), 0.1), family="auto", seed=0)
    assert fit.family == "mixture"
    assert snm.l1_accuracy(fit, exact).min() > 97
    assert_close(
        fit.distribution.marginals().cdf(torch.zeros(p)), (exact < 0).double().mean(0), 0.02
    )
    with pytest.warns(snm.ApproximationWarning, match="family='auto'"):
        snm.fit(log_density, torch.full((p,), 0.1), seed=0, budget=40_000)


def test_more_modes_than_were_found_still_give_a_warning():
    with pytest.warns(snm.ApproximationWarning, match="multimodal"):
        snm.fit(
            lambda t: -(t.square() - 9).square().sum() / 8, torch.ones(5), family="auto", seed=0
        )


def test_auto_keeps_the_msn_where_that_is_enough():
    X, y = binary_data(400, 3)
    chosen, plain = fit_probit(X, y, family="auto"), fit_probit(X, y)
    assert isinstance(chosen.distribution, snm.MultivariateSkewNormal)
    assert torch.equal(chosen.distribution.skew, plain.distribution.skew)
    assert chosen.evaluations == plain.evaluations
    assert fit_probit(X, y, family="auto", method="laplace").family == "msn"


@pytest.mark.parametrize("chunk_size", [1, 4])
def test_each_problem_of_a_batch_gets_the_family_that_it_would_alone(chunk_size, tmp_path):
    def log_density(t, bend):
        return -(t[0] ** 2) / 2 - 2 * (t[1] - bend * t[0] ** 2) ** 2

    bends = torch.tensor([[0.0, 1.0], [0.7, 0.0]])
    settings = {"family": "auto", "seed": 0}
    fits = snm.fit(
        log_density, torch.zeros(2, 2, 2), args=(bends,), chunk_size=chunk_size, **settings
    )
    fits.save(tmp_path / "fits.pt")
    fits = snm.Fit.load(tmp_path / "fits.pt")
    assert (fits.family, fits[0, 0].family, fits[0, 1].family) == ("auto", "msn", "mixture")
    assert fits[[0, 1], [0, 1]].distribution.skew.shape == (2, 2)
    alone = snm.fit(log_density, torch.zeros(2), args=(bends[1, 0],), **settings).distribution
    q, points = fits.distribution, alone.sample((4,))
    assert_close(q.mean[1, 0], alone.mean, 1e-6)
    assert_close(q.covariance_matrix[1, 0], alone.covariance_matrix, 1e-6)
    assert_close(q.log_prob(points[:, None, None])[:, 1, 0], alone.log_prob(points), 1e-5)
    assert_close(q.sample((20_000,)).mean(0), q.mean, 0.05)


def test_a_component_for_a_long_tail_does_not_reach_past_the_wall_on_its_other_side():
    # The logs of half-normal scales, among coordinates that distract the components' skew.
    points = torch.cat([torch.randn(9, 2000, 3).abs().log(), torch.randn(9, 2000, 4)], -1)
    level = torch.zeros(9, 2000)
    q = Mixture().from_draws(weighted_sample(points, level, level), Remedy(), True).distribution
    widths = q.sample((20_000,))[..., :3].exp().std(0) / math.sqrt(1 - 2 / math.pi)
    assert 1 / 1.2 < widths.amax(-1).median() < 1.2
