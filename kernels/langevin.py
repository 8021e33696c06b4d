"""A Metropolis step for a few parameters whose gradient and curvature are cheap to write down.

It is the simplified manifold step of Girolami and Calderhead, "Riemann manifold Langevin and
Hamiltonian Monte Carlo methods", with the drift changed so that every proposal is accepted if the
target is normal. It needs no tuning.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bayesnp.kernels import dense

SURE_GAIN = 10.0
"""While `searching`, a proposal that gains this much log density is always accepted."""


class Local(NamedTuple):
    """A second-order expansion of a log density at one point.

    `terms` sum to the log density. Two points' terms are subtracted before they are summed, which
    avoids cancellation. `slope` is the gradient, and `curvature` is the negative Hessian or a
    positive definite stand-in for it.
    """

    terms: Float[Array, " terms"]
    slope: Float[Array, " size"]
    curvature: Float[Array, "size size"]


def langevin_step(
    key: Array, start: Array, local: Callable[[Array], Local], searching: Array | bool = False
) -> Array:
    """One Metropolis-Hastings step. With the gradient g and curvature H at x, it proposes::

        x′ ~ N(x + (1 − √(1 − h²)) H⁻¹ g, h² H⁻¹)

    The step size h is random, from 0.1 to 1. Half the time it is 1, which proposes from the normal
    approximation about a full Newton step. While `searching`, a large gain in density is always
    accepted, so the step is then not exact.
    """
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
    after, new_lower, new_drift = proposal(start + step)
    reverse_noise = (step @ new_lower + new_drift) / size
    gain = jnp.sum(after - before)
    log_ratio = (
        gain
        + log_normalizer_ratio(lower, new_lower)
        + (noise @ noise - reverse_noise @ reverse_noise) / 2
    )
    accept = (jnp.log(test) < log_ratio) | (searching & (gain > SURE_GAIN))
    return jnp.where(accept, start + step, start)


def log_normalizer_ratio(lower: Array, new_lower: Array) -> Array:
    """The log ratio of the reverse and forward proposals' normalising constants."""
    return jnp.log(jnp.diag(new_lower) / jnp.diag(lower)).sum()
