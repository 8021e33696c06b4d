"""The update of a learned precision of normal leaves, through the site `tightness`, t::

    leaf precision = τ₀ (1 + t),    t ~ Exponential(λ)

The lower bound τ₀ keeps a few large leaves from widening the prior of all the others.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit

from bayesnp.kernels.forest.trees import Forest
from bayesnp.kernels.variates.standard import open_uniform


def draw_excess_precision(
    key: Array, old: Array, forest: Forest, least_precision: Array, prior_rate: Array
) -> Array:
    """An independence Metropolis-Hastings step for t, given the forest's L leaves μ::

        p(t | μ) ∝ (1 + t)^(L/2) exp(−(λ + τ₀ Σ μ² / 2) t),    t ≥ 0

    τ₀ is `least_precision`, and λ is `prior_rate`. The target is a truncated gamma. The proposal is
    a logistic with about the same mode and width, truncated to t ≥ 0.
    """
    power = (forest.value[..., 0].size + forest.rules.is_split.sum()) / 2
    rate = prior_rate + least_precision * jnp.sum(forest.value**2) / 2
    center = jnp.maximum(power / rate - 1, 0)
    width = 1 / jnp.maximum(rate / (0.6 * jnp.sqrt(power + 1)), rate - power)
    uniform, test = open_uniform(key, (2,), old.dtype)
    new = jnp.maximum(center - width * logit(uniform * jax.nn.sigmoid(center / width)), 0)

    def log_proposal(x: Array) -> Array:
        distance = abs(x - center) / width
        return -distance - 2 * jnp.log1p(jnp.exp(-distance))

    log_ratio = log_density(new, power, rate) - log_density(old, power, rate)
    return jnp.where(jnp.log(test) < log_ratio + log_proposal(old) - log_proposal(new), new, old)


def log_density(excess_precision: Array, power: Array, rate: Array) -> Array:
    return power * jnp.log1p(excess_precision) - rate * excess_precision
