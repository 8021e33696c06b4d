"""Each cluster's `precision`, whose gamma prior has a learned `noise_rate`.

Richardson and Green, On Bayesian analysis of mixtures with an unknown number of components.
A prior has a `noise_shape` and a `noise_rate`. The caller makes the gamma variates.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.block import Sites


def shapes(counts: Array, prior: Any) -> Array:
    of_rate = prior.noise_rate.shape + prior.noise_shape * jnp.sum(counts > 0)
    return jnp.append(prior.noise_shape + counts / 2, of_rate)


def draw(log_gammas: Array, counts: Array, squares: Array, sites: Sites, prior: Any) -> Sites:
    """The rate given the occupied clusters, since empty ones would hold it back. Then all."""
    total = jnp.sum(jnp.where(counts > 0, sites["precision"], 0.0))
    rate = jnp.exp(log_gammas[-1]) / (prior.noise_rate.rate + total)
    return {"noise_rate": rate, "precision": jnp.exp(log_gammas[:-1]) / (rate + squares / 2)}
