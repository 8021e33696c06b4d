"""Moves at the edge of a tree: grow and prune, and the informed move.

Each tree picks a node that is a leaf or a twig (a split with two leaves), and a predictor:
the twig's own, or a draw from the prior. Given that pair, the node is either unsplit or
split by one of the predictor's rules, and the chance of having picked it enters the odds.
The informed move draws among all of these options. Grow and prune are a Metropolis step
between no split and one rule. Either way all of the tree's leaves are then redrawn.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bayesnp.kernels.arrays import histogram, lookup, pick, reduce_together, running_sum
from bayesnp.kernels.forest.leaves import Leaves, Stats
from bayesnp.kernels.forest.prior import TreePrior, exists
from bayesnp.kernels.forest.trees import (
    Backfit,
    Bins,
    Forest,
    Rules,
    depth,
    has_split_child,
    parent,
    reach,
)

TWIG_WEIGHT = 3.0
"""How much likelier a twig is to be picked than a leaf. Most leaves have nothing to gain."""


class Plan(NamedTuple):
    """The part of one tree's move that needs no residuals.

    `log_odds` are those of a split before the data, summed over the open rules.
    """

    node: Array
    current: Rules
    proposed: Rules
    first_cut: Array
    last_cut: Array
    unordered: Array
    log_odds: Array
    log_num_rules: Array
    uniform: Array

    def rule(self, option: Array) -> Rules:
        """Option 2c + s is cut c with the gaps on side s. Option 0 is no split."""
        cut = option >> 1
        low = jnp.where(self.unordered, cut, option & 1)
        return Rules(self.proposed.variable * (cut > 0), low, cut)


Chooser = Callable[[Leaves, Plan, Stats, Array], Array]
"""Chooses an option from the node's statistics by bin, all taken at one leaf value."""


class Outcome(NamedTuple):
    """What one tree's move chose, its new leaves, and the children's statistics stacked."""

    option: Array
    value: Array
    stats: Array


def leaf_at(value: Array, slot: Array) -> Array:
    return lax.dynamic_slice_in_dim(value, slot, 1, -1, allow_negative_indices=False)


def pick_weights(rules: Rules) -> Float[Array, " slots"]:
    """The weight with which each node is picked: 0 unless it is a leaf or a twig."""
    edge = exists(rules) & ~has_split_child(rules)
    return edge * jnp.where(rules.is_split, TWIG_WEIGHT, 1.0)


def log_pick_odds(rules: Rules, node: Array, total_weight: Array) -> Array:
    """Log of the chance of picking `node` if it is split, over the chance if it is not."""
    num_slots = rules.high.shape[-1]
    sibling = (2 * parent(node) - node) % num_slots
    parent_is_twig = (node != num_slots // 2) & ~rules.at(sibling).is_split
    gain = TWIG_WEIGHT - 1 + 2 * (reach(node) > 1) - TWIG_WEIGHT * parent_is_twig
    unsplit = total_weight - gain * rules.at(node).is_split
    return jnp.log(TWIG_WEIGHT * unsplit / (unsplit + gain))


def log_split_odds(prior: TreePrior, node: Array) -> Array:
    """The prior log odds of a twig against a leaf, rule aside."""
    level = depth(node, prior.num_slots)
    here, below = prior.split_prob_at(level), prior.split_prob_at(level + 1)
    return jnp.log(here) - jnp.log1p(-here) + 2 * jnp.log1p(-below)


def make_plan(prior: TreePrior, rules: Rules, variable: Array, uniform: Array) -> Plan:
    weights = pick_weights(rules)
    node = pick(weights, uniform[0])
    current = rules.at(node)
    variable = jnp.where(current.is_split, current.variable, variable)
    proposed = prior.draw_rule(rules, node, variable, uniform[1]).put(current.is_split, current)
    log_odds = log_split_odds(prior, node) + log_pick_odds(rules, node, weights.sum())
    first, last = prior.open_cuts(rules, node, variable)
    unordered = jnp.asarray(prior.unordered)[variable]
    log_rules = jnp.log(2 * (last - first + 1))
    return Plan(node, current, proposed, first, last, unordered, log_odds, log_rules, uniform[2])


def sum_sides(by_bin: Stats, goes_right: Array) -> tuple[Stats, Stats]:
    sides = [jnp.where(side, part, 0) for side in (~goes_right, goes_right) for part in by_bin]
    sums = reduce_together(lax.add, 0, sides)
    return sums[: len(by_bin)], sums[len(by_bin) :]


def log_split_gain(leaves: Leaves, left: Stats, whole: Stats, value: Array) -> Array:
    """The log marginal likelihood of a split over that of no split."""
    right = tuple(total - part for total, part in zip(whole, left, strict=True))
    apart = leaves.log_marginal(left, value) + leaves.log_marginal(right, value)
    return apart - leaves.log_marginal(whole, value)


def grow_or_prune(leaves: Leaves, plan: Plan, by_bin: Stats, value: Array) -> Array:
    """Propose to grow a leaf by a rule from the prior, or to prune a twig."""
    rule = plan.proposed
    left, right = sum_sides(by_bin, rule.sends_right(jnp.arange(len(by_bin[0]))))
    whole = tuple(map(jnp.add, left, right))
    log_odds = plan.log_odds + log_split_gain(leaves, left, whole, value).squeeze()
    was_split = plan.current.is_split
    accept = jnp.log(plan.uniform) < jnp.where(was_split, -log_odds, log_odds)
    return (was_split ^ accept) * (2 * rule.high + (rule.low > 0))


def informed(leaves: Leaves, plan: Plan, by_bin: Stats, value: Array) -> Array:
    """Draw among no split and every rule of the predictor, in proportion to the posterior."""
    running = running_sum(by_bin)
    whole = tuple(part[-1] for part in running)
    cuts = jnp.arange(len(by_bin[0]))
    is_open = (plan.first_cut <= cuts) & (cuts <= plan.last_cut)
    log_odds = plan.log_odds - plan.log_num_rules

    def left_of(gaps_right: int) -> Stats:
        return tuple(
            jnp.where(plan.unordered, own, below - gaps_right * own[0])
            for own, below in zip(by_bin, running, strict=True)
        )

    def log_weights(gaps_right: int) -> Array:
        # The odds go to whichever side keeps them finite: a node may be bound to split.
        split = jnp.minimum(log_odds, 0) + log_split_gain(leaves, left_of(gaps_right), whole, value)
        stay = jnp.where((cuts == 0) & (gaps_right == 0), jnp.minimum(-log_odds, 0), -jnp.inf)
        return jnp.where(is_open, split, stay)

    gaps_left, gaps_right = log_weights(0), log_weights(1)
    top = jnp.maximum(*reduce_together(lax.max, -jnp.inf, [gaps_left, gaps_right]))
    second = jnp.exp(gaps_right - top)
    totals = running_sum(jnp.exp(gaps_left - top) + second)
    aim = plan.uniform * totals[-1]
    cut = lax.argmax(totals > aim, 0, jnp.int32)
    side = (totals[cut] - aim < second[cut]).astype(jnp.int32)
    return 2 * cut + side


def update_tree(
    choose: Chooser, leaves: Leaves, sums: Stats, plan: Plan, value: Array, noise: Array
) -> tuple[Array, Outcome]:
    """From a tree's statistics by cell, move it, and find each cell's change in value."""
    num_slots = value.shape[-1]
    slots, bins = jnp.arange(num_slots), jnp.arange(len(sums[0]) - num_slots)
    left_slot, right_slot = plan.node - reach(plan.node), plan.node

    def by_side(rule: Rules, value: Array) -> Array:
        return jnp.where(
            rule.sends_right(bins), leaf_at(value, right_slot), leaf_at(value, left_slot)
        )

    # To compare options, take the statistics as if all rows had the left leaf's value.
    base, before = leaf_at(value, left_slot), by_side(plan.current, value)
    by_bin = tuple(part[num_slots:] for part in sums)
    option = choose(leaves, plan, leaves.shift(by_bin, base - before), base)

    # To draw, sum each child afresh about its own value. Differences would lose digits.
    rule = plan.rule(option)
    own = jnp.where((slots == right_slot) & ~plan.current.is_split, base, value)
    left, right = sum_sides(
        leaves.shift(by_bin, by_side(rule, own) - before), rule.sends_right(bins)
    )

    def by_slot(outside: Array, left: Array, right: Array) -> Array:
        return jnp.where(
            slots == left_slot, left, jnp.where(slots == right_slot, right, outside[:num_slots])
        )

    new = leaves.draw(noise, tuple(map(by_slot, sums, left, right)), own)
    steps = jnp.concatenate([new - value, by_side(rule, new) - before], axis=-1)
    return steps, Outcome(option, new, jnp.stack([*left, *right]))


def grow_acceptance(leaves: Leaves, plan: Plan, value: Array, outcome: Outcome) -> Array:
    """The chance that a grow move accepts the rule that the node now has."""
    left, right = map(tuple, outcome.stats.reshape(2, -1))
    base = leaf_at(value, plan.node - reach(plan.node))
    right = leaves.shift(right, plan.current.is_split * (base - leaf_at(value, plan.node)))
    gain = log_split_gain(leaves, left, tuple(map(jnp.add, left, right)), base)
    return jnp.exp(jnp.fmin(plan.log_odds + gain, 0))


def local_pass(
    choose: Chooser, key: Array, state: Backfit, bins: Bins, prior: TreePrior, leaves: Leaves
) -> tuple[Backfit, Array]:
    """Move every tree in turn, and return the share of trees whose rules changed."""
    rules, value = state.forest.rules, state.forest.value
    num_slots, num_cells = prior.num_slots, prior.num_slots + prior.num_bins
    plan_key, noise_key = jax.random.split(key)
    uniform = jax.random.uniform(plan_key, (prior.num_trees, 4))
    variables = prior.draw_variables(uniform[:, 3])
    plan = jax.vmap(make_plan, (None, 0, 0, 0))(prior, rules, variables, uniform)

    # A row's cell is its slot, or num_slots plus its bin if it is in the picked node.
    right = plan.node[:, None].astype(state.slots.dtype)
    left = (plan.node - reach(plan.node))[:, None].astype(state.slots.dtype)
    own_bins = bins[plan.proposed.variable].astype(np.min_scalar_type(num_cells - 1))
    in_node = (state.slots == left) | (state.slots == right)
    cells = jnp.where(in_node, own_bins + num_slots, state.slots)

    def step(carry: tuple[Array, Array], tree: tuple) -> tuple[tuple[Array, Array], Outcome]:
        # A tree's changes reach the rows one turn late. In the same turn, XLA would
        # fuse their computation into the lookup and repeat it for every row.
        number, *inputs = tree
        change = carry[0] + lookup(carry[1], cells[jnp.maximum(number, 1) - 1])
        sums = histogram(leaves.row_stats(change), cells[number], num_cells)
        steps, outcome = update_tree(choose, leaves, sums, *inputs)
        return (change, steps), outcome

    numbers = jnp.arange(prior.num_trees, dtype=jnp.uint32)
    trees = numbers, plan, value, leaves.noise(noise_key, rules.high.shape)
    start = state.change, jnp.zeros((*value.shape[1:-1], num_cells), value.dtype)
    (change, steps), outcome = lax.scan(step, start, trees)

    rule, picked = plan.rule(outcome.option), jnp.arange(num_slots) == plan.node[:, None]
    rules = rules.put(picked, rule.column())
    inside = jnp.where(rule.column().sends_right(cells - num_slots), right, left)
    chance = jax.vmap(grow_acceptance, (None, 0, 0, 0))(leaves, plan, value, outcome)
    end = Backfit(
        forest=Forest(rules, jax.vmap(jnp.where, (0, 0, None))(rules.is_leaf, outcome.value, 0.0)),
        slots=jnp.where(cells >= num_slots, inside, cells.astype(state.slots.dtype)),
        acceptance=jnp.where(picked, chance, state.acceptance),
        change=change + lookup(steps, cells[-1]),
    )
    return end, 1 - rule.same_cut(plan.current).mean()
