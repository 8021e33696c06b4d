"""A Metropolis step for a few parameters whose slope and curvature are cheap to write down.

It is the simplified manifold step of Girolami and Calderhead, "Riemann manifold Langevin and
Hamiltonian Monte Carlo methods", with a drift that makes it exact for a normal. It needs no tuning.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bayesnp.kernels import dense

SURE_GAIN = 10.0


class Local(NamedTuple):
    """A log density at one point. Its `terms` are compared one by one, which keeps their digits."""

    terms: Float[Array, " terms"]
    slope: Float[Array, " size"]
    curvature: Float[Array, "size size"]


def langevin_step(
    key: Array, start: Array, local: Callable[[Array], Local], searching: Array | bool = False
) -> Array:
    """Half the steps are full Newton draws. While `searching`, a clear gain is always taken."""
    keys = jax.random.split(key)
    size, test = jax.random.uniform(keys[0], (2,), start.dtype)
    size = jnp.minimum(0.1 + 1.8 * size, 1)

    def proposal(at: Array) -> tuple[Array, Array, Array]:
        terms, slope, curvature = local(at)
        lower = dense.factor(curvature)
        return terms, lower, (1 - jnp.sqrt(1 - size**2)) * dense.solve(lower, slope[:, None])[:, 0]

    before, lower, drift = proposal(start)
    noise = jax.random.normal(keys[1], start.shape, start.dtype)
    step = dense.solve(lower, (drift + size * noise)[:, None], transpose_a=True)[:, 0]
    after, other, other_drift = proposal(start + step)
    back = (step @ other + other_drift) / size
    gain = jnp.sum(after - before)
    log_ratio = gain + log_narrowing(lower, other) + (noise @ noise - back @ back) / 2
    accept = (jnp.log(test) < log_ratio) | (searching & (gain > SURE_GAIN))
    return jnp.where(accept, start + step, start)


def log_narrowing(lower: Array, other: Array) -> Array:
    return jnp.log(jnp.diag(other) / jnp.diag(lower)).sum()
