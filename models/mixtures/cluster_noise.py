"""The Gibbs step for the clusters' noise precisions and for the rate of their gamma prior.

The prior is that of Richardson and Green, On Bayesian analysis of mixtures with an unknown number
of components::

    b ~ Gamma(g, h)        site `noise_rate`; (g, h) is `prior.noise_rate`
    τ_k ~ Gamma(a, b)      site `precision`; a is `prior.noise_shape`

The caller draws the gamma variates, so that it can draw them in one call with others.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.block import Sites


def shapes(counts: Array, prior: Any) -> Array:
    """The shapes of the gamma variates that `draw` needs: one for each τ_k, and last that of b."""
    rate_shape = prior.noise_rate.shape + prior.noise_shape * jnp.sum(counts > 0)
    return jnp.append(prior.noise_shape + counts / 2, rate_shape)


def draw(log_gammas: Array, counts: Array, squares: Array, sites: Sites, prior: Any) -> Sites:
    """Draw the rate b given the occupied clusters' precisions, and then every precision.

    With K occupied clusters, and n_k and S_k for a cluster's `counts` and residual `squares`::

        b ~ Gamma(g + K a, h + Σ τ_k over the occupied clusters)
        τ_k ~ Gamma(a + n_k / 2, b + S_k / 2)

    The empty clusters' precisions are integrated out of the first draw, which they would slow.
    """
    total = jnp.sum(jnp.where(counts > 0, sites["precision"], 0.0))
    rate = jnp.exp(log_gammas[-1]) / (prior.noise_rate.rate + total)
    return {"noise_rate": rate, "precision": jnp.exp(log_gammas[:-1]) / (rate + squares / 2)}
