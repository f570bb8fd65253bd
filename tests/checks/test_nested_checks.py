"""Each check of a nested fit, on a fit that is spoilt where the other checks do not look."""

from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch
from multilevel_problems import effects, matched

import torch_snm as snm
from torch_snm import Flag, Status
from torch_snm.checks.nested import _held_down, check_nested
from torch_snm.checks.quantities import Quantities
from torch_snm.checks.reference import ReferenceDraws
from torch_snm.checks.report import CURABLE
from torch_snm.engines import nested
from torch_snm.engines.shared_family import fit_shared
from torch_snm.estimators.nested.integrators import Expansion, Quadrature
from torch_snm.estimators.sampling.pool import weighted_sample
from torch_snm.families.table import FLAT
from torch_snm.matching.shrinkage import Remedy

pytestmark = pytest.mark.cpu_only
SMALL = slice(302, 305)


def model():
    """The data fix a + b, which the many locals follow. A small site has a funnel of its own."""
    a, b = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in "ab")
    u = effects("u", 300, a + b, torch.tensor(0.1), centred=True)
    tau = torch.exp(a / 2)
    v = effects("v", 3, 0.0, tau, centred=True)
    pyro.factor("y", -((u - 1) ** 2).sum() / 200 - (v**2).sum() / 2)


@pytest.fixture
def case(monkeypatch):
    """A sound fit, and a function that checks any other of the same model."""
    calls = []

    def recording(*args):
        calls.append(args)
        return check_nested(*args)

    monkeypatch.setattr(nested, "check_nested", recording)
    assert not matched(model, local=["u", "v"]).fit.doubtful
    ((fit, target, description, dtype, budget),) = calls
    return fit, lambda fit, dtype=dtype: check_nested(fit, target, description, dtype, budget)


def doubts(report):
    return Flag(int(report.flags)) & (CURABLE | Flag.LOW_PRECISION)


def faulty(report):
    """The coordinates that are past a limit."""
    faults = report.diagnostics.errors.faults()[0, : SMALL.stop]
    return set((faults.amax(-1) > 1).nonzero()[:, 0].tolist())


def with_located(fit, **changes):
    return replace(fit, draws=replace(fit.draws, located=replace(fit.draws.located, **changes)))


def test_shared_mass_where_there_are_no_draws(case):
    (fit, check), outlying = case, torch.tensor([30.0, -30.0])
    sample = fit.draws.sample
    points = sample.points + outlying * (torch.rand_like(sample.weights) < 0.1).unsqueeze(-1)
    spoilt = weighted_sample(points, sample.log_weights + sample.log_proposal, sample.log_proposal)
    spoilt.ess = 10 * spoilt.ess  # Enough for a mixture.
    (shared,) = fit_shared(spoilt, Remedy("shrink"), 0)
    assert faulty(check(replace(fit, shared=replace(shared, errors=fit.shared.errors)))) == set()
    reference = ReferenceDraws.of(Quantities(torch.zeros(1, 0, 2), torch.zeros(1, 0)), sample)
    errors = reference.judge(shared.family, shared.answer.distribution, 0)
    assert faulty(check(replace(fit, shared=replace(shared, errors=errors)))) == {0, 1}


def test_shared_dependence_that_only_the_locals_feel(case):
    fit, check = case
    q = fit.shared.answer.distribution
    apart = snm.MultivariateSkewNormal(q.mean, 0 * q.mean, q.variance.diag_embed())
    answer = fit.shared.answer._replace(distribution=apart)
    report = check(replace(fit, shared=replace(fit.shared, family=FLAT["msn"], answer=answer)))
    assert faulty(report) & set(range(2, SMALL.start))


def test_polynomials_that_are_wrong_for_a_small_site(case):
    fit, check = case
    c, small = fit.q.conditional, fit.q.order[2:] >= SMALL.start
    spoilt = replace(c, base=c.base + 0.5 * small)
    assert faulty(check(replace(fit, conditional=spoilt))) == set(range(SMALL.start, SMALL.stop))


def test_polynomials_that_are_wrong_only_far_out(case):
    fit, check = case
    moved = replace(fit.far.at, peak=fit.far.at.peak + 1000 * fit.far.at.peak_sd)
    assert doubts(check(replace(fit, far=replace(fit.far, at=moved)))) & Flag.POOR_MARGINS


def test_a_local_of_the_wrong_shape(case):
    fit, check = case
    misfit = 0.1 * (fit.q.order[None, 2:] == 100)
    assert faulty(check(replace(fit, draws=replace(fit.draws, misfit=misfit)))) == {100}


def test_shared_draws_that_cannot_be_trusted(case):
    fit, check = case
    draws, sample, one = fit.draws, fit.draws.sample, torch.ones(1)
    for spoilt in (
        replace(draws, sample=replace(sample, size=300 * one)),
        replace(draws, sample=replace(sample, pareto_k=0.9 * one, ess=sample.ess / 4)),
        replace(draws, undefined=torch.arange(draws.undefined.shape[1])[None] % 20 == 0),
    ):
        assert doubts(check(replace(fit, draws=spoilt))) == Flag.UNRELIABLE_MOMENTS


def test_a_fit_that_its_dtype_cannot_hold(case):
    fit, check = case
    c, outer = fit.conditional, fit.draws.located.outer
    narrow = replace(outer, at=replace(outer.at, peak_sd=1e-8 * outer.at.peak_sd))
    assert doubts(check(with_located(fit, outer=narrow), torch.float32)) == Flag.LOW_PRECISION
    huge = replace(c, limits=1e60 * c.limits)
    assert check(replace(fit, conditional=huge), torch.float32).status == Status.NON_FINITE


def test_only_an_integrator_of_known_accuracy_spares_a_fit_the_referee(case):
    fit, _ = case
    assert fit.exact
    for integrator in Expansion(), Quadrature(63, passes=2):
        assert not with_located(fit, marginal=fit.marginal.by(integrator)).exact
    assert not replace(fit, draws=replace(fit.draws, misfit=fit.draws.misfit + 0.04)).exact


def test_one_draw_far_in_the_fits_tail_does_not_stand_for_it():
    log_ratios = torch.zeros(1, 1000).index_fill(1, torch.tensor(7), 15.0)
    weights = _held_down(log_ratios, torch.full_like(log_ratios, 1e-3))
    assert weights.max() == pytest.approx(3 / 1002)
