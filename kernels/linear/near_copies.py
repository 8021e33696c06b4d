"""Metropolis-Hastings moves among highly correlated predictors, or "near copies".

The coefficients are integrated out, in the notation of `clustered.py`. Cluster 0 is the null
cluster. Updating one label at a time, two near copies could exchange clusters only by way of a
state in which both or neither is null. And several groups of copies that share a cluster's mean can
each gain a member only if all do so at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.arrays import pick, select
from bayesnp.kernels.linear.clustered import Change, Clusters, Square, System, apply, log_evidence
from bayesnp.kernels.linear.links import log_gain
from bayesnp.kernels.variates.standard import open_uniform

_ATTEMPTS, _MOST_AT_ONCE = 3, 4


class Regression(NamedTuple):
    """`inverse` is C⁻¹ at these labels and clusters, `solved` C⁻¹ residual, and `noise` τ²."""

    labels: Array
    clusters: Clusters
    inverse: Square
    solved: Array
    noise: Array


def _affinity(system: System, squares: Array, chosen: Array) -> Array:
    """Symmetric proposal weights 1 / (1.01 − cos²)³, between `chosen` columns and all others."""
    products = (system.X @ system.X[:, chosen].mT).sum(0).T
    weights = (1.01 - products**2 / (squares * squares[chosen, None])) ** -3
    return jnp.where(jnp.arange(len(squares)) == chosen[:, None], 0, weights)


def _pick_in_rows(weights: Array, uniform: Array) -> Array:
    return jax.vmap(pick)(weights, uniform) % weights.shape[1]


def _switch(
    columns: Array, shifts: Array, growths: Array, state: Regression, solved: Array
) -> tuple[Square, Array, Array]:
    """Change some predictors' means by `shifts`, and their spreads by `growths`.

    Returns the new C⁻¹ and C⁻¹ residual, and the gain in y's log density.
    """

    def change_predictor(
        carry: tuple[Square, Array], inputs: tuple[Array, ...]
    ) -> tuple[tuple, Array]:
        inverse, solved = carry
        column, shift, growth = inputs
        axis = apply(inverse, column)
        information = jnp.sum(column * axis, axis=1)
        score = jnp.sum(column * solved, axis=1)
        after = Change.of(axis, information, score, shift, growth).applied(inverse, solved)
        return after, log_evidence(information, score, shift, growth, state.noise).sum()

    ends, gains = lax.scan(
        change_predictor, (state.inverse, solved), (columns.swapaxes(0, 1), shifts, growths)
    )
    return ends[0], ends[1], gains.sum()


def _gain_by_links(clusters: Clusters, old: Array, new: Array) -> Array | float:
    links, log_weights = clusters.links, clusters.log_weights
    return log_gain(links, new, log_weights) - log_gain(links, old, log_weights)


def _exchange(uniform: Array, state: Regression, system: System, squares: Array) -> Regression:
    """Propose that a non-null predictor and a null one, picked by `_affinity`, exchange labels."""
    labels, clusters = state.labels, state.clusters
    giver = _pick_in_rows(1.0 * (labels[None] > 0), uniform[:1])
    forward = _affinity(system, squares, giver)
    taker, label = _pick_in_rows(forward, uniform[1:2]), labels[giver[0]]
    shifts, growths = (jnp.array([1, -1]) * (part[label] - part[0]) for part in clusters[1:3])
    inverse, solved, gain = _switch(
        system.X[:, jnp.append(taker, giver)], shifts, growths, state, state.solved
    )
    log_ratio = gain + jnp.log(forward.sum() / _affinity(system, squares, taker).sum())
    new = state._replace(
        labels=labels.at[giver].set(0).at[taker].set(label), inverse=inverse, solved=solved
    )
    log_ratio += _gain_by_links(clusters, labels, new.labels)
    accept = (label > 0) & (labels[taker[0]] == 0) & (jnp.log(uniform[2]) < log_ratio)
    return select(accept, new, state)


def log_proposal_ratio(members: Array, count: Array, everywhere: Array, within: Array) -> Array:
    """The log probability of proposing one predictor's removal over that of its addition.

    It is one of `count` predictors that join `members` others. `everywhere` is its partner's total
    affinity to all predictors, and `within` is its total affinity to the members.
    """
    return jnp.log(members / (members + count) * everywhere / within)


def _resize(
    key: Array, state: Regression, system: System, squares: Array, mean_variance: Array
) -> Regression:
    """Propose that a cluster gain or lose a few predictors at once, with its mean integrated out.

    Each moved predictor is paired with a member that stays. To add, a member is picked, and then a
    null predictor by its affinity to that member. To remove, the predictor is picked, and then a
    partner by its affinity. An accepted move draws the cluster's mean afresh.
    """
    labels, clusters, *_, noise = state
    keys = jax.random.split(key)
    choices, firsts, seconds = open_uniform(keys[0], (3, _MOST_AT_ONCE), float)
    occupied = jnp.zeros(len(clusters.means)).at[labels].add(1).clip(max=1).at[0].set(0)
    slot, adds = pick(occupied, choices[0]) % len(occupied), choices[1] < 0.5
    active = jnp.arange(_MOST_AT_ONCE) < choices[2] * _MOST_AT_ONCE
    inside = labels == slot
    first = pick(1.0 * inside, firsts) % len(labels)
    stays = inside & ~jnp.any(active & ~adds & (jnp.arange(len(labels))[:, None] == first), 1)
    first_affinity = _affinity(system, squares, first)
    second = _pick_in_rows(first_affinity * (adds | stays), seconds)
    second_affinity = _affinity(system, squares, second)
    moved, moved_affinity, partner_affinity = (
        jnp.where(adds, a, b)
        for a, b in [
            (second, first),
            (second_affinity, first_affinity),
            (first_affinity, second_affinity),
        ]
    )
    new = labels.at[jnp.where(active, moved, len(labels))].set(slot * adds, mode="drop")
    valid = (slot > 0) & stays.any() & (jnp.sum(new != labels) == active.sum())
    valid &= jnp.all(~active | ~adds | (labels[moved] == 0))

    sign, total = jnp.where(adds, 1, -1), system.times(1.0 * inside)
    solved = state.solved + clusters.means[slot] * apply(state.inverse, total)
    growths = sign * active * (clusters.spreads[slot] - clusters.spreads[0])
    columns = system.X[:, moved]
    inverse, after, gain = _switch(columns, 0 * growths, growths, state, solved)

    def integrate_mean(total: Array, inverse: Square, solved: Array) -> Array:
        """The log density that integrating the mean out adds; its posterior mean and precision."""
        precision = jnp.sum(total * apply(inverse, total) / noise[:, None]) + 1 / mean_variance
        linear_term = jnp.sum(total * solved / noise[:, None])
        return jnp.stack(
            [
                (linear_term**2 / precision - jnp.log(precision)) / 2,
                linear_term / precision,
                precision,
            ]
        )

    new_total = total + (1.0 * sign * active) @ columns
    old_mean = integrate_mean(total, state.inverse, solved)
    new_mean = integrate_mean(new_total, inverse, after)
    log_ratios = log_proposal_ratio(
        stays.sum(), active.sum(), partner_affinity.sum(1), moved_affinity @ stays
    )
    log_ratios += clusters.log_weights[slot] - clusters.log_weights[0]
    log_ratio = gain + new_mean[0] - old_mean[0] + sign * jnp.where(active, log_ratios, 0).sum()
    log_ratio += _gain_by_links(clusters, labels, new)
    mean = new_mean[1] + jax.random.normal(keys[1]) / jnp.sqrt(new_mean[2])
    clusters = clusters._replace(means=clusters.means.at[slot].set(mean))
    proposed = Regression(new, clusters, inverse, after - mean * apply(inverse, new_total), noise)
    accept = valid & (jnp.log(choices[3]) < log_ratio)
    return select(accept, proposed, state)


def move(
    key: Array,
    labels: Array,
    clusters: Clusters,
    system: System,
    inverse: Square,
    noise: Array,
    mean_variance: Array,
) -> Regression:
    """Alternate `_exchange` and `_resize`. The prior of a cluster's mean is N(0, mean_variance)."""
    solved = apply(inverse, system.y - system.times(clusters.means[labels]))
    state = Regression(labels, clusters, inverse, solved, noise)
    squares = jnp.sum(system.X**2, axis=(0, 2)) + 1e-300

    def attempt(state: Regression, keys: Array) -> tuple[Regression, None]:
        state = _exchange(open_uniform(keys[0], (3,), float), state, system, squares)
        return _resize(keys[1], state, system, squares, mean_variance), None

    return lax.scan(attempt, state, jax.random.split(key, (_ATTEMPTS, 2)))[0]
