"""The steps for the priors that an ordered mixture's clusters share, if those are learned.

The empty clusters' levels and steps come from these priors, and would hold them in place. So they
are integrated out of each step here, and the caller must draw them next.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit
from jax.scipy.stats import logistic

from bayesnp.kernels.arrays import pick
from bayesnp.kernels.block import Sites
from bayesnp.kernels.linear.spike_slab import Level, Slab, Sums
from bayesnp.kernels.variates import truncated
from bayesnp.kernels.variates.standard import log_gamma
from bayesnp.models.mixtures.ordered_mixture import Learned, StepPrior

_CANDIDATES, _SCATTER = 8, 1.5


def draw_level_prior(
    key: Array, occupied: Array, sites: Sites, learned: Learned, sd_of_mean: Array
) -> Sites:
    """Draw the precision and then the mean of the levels' prior, given the `occupied` clusters."""
    (gamma_key, normal_key), level, count = jax.random.split(key), sites["level"], occupied.sum()
    shape, rate = learned.level_precision
    squares = jnp.sum(occupied * (level - sites["level_mean"]) ** 2)
    precision = jnp.exp(log_gamma(gamma_key, shape + count / 2)) / (rate + squares / 2)
    total = count * precision + sd_of_mean**-2
    noise = jax.random.normal(normal_key, (), level.dtype)
    mean = precision * jnp.sum(occupied * level) / total + noise / jnp.sqrt(total)
    return {"level_mean": mean, "level_precision": precision}


def candidates(key: Array, patterns: Array) -> Array:
    """Each group's current pattern and then others, by candidate, group and coordinate.

    All are scattered alike about one random centre, so that none is marked as the current one. A
    choice among them in proportion to the posterior therefore keeps the posterior.
    """
    noise = _SCATTER * jax.random.normal(key, (_CANDIDATES, *patterns.shape), patterns.dtype)
    return patterns + (noise - noise[0])


def log_pattern_prior(patterns: Array) -> Array:
    return logistic.logpdf(patterns).sum(-1)


def slabs_and_evidence(
    slope: Array, curvature: Array, current: Array, priors: StepPrior
) -> tuple[Slab, Array]:
    """Each nonzero step's conditional, and its log marginal likelihood, by candidate and cluster.

    The log likelihood has this `slope` and `curvature` at the `current` step, and counts as 0
    there. Measured so, the terms stay small enough for float32 in a narrow cluster.
    """
    location, spread = priors.location[:, None], priors.spread[:, None]
    prior, offset = jnp.ones_like(current) / spread**2, location - current
    precision = curvature + prior
    score = (slope + curvature * current + prior * location) / jnp.sqrt(precision)
    squares = (slope**2 + prior * offset * (2 * slope - curvature * offset)) / precision
    log_mass = truncated.log_cdf(score) - truncated.log_cdf(location / spread)
    return Slab(score, precision, prior), (squares + jnp.log(prior / precision)) / 2 + log_mass


def draw_pattern(
    uniform: Array,
    patterns: Array,
    priors: StepPrior,
    differ: Array,
    likelihood: tuple[Sums, Level, Array],
) -> tuple[Array, Slab, Array]:
    """Choose a pattern for one group, with its steps, the levels and `differs` integrated out.

    Parameters
    ----------
    uniform : Array
        One uniform number.
    patterns, priors
        The group's candidates, and the prior of a step under each.
    differ : Array
        The prior probability that the group may differ from the one before.
    likelihood : tuple
        The sums, the levels and the current steps of `Slab.given`, by cluster.

    Returns
    -------
    tuple
        The candidate's number, and under it each cluster's slab and log Bayes factor against 0.
    """
    sums, level, current = likelihood
    unit = Slab.given(sums, level, 0.0, jnp.ones_like(current))
    slope, curvature = unit.score * jnp.sqrt(unit.precision), unit.precision - 1
    slabs, on = slabs_and_evidence(slope, curvature, current, priors)
    off, chance = -current * (slope + curvature * current / 2), priors.chance[:, None]
    if_differs = jnp.logaddexp(jnp.log(chance) + on, jnp.log1p(-chance) + off).sum(1)
    logits = log_pattern_prior(patterns) + jnp.logaddexp(logit(differ) + if_differs, off.sum())
    chosen = pick(jnp.exp(logits - logits.max()), uniform)
    return chosen, Slab(*(part[chosen] for part in slabs)), on[chosen] - off
