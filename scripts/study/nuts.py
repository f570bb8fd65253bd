"""Reference draws from NumPyro's No-U-Turn sampler."""

import functools
from collections.abc import Callable

import numpy as np

from .cache import Arrays, cached
from .simulations import PRIOR_SCALE

try:
    import jax
    import jax.numpy as jnp
    from numpyro.diagnostics import split_gelman_rubin
    from numpyro.infer import MCMC, NUTS, init_to_uniform
except ImportError as error:
    raise ImportError('NUTS references need NumPyro: pip install ".[benchmarks]"') from error

jax.config.update("jax_enable_x64", True)

R_HAT_LIMIT = 1.01
LOG_CDFS = {"probit": jax.scipy.special.log_ndtr, "logit": jax.nn.log_sigmoid}


@functools.cache
def glm_sampler(link: str, warmup: int, draws: int) -> Callable:
    """A compiled ``(key, X, y) -> draws`` for binary regression under the paper's prior."""

    def run(key: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
        signed = (2 * y - 1)[:, None] * X

        def potential(theta: jax.Array) -> jax.Array:
            return 0.5 * theta @ theta / PRIOR_SCALE**2 - LOG_CDFS[link](signed @ theta).sum()

        kernel = NUTS(potential_fn=potential, dense_mass=True)
        mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
        mcmc.run(key, init_params=jnp.zeros(X.shape[1]))
        return mcmc.get_samples()

    return jax.jit(run)


def largest_r_hat(chains: np.ndarray) -> float:
    """The worst split R-hat of draws ``(chains, draws, ...)``, constants left out."""
    flat = chains.reshape(*chains.shape[:2], -1)
    return float(split_gelman_rubin(flat[..., flat.std((0, 1)) > 1e-12]).max())


def glm_reference(link: str, X: np.ndarray, y: np.ndarray, draws: int) -> np.ndarray | None:
    """Cached draws ``(draws, p)``, or None if the chain fails its R-hat check."""

    def compute() -> Arrays:
        chain = glm_sampler(link, draws // 9, draws)(jax.random.key(0), X, y)
        return {"draws": np.asarray(chain, dtype=np.float32)}

    chain = cached(f"nuts-{link}", [X, y, draws], compute)["draws"].astype(float)
    return chain if largest_r_hat(chain[None]) < R_HAT_LIMIT else None


def model_reference(
    name: str,
    model: Callable,
    inputs: list,
    draws: int,
    sites: tuple = (),
    accept: float = 0.95,
    start: Callable = init_to_uniform,
) -> tuple[Arrays, float]:
    """Cached constrained draws of a NumPyro model from four chains, and their worst R-hat."""

    def compute() -> Arrays:
        kernel = NUTS(model, target_accept_prob=accept, init_strategy=start)
        mcmc = MCMC(
            kernel,
            num_warmup=max(100, min(2000, draws // 25)),
            num_samples=draws // 4,
            num_chains=4,
            chain_method="sequential" if sites else "vectorized",
            progress_bar=False,
        )
        mcmc.run(jax.random.key(0))
        found = mcmc.get_samples(group_by_chain=True)
        return {name: np.asarray(found[name]) for name in sites or found}

    chains = cached(f"nuts-{name}", [*inputs, draws], compute)
    r_hat = max(largest_r_hat(site) for site in chains.values())
    return {k: v.reshape(-1, *v.shape[2:]) for k, v in chains.items()}, r_hat
