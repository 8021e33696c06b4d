"""Moves at the edge of a tree: grow and prune, and the informed move.

The informed move draws among all the options of the node that a tree's `Plan` picked. Grow
and prune are a Metropolis step between no split and one rule. So is the informed move on a
set of levels, whose sides `recut` redraws. All of the tree's leaves are then redrawn.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesnp.kernels.arrays import histogram, lookup, reduce_together, running_sum
from bayesnp.kernels.forest.leaves import Leaves, Stats
from bayesnp.kernels.forest.plan import Plan, make_plans
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import (
    Backfit,
    Bins,
    Forest,
    Rules,
)


class NodeRows(NamedTuple):
    """The picked node's statistics by bin, taken at each bin's `present` leaf value.

    `left` and `right` are the children's values, or both the node's if it is a leaf.
    """

    leaves: Leaves
    by_bin: Stats
    present: Array
    left: Array
    right: Array

    def sides(self, rule: Rules) -> tuple[Stats, Stats]:
        """Each child's statistics about its own value, which keeps their digits."""
        goes_right = rule.sends_right(jnp.arange(len(self.by_bin[0])))
        lift = jnp.where(goes_right, self.right, self.left) - self.present
        stats = self.leaves.shift(self.by_bin, lift)
        parts = [jnp.where(side, part, 0) for side in (~goes_right, goes_right) for part in stats]
        sums = tuple(total[None] for total in reduce_together(lax.add, 0, parts))
        return sums[: len(stats)], sums[len(stats) :]


Chooser = Callable[[Plan, NodeRows], tuple[Array, Stats, Stats]]
"""Chooses an option, and gives its `sides`."""


class Move(NamedTuple):
    """What one tree's move chose, its new leaves, and the children's statistics stacked."""

    option: Array
    value: Array
    stats: Array


def leaf_at(value: Array, slot: Array) -> Array:
    return lax.dynamic_slice_in_dim(value, slot, 1, -1, allow_negative_indices=False)


def log_split_gain(leaves: Leaves, left: Stats, right: Stats, value: Array) -> Array:
    """The log marginal likelihood of one split over that of none, all taken at `value`."""
    # As one vector, the three marginals take a third of the calls.
    stacked = tuple(jnp.concatenate([a, b, a + b]) for a, b in zip(left, right, strict=True))
    marginals = leaves.log_marginal(stacked, value)
    return marginals[0] + marginals[1] - marginals[2]


def grow_or_prune(plan: Plan, rows: NodeRows) -> tuple[Array, Stats, Stats]:
    """Propose to grow a leaf by a rule from the prior, or to prune a twig."""
    rule, was_split = plan.proposed, plan.current.is_split
    left, right = rows.sides(rule)
    joining = rows.leaves.shift(right, rows.left - rows.right)
    log_odds = plan.log_odds + log_split_gain(rows.leaves, left, joining, rows.left)
    split = was_split ^ (plan.log_uniform < jnp.where(was_split, -log_odds, log_odds))
    left = tuple(jnp.where(split, a, a + b) for a, b in zip(left, joining, strict=True))
    return split * (2 * rule.high + (rule.low > 0)), left, tuple(split * part for part in right)


def informed(plan: Plan, rows: NodeRows) -> tuple[Array, Stats, Stats]:
    """Draw among no split and every rule of the predictor, in proportion to the posterior."""
    by_bin = rows.leaves.shift(rows.by_bin, rows.left - rows.present)
    running = running_sum(by_bin)
    whole = tuple(part[-1] for part in running)
    cuts = jnp.arange(len(by_bin[0]))
    is_open = (plan.first_cut <= cuts) & (cuts <= plan.last_cut)
    log_odds = plan.log_odds - plan.log_num_rules

    def marginal(stats: Stats) -> Array:
        return rows.leaves.log_marginal(stats, rows.left)

    def log_weights(gaps_right: int) -> Array:
        left = tuple(
            jnp.where(plan.unordered, own, below - gaps_right * own[0])
            for own, below in zip(by_bin, running, strict=True)
        )
        gain = marginal(left) + marginal(tuple(map(jnp.subtract, whole, left))) - marginal(whole)
        # The odds go to whichever side keeps them finite: a node may be bound to split.
        stay = jnp.where((cuts == 0) & (gaps_right == 0), jnp.minimum(-log_odds, 0), -jnp.inf)
        return jnp.where(is_open, jnp.minimum(log_odds, 0) + gain, stay)

    gaps_left, gaps_right = log_weights(0), log_weights(1)
    top = jnp.maximum(*reduce_together(lax.max, -jnp.inf, [gaps_left, gaps_right]))
    second = jnp.exp(gaps_right - top)
    totals = running_sum(jnp.exp(gaps_left - top) + second)
    aim = plan.uniform * totals[-1]
    cut = lax.argmax(totals > aim, 0, jnp.int32)
    option = 2 * cut + (totals[cut] - aim < second[cut])
    if plan.proposed.levels is not None:
        option = jnp.where(plan.proposed.is_set, grow_or_prune(plan, rows)[0], option)
    return option, *rows.sides(plan.rule(option))


def update_tree(
    choose: Chooser, leaves: Leaves, sums: Stats, plan: Plan, value: Array, noise: Array
) -> tuple[Array, Move]:
    """From a tree's statistics by cell, move it, and find each cell's change in value."""
    num_slots = value.shape[-1]
    slots, bins = jnp.arange(num_slots), jnp.arange(len(sums[0]) - num_slots)
    left_slot, right_slot = plan.left_slot, plan.node

    def by_side(rule: Rules, value: Array) -> Array:
        return jnp.where(
            rule.sends_right(bins), leaf_at(value, right_slot), leaf_at(value, left_slot)
        )

    own = jnp.where(
        (slots == right_slot) & ~plan.current.is_split, leaf_at(value, left_slot), value
    )
    before = by_side(plan.current, value)
    by_bin = tuple(part[num_slots:] for part in sums)
    rows = NodeRows(leaves, by_bin, before, leaf_at(own, left_slot), leaf_at(own, right_slot))
    option, left, right = choose(plan, rows)

    def by_slot(outside: Array, left: Array, right: Array) -> Array:
        return jnp.where(
            slots == left_slot, left, jnp.where(slots == right_slot, right, outside[:num_slots])
        )

    new = leaves.draw(noise, tuple(map(by_slot, sums, left, right)), own)
    steps = jnp.concatenate([new - value, by_side(plan.rule(option), new) - before], axis=-1)
    return steps, Move(option, new, jnp.stack([*left, *right]))


def grow_acceptance(leaves: Leaves, plan: Plan, value: Array, move: Move) -> Array:
    """The chance that a grow move accepts the rule that the node now has."""
    left, right = map(tuple, move.stats.reshape(2, -1, 1))
    base = leaf_at(value, plan.left_slot)
    right = leaves.shift(right, plan.current.is_split * (base - leaf_at(value, plan.node)))
    gain = log_split_gain(leaves, left, right, base)
    return jnp.exp(jnp.fmin(plan.log_odds + gain, 0))


def local_pass(
    choose: Chooser,
    key: Array,
    state: Backfit,
    bins: Bins,
    prior: TreePrior,
    leaves: Leaves,
    log_weight: Callable[[Array], Array] | None = None,
) -> tuple[Backfit, Array]:
    """Move every tree in turn, and return the share of trees whose rules changed.

    If `leaves` only approximates the likelihood, `log_weight(change)` is the log of the exact one
    over it. A move is reversible, so that ratio decides it. The share is then of accepted moves.
    """
    rules, value = state.forest.rules, state.forest.value
    num_slots, num_cells = prior.num_slots, prior.num_slots + prior.num_bins
    plan, noise_key = make_plans(key, prior, rules), jax.random.split(key)[1]

    # A row's cell is its slot, or num_slots plus its bin if it is in the picked node.
    right = plan.node[:, None].astype(state.slots.dtype)
    left = plan.left_slot[:, None].astype(state.slots.dtype)
    own_bins = bins[plan.proposed.variable].astype(np.min_scalar_type(num_cells - 1))
    in_node = (state.slots == left) | (state.slots == right)
    cells = jnp.where(in_node, own_bins + num_slots, state.slots)

    thresholds = jnp.log(jax.random.uniform(jax.random.fold_in(key, 2), (prior.num_trees,)))

    def settle(number: Array, change: Array, steps: Array, weight: Any) -> tuple[Array, Any, Any]:
        proposed = change + lookup(steps, cells[number])
        if log_weight is None:
            return proposed, None, None
        new = log_weight(proposed)
        accept = thresholds[number] < new - weight
        return jnp.where(accept, proposed, change), jnp.where(accept, new, weight), accept

    def step(carry: tuple, tree: tuple) -> tuple[tuple, tuple]:
        # A tree's changes reach the rows one turn late. In the same turn, XLA would
        # fuse their computation into the lookup and repeat it for every row.
        number, *inputs = tree
        change, weight, accept = settle(jnp.maximum(number, 1) - 1, *carry)
        sums = histogram(leaves.row_stats(change), cells[number], num_cells)
        steps, move = update_tree(choose, leaves, sums, *inputs)
        return (change, steps, weight), (move, accept)

    numbers = jnp.arange(prior.num_trees, dtype=jnp.uint32)
    trees = numbers, plan, value, leaves.noise(noise_key, rules.high.shape)
    start = state.change, jnp.zeros((*value.shape[1:-1], num_cells), value.dtype)
    last, (move, accepted) = lax.scan(
        step, (*start, log_weight and log_weight(state.change)), trees
    )
    change, _, accept = settle(numbers[-1], *last)
    if log_weight is not None:
        accepted = jnp.append(accepted[1:], accept)
        option = jnp.where(accepted, move.option, 2 * plan.current.high + (plan.current.low > 0))
        move = move._replace(option=option, value=jnp.where(accepted[:, None], move.value, value))

    rule = plan.rule(move.option)
    picked = jnp.arange(num_slots) == plan.node[:, None]
    rules = rules.put(picked, rule.column())
    inside = jnp.where(rule.column().sends_right(cells - num_slots), right, left)
    chance = jax.vmap(grow_acceptance, (None, 0, 0, 0))(leaves, plan, value, move)
    end = Backfit(
        forest=Forest(rules, jax.vmap(jnp.where, (0, 0, None))(rules.is_leaf, move.value, 0.0)),
        slots=jnp.where(cells >= num_slots, inside, cells.astype(state.slots.dtype)),
        acceptance=jnp.where(picked, chance[:, None], state.acceptance),
        change=change,
    )
    return end, 1 - rule.same_cut(plan.current).mean() if log_weight is None else accepted.mean()
