"""No kept result outlives a change to the tensors that it came from."""

import copy

import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import assert_close

import torch_snm as snm
from torch_snm.families.table import map_parameters


def groups():
    centre = pyro.sample("centre", dist.Normal(0.0, 1.0))
    with pyro.plate("groups", 4):
        level = pyro.sample("level", dist.Normal(centre, 1.0))
        pyro.sample("y", dist.Poisson(level.exp()), obs=torch.arange(2.0, 6.0))


def matched(family):
    options = {"local": ["level"], "ess": 500} if family == "nested" else {"method": "dm"}
    guide = snm.AutoSkewNormal(groups, family=family, seed=0, check=False, **options)
    guide.match()
    return guide


@pytest.mark.parametrize("family", ["msn", "copula", "nested"])
def test_a_draw_is_scored_by_its_values(family):
    guide = matched(family)
    exact = guide.fit.distribution
    for q in (guide.get_posterior(), guide._posterior(training=True)):
        for write in (lambda x: x, lambda x: x[:, 0].zero_(), lambda x: x.data[:, 1].zero_()):
            draws = q.rsample((3,))
            write(draws)
            plain = draws.detach().clone().requires_grad_()
            expected = exact.log_prob(plain)
            assert_close(q.score_parts(draws).log_prob, expected, 0.01)
            (slope,) = torch.autograd.grad(q.log_prob(draws).sum(), draws)
            assert_close(slope, torch.autograd.grad(expected.sum(), plain)[0], 0.05)


def test_nested_margins_follow_the_parameters():
    q = map_parameters(matched("nested").fit.distribution, torch.clone)
    before = q.mean.clone()
    q.mean.zero_()
    assert_close(copy.deepcopy(q).mean, before)
    assert_close(q.mean, before)
    q.conditional.base.data += 5
    assert_close(q.mean - before, [0, 5, 5, 5, 5])


@pytest.mark.parametrize("name", ["scale_matrix", "scale_tril"])
def test_an_msn_follows_its_matrix(name):
    matrix = torch.eye(2)
    q = snm.MultivariateSkewNormal(torch.zeros(2), torch.zeros(2), **{name: matrix})
    views = q, q.expand([1])
    for view in views:
        assert_close(view.scale_matrix, view.scale_tril)
        view.sample()
    matrix.data *= 9 if name == "scale_matrix" else 3
    for view in views:
        assert_close(view.scale_matrix, 9 * torch.eye(2))
        assert_close(view.scale_tril, 3 * torch.eye(2))
        assert_close(view.sample((4000,)).std(0), 3, 0.2)
        assert_close(
            view.log_prob(torch.ones(2)), 2 * dist.Normal(0.0, 3.0).log_prob(torch.ones(()))
        )
