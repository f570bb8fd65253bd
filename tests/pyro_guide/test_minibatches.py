"""Latents in subsampled plates: a match on all the data, and then SVI on minibatches."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import assert_close
from pyro import infer

import torch_snm as snm


def rates(y, size=None):
    centre = pyro.sample("centre", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y), subsample_size=size) as rows:
        rate = pyro.sample("rate", dist.LogNormal(centre, 1.0))
        pyro.sample("y", dist.Normal(rate.log(), 1.0), obs=y[rows])


def test_create_plates_gives_an_unbiased_elbo():
    y, rows = torch.linspace(-1, 4, 12), [torch.arange(12)]
    guide = snm.AutoSkewNormal(
        rates, "laplace", create_plates=lambda y: pyro.plate("rows", 12, subsample=rows[0])
    )
    guide.match(y)
    losses = []
    for rows[0] in torch.arange(12).split(4):
        pyro.set_rng_seed(0)
        losses.append(infer.Trace_ELBO(3, 1, vectorize_particles=True).loss(rates, guide, y))
    assert guide(y)["rate"].shape == (4,)
    exact = dist.MultivariateNormal(0 * y, 1 + 2 * torch.eye(12)).log_prob(y)
    assert_close(-sum(losses) / 3, exact, 0.02)


@pytest.mark.usefixtures("both_dtypes")
@pytest.mark.parametrize("matched_with", [None, 4])
def test_the_models_own_plate_gives_an_unbiased_elbo(matched_with):
    y, guide = torch.linspace(-1, 4, 12), snm.AutoSkewNormal(rates, "laplace")
    guide.match(y, matched_with)
    assert_close(guide.median()["centre"], y.sum() / 14, 1e-4)
    elbo = infer.Trace_ELBO(8, 1, vectorize_particles=True)
    losses = torch.tensor([elbo.loss(rates, guide, y, 6) for _ in range(150)])
    exact = dist.MultivariateNormal(0 * y, 1 + 2 * torch.eye(12)).log_prob(y)
    assert_close(-losses.mean(), exact, 4 * float(losses.std()) / 150**0.5)
    infer.SVI(rates, guide, pyro.optim.Adam({}), elbo).step(y, 3)
    assert guide(y, 3)["rate"].shape == (3,)
    assert guide(y)["rate"].shape == (12,)
    assert guide.sample_posterior(2, y, 3)["rate"].shape == (2, 12)


def test_refine_takes_all_the_rows_of_a_plate_of_latents():
    def model(y):
        with pyro.plate("rows", len(y), subsample_size=4) as rows:
            z = pyro.sample("z", dist.Normal(pyro.param("centre", torch.tensor(0.0)), 1.0))
            pyro.sample("y", dist.Normal(z, 1.0), obs=y[rows])

    snm.AutoSkewNormal(model, seed=0).refine(torch.linspace(-1, 4, 12))
    assert_close(pyro.param("centre").detach(), 1.5, 0.05)


@pytest.mark.parametrize("inside", [False, True])
def test_rows_that_are_tied_together_are_refused(inside):
    def model(y):
        with pyro.plate("rows", len(y), subsample_size=4) as rows:
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(z.cumsum(-1) if inside else z, 1.0), obs=y[rows])
        pyro.factor("shrinkage", -z.square().sum() * (not inside))

    guide = snm.AutoSkewNormal(model, "laplace")
    guide.match(torch.ones(12))
    for _ in range(2):
        with pytest.raises(ValueError, match=r"'z' is in the subsampled plate 'rows'.*bias"):
            infer.Trace_ELBO().loss(model, guide, torch.ones(12))


def from_a_loader(y, rows):
    with pyro.plate("rows", 12, subsample=rows):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(z + 0 * y, 1.0), obs=y)


def test_minibatches_that_are_cut_outside_the_model():
    y, rows = torch.linspace(-1, 4, 12), torch.arange(12)
    guide = snm.AutoSkewNormal(from_a_loader, "laplace")
    with pytest.raises(ValueError, match=r"only a minibatch.*guide\.match"):
        guide(y[:4], rows[:4])
    guide.match(y, rows)
    with pytest.raises(ValueError, match=r"'z'.*create_plates"):
        guide(y[:4], rows[:4])
    guide.create_plates = lambda y, rows: pyro.plate("rows", 12, subsample=rows)
    total = 0
    for some in rows.flip(0).split(4):
        pyro.set_rng_seed(0)
        total -= infer.Trace_ELBO().loss(from_a_loader, guide, y[some], some) / 3
    assert_close(total, dist.Normal(0.0, 2**0.5).log_prob(y).sum(), 0.02)


def test_a_whole_data_set_out_of_order_is_warned_of():
    y, rows = torch.linspace(-1, 4, 12), torch.arange(12)
    guide = snm.AutoSkewNormal(
        from_a_loader, "laplace", create_plates=lambda y, i: pyro.plate("rows", 12, subsample=i)
    )
    with pytest.warns(UserWarning, match="'rows' has all its rows, but out of order"):
        guide.match(y.flip(0), rows.flip(0))
    guide.match(y, rows)
    with pytest.warns(UserWarning, match="out of order"):
        guide(y.flip(0), rows.flip(0))
