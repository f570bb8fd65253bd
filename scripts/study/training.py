"""SVI for the benchmarks: Pyro's Gaussian guides at their best, and ELBO estimates."""

from collections.abc import Callable

import pyro
import torch
from pyro.infer import SVI, Trace_ELBO, autoguide
from torch.distributions import biject_to


def _init_to_origin(site: dict) -> torch.Tensor:
    """0 on the unconstrained scale. ``init_to_feasible`` cannot do that for an improper prior."""
    prior = site["fn"]
    transform, like = biject_to(prior.support), vars(getattr(prior, "base_dist", prior)).values()
    device = next((v.device for v in like if isinstance(v, torch.Tensor)), None)
    return transform(torch.zeros(transform.inverse_shape(prior.shape()), device=device))


def stepper(model: Callable, guide: Callable, rate: float, decay: float = 1.0) -> Callable:
    """A function that takes one SVI step, and multiplies the learning rate by ``decay``."""
    optimiser = pyro.optim.ClippedAdam({"lr": rate, "lrd": decay, "clip_norm": 1e6})
    return SVI(model, guide, optimiser, Trace_ELBO()).step


def train(model: Callable, guide: Callable, steps: int, rate: float, *args: torch.Tensor) -> None:
    """Run SVI while the learning rate falls fiftyfold, which settles Adam's jitter."""
    step = stepper(model, guide, rate, decay=0.02 ** (1 / steps))
    for _ in range(steps):
        step(*args)


def gaussian_guide(model: Callable) -> autoguide.AutoMultivariateNormal:
    """``AutoMultivariateNormal`` from 0; its default start is far out under a wide prior."""
    pyro.clear_param_store()
    return autoguide.AutoMultivariateNormal(model, init_loc_fn=_init_to_origin)


def laplace_guide(model: Callable, steps: int) -> autoguide.AutoMultivariateNormal | None:
    """Pyro's Laplace approximation after ``steps`` of Adam, or None if its Hessian is unusable."""
    pyro.clear_param_store()
    point = autoguide.AutoLaplaceApproximation(model, init_loc_fn=_init_to_origin)
    try:
        train(model, point, steps, 0.1)
        return point.laplace_approximation()
    except (ValueError, torch.linalg.LinAlgError):
        return None
