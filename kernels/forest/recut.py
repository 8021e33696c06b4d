"""The recut move, which redraws the cut of a split that has further splits below it.

Such splits carry a tree's interactions, and grow and prune cannot reach them. With the leaf values
held fixed, the rows of each bin gain a known log likelihood by changing sides, so one histogram
gives the likelihood of every cut. A cut is drawn in proportion to its likelihood. A Metropolis step
then accepts it by the ratio of the trees' priors, since the cuts open to the rules below depend on
this one.

For a split by a set of levels, anywhere in the tree, the same gains redraw each level's side.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.arrays import histogram, lookup, pick, pick_of_pairs, put_rows, running_sum
from bayesnp.kernels.forest import sets
from bayesnp.kernels.forest.leaves import Leaves
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Backfit, Bins, Forest, Rules, has_split_child, route

TREES_PER_VISIT, TREES_PER_VISIT_WITH_SETS = 8, 3
"""A pass visits one tree in this many. Most trees have no split with another below it."""


class Visit(NamedTuple):
    """The part of one tree's move that needs no residuals."""

    tree: Forest
    node: Array
    current: Rules
    open_cuts: tuple[Array, Array]
    unordered: Array
    uniform: Array
    key: Array
    threshold: Array
    noise: Array | None


def draw_cut(prior: TreePrior, visit: Visit, gains: Array) -> Rules:
    """Draw the node's rule, given each bin's gain in log likelihood from changing sides."""
    current, cuts, (first, last) = visit.current, jnp.arange(prior.num_bins), visit.open_cuts
    going_left = jnp.where(current.sends_right(cuts), gains, -gains)
    below = running_sum(going_left)
    missing_left, missing_right = (
        jnp.where(
            (first <= cuts) & (cuts <= last),
            jnp.where(visit.unordered, going_left, left_gain),
            -jnp.inf,
        )
        for left_gain in (below, below - going_left[0])
    )
    option = pick_of_pairs(missing_left, missing_right, visit.uniform, visit.key)
    rule = prior.rule(current.variable, option >> 1, option & 1)
    if current.levels is None or visit.noise is None:
        return rule
    return prior.or_set(rule, sets.redraw(current.levels, last, going_left, visit.noise))


def log_prior_ratio(prior: TreePrior, old: Rules, new: Rules, node: Array) -> Array:
    """The log prior of the `new` tree over the `old`.

    A cut affects only rules on the same predictor, so without any this is 0 and is not computed.
    """

    def ratio() -> Array:
        both = jax.vmap(prior.log_prob)(jax.tree.map(lambda *parts: jnp.stack(parts), new, old))
        return both[0] - both[1]

    shared = jnp.sum(old.is_split & (old.variable == old.at(node).variable)) > 1
    return lax.cond(shared & ~old.at(node).is_set, ratio, lambda: jnp.zeros(()))


def recut_pass(
    key: Array,
    state: Backfit,
    bins: Bins,
    prior: TreePrior,
    leaves: Leaves,
    log_weight: Callable[[Array], Array] | None = None,
) -> tuple[Backfit, Array]:
    """Recut one eligible split in some of the trees that have one. Return the share that moved.

    No tree changes its shape or its predictors, so choosing trees by those needs no correction.
    `log_weight` corrects for approximate `leaves`, as in `local_pass`.
    """
    count = -(
        -prior.num_trees // (TREES_PER_VISIT_WITH_SETS if prior.set_words else TREES_PER_VISIT)
    )
    uniform = jax.random.uniform(key, (prior.num_trees, 4))
    eligible = jax.vmap(has_split_child)(state.forest.rules) | state.forest.rules.is_set
    visited = lax.top_k(eligible.any(-1) + uniform[:, 3], count)[1]
    trees, slots, eligible = jax.tree.map(
        lambda x: x[visited], (state.forest, state.slots, eligible)
    )
    pick_node = jax.vmap(partial(pick, accumulate=jnp.cumsum))
    node = pick_node(eligible.astype(uniform.dtype), uniform[:count, 0]) % prior.num_slots
    crossed = jax.vmap(route, (0, None, 0))(trees.rules, bins, node)
    current = jax.vmap(Rules.at)(trees.rules, node)
    node_bins = bins[current.variable]
    noise = None
    if current.levels is not None:
        num_levels = jnp.asarray(prior.num_cuts)[current.variable]
        noise = sets.side_noise(jax.random.fold_in(key, 1), current.levels, num_levels)

    def step(change: Array, inputs: tuple) -> tuple[Array, Rules]:
        visit, slots, crossed, node_bins = inputs
        tree, node, current = visit[:3]
        change_if_crossed = change + lookup(tree.value, crossed) - lookup(tree.value, slots)
        by_row = leaves.row_log_likelihood(change_if_crossed) - leaves.row_log_likelihood(change)
        (gains,) = histogram((by_row,), node_bins, prior.num_bins)
        rule = draw_cut(prior, visit, gains)
        proposed = tree.rules.put(jnp.arange(prior.num_slots) == node, rule)

        def change_under(rule: Rules) -> Array:
            crosses = rule.sends_right(node_bins) != current.sends_right(node_bins)
            return jnp.where(crosses, change_if_crossed, change)

        log_ratio = log_prior_ratio(prior, tree.rules, proposed, node)
        if log_weight is not None:
            log_ratio += log_weight(change_under(rule)) - log_weight(change)
        rule = current.put((node > 0) & (visit.threshold < log_ratio), rule)
        return change_under(rule), rule

    visits = Visit(
        tree=trees,
        node=node,
        current=current,
        open_cuts=jax.vmap(prior.open_cuts)(trees.rules, node, current.variable),
        unordered=jnp.asarray(prior.unordered)[current.variable],
        uniform=uniform[:count, 1],
        key=jax.random.split(jax.random.fold_in(key, 2), count),
        threshold=jnp.log(uniform[:count, 2]),
        noise=noise,
    )
    change, rule = lax.scan(step, state.change, (visits, slots, crossed, node_bins))
    crosses = rule.column().sends_right(node_bins) != current.column().sends_right(node_bins)
    rules = jax.tree.map(
        lambda old, new: put_rows(old, (visited, node), new), state.forest.rules, rule
    )
    slots = put_rows(state.slots, visited, jnp.where(crosses, crossed, slots))
    end = Backfit(Forest(rules, state.forest.value), slots, state.acceptance, change)
    return end, 1 - rule.same_cut(current).mean()
