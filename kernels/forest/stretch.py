"""A move of a forest's leaves together with their scale, for a forest that has no level of its own.

Given hundreds of leaves, their scale can take only small steps. Under a weak signal it can take
longer ones with leaves / scale held fixed. The forest's level is integrated out, since the data fix
it however weak the signal is.
"""

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.forest.leaves import NormalLeaves
from bayesnp.kernels.forest.native.calls import RatioPrior
from bayesnp.kernels.forest.trees import Forest
from bayesnp.kernels.variates.normal_quantile import ndtri
from bayesnp.kernels.variates.standard import open_uniform


def draw_stretch(
    key: Array, forest: Forest, output: Array, leaves: NormalLeaves, prior: RatioPrior
) -> tuple[Array, Array]:
    """Draw a factor c for all leaves, and then a constant to add to each tree's leaves.

    The caller must also divide their precision by c², whose prior is `prior`. The output is a + g,
    where the level a sums the trees' mean leaves. So this is the regression::

        residualᵢ + outputᵢ ~ N(a′ + c gᵢ, 1 / precisionᵢ),    a′ ~ N(0, c² v)

    v is the level's prior variance. c is proposed from the likelihood of the slope alone, and
    accepted by the Metropolis-Hastings ratio. Then a′ is drawn from its conditional.
    """
    residual, precision, leaf_precision = leaves
    # Products, since XLA's quicker code generator is slow to sum along rows.
    ones = jnp.ones(forest.value.shape[-1], output.dtype)
    shares = 1 / (forest.rules.is_leaf.astype(output.dtype) @ ones)
    level, level_variance = shares @ (forest.value @ ones), shares.sum() / leaf_precision
    total = precision.sum()
    mean_output, mean_residual = precision @ output / total, precision @ residual / total
    centred = output - mean_output
    curvature = precision @ centred**2

    def level_estimate(c: Array) -> Array:
        return mean_residual + level - (c - 1) * (mean_output - level)

    def log_rest(c: Array) -> Array:
        variance = 1 / total + c**2 * level_variance
        of_level = -(level_estimate(c) ** 2 / variance + jnp.log(variance)) / 2
        return of_level + log_prior(c, prior)

    uniform = open_uniform(key, (3,), output.dtype)
    noise = ndtri(uniform[:2])
    c = 1 + (precision @ (centred * residual) + noise[0] * jnp.sqrt(curvature)) / curvature
    gain = jnp.diff(jax.vmap(log_rest)(jnp.stack([jnp.ones_like(c), c])))[0]
    c = jnp.where((c > 0) & (c**-2 >= prior.least) & (jnp.log(uniform[2]) < gain), c, 1)
    level_precision = total + 1 / (c**2 * level_variance)
    new_level = (total * level_estimate(c) + noise[1] * jnp.sqrt(level_precision)) / level_precision
    return c, (new_level - c * level) * shares / shares.sum()


def log_prior(c: Array, prior: RatioPrior) -> Array:
    """The log density of c, when `prior` is that of the log of 1 / c²."""
    return -(2 * prior.power + 1) * jnp.log(c) - prior.rate / c**2 - prior.inverse_rate * c**2
