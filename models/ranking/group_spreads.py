"""Updates of the groups' spreads s and of their variation ω, in the notation of `ordered_classes`.

Given the subjects' scores, atoms and kernels, and with the offsets integrated out, a group's
likelihood for s depends on a few sums.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.arrays import histogram, select
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.clusters.labels import by_rows
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.ranking import group_effects
from bayesnp.models.ranking import ordered_classes as model

_STEPS = 2.4, 0.8, 2.4, 0.3
"""Random-walk steps for log s, in its standard deviations if the scores were normal."""


class _Sums(NamedTuple):
    """By group, for d_i = u + s (t_i + an error of precision φ_i).

    The means are weighted by φ, and the squares and products are about them.
    """

    rows: Array
    weight: Array
    mean_d: Array
    mean_t: Array
    squares: Array
    products: Array

    def log_likelihood(self, log_spreads: Array, offset_variance: Array) -> Array:
        s = jnp.exp(log_spreads)
        within = self.products / s - self.squares / s**2 / 2 - (self.rows - 1) * log_spreads
        means, variances = self.mean_d - s * self.mean_t, offset_variance + s**2 / self.weight
        return within + group_effects.log_marginal(means, variances)


def _sums(sites: Sites, data: Data) -> _Sums:
    group, size, kernels = data["group"], len(sites["classes"]), sites["kernels"][sites["kernel"]]
    atoms = model.subjects_atoms(sites, data)
    pivot = sites.get("pivot", atoms)
    d, t = sites["score"] - model.case_mix(sites, data) - pivot, atoms - pivot
    columns = jnp.ones_like(d), kernels, kernels * d, kernels * t
    rows, weight, sum_d, sum_t = histogram(columns, group, size)
    d, t = d - (sum_d / weight)[group], t - (sum_t / weight)[group]
    second = histogram((kernels * d**2, kernels * d * t), group, size)
    return _Sums(rows, weight, sum_d / weight, sum_t / weight, *second)


def draw_spreads(key: Array, sites: Sites, data: Data) -> Sites:
    """Metropolis steps on each log s; then ω given log s, ω given log s / ω, and the offsets."""
    if data["prior"].is_probit:
        return {}
    keys, sums, effects = jax.random.split(key, 5), _sums(sites, data), data["prior"].effects
    variance = jnp.square(effects.offset_sds)[sites["offset_level"]]
    sds = jnp.asarray(effects.spread_sds)
    sd = sds[sites["spread_level"]]

    def log_density(logs: Array) -> Array:
        return sums.log_likelihood(logs, variance) - (logs / sd) ** 2 / 2

    def walk(logs: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        new = logs + inputs[0] * lax.rsqrt(2 * sums.rows + sd**-2)
        return jnp.where(jnp.log(inputs[1]) < log_density(new) - log_density(logs), new, logs), None

    shape = len(_STEPS), len(sums.rows)
    jumps = jnp.array(_STEPS)[:, None] * jax.random.normal(keys[0], shape)
    logs = lax.scan(walk, sites["log_spreads"], (jumps, open_uniform(keys[1], shape, sd.dtype)))[0]

    level = jax.random.categorical(keys[2], -len(logs) * jnp.log(sds) - logs @ logs / sds**2 / 2)
    options = sds[:, None] / sds[level] * logs
    gains = sums.log_likelihood(options, variance) - sums.log_likelihood(logs, variance)
    level = jax.random.categorical(keys[3], gains.sum(1))

    s = jnp.exp(options[level])
    means = sums.mean_d - s * sums.mean_t
    offsets = group_effects.draw_offsets(keys[4], means, sums.weight / s**2, variance)
    return {"log_spreads": options[level], "spread_level": level, "offsets": offsets}


def move_groups(key: Array, sites: Sites, data: Data) -> Sites:
    """Metropolis steps on each group's u and log s, with its subjects' atoms and scores summed out.

    Given the atoms, a group can move by little more than its narrowest kernel allows. The atoms and
    the scores must be drawn next.
    """
    group, size, effects = data["group"], len(sites["classes"]), data["prior"].effects
    value, precision = model.evidence(sites, data)
    value -= model.case_mix(sites, data) + sites["pivot"]
    atoms = jnp.cumsum(sites["steps"], axis=0).T - sites["pivot"]
    kernels = sites["kernels"][sites["kernel"]]
    levels = (
        (effects.offset_sds, sites["offset_level"]),
        (effects.spread_sds, sites["spread_level"]),
    )
    sds = jnp.stack([jnp.asarray(options)[level] for options, level in levels])[:, None]

    def of_rows(value: Array, s: Array, variance: Array, classes: Array) -> Array:
        penalties = (value - s * atoms[:, classes]) ** 2 / (2 * variance)
        return jax.nn.logsumexp(sites["atom_log_weights"][:, None] - penalties, axis=0)

    def log_density(point: Array) -> Array:
        offsets, s = point[0, group], jnp.exp(point[1])[group]
        variance = s**2 / kernels + 1 / precision
        terms = by_rows(of_rows, value - offsets, s, variance, sites["classes"][group])
        (totals,) = histogram((terms - jnp.log(variance * precision) / 2,), group, size)
        return totals - jnp.sum((point / sds) ** 2, axis=0) / 2

    def walk(old: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        new = old[0] + inputs[0], log_density(old[0] + inputs[0])
        return select(jnp.log(inputs[1]) < new[1] - old[1], new, old), None

    keys, (rows,) = jax.random.split(key), histogram((jnp.ones_like(value),), group, size)
    # The first step has no length, and only finds the density at the start.
    kinds = jnp.array([[0, 0], [0, 2.4], [1.2, 0], [0, 2.4]])[..., None]
    jumps = kinds * lax.rsqrt(rows + sds**-2) * jax.random.normal(keys[0], (len(kinds), 1, size))
    start = jnp.stack([sites["offsets"], sites["log_spreads"]]), jnp.full(size, -jnp.inf)
    uniform = open_uniform(keys[1], (len(kinds), size), value.dtype)
    (offsets, log_spreads), _ = lax.scan(walk, start, (jumps, uniform))[0]
    return {"offsets": offsets, "log_spreads": log_spreads}
