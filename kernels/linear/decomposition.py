"""Σ = D + R, with D diagonal and R positive semidefinite: section 4 of Hans and others."""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax


def _spectrum(covariance: Array, diagonal: Array) -> Array:
    return jnp.linalg.eigvalsh(covariance * lax.rsqrt(diagonal * diagonal[:, None]))


def largest_multiple(covariance: Array, diagonal: Array) -> Array:
    """The multiple of `diagonal` that makes R singular (corollary 1)."""
    return diagonal * _spectrum(covariance, diagonal)[0]


def default(covariance: Array) -> Array:
    """Section 4.2, with ρ = 1."""
    return largest_multiple(covariance, jnp.diag(covariance))


def optimal(covariance: Array, start: Array | None = None, num_steps: int = 40) -> Array:
    """Proposition 1's D, which gives D^(-1/2) Σ D^(-1/2) the least condition number.

    Adam minimises a smooth upper bound on the log condition number, and the bound tightens as the
    steps shrink. The best point on the way is kept, so the result is no worse than the start.
    """
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, num_steps), b1=0.7)

    def bound(log_diagonal: Array, inv_temperature: Array) -> tuple[Array, Array]:
        logs = jnp.log(_spectrum(covariance, jnp.exp(log_diagonal)))
        smooth = jax.nn.logsumexp(inv_temperature * logs) + jax.nn.logsumexp(
            -inv_temperature * logs
        )
        return smooth / inv_temperature, logs[-1] - logs[0]

    def step(carry: tuple, inv_temperature: Array) -> tuple[tuple, tuple[Array, Array]]:
        point, state = carry
        slope, exact = jax.grad(bound, has_aux=True)(point, inv_temperature)
        change, state = optimizer.update(slope, state)
        return (point + change, state), (point, exact)

    first = jnp.log(jnp.diag(covariance) if start is None else start)
    inv_temperature = jnp.geomspace(10, 5 * num_steps, num_steps)
    points, values = lax.scan(step, (first, optimizer.init(first)), inv_temperature)[1]
    return largest_multiple(covariance, jnp.exp(points[jnp.nanargmin(values)]))


def draw_shared(
    key: Array, covariance: Array, diagonal: Array, errors: Array, scales: Array
) -> Array:
    """Draw equation 11's Z, the part of each row's error e that has the covariance R::

        Z | e ~ N(R Σ⁻¹ e, scale² (R − R Σ⁻¹ R))

    `errors` is rows by columns, and `scales` has each row's scale. R may be singular.
    """
    root = jnp.sqrt(diagonal)
    values, axes = jnp.linalg.eigh(covariance / (root * root[:, None]))
    share = jnp.maximum(1 - 1 / values, 0)
    noise = scales[:, None] * jax.random.normal(key, errors.shape, errors.dtype)
    return (share * (errors / root @ axes) + jnp.sqrt(share) * noise) @ axes.T * root
