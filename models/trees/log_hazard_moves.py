"""The log hazard's updates of tied times and of the baseline."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.arrays import lookup, sum_rows
from bayesnp.kernels.block import Context, Data, Sites
from bayesnp.kernels.forest.counts import CountLeaves, regress
from bayesnp.kernels.variates.standard import log_gamma, open_uniform
from bayesnp.models.trees import forest_blocks as forests
from bayesnp.models.trees.count_distribution import Counts
from bayesnp.models.trees.log_hazard import (
    ROUGHNESS_PRIOR,
    SLOPE_SPREAD,
)


def log_shape(sites: Sites, data: Data) -> Array:
    """B θ + log γ: the log baseline hazard less a + c z, by interval and time bin."""
    return jnp.sum(sites["trend"][:, None, None] * data["spells"].basis, 0) + sites["log_departure"]


def by_log_time(slopes: Array, data: Data) -> Array:
    return lookup(data["spells"].log_time, data["spells"].interval) * slopes


def scores(sites: Sites, data: Data) -> Array:
    """Each row's log hazard ratio, f + g + z w + b."""
    return forests.fitted(sites) + by_log_time(sites["slope_f"], data)


def last_bins(data: Data) -> Array:
    """The time bin in which each row ends, numbered through all intervals."""
    size = data["spells"].exposure.shape[1]
    return data["spells"].interval * size + data["y"][:, 1].astype(int).clip(max=size - 1)


def exact_times(key: Array, by_cause: Sites, data: Data) -> Array:
    """Draw each event's time before it was rounded up, from a truncated exponential."""
    spells, time, cell = data["spells"], data["y"][:, 2], last_bins(data)
    if spells.resolution is None:
        return time

    def log_rate(sites: Sites) -> Array:
        baseline = sites["forest_level"] + lookup(log_shape(sites, data).ravel(), cell)
        return baseline + by_log_time(sites["slope_level"], data) + scores(sites, data)

    rate = jnp.exp(spells.center[:, None] + jax.vmap(log_rate)(by_cause)).sum(0)
    window = jnp.minimum(lookup(spells.resolution.ravel(), cell), time)
    span = (rate * window).clip(1e-20)
    share = -jnp.log1p(open_uniform(key, time.shape, time.dtype) * jnp.expm1(-span)) / span
    return time - window + window * share


def move_roughness(key: Array, old: Array, events: Array, means: Array) -> Array:
    """A random-walk Metropolis step on log v, under the negative binomial likelihood of bins."""

    def log_density(roughness: Array) -> Array:
        prior = dist.Gamma(*ROUGHNESS_PRIOR).log_prob(roughness) + jnp.log(roughness)
        return jnp.append(Counts(means.clip(1e-30), roughness**2).log_prob(events), prior)

    step, size, test = open_uniform(key, (3,), old.dtype)
    new = old * jnp.exp(4 * size * (step - 0.5))
    before, after = jax.vmap(log_density)(jnp.stack([old, new]))
    return jnp.where(jnp.log(test) < jnp.sum(after - before), new, old)


def draw_departures(key: Array, size: Array, events: Array, means: Array) -> Array:
    """Draw log γ, for γ ~ Gamma(shape `size` + `events`, rate `size` + `means`)."""
    return log_gamma(key, size + events) - jnp.log(size + means)


def trend_spreads(key: Array, trend: Array) -> Array:
    """Draw the sd τ of the normal behind each Student θ: 1 / τ² ~ Gamma(2, rate (3 + θ²) / 2)."""
    gamma = -jnp.log(open_uniform(key, (2, len(trend)), trend.dtype)).sum(0)
    return jnp.sqrt((3 + trend**2) / 2 / gamma)


def move_baseline(key: Array, sites: Sites, context: Context) -> Sites:
    """Update a, c, θ and v with γ integrated out, and then draw γ.

    A time bin with d events and the exposure R = Σᵢ timeᵢ exp(center + scoreᵢ) then has a negative
    binomial likelihood, with the count d, the mean R exp(a + c z + B θ) and the dispersion v².
    """
    data, keys = context.data, jax.random.split(key, 4)
    spells = data["spells"]
    old = jnp.hstack([sites["forest_level"], sites["slope_level"], sites["trend"]])
    risk = data["weights"] * jnp.exp(data["center"] + scores(sites, data))
    exposure = sum_rows(risk[:, None] * data["at_risk"], spells.interval, spells.basis.shape[1])
    ones = jnp.ones((1, *exposure.shape))
    columns = jnp.concatenate([ones, ones * spells.log_time[:, None], spells.basis])
    columns, of_trend = columns.reshape(len(old), -1), trend_spreads(keys[3], sites["trend"])
    spreads = jnp.hstack([data["prior"].offset_spread, SLOPE_SPREAD, of_trend])

    def means(coefficients: Array) -> Array:
        return exposure.ravel() * jnp.exp(jnp.sum(coefficients[:, None] * columns, 0))

    events, searching = data["events"].ravel(), context.sweep < context.num_warmup // 2
    bins = CountLeaves(events, means(old), sites["roughness"] ** 2, jnp.zeros(()), searching)
    new = regress(keys[0], old, columns, spreads, bins)
    roughness = move_roughness(keys[1], sites["roughness"], events, means(new))
    departures = draw_departures(keys[2], roughness**-2, events, means(new))
    return {
        "forest_level": new[0],
        "slope_level": new[1],
        "trend": new[2:],
        "roughness": roughness,
        "log_departure": departures.reshape(exposure.shape),
    }
