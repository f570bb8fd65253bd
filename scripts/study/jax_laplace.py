"""The batch benchmark's peer: Newton's method for probit regression under ``jit(vmap(...))``."""

import jax
import jax.numpy as jnp

jax.config.update("jax_enable_x64", True)


def _laplace(X: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    signed = (2 * y - 1)[:, None] * X

    def newton(state: tuple) -> tuple:
        eta = signed @ state[0]
        slope = jnp.exp(jax.scipy.stats.norm.logpdf(eta) - jax.scipy.special.log_ndtr(eta))
        gradient = state[0] - slope @ signed
        factor = jnp.linalg.cholesky(signed.T * (slope * (eta + slope)) @ signed + start[1])
        step = jax.scipy.linalg.cho_solve((factor, True), gradient)
        return state[0] - step, factor, gradient @ step

    start = jnp.zeros(X.shape[1]), jnp.eye(X.shape[1]), jnp.inf
    return jax.lax.while_loop(lambda state: state[2] > 1e-12, newton, start)[:2]


_compiled = jax.jit(jax.vmap(_laplace))


def laplace(X: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Modes and Hessian factors under a N(0, I) prior, with derivatives in closed form."""
    return jax.block_until_ready(_compiled(X, y))
