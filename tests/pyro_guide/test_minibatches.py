"""Latents in subsampled plates: a match on all the data, and then SVI on minibatches."""

import pyro
import pyro.distributions as dist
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
