"""The batch benchmark's peer: Newton's method for probit regression under ``jit(vmap(...))``."""

import jax
import jax.numpy as jnp

jax.config.update("jax_enable_x64", True)


def _laplace(X: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    def loss(theta: jax.Array) -> jax.Array:
        return theta @ theta / 2 - jax.scipy.special.log_ndtr((2 * y - 1) * (X @ theta)).sum()

    def newton(state: tuple) -> tuple:
        gradient = jax.grad(loss)(state[0])
        factor = jnp.linalg.cholesky(jax.hessian(loss)(state[0]))
        step = jax.scipy.linalg.cho_solve((factor, True), gradient)
        return state[0] - step, factor, gradient @ step

    start = jnp.zeros(X.shape[1]), jnp.eye(X.shape[1]), jnp.inf
    return jax.lax.while_loop(lambda state: state[2] > 1e-14, newton, start)[:2]


_compiled = jax.jit(jax.vmap(_laplace))


def laplace(X: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Modes and Hessian factors under a N(0, I) prior, to the tolerance that torch_snm uses."""
    return jax.block_until_ready(_compiled(X, y))
