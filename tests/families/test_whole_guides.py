"""The mixture, the flow and the nested family, in everything that a guide and a fit offer."""

import copy
import pickle

import pyro
import pytest
import torch
from multilevel_problems import assert_moments, exact_group_means, group_data, group_means, matched
from problems import assert_close, normal_model
from pyro.infer import SVI, Predictive, Trace_ELBO

import torch_snm as snm
from torch_snm.families.table import FAMILIES, family_of


@pytest.fixture(params=["mixture", "flow", "nested"])
def problem(request):
    """A matched guide, its model and its data."""
    if request.param != "nested":
        model, data = normal_model, (torch.tensor([0.3, -1.2, 0.8, 2.0, 0.1, -0.4]),)
    else:
        model, data = group_means, group_data()
    return matched(model, *data, family=request.param), model, data


def test_margins_and_moments_agree_with_draws(problem):
    q = problem[0].get_posterior()
    draws, margins = q.sample((100_000,)), q.marginals()
    assert_moments(draws, (q.mean.detach(), q.stddev.detach()), 0.03)
    assert_close(draws.T.corrcoef(), q.covariance_matrix / q.stddev.outer(q.stddev), 0.04)
    levels = torch.tensor([0.01, 0.2, 0.5, 0.9, 0.99])[:, None]
    points = margins.icdf(levels)
    assert_close(margins.cdf(points), levels, 1e-8)
    assert_close((draws < points[:, None]).double().mean(1), levels, 0.012)
    slope = (margins.cdf(points + 1e-6) - margins.cdf(points - 1e-6)) / 2e-6
    assert_close(margins.log_prob(points).exp(), slope, 1e-4)


def test_log_prob_is_the_normalised_density_of_the_draws(problem):
    q = problem[0].fit.distribution
    base, transform = family_of(q).base_and_transform(q)
    x = base.sample()
    volume = torch.autograd.functional.jacobian(transform, x).slogdet()[1]
    assert_close(transform.log_abs_det_jacobian(x, transform(x)), volume, 1e-8)
    assert_close(q.log_prob(transform(x)), base.log_prob(x) - volume, 1e-8)
    assert_close(transform.inv(transform(x).clone()), x, 1e-8)
    # Another density's integral, by importance sampling from q.
    draws = q.sample((100_000,))
    narrow = torch.distributions.MultivariateNormal(draws.median(0).values, 0.3 * draws.T.cov())
    assert_close((narrow.log_prob(draws) - q.log_prob(draws)).exp().mean(), 1, 0.1)


def test_gradients_of_draws_are_those_of_the_distribution(problem):
    guide = problem[0]
    direction, start = torch.randn_like(guide.offsets), guide.offsets.detach().clone()

    def estimates(step):
        guide.offsets.data.copy_(start + step * direction)
        torch.manual_seed(0)
        q = guide.get_posterior()
        draws = q.rsample((50,))
        assert_close(q.log_prob(draws), q.log_prob(draws.clone()), 1e-7)
        return draws.sin().sum() + q.log_prob(draws).sum()

    (gradient,) = torch.autograd.grad(estimates(0.0), guide.offsets)
    assert_close(
        (gradient * direction).sum(), (estimates(1e-6) - estimates(-1e-6)) / 2e-6, 1e-3, 1e-4
    )


def test_svi_starts_near_the_evidence_and_stays_there(problem):
    guide, model, data = problem
    elbo = Trace_ELBO(num_particles=2000, vectorize_particles=True, max_plate_nesting=1)
    assert -0.1 < guide.fit.log_evidence + elbo.loss(model, guide, *data) < 0.3
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.003}), Trace_ELBO())
    for _ in range(20):
        svi.step(*data)
    assert guide.offsets.any()
    assert guide.fit.log_evidence + elbo.loss(model, guide, *data) < 0.4


@pytest.mark.cpu_only
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Estimated shape parameter")
def test_reports(problem):
    import arviz
    from matplotlib import pyplot

    guide, model, data = problem
    draws = guide.sample_posterior(20_000)
    for name, values in guide.quantiles([0.1, 0.5]).items():
        assert_close((draws[name] < values[0]).double().mean(0), 0.1, 0.015)
        assert_close(guide.median()[name], values[1])
    assert Predictive(model, guide=guide, num_samples=3, parallel=True)(*data)["y"].shape[0] == 3
    assert arviz.loo(guide.to_arviz(*data, num_samples=200)).n_data_points == len(data[0])
    assert guide.summary(*data).to_pandas()["accuracy"].between(95, 100).all()
    assert guide.sample_posterior(50, *data, resample=True).keys() >= draws.keys()
    pyplot.switch_backend("Agg")
    assert len(snm.plot_marginals(guide.fit)[0].lines) == 1
    assert snm.plot_pair(guide.fit).collections
    pyplot.close("all")


def test_saved_copied_and_pickled_guides_come_back_whole(problem, tmp_path):
    guide = problem[0]
    guide.offsets.data.normal_(0, 0.05)
    guide.save(tmp_path / "guide.pt")
    guide.fit.save(tmp_path / "fit.pt")
    points = guide.get_posterior().sample((5,))
    for other in (
        snm.AutoSkewNormal.load(tmp_path / "guide.pt"),
        copy.deepcopy(guide),
        pickle.loads(pickle.dumps(guide)),
    ):
        assert torch.equal(
            other.get_posterior().log_prob(points), guide.get_posterior().log_prob(points)
        )
        assert other().keys() == guide().keys()
    assert repr(snm.Fit.load(tmp_path / "fit.pt").summary()) == repr(guide.fit.summary())


@pytest.mark.cpu_only
@pytest.mark.parametrize("family", [*FAMILIES, "auto"])
@pytest.mark.filterwarnings("ignore::torch_snm.ApproximationWarning")
def test_float32_inputs_keep_their_dtype_and_device(family):
    group, y = group_data(3, 12)
    y = y.float()
    with torch.device("meta"):
        guide = matched(group_means, group, y, 3, family=family)
        guide.refine(group, y, 3)
        values = [*guide(group, y, 3).values(), *guide.quantiles([0.5]).values()]
        guide.summary()
    assert {(value.dtype, value.device) for value in values} == {(y.dtype, y.device)}


def test_a_new_group_is_drawn_from_its_prior_given_the_shared_parameters():
    group, y = group_data()
    draws = matched(group_means, group, y).sample_posterior(20_000, torch.tensor([0, 7]), None, 8)
    assert_moments(draws["u"][:, :6], exact_group_means(group, y, 6)[1])
    assert_moments(draws["u"], exact_group_means(group, y, 8)[1])


def test_a_seeded_nested_match_repeats_and_leaves_the_generator_alone():
    group, y = group_data()
    state = torch.get_rng_state()
    first, second = (matched(group_means, group, y).fit for _ in range(2))
    assert torch.equal(first.distribution.mean, second.distribution.mean)
    assert torch.equal(state, torch.get_rng_state())
