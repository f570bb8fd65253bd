"""One vocabulary for Pyro and NumPyro, so that each benchmark model is written once."""

import functools
from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions
import torch


def _loop(step: Callable, carry: object, inputs: torch.Tensor) -> torch.Tensor:
    outputs = []
    for value in inputs:
        carry, output = step(carry, value)
        outputs.append(output)
    return torch.stack(outputs)


def for_pyro(model: Callable, data: dict[str, np.ndarray]) -> Callable:
    """``model(backend, **data)`` as a Pyro model with no arguments."""
    backend = SimpleNamespace(
        sample=pyro.sample,
        plate=pyro.plate,
        factor=pyro.factor,
        deterministic=pyro.deterministic,
        dist=pyro.distributions,
        xp=torch,
        sigmoid=torch.sigmoid,
        scan=_loop,
    )
    return functools.partial(model, backend, **{k: torch.tensor(v) for k, v in data.items()})


def for_numpyro(model: Callable, data: dict[str, np.ndarray]) -> Callable:
    """``model(backend, **data)`` as a NumPyro model with no arguments."""
    import jax
    import numpyro

    backend = SimpleNamespace(
        sample=numpyro.sample,
        plate=numpyro.plate,
        factor=numpyro.factor,
        deterministic=numpyro.deterministic,
        dist=numpyro.distributions,
        xp=jax.numpy,
        sigmoid=jax.nn.sigmoid,
        scan=lambda *args: jax.lax.scan(*args)[1],
    )
    return functools.partial(model, backend, **{k: jax.numpy.asarray(v) for k, v in data.items()})
