"""Which engines the plan gives a problem, with stubs in their places."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from multilevel_problems import group_means, matched
from planning.stubs import BAD, DECLINED, FAILED, GOOD, PASSED, POOR, UNRELIABLE, Stub, problems
from problems import assert_close

import torch_snm as snm
from torch_snm.engines.joint import JointEngine
from torch_snm.engines.nested import NestedEngine
from torch_snm.estimators.budget import Budget
from torch_snm.planning.plan import PLAN
from torch_snm.planning.runner import run_plan
from torch_snm.targets.description import Block

ROWS = ("hierarchy", "quick", "any locals", "patient")
SITES = (Block("scale", np.arange(1)), Block("effects", np.arange(1, 3), plated=True))


@pytest.mark.parametrize(
    ("settings", "answers", "route"),
    [
        ({"blocks": ()}, [GOOD], ["patient"]),
        ({"method": "laplace"}, [GOOD], ["patient"]),
        ({}, [GOOD], ["hierarchy"]),
        ({}, [PASSED, GOOD], ["hierarchy", "quick"]),
        ({}, [PASSED, BAD], ["hierarchy", "quick"]),
        ({}, [PASSED, DECLINED, GOOD], ["hierarchy", "quick", "any locals"]),
        ({}, [PASSED, DECLINED, DECLINED, GOOD], list(ROWS)),
        ({}, [DECLINED, GOOD], ["hierarchy", "patient"]),
        ({"p": 16}, [POOR, GOOD], ["hierarchy", "patient"]),
        ({"p": 17}, [POOR], ["hierarchy"]),
        ({"p": 64}, [BAD, GOOD], ["hierarchy", "patient"]),
        ({"p": 64}, [BAD | {"flags": snm.Flag.REFEREED}], ["hierarchy"]),
        ({"p": 65}, [BAD], ["hierarchy"]),
        ({"p": 65}, [FAILED, GOOD], ["hierarchy", "patient"]),
        ({"p": 5000}, [FAILED], ["hierarchy"]),
        ({"family": "nested"}, [BAD], ["hierarchy"]),
        ({"family": "msn"}, [DECLINED, BAD], ["quick", "any locals"]),
        ({"family": "msn"}, [DECLINED, UNRELIABLE, BAD], ["quick", "any locals", "patient"]),
        ({"family": "msn", "p": 65}, [BAD], ["hierarchy"]),
    ],
)
def test_the_route(settings, answers, route, monkeypatch):
    engines = (getattr(step.engine, "engine", step.engine) for step in PLAN)
    taken, rows = [], dict(zip(engines, ROWS, strict=True))

    def fit(engine, problem, budget):
        taken.append(rows[engine])
        return Stub("", [answers[len(taken) - 1]]).fit(problem, budget)

    for kind in (JointEngine, NestedEngine):
        monkeypatch.setattr(kind, "fit", fit)
    run_plan(PLAN, problems(**{"blocks": SITES} | settings), Budget())
    assert taken == route


def test_the_summary_says_what_was_tried_and_a_saved_fit_remembers(tmp_path):
    def banana(t):
        return -(t[0] ** 2) / 2 - 2 * (t[1] - t[0] ** 2) ** 2

    snm.fit(banana, torch.zeros(2), family="auto", seed=0).save(tmp_path / "fit.pt")
    tried = snm.Fit.load(tmp_path / "fit.pt").summary().diagnostics["tried"]
    assert tried == "joint fit (good, with mixture preferred to msn and copula)"


def test_a_model_that_cannot_be_traced_is_told_that_it_lost_the_nested_fit():
    def model(y):
        centre = pyro.sample("centre", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 2):
            z = pyro.sample("z", dist.Normal(centre, 1.0 if centre < 100 else 2.0))
            pyro.sample("y", dist.Normal(z, 1.0), obs=y)

    with pytest.warns(RuntimeWarning, match="slow loop"):
        guide = matched(model, torch.zeros(2), family="auto", ess=500)
    assert "nested fit (declined: " in guide.fit.summary().diagnostics["tried"]


def test_a_batch_gives_each_problem_the_route_of_a_single_match():
    def model(design, y):
        tau = pyro.sample("tau", dist.LogNormal(0.0, 0.1))
        with pyro.plate("effects", 8):
            u = pyro.sample("u", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(design @ u, tau).to_event(1), obs=y)

    designs = torch.eye(8).repeat(2, 20, 1)
    designs[0, 0] = 1  # One row that reads every effect.
    y = torch.randn(2, 160)
    fits = snm.AutoSkewNormal(model, family="auto", seed=0).match_batch(designs, y)
    assert [fit.family == "nested" for fit in fits] == [False, True]
    for fit, data in zip(fits, zip(designs, y, strict=True), strict=True):
        alone = matched(model, *data, family="auto").fit
        assert_close(fit.distribution.mean, alone.distribution.mean, 1e-4)


@pytest.mark.parametrize("family", ["auto", "nested", "msn"])
def test_a_batch_may_size_a_plate_from_its_data(family):
    def model(group, y):
        group_means(group, y, int(group.max()) + 1)

    group = (torch.arange(600) % 3).expand(2, -1)
    y = torch.randn(2, 600) / 10 + torch.tensor([-2.0, 0.0, 2.0])[group]
    options = {"family": family} | ({"method": "laplace"} if family == "msn" else {})
    fits = snm.AutoSkewNormal(model, seed=0, **options).match_batch(group, y)
    alone = matched(model, group[1], y[1], **options).fit
    assert_close(fits[1].distribution.mean, alone.distribution.mean, 1e-4)
