import warnings

import pytest
import torch
from problems import (
    assert_close,
    binary_data,
    fit_probit,
    funnel,
    probit_log_density,
    probit_moments,
)

import torch_snm as snm
from torch_snm.estimators.draws import student_draws
from torch_snm.estimators.sampling import chained
from torch_snm.estimators.sampling.binning import bin_numbers, sorted_rows
from torch_snm.estimators.sampling.control_variate import ControlVariate
from torch_snm.estimators.sampling.importance import importance_round
from torch_snm.estimators.sampling.moments import Moments, bin_masses
from torch_snm.estimators.sampling.psis import pareto_smooth
from torch_snm.targets.function import FunctionTarget
from torch_snm.targets.glm import GLMTarget


@pytest.mark.cpu_only
@pytest.mark.parametrize("spread", [0.3, 1.0, 3.0])
def test_psis_agrees_with_arviz(spread):
    with warnings.catch_warnings(action="ignore"):
        import arviz

        # Releases round the tail's length, 3√n, differently unless it is whole.
        log_weights = spread * torch.randn(3, 2500)
        if arviz.__version__.startswith("0."):
            expected, expected_k = arviz.psislw(log_weights.numpy().copy())
        else:
            from arviz_stats.base import array_stats

            # This takes log likelihoods, which are the negatives of leave-one-out log weights.
            expected, expected_k = array_stats.psislw(-log_weights.numpy())
    smoothed, k = pareto_smooth(log_weights)
    assert_close(k, expected_k)
    assert_close(smoothed.log_softmax(-1), expected)


def test_pooled_moments_equal_those_of_the_joined_draws():
    points = torch.randn(2, 30, 3).exp()
    first, second, whole = (
        Moments.of(v, torch.full(v.shape[:2], 1 / v.shape[1]))
        for v in (points[:, :10], points[:, 10:], points)
    )
    pooled = first.pooled(second, torch.full((2,), 2 / 3))
    for name in ("mean", "covariance", "third", "factor"):
        assert_close(getattr(pooled, name), getattr(whole, name))


@pytest.mark.cpu_only
@pytest.mark.parametrize("seed", range(3))
def test_the_control_variate_beats_plain_draws_on_known_moments(seed):
    # Logs of independent gamma variables, mixed by a lower-triangular map.
    shape, p = torch.tensor(30.0), 4
    mix = torch.eye(p) + 0.5 * torch.randn(p, p).tril(-1)
    unmix, (mean, variance, third) = mix.inverse(), (shape.polygamma(k) for k in range(3))
    target = FunctionTarget(lambda t: (shape * (unmix @ t) - (unmix @ t).exp()).sum(), ())
    factor, centre = mix[None] / shape.sqrt(), (mix.sum(1) * shape.log())[None]
    sd = (variance * mix.square().sum(1)).sqrt()

    def errors(sample):
        moments = sample.moments
        return torch.stack(
            [
                ((moments.mean - mean * mix.sum(1)) / sd).abs().max(),
                ((moments.covariance - variance * mix @ mix.T) / sd.outer(sd)).abs().max(),
                ((moments.third - third * mix.pow(3).sum(1)) / sd**3).abs().max(),
            ]
        )

    def with_variate(seed):
        variate = ControlVariate(*student_draws(512, p, p + 4, seed, centre))
        return importance_round(target, centre, factor, 512, p + 4, seed, variate)

    plain = importance_round(target, centre, factor, 512, p + 4, seed)
    controlled, others = with_variate(seed), map(with_variate, range(seed, seed + 8))
    assert (sum(map(errors, others)) / 8 < torch.tensor([0.01, 0.015, 0.03])).all()
    assert errors(controlled).sum() < errors(plain).sum() / 2
    assert_close(controlled.log_evidence, p * shape.lgamma(), 0.003)
    cdf = torch.special.gammainc(shape, controlled.edges[0, 0].exp())
    assert_close(controlled.masses[0, 0], bin_masses(cdf), 0.002)
    root = controlled.moments.factor[0]
    diagonal = torch.einsum("abc,ja,jb,jc->j", controlled.moments.cube[0], root, root, root)
    assert_close(diagonal, controlled.moments.third[0], 1e-12)


def test_a_larger_ess_gets_more_draws():
    X, y = binary_data(200, 3)
    easy, exacting = fit_probit(X, y), fit_probit(X, y, ess=300_000)
    assert len(easy.log_weights) == 512
    assert exacting.evaluations > 2 * easy.evaluations


@pytest.mark.parametrize("likelihood", ["probit", "logit"])
@pytest.mark.parametrize("rows", [21, 70])
@pytest.mark.parametrize("weighted", [False, True])
def test_quick_sums_hold_in_both_tails(likelihood, rows, weighted):
    X, y = torch.randn(3, rows, 2), (torch.rand(3, rows) < 0.5).double()
    theta = torch.randn(3, 50, 2) * torch.logspace(-1, 2, 50)[:, None]
    data = {"X": X, "y": y, "prior_mean": torch.zeros(1, 2), "prior_tril": torch.eye(2)[None]}
    weights = torch.rand(3, rows).round() * 2 if weighted else torch.ones(3, rows)
    log_cdf = torch.special.log_ndtr if likelihood == "probit" else torch.nn.functional.logsigmoid
    exact = (log_cdf(theta @ X.mT * (2 * y[:, None] - 1)) * weights[:, None]).sum(-1)
    exact += torch.distributions.Normal(0.0, 1.0).log_prob(theta).sum(-1)
    target = GLMTarget(likelihood, data | ({"weights": weights} if weighted else {}))
    target = target.prepared(theta)
    assert_close(target.value(theta, rough=True), exact, 1e-9, 1e-12)
    target.draws_dtype = torch.float32
    assert_close(target.value(theta, rough=True), exact, 1e-4, 1e-5)


@pytest.mark.parametrize("method", ["auto", "mm", "mmc"])
def test_moments_and_evidence_agree_with_quadrature(method):
    X, y = binary_data(15)
    mean, covariance, _, log_evidence = probit_moments(X, y)
    fit = snm.fit(probit_log_density, torch.zeros(2), args=(X, y), method=method, seed=0)
    # Three standard errors at the default effective size of 20,000.
    assert_close(fit.distribution.mean, mean, 0.02 * covariance.diagonal().min().sqrt())
    assert_close(fit.distribution.covariance_matrix, covariance, 0.03 * covariance.max())
    assert_close(fit.log_evidence, log_evidence, 0.01)


def test_chains_recover_known_moments_from_a_poor_start():
    target, shape = FunctionTarget(lambda t: (3 * t - t.exp()).sum(), ()), torch.tensor(3.0)
    start = torch.full((6,), -2.0), 2 * torch.eye(6)
    sample = chained.sample(target, *start, wanted=20_000, budget=10**6, seed=0)
    assert_close(sample.moments.mean, shape.digamma(), 0.02)
    assert_close(sample.moments.covariance, shape.polygamma(1) * torch.eye(6), 0.02)
    assert_close(sample.moments.third, shape.polygamma(2), 0.03)
    assert_close(sample.log_evidence, 6 * shape.lgamma(), 0.05)


def test_effort_follows_difficulty():
    easy = snm.fit(lambda t: -t @ t / 2, torch.ones(10), seed=0)
    assert snm.Flag(int(easy.flags)) == snm.Flag.SAMPLED
    with pytest.warns(snm.ApproximationWarning, match="family='auto'"):
        hard = snm.fit(funnel, torch.ones(10), seed=0, progress=False)
    assert hard.flags & snm.Flag.VB_BASE
    assert hard.flags & snm.Flag.TEMPERED
    assert 20 * easy.evaluations < hard.evaluations <= 501_000
    # The mode is at -40 and Gaussian VB gives a standard deviation of 0.5; the truth is N(0, 3²).
    assert_close(hard.distribution.mean[0], 0, 0.6)
    assert 1.5 < hard.distribution.stddev[0] < 3.5


def test_collapsed_weights_warn_and_are_exposed():
    with pytest.warns(snm.ApproximationWarning, match="unreliable"):
        fit = snm.fit(funnel, torch.ones(10), budget=500, seed=0)
    assert fit.ess < 500
    assert fit.log_weights.dim() == 1
    assert torch.linalg.eigvalsh(fit.distribution.covariance_matrix).min() > 1e-3


POOR = {
    "banana": lambda t: -(t[0] ** 2) / 2 - (t[1] - t[0] ** 2) ** 2 * 2,
    "cauchy": lambda t: -torch.log1p(t * t).sum(),
    "box": lambda t: -(t**20).sum(),
    "ring": lambda t: -20 * (t @ t - 1) ** 2,
    "cross": lambda t: -50 * (t[0] * t[1]) ** 2 - t @ t / 2,
}


@pytest.mark.parametrize("family", ["msn", "copula"])
@pytest.mark.parametrize("name", POOR)
def test_poor_fits_warn(name, family):
    with pytest.warns(snm.ApproximationWarning):
        fit = snm.fit(POOR[name], torch.tensor([0.3, 0.2]), family=family, seed=0, progress=False)
    assert fit.doubtful


@pytest.mark.parametrize("start", [0.0, 2.5, -30.0])
@pytest.mark.parametrize("p", [1, 5])
def test_two_modes_warn(p, start):
    def log_density(t):
        return torch.logaddexp(-(t - 3).square().sum() * 2, -(t + 3).square().sum() * 2 + 1)

    with pytest.warns(snm.ApproximationWarning, match="multimodal"):
        fit = snm.fit(log_density, torch.full((p,), start), seed=0, budget=20_000)
    assert_close(fit.mode, -3, 1e-6)


@pytest.mark.filterwarnings("ignore:Poor fit for")  # No MSN suits three unrelated skews.
def test_the_msn_has_a_wall_only_where_the_posterior_does():
    def slant(log_density, p):
        q = snm.fit(log_density, torch.zeros(p), seed=0).distribution
        return (q.skew @ q.scale_tril).norm()

    # Three mildly skewed margins ask for a steep slant, though their sum is nearly normal.
    assert slant(lambda t: (20 * t - t.exp()).sum(), 3) <= 5 + 1e-9
    walled = snm.MultivariateSkewNormal(torch.zeros(2), torch.tensor([9.0, 0.0]), torch.eye(2))
    assert slant(walled.log_prob, 2) > 7


@pytest.mark.filterwarnings("ignore::torch_snm.ApproximationWarning")
def test_recentring_does_not_spoil_a_good_proposal_in_high_dimensions():
    X, y = binary_data(4000, 250)
    fit = fit_probit(X, y, likelihood="logit", prior_scale=1.0, progress=False)
    assert snm.Flag.RECENTRED in snm.Flag(int(fit.flags))
    assert fit.ess > 0.3 * fit.evaluations


def test_the_rival_of_a_mode_that_displaced_the_first_is_found():
    torch.manual_seed(5)
    x = 6 * torch.rand(12)
    y = (2 * x).sin() + 0.5 * torch.randn(12)

    def log_density(t):
        # The likelihood is the same at t and −t, and has lesser modes nearer the start.
        misfit = (t[1] * (t[0] * x).sin() - y).square().sum()
        return -2 * misfit - (t[0] - 1) ** 2 / 8 - t[1] ** 2 / 2

    with pytest.warns(snm.ApproximationWarning, match="multimodal"):
        snm.fit(log_density, torch.zeros(2), seed=0)


@pytest.mark.parametrize("family", ["msn", "copula"])
def test_skewness_beyond_the_family_is_shrunk_and_flagged(family):
    with warnings.catch_warnings(action="ignore"):
        fit = snm.fit(lambda t: (t - t.exp()).sum(), torch.zeros(1), family=family, seed=0)
    assert fit.shrinkage < 1
    assert fit.flags & snm.Flag.SHRUNK
    assert_close(fit.distribution.mean, -0.5772, 0.02)
    assert snm.l1_accuracy(fit, torch.empty(100_000).exponential_().log()) > 94


def test_a_kink_has_no_laplace_fit_but_auto_copes():
    def log_density(t):
        return -(t - 0.3).square().sum() / 2 - t.abs().sum()

    with pytest.raises(snm.FitError, match="method='auto'"):
        snm.fit(log_density, torch.ones(2), method="laplace")
    with warnings.catch_warnings(action="ignore"):
        fit = snm.fit(log_density, torch.ones(2), seed=0)
    grid = torch.linspace(-8, 8, 4001)
    assert_close(
        fit.distribution.mean, (-((grid - 0.3) ** 2) / 2 - grid.abs()).softmax(0) @ grid, 0.02
    )


def test_binning_agrees_with_torch_even_on_ties():
    values = (3 * torch.randn(2, 3, 200)).round()
    edges = sorted_rows(values[..., :15])
    assert torch.equal(edges, values[..., :15].sort().values)
    assert torch.equal(bin_numbers(edges, values), torch.searchsorted(edges, values))
