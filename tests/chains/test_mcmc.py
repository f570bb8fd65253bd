"""``fit.mcmc`` against closed forms, from right, poor and failed fits, and its warnings."""

import dataclasses
import math
import sys
import warnings

import pytest
import torch
from problems import assert_close, funnel

import torch_snm as snm
from torch_snm.estimators.chains import sampler
from torch_snm.estimators.chains.maps import Affine
from torch_snm.estimators.chains.run import collect
from torch_snm.families.transport import sampler_from
from torch_snm.fitting import chains as fitting_chains
from torch_snm.fitting.densities import function_target
from torch_snm.runtime import clock, progress

SHAPE = 1.5


def log_gammas(theta):
    return (SHAPE * theta - theta.exp()).sum()


def assert_log_gammas(draws):
    shape = torch.tensor(SHAPE)
    assert_close(draws.mean(0), shape.digamma().to(draws), 0.13)
    assert_close(draws.std(0), shape.polygamma(1).sqrt().to(draws), 0.13)


def standard(theta):
    return -theta.square().sum() / 2


def quietly(log_density, start, **options):
    with warnings.catch_warnings(action="ignore", category=snm.ApproximationWarning):
        return snm.fit(log_density, start, seed=0, **options)


def sampler_for(log_density, fit, starts=None):
    target = function_target(log_density, (), fit.mode).prepared(fit.mode)
    return sampler_from(target, fit.distribution, starts)


@pytest.fixture
def laplace():
    return snm.fit(log_gammas, torch.zeros(3), method="laplace")


@pytest.fixture
def little_effort(monkeypatch):
    """For runs that cannot converge, and would use all that they may."""
    monkeypatch.setattr(fitting_chains, "_EFFORT", 0.6)


def test_chains_correct_a_laplace_fit(laplace):
    chains = laplace.mcmc(log_gammas, seed=0)
    assert chains.get_samples().shape == (4000, 3)
    assert chains.get_samples(group_by_chain=True).shape == (chains.num_chains, 40, 3)
    assert_log_gammas(chains.get_samples())
    found = chains.diagnostics()
    assert min(found["theta"]["ess_bulk"].min(), found["theta"]["ess_tail"].min()) >= 1000
    assert found["theta"]["r_hat"].max() <= 1.01
    assert not chains.doubtful
    assert "ess_tail" in str(chains.summary())


@pytest.mark.parametrize("family", ["msn", "copula", "mixture"])
def test_every_flat_family_serves_in_float32(family):
    fit = quietly(log_gammas, torch.zeros(2, dtype=torch.float32), family=family, budget=20_000)
    draws = fit.mcmc(log_gammas, num_samples=3333).get_samples()
    assert (draws.shape, draws.dtype) == ((3333, 2), torch.float32)
    assert_log_gammas(draws)


def test_more_draws_get_a_larger_effective_size_and_few_are_still_checked(laplace):
    many, few = (laplace.mcmc(log_gammas, num_samples=size) for size in (20_000, 7))
    assert many.diagnostics()["theta"]["ess_tail"].min() >= 5000
    assert few.diagnostics()["theta"]["ess_tail"].min() >= 500
    assert len(few.get_samples().unique(dim=0)) == 7


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_chains_leave_a_fit_that_is_far_off_and_of_the_wrong_scale(scale):
    mix = torch.tensor([[1.0, 0, 0], [0.99, 0.1, 0], [0, 5, 1]])
    fit = snm.fit(lambda t: standard((t - 30) / scale), torch.zeros(3), method="laplace")
    draws = fit.mcmc(lambda t: standard(mix @ t)).get_samples() @ mix.mT
    assert_close(draws.mean(0), 0, 0.15)
    assert_close(draws.mT.cov(), torch.eye(3), 0.2)


def test_chains_follow_a_fit_that_failed():
    def kinked(theta):
        return -(theta - 3).abs().sum()

    with pytest.raises(snm.FitError) as failure:
        snm.fit(kinked, torch.zeros(2), method="laplace")
    draws = failure.value.fit.mcmc(kinked).get_samples()
    assert_close(draws.mean(0), 3, 0.2)
    assert_close((draws - 3).abs().mean(0), 1, 0.15)


def test_a_wall_is_respected_and_a_density_with_no_room_is_an_error():
    fit = snm.fit(standard, torch.zeros(1), method="laplace")
    draws = fit.mcmc(lambda t: standard(t).where(t[0] > 0, -math.inf)).get_samples()
    assert draws.min() > 0
    assert_close(draws.mean(), math.sqrt(2 / math.pi), 0.08)
    with pytest.raises(ValueError, match="not finite wherever the chains could start"):
        fit.mcmc(lambda t: standard(t).where(t[0] > 1e6, -math.inf))


def two_modes(theta):
    narrow, wide = standard((theta + 6) / 0.3) - 2 * math.log(0.3), standard(theta - 6)
    return torch.logaddexp(narrow + math.log(0.8), wide + math.log(0.2))


def test_modes_get_their_own_weights_and_not_the_fits():
    fit = quietly(two_modes, torch.full((2,), 5.0), family="mixture")
    q = fit.distribution
    swapped = q.log_weights + 3 * (q.components.mean[:, 0] > 0)
    fit = dataclasses.replace(fit, distribution=type(q)(swapped.log_softmax(0), q.components))
    assert (fit.distribution.sample((2000,))[:, 0] > 0).double().mean() > 0.7
    assert_close((fit.mcmc(two_modes).get_samples()[:, 0] > 0).double().mean(), 0.2, 0.05)


def test_a_mode_that_the_fit_found_and_does_not_cover_gives_a_warning(little_effort):
    fit = quietly(two_modes, torch.full((2,), 5.0), budget=20_000)
    with pytest.warns(snm.ApproximationWarning, match="modes that the fit does not cover"):
        assert fit.mcmc(two_modes).doubtful


def test_chains_that_stay_in_the_modes_where_they_started_give_a_warning(little_effort):
    def wells(theta):
        return standard(theta.abs() - 30)

    fit = snm.fit(lambda t: standard(t / 30), torch.zeros(1), method="laplace")
    with pytest.warns(snm.ApproximationWarning, match="not converged"):
        fit.mcmc(wells)


def test_an_improper_posterior_gives_a_warning(little_effort):
    fit = snm.fit(standard, torch.zeros(2), method="laplace", names=["a", "b"])
    with pytest.warns(snm.ApproximationWarning, match="check that b is identified"):
        fit.mcmc(lambda t: standard(t[0]) - torch.nn.functional.softplus(t[1]))


def test_finer_steps_reach_the_neck_of_a_funnel():
    def shallow(theta):
        return standard(theta[0] / 1.2) + standard(theta[1] / theta[0].exp()) - theta[0]

    fit = snm.fit(standard, torch.zeros(2), method="laplace")
    log_scale = fit.mcmc(shallow).get_samples()[:, 0]
    assert_close(log_scale.std(), 1.2, 0.12)
    assert_close((log_scale < -2.4).double().mean(), 0.023, 0.017)


def test_a_funnel_that_is_too_deep_gives_a_warning(little_effort):
    fit = snm.fit(standard, torch.zeros(10), method="laplace")
    with pytest.warns(snm.ApproximationWarning, match="family='auto'"):
        fit.mcmc(funnel)


def test_a_part_that_no_step_can_enter_gives_a_warning():
    def needle(theta):  # Where θ₀ > 1.5, which is 7% of the mass, θ₁ is very narrow.
        log_precision = 12 * torch.sigmoid(200 * (theta[0] - 1.5))
        return standard(theta[0]) + standard(theta[1] * log_precision.exp()) + log_precision

    fit = snm.fit(lambda t: standard(t * 4), torch.zeros(2), method="laplace")
    with pytest.warns(snm.ApproximationWarning, match="may miss a narrow part"):
        fit.mcmc(needle)


def test_one_stuck_chain_gives_a_warning(laplace, monkeypatch):
    def first_stays(density, start, *rest):
        result, first = move(density, start, *rest), torch.arange(len(start.points)) == 0
        return result._replace(
            state=start.where(first, result.state), chance=result.chance.masked_fill(first, 1e-3)
        )

    move = sampler.move
    monkeypatch.setattr(sampler, "move", first_stays)
    monkeypatch.setattr(fitting_chains, "_EFFORT", 0.3)
    with pytest.warns(snm.ApproximationWarning, match="1 of the chains got stuck"):
        laplace.mcmc(log_gammas)


def test_a_time_limit_stops_the_run_and_leaves_most_of_it_for_sampling(laplace, monkeypatch):
    # Each look at the clock takes a millisecond, and a flat density never settles.
    ticks = (n / 1000 for n in range(10**9))
    monkeypatch.setattr(clock, "time", type("Clock", (), {"time": lambda: next(ticks)}))
    with pytest.warns(snm.ApproximationWarning, match="not converged"):
        chains = laplace.mcmc(lambda t: -torch.nn.functional.softplus(t).sum(), time_limit=1)
    assert next(ticks) < 1.1
    assert chains.diagnostics()["moves"] > 3 * chains.num_chains
    with pytest.warns(snm.ApproximationWarning, match="some are repeated"):
        assert laplace.mcmc(log_gammas, time_limit=1e-3).get_samples().shape == (4000, 3)


def test_a_seed_fixes_the_draws_and_leaves_the_generator_alone(laplace):
    before = torch.get_rng_state()
    first, second, other = (laplace.mcmc(log_gammas, seed=s).get_samples() for s in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(first, second)
    assert not torch.equal(first, other)


def test_it_takes_the_inputs_device_and_shows_progress(laplace, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with torch.device("meta"), torch.inference_mode():
        chains = laplace.mcmc(log_gammas)
        assert chains.get_samples().device == laplace.mode.device
        chains.summary()
    shown = capsys.readouterr().err
    assert "warming up" in shown
    assert "sampling" in shown


def test_a_batch_is_refused_and_one_of_it_serves_once_loaded(tmp_path):
    def shifted(theta, centre):
        return log_gammas(theta - centre)

    centres = torch.tensor([0.0, 5.0])
    snm.fit(shifted, torch.zeros(2, 2), args=(centres,), method="laplace").save(tmp_path / "fits")
    fits = snm.Fit.load(tmp_path / "fits")
    with pytest.raises(ValueError, match="mcmc"):
        fits.mcmc(shifted, args=(centres,))
    assert_log_gammas(fits[1].mcmc(shifted, args=(centres[1],)).get_samples() - 5)
    with pytest.raises(ValueError, match="num_samples"):
        fits[1].mcmc(shifted, args=(centres[1],), num_samples=0)


def test_a_long_run_keeps_a_bounded_number_of_moves_within_its_gradients(laplace):
    class Kept(torch.Tensor):
        alive = most = 0

        def __del__(self):
            Kept.alive -= 1

    def keep(theta):
        Kept.alive += 1
        Kept.most = max(Kept.most, Kept.alive)
        holder = theta.clone()
        holder.marker = torch.empty(0).as_subclass(Kept)
        return holder

    chains = sampler_for(log_gammas, laplace, torch.randn(12, 3))
    run = collect(chains, 400, 10, math.inf, keep)
    assert (run.gradients, run.draws.shape) == (400, (12, 10, 3))
    assert Kept.most <= 20 < run.moves / 4


def test_a_traced_density_is_not_called_for_each_gradient(laplace):
    chains, calls = sampler_for(log_gammas, laplace), []
    evaluate = chains.target.value_and_gradient
    chains.target.value_and_gradient = lambda x: calls.append(1) or evaluate(x)
    assert collect(chains, 100, 100).gradients == 100
    assert len(calls) < 10


def test_a_map_that_overflows_at_the_starts_is_passed_over():
    ones = torch.ones(3, dtype=torch.float64)
    target = function_target(log_gammas, (), ones).prepared(ones)
    maps = [Affine(0 * ones, 1e-320 * ones), Affine(0 * ones, ones)]
    chains = sampler.Sampler(target, maps, torch.randn(100, 3, dtype=ones.dtype), 0 * ones)
    assert chains.transport is maps[1]
    assert chains.state.gradients.isfinite().all()


def test_draws_that_their_dtype_cannot_resolve_give_a_warning():
    def narrow(theta):
        return -((theta - 1e6) / 0.01).square().sum() / 2

    with pytest.warns(snm.ApproximationWarning, match="dtype"):
        fit = snm.fit(narrow, torch.full((2,), 1e6, dtype=torch.float32), method="laplace")
    with pytest.warns(snm.ApproximationWarning, match="Use float64"):
        assert fit.mcmc(narrow, seed=0, num_samples=100).doubtful
