"""Mass far along a curved ridge, against quadrature."""

import torch
from problems import assert_close

import torch_snm as snm
from torch_snm.estimators.mode.newton import find_mode
from torch_snm.estimators.sampling.clusters import Clusters
from torch_snm.estimators.sampling.pool import Proposal
from torch_snm.estimators.sampling.ridges import missed_slices
from torch_snm.fitting.densities import function_target

DOSES = torch.tensor([1.0, 2, 4, 8], dtype=torch.float64)
RESPONSES, NOISE = 3 * DOSES / (1.5 + DOSES), 0.38


def saturation(theta):
    """A high enough ceiling and half-way dose fit as a straight line does, over a wide ridge."""
    ceiling, log_half = theta
    misfit = (RESPONSES - ceiling * DOSES / (log_half.exp() + DOSES)) / NOISE
    return -(misfit @ misfit + (ceiling / 300) ** 2 + (log_half / 5) ** 2) / 2


def exact_share_beyond(log_half):
    grid = torch.linspace(-15, 20, 7001)
    x = DOSES / (grid.exp()[:, None] + DOSES) / NOISE
    precision = x.square().sum(1) + 300**-2
    log_mass = ((x @ RESPONSES / NOISE).square() / precision - precision.log() - grid**2 / 25) / 2
    return log_mass.softmax(0)[grid > log_half].sum()


def test_only_the_problem_with_a_ridge_gets_far_slices():
    def either(theta, ridged):
        return torch.where(ridged, saturation(theta), -theta @ theta / 2)

    start = torch.ones(2)
    found = []
    for ridged in torch.tensor([True, False]):
        target = function_target(either, (ridged,), start).prepared(start)
        mode = find_mode(target, start[None])
        around = Proposal(Clusters.single(mode.point, mode.factor), 6, 64)
        found.append(missed_slices(target, mode, around))
    (slices, ridged), (_, plain) = found
    assert (ridged.item(), plain.item()) == (True, False)
    assert slices.means[0, slices.log_weights[0].isfinite(), 1].max() > 4


def test_the_fit_and_its_chains_have_the_ridges_mass(recwarn):
    exact = exact_share_beyond(3.0)
    assert 0.01 < exact < 0.1
    fit = snm.fit(saturation, torch.ones(2), family="auto", seed=0)
    own, chains = fit.distribution.sample((20_000,)), fit.mcmc(saturation, seed=0).get_samples()
    assert_close((own[:, 1] > 3).double().mean() / exact, 1, 0.4)
    # Chains make few visits, so their share has an sd of about 20%. A missed ridge leaves a fifth.
    assert 0.4 < (chains[:, 1] > 3).double().mean() / exact < 2
    assert all(w.category is snm.ApproximationWarning for w in recwarn)
