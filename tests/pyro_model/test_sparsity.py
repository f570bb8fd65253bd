"""Whatever the distribution, a row that has its own effect is seen to read that effect alone."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_snm.estimators.nested.field import LatentField
from torch_snm.pyro.guide.auto import AutoSkewNormal

pytestmark = pytest.mark.cpu_only
ONE = torch.ones((), dtype=torch.float64)


def three(u):
    return torch.stack([u, -u, 0 * u], -1)


def switching(u):
    state = pyro.sample("state", dist.Bernoulli(0.6), infer={"enumerate": "parallel"})
    return dist.Binomial(6, logits=(u + 9) * state - 9)


LIKELIHOODS = {
    "enumerated": switching,
    "Beta": lambda u: dist.Beta(u.exp(), 2.0),
    "BetaBinomial": lambda u: dist.BetaBinomial(u.exp(), 2.0, 9),
    "Binomial": lambda u: dist.Binomial(9, u.sigmoid()),
    "Categorical": lambda u: dist.Categorical(three(u).softmax(-1)),
    "Cauchy": lambda u: dist.Cauchy(u, 1.0),
    "Dirichlet": lambda u: dist.Dirichlet(three(u).exp()),
    "DirichletMultinomial": lambda u: dist.DirichletMultinomial(three(u).exp(), 5),
    "DiscreteHMM": lambda u: dist.DiscreteHMM(
        three(u), three(three(u))[:, None], dist.Normal(three(ONE).expand(4, 3), 1.0), duration=4
    ),
    "Gamma": lambda u: dist.Gamma(2.0, u.exp()),
    "GammaPoisson": lambda u: dist.GammaPoisson(2.0, u.exp()),
    "Geometric": lambda u: dist.Geometric(logits=u),
    "Gumbel": lambda u: dist.Gumbel(u, 1.0),
    "HalfNormal": lambda u: dist.HalfNormal(u.exp()),
    "Laplace": lambda u: dist.Laplace(u, 1.0),
    "LogNormal": lambda u: dist.LogNormal(u, 1.0),
    "LowRank": lambda u: dist.LowRankMultivariateNormal(
        three(u), three(u)[..., None], three(u).exp()
    ),
    "MixtureSameFamily": lambda u: dist.MixtureSameFamily(
        dist.Categorical(logits=three(u)), dist.Normal(three(u), 1.0)
    ),
    "Multinomial": lambda u: dist.Multinomial(5, logits=three(u)),
    "MultivariateNormal": lambda u: dist.MultivariateNormal(three(u), torch.eye(3) + 1),
    "its own covariance": lambda u: dist.MultivariateNormal(
        three(ONE), three(u).exp().diag_embed() + 1
    ),
    "MultivariateStudentT": lambda u: dist.MultivariateStudentT(4.0, three(u), torch.eye(3)),
    "NegativeBinomial": lambda u: dist.NegativeBinomial(3.0, logits=u),
    "OneHot": lambda u: dist.OneHotCategorical(logits=three(u)),
    "OrderedLogistic": lambda u: dist.OrderedLogistic(u, torch.tensor([-1.0, 1.0])),
    "probit": lambda u: dist.Bernoulli(dist.Normal(0.0, 1.0).cdf(u)),
    "SkewLogistic": lambda u: dist.SkewLogistic(u, 1.0, 2.0),
    "StudentT": lambda u: dist.StudentT(1 + u.exp(), u, 1.0),
    "VonMises": lambda u: dist.VonMises(u, 1 + u.exp()),
    "Weibull": lambda u: dist.Weibull(u.exp(), 2.0),
    "ZeroInflated": lambda u: dist.ZeroInflatedNegativeBinomial(3 * ONE, logits=u, gate_logits=-u),
}


class Found(Exception):
    pass


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_rows_are_independent(name, monkeypatch):
    def stop(field, budget):
        raise Found(field.terms.reads(np.arange(1, 13)).counts.max())

    def model(y):
        tau = pyro.sample("tau", dist.HalfNormal(1.0))
        with pyro.plate("rows", 12):
            u = tau * pyro.sample("z", dist.Normal(0.0, 1.0))
            return pyro.sample("y", LIKELIHOODS[name](u), obs=y)

    y = torch.zeros(12, 4) if name == "DiscreteHMM" else pyro.condition(model, {"tau": ONE})(None)
    monkeypatch.setattr(LatentField, "marginal", stop)
    with pytest.raises(Found, match=r"^1$"):
        AutoSkewNormal(model, family="nested").match(y)
