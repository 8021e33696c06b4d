"""Change and swap: Metropolis-Hastings moves that keep a tree's shape and alter its rules.

The leaves are integrated out, and are redrawn if the new tree T′ is accepted. With m for the
marginal likelihood, p for the prior and q for the proposal, the acceptance ratio is::

    m(T′) p(T′) q(T | T′) / (m(T) p(T) q(T′ | T))
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.arrays import histogram, lookup, pick, put_rows
from bayesnp.kernels.forest.leaves import Leaves, Stats
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Backfit, Bins, Forest, Rules, parent, route

TREES_PER_VISIT = 8
"""A pass visits one tree in this many, since these moves cost more and succeed less."""

Proposal = Callable[[TreePrior, Rules, Array, Array], tuple[Rules, Array]]
"""Given three uniform numbers and a key, returns new rules T′ and log q(T | T′) / q(T′ | T)."""


def change(prior: TreePrior, rules: Rules, uniform: Array, key: Array) -> tuple[Rules, Array]:
    """Give one split a new rule from the prior."""
    nodes = jnp.arange(prior.num_slots)
    node = pick(rules.is_split.astype(uniform.dtype), uniform[0]) % prior.num_slots
    variable = prior.draw_variables(uniform[1])
    rule = prior.draw_rule(rules, node, variable, uniform[2], prior.draw_set(key, variable))
    new = rules.put((nodes == node) & rules.is_split, rule)
    log_ratio = prior.rule_log_prob(rules, node) - prior.rule_log_prob(new, node)
    return new, jnp.where(rules.is_split.any(), log_ratio, -jnp.inf)


def swap(prior: TreePrior, rules: Rules, uniform: Array, key: Array) -> tuple[Rules, Array]:
    """Exchange the rules of a split and its parent. A sibling with the same rule changes too."""
    nodes = jnp.arange(prior.num_slots)
    below_root = rules.is_split & (nodes != prior.num_slots // 2)
    child = pick(below_root.astype(uniform.dtype), uniform[0]) % prior.num_slots
    above = parent(child) % prior.num_slots
    sibling = (2 * above - child) % prior.num_slots

    def sibling_matches(node: Array) -> Array:
        one, other = rules.at(sibling), rules.at(node)
        return (one.variable == other.variable) & one.same_cut(other)

    lowered = (nodes == child) | ((nodes == sibling) & sibling_matches(child))
    new = rules.put(lowered, rules.at(above)).put(nodes == above, rules.at(child))
    # A swap that gave two different siblings the same rule could not be reversed.
    possible = below_root.any() & ~sibling_matches(above)
    return rules.put(possible, new), jnp.where(possible, 0.0, -jnp.inf)


def reroute_pass(
    propose: Proposal, key: Array, state: Backfit, bins: Bins, prior: TreePrior, leaves: Leaves
) -> tuple[Backfit, Array]:
    """Try the move on a random run of trees, and return the share accepted."""
    count = -(-prior.num_trees // TREES_PER_VISIT)
    plan_key, noise_key = jax.random.split(key)
    uniform = jax.random.uniform(plan_key, (count, 5))
    first = (uniform[0, 4] * prior.num_trees).astype(jnp.int32)
    visited = (first + jnp.arange(count)) % prior.num_trees
    trees, slots = jax.tree.map(lambda part: part[visited], (state.forest, state.slots))
    keys = jax.random.split(jax.random.fold_in(key, 2), count)
    proposed, log_ratio = jax.vmap(propose, (None, 0, 0, 0))(prior, trees.rules, uniform, keys)
    log_ratio += jax.vmap(prior.log_prob)(proposed) - jax.vmap(prior.log_prob)(trees.rules)

    def step(change: Array, inputs: tuple) -> tuple[Array, tuple]:
        tree, slots, proposed, threshold, noise = inputs
        new_slots = route(proposed, bins)
        rest = change - lookup(tree.value, slots)

        def stats_at(value: Array) -> tuple[Array, Stats]:
            moved = rest + lookup(value, new_slots)
            return moved, histogram(leaves.row_stats(moved), new_slots, prior.num_slots)

        # The ratio is the same about any leaf values, but is accurate only about values that fit
        # the rows. A preliminary draw finds such values.
        rough = leaves.draw(noise, stats_at(tree.value)[1], tree.value)
        rough = jnp.where(proposed.is_leaf, rough, 0.0)
        new_change, new_stats = stats_at(rough)
        stats = histogram(leaves.row_stats(change), slots, prior.num_slots)
        by_row = leaves.row_log_likelihood(new_change) - leaves.row_log_likelihood(change)
        by_leaf = leaves.log_marginal(new_stats, rough) - leaves.log_marginal(stats, tree.value)
        accept = threshold < by_row.sum() + by_leaf.sum()
        drawn = leaves.draw(noise, new_stats, rough)
        value = jnp.where(accept & proposed.is_leaf, drawn, tree.value)
        change = jnp.where(accept, rest + lookup(value, new_slots), change)
        tree = Forest(tree.rules.put(accept, proposed), value)
        return change, (tree, jnp.where(accept, new_slots, slots), accept)

    threshold = jnp.log(uniform[:, 3]) - log_ratio
    noise = leaves.noise(noise_key, proposed.high.shape)
    inputs = trees, slots, proposed, threshold, noise
    moved, (trees, slots, accepted) = lax.scan(step, state.change, inputs)
    forest, slots = jax.tree.map(
        lambda old, new: put_rows(old, visited, new), (state.forest, state.slots), (trees, slots)
    )
    # A split whose predictor changed came from no grow move. It was accepted, so it counts as 1.
    same = forest.rules.variable == state.forest.rules.variable
    return Backfit(forest, slots, jnp.where(same, state.acceptance, 1.0), moved), accepted.mean()
