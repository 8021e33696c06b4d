"""One cluster's means in all the groups, drawn together with the labels summed out.

Given the labels, a narrow cluster cannot leave the rows that it has in each group. With the labels
summed out, and given the other clusters, its means are a Markov chain over the groups. A path of
that chain is drawn exactly within a random pool of values, as in Neal, Markov chain sampling for
non-linear state space models using embedded hidden Markov models. All groups share one pool, since
a mean may be the same in consecutive groups.

Values in the pool are means times `prior.direction`, so that every path is nondecreasing.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, logit, logsumexp
from jax.scipy.stats import logistic, norm

from bayesnp.kernels.arrays import pick, prepend, running_sum
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.variates import truncated
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.mixtures.ordered_mixture import Mixtures, StepPrior

FRESH = 24
"""The size of the pool is the number of groups plus this."""


def log_fits(pool: Array, slot: Array, sites: Sites, data: Data) -> Array:
    """Each group's log likelihood if the mean of cluster `slot` were each value of the pool.

    The result is by group and value, and is right up to a constant for each group.
    """
    mixtures, direction = Mixtures.of(sites, data["prior"]), data["prior"].direction
    log_joint = mixtures.log_fits(data["y"], data["group"], data["rounding"])
    log_joint, log_largest = log_joint - log_joint.max(0), log_joint.max(0)
    other_clusters = (jnp.arange(len(log_joint)) != slot).astype(log_joint.dtype) @ jnp.exp(
        log_joint
    )
    precision = mixtures.precision[slot]
    squares = (data["y"] - direction * pool[:, None]) ** 2 + data["rounding"]
    log_candidate = (
        mixtures.log_weights[slot] + (jnp.log(precision) - precision * squares) / 2 - log_largest
    )
    by_row = jnp.log(other_clusters + jnp.exp(log_candidate.clip(-80, 80)))
    members = data["present"] * (data["group"] == jnp.arange(mixtures.means.shape[1])[:, None])
    return jnp.einsum("gn,mn->gm", members, by_row, precision="highest")


def draw_path(
    uniform: Array,
    pool: Array,
    log_liks: Array,
    log_weights: Array,
    steps: StepPrior,
    log_first: Array,
) -> Array:
    """Draw each group's index into the pool, by backward filtering and forward sampling.

    A path's probability is proportional to its prior times its likelihood, times the importance
    weight of each distinct value that it takes. `log_weights` holds the logs of those weights,
    1 / (the pool's size × the density from which the pool is filled). `steps` has the prior of the
    step into each later group, and `log_first` is each value's log prior as the first group's.
    """
    rises, stays = pool - pool[:, None], jnp.eye(len(pool), dtype=bool)

    def log_transitions(step: StepPrior, log_later: Array) -> Array:
        log_slab = norm.logpdf(rises, step.location, step.spread)
        log_slab -= truncated.log_cdf(step.location / step.spread)
        log_rise = jnp.where(rises > 0, jnp.log(step.chance) + log_slab + log_weights, -jnp.inf)
        return jnp.where(stays, jnp.log1p(-step.chance), log_rise) + log_later

    def filter_back(log_later: Array, inputs: tuple) -> tuple[Array, Array]:
        return inputs[0] + logsumexp(log_transitions(inputs[1], log_later), axis=1), log_later

    def categorical(logits: Array, uniform: Array) -> Array:
        return pick(jnp.exp(logits - logits.max()), uniform)

    def sample_forward(index: Array, inputs: tuple) -> tuple:
        return (categorical(log_transitions(inputs[0], inputs[1])[index], inputs[2]),) * 2

    first_logits, log_later = lax.scan(
        filter_back, log_liks[-1], (log_liks[:-1], steps), reverse=True
    )
    first = categorical(first_logits + log_weights + log_first, uniform[0])
    return prepend(first, lax.scan(sample_forward, first, (steps, log_later, uniform[1:]))[1])


def log_pool_correction(steps: Array, size: int) -> Array:
    """The log of the factor by which a path's target differs from what `draw_path` samples.

    A path's d distinct values can be placed in a pool of size M in M! / (M − d)! ways, and the
    target divides by that number. The importance weights divide by Mᵈ instead. So the factor is
    Mᵈ (M − d)!, up to a constant.
    """
    distinct = 1.0 + jnp.count_nonzero(steps)
    return gammaln(size - distinct + 1) + distinct * jnp.log(size)


def move(key: Array, sites: Sites, data: Data) -> Sites:
    """Propose a new level and steps for one cluster, picked in proportion to √w_k.

    The pool holds the cluster's distinct current means, and is filled with standard logistic
    variates. The path from `draw_path` is accepted by the ratio of its `log_pool_correction` factor
    to the current path's. The labels must be drawn next.
    """
    prior, groups = data["prior"], len(data["prior"].differ) + 1
    uniform = open_uniform(key, (2 + 2 * groups + FRESH,), data["y"].dtype)
    (slot_uniform, accept_uniform), path_uniforms, pool_uniforms = jnp.split(
        uniform, [2, 2 + groups]
    )
    slot = pick(jnp.exp(sites["log_weights"] / 2), slot_uniform)
    old, fresh = sites["steps"][slot], logit(pool_uniforms)
    current = prior.direction * sites["level"][slot] + running_sum(prepend(0.0, old))
    is_distinct = prepend(True, old > 0)
    pool = jnp.concatenate([jnp.where(is_distinct, current, fresh[:groups]), fresh[groups:]])
    log_liks, log_weights = (
        log_fits(pool, slot, sites, data),
        -logistic.logpdf(pool) - jnp.log(len(pool)),
    )
    log_first = norm.logpdf(prior.direction * pool, *prior.of_levels(sites))
    path = pool[
        draw_path(path_uniforms, pool, log_liks, log_weights, prior.of_steps(sites), log_first)
    ]
    new = jnp.diff(path)
    accept = jnp.log(accept_uniform) < log_pool_correction(new, len(pool)) - log_pool_correction(
        old, len(pool)
    )
    is_updated = accept & (jnp.arange(len(prior.slots)) == slot)
    return {
        "level": jnp.where(is_updated, prior.direction * path[0], sites["level"]),
        "steps": jnp.where(is_updated[:, None], new, sites["steps"]),
    }
