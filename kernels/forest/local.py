"""The moves that act on one leaf or twig of a tree: grow and prune, and the informed move.

A twig is a split whose children are both leaves, and a tree's `Plan` picks the node. Grow and prune
are a Metropolis step between no split and one rule. The informed move is a Gibbs step among no
split and all rules on one predictor. On a predictor that is split by sets of levels, it falls back
to grow and prune, and `recut` redraws the levels' sides.

The leaves are integrated out of each move, and all of the tree's leaves are then redrawn.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesnp.kernels.arrays import (
    histogram,
    lookup,
    pick_of_pairs,
    reduce_together,
    running_sum,
    saves_bytes,
)
from bayesnp.kernels.forest.leaves import Leaves, Stats
from bayesnp.kernels.forest.plan import Plan, make_plans, option_of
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
        """Each child's statistics under `rule`, taken about its value to avoid cancellation."""
        goes_right = rule.sends_right(jnp.arange(len(self.by_bin[0])))
        to_child_value = jnp.where(goes_right, self.right, self.left) - self.present
        stats = self.leaves.shift(self.by_bin, to_child_value)
        parts = [jnp.where(side, part, 0) for side in (~goes_right, goes_right) for part in stats]
        sums = tuple(total[None] for total in reduce_together(lax.add, 0, parts))
        return sums[: len(stats)], sums[len(stats) :]


Chooser = Callable[[Plan, NodeRows], tuple[Array, Stats, Stats]]
"""Chooses an option, as numbered by `Plan.rule`, and returns it with its children's statistics."""


class Move(NamedTuple):
    """What one tree's move chose, its new `with_children` values, and the children's statistics."""

    option: Array
    value: Array
    stats: Array

    def packed(self) -> Array:
        """One vector, since each output of a loop costs a call on every turn."""
        return jnp.concatenate([part.astype(self.value.dtype).ravel() for part in self])

    @classmethod
    def unpacked(cls, packed: Array, like: Array) -> "Move":
        option, value, stats = jnp.split(packed, [1, 1 + like.size])
        return cls(option[0].astype(jnp.int32), value.reshape(like.shape), stats)


def with_children(plan: Plan, value: Array) -> Array:
    """A tree's leaf values, with those of the picked node's left and right side appended."""
    right_slot = jnp.where(plan.current.is_split, plan.node, plan.left_slot)
    return jnp.concatenate([value, lookup(value, jnp.stack([plan.left_slot, right_slot]))], -1)


def children(value: Array) -> tuple[Array, Array]:
    return value[..., -2:-1], value[..., -1:]


def in_slots(plan: Plan, value: Array) -> Array:
    """The inverse of `with_children`."""
    slots, (left, right) = jnp.arange(value.shape[-1] - 2), children(value)
    others = jnp.where(slots == plan.node, right, value[..., :-2])
    return jnp.where(slots == plan.left_slot, left, others)


def log_split_gain(leaves: Leaves, left: Stats, right: Stats, value: Array) -> Array:
    """The log marginal likelihood of one split over that of none, all taken at `value`."""
    # As one vector, the three marginals take a third of the calls.
    stacked = tuple(jnp.concatenate([a, b, a + b]) for a, b in zip(left, right, strict=True))
    marginals = leaves.log_marginal(stacked, value)
    return marginals[0] + marginals[1] - marginals[2]


def grow_or_prune(plan: Plan, rows: NodeRows) -> tuple[Array, Stats, Stats]:
    """Propose to grow a leaf by a rule from the prior, or to prune a twig.

    With m for a leaf's marginal likelihood, a grow is accepted with probability min(1, R), and a
    prune with probability min(1, 1 / R)::

        R = exp(plan.log_odds) m(left) m(right) / m(left and right together)
    """
    rule, was_split = plan.proposed, plan.current.is_split
    left, right = rows.sides(rule)
    right_about_left = rows.leaves.shift(right, rows.left - rows.right)
    log_odds = plan.log_odds + log_split_gain(rows.leaves, left, right_about_left, rows.left)
    split = was_split ^ (plan.log_uniform < jnp.where(was_split, -log_odds, log_odds))
    # Without the barrier, XLA may compute the decision twice and round it differently each time.
    split = lax.optimization_barrier(split)
    left = tuple(jnp.where(split, a, a + b) for a, b in zip(left, right_about_left, strict=True))
    return split * option_of(rule), left, tuple(split * part for part in right)


def informed(plan: Plan, rows: NodeRows) -> tuple[Array, Stats, Stats]:
    """Draw among no split and every rule on the predictor, in proportion to the posterior.

    No split has the weight 1. Each rule has the weight R of `grow_or_prune`, divided by the number
    of rules.
    """
    by_bin = rows.leaves.shift(rows.by_bin, rows.left - rows.present)
    running = running_sum(by_bin)
    whole = tuple(part[-1] for part in running)
    cuts = jnp.arange(len(by_bin[0]))
    is_open = (plan.first_cut <= cuts) & (cuts <= plan.last_cut)
    log_odds = plan.log_odds - plan.log_num_rules

    def marginal(stats: Stats) -> Array:
        return rows.leaves.log_marginal(stats, rows.left)

    def log_weights(missing_right: int) -> Array:
        left = tuple(
            jnp.where(plan.unordered, in_bin, below - missing_right * in_bin[0])
            for in_bin, below in zip(by_bin, running, strict=True)
        )
        gain = marginal(left) + marginal(tuple(map(jnp.subtract, whole, left))) - marginal(whole)
        # Scaling all weights by min(1, 1 / odds) keeps them finite when a node is certain to split.
        no_split = jnp.where(
            (cuts == 0) & (missing_right == 0), jnp.minimum(-log_odds, 0), -jnp.inf
        )
        return jnp.where(is_open, jnp.minimum(log_odds, 0) + gain, no_split)

    option = pick_of_pairs(log_weights(0), log_weights(1), plan.uniform, plan.key)
    if plan.proposed.levels is not None:
        option = jnp.where(plan.proposed.is_set, grow_or_prune(plan, rows)[0], option)
    return option, *rows.sides(plan.rule(option))


def update_tree(
    choose: Chooser, leaves: Leaves, sums: Stats, plan: Plan, value: Array, noise: Array
) -> tuple[Array, Move]:
    """Move one tree, given its statistics by cell. Return each cell's change, and the move.

    The cells are the tree's slots, followed by the bins of the picked node's rows.
    """
    num_slots = value.shape[-1] - 2
    bins = jnp.arange(len(sums[0]) - num_slots)

    def by_side(rule: Rules, value: Array) -> Array:
        left, right = children(value)
        return jnp.where(rule.sends_right(bins), right, left)

    before = by_side(plan.current, value)
    rows = NodeRows(leaves, tuple(part[num_slots:] for part in sums), before, *children(value))
    option, left, right = choose(plan, rows)
    outside = (part[:num_slots] for part in sums)
    stats = tuple(map(jnp.concatenate, zip(outside, left, right, strict=True)))
    new = leaves.draw(noise, stats, value)
    steps = (new - value)[..., :num_slots], by_side(plan.rule(option), new) - before
    return jnp.concatenate(steps, axis=-1), Move(option, new, jnp.stack([*left, *right]))


def grow_acceptance(leaves: Leaves, plan: Plan, value: Array, move: Move) -> Array:
    """The chance that a grow move accepts the rule that the node now has."""
    left, right = map(tuple, move.stats.reshape(2, -1, 1))
    base, other = children(value)
    gain = log_split_gain(leaves, left, leaves.shift(right, base - other), base)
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

    If `leaves` only approximates the likelihood, `log_weight(change)` is the log of the exact
    likelihood over the approximate one. Each move is reversible under the approximation, so it is
    accepted with probability min(1, exp(the rise in `log_weight`)). The share returned is then that
    of accepted moves.
    """
    rules, num_slots = state.forest.rules, prior.num_slots
    plan, noise_key = make_plans(key, prior, rules), jax.random.split(key)[1]
    value = jax.vmap(with_children)(plan, state.forest.value)

    # Growing and pruning need to know only a row's side of one rule, and not its bin.
    seen = plan.on_two_bins() if choose is grow_or_prune else plan
    num_cells = num_slots + (prior.num_bins if seen is plan else 3)
    right = plan.node[:, None].astype(state.slots.dtype)
    left = plan.left_slot[:, None].astype(state.slots.dtype)

    def cells_of(rule: Rules, slots: Array, left: Array, right: Array) -> Array:
        """A row's cell is its slot, or num_slots plus its bin if it is in the picked node."""
        cell = bins[rule.variable] if seen is plan else 1 + rule.sends_right(bins[rule.variable])
        cell = cell.astype(np.min_scalar_type(num_cells - 1))
        return jnp.where((slots == left) | (slots == right), cell + num_slots, slots)

    by_tree = plan.proposed, state.slots, left, right
    cells = jax.vmap(cells_of)(*by_tree)
    recompute_cells = saves_bytes(bins.shape[1])

    def cells_at(number: Array) -> Array:
        # Stored cells would take as many bytes as the slots and bins that they come from.
        if recompute_cells and seen is plan:
            return cells_of(*jax.tree.map(lambda x: x[number], by_tree))
        return cells[number]

    thresholds = jnp.log(jax.random.uniform(jax.random.fold_in(key, 2), (prior.num_trees,)))

    def apply_steps(
        number: Array, change: Array, steps: Array, log_w: Any
    ) -> tuple[Array, Any, Any]:
        proposed = change + lookup(steps, cells_at(number))
        if log_weight is None:
            return proposed, None, None
        new_log_w = log_weight(proposed)
        accept = thresholds[number] < new_log_w - log_w
        return (
            jnp.where(accept, proposed, change),
            jnp.where(accept, new_log_w, log_w),
            accept,
        )

    def step(carry: tuple, tree: tuple) -> tuple[tuple, tuple]:
        # A tree's changes are applied to the rows one iteration late. In the same iteration, XLA
        # would fuse their computation into the lookup and repeat it for every row.
        number, *inputs = tree
        change, log_w, accept = apply_steps(jnp.maximum(number, 1) - 1, *carry)
        sums = histogram(leaves.row_stats(change), cells_at(number), num_cells)
        steps, move = update_tree(choose, leaves, sums, *inputs)
        return (change, steps, log_w), (move.packed(), accept)

    numbers = jnp.arange(prior.num_trees, dtype=jnp.uint32)
    trees = numbers, seen, value, leaves.noise(noise_key, (prior.num_trees, num_slots + 2))
    start = state.change, jnp.zeros((*value.shape[1:-1], num_cells), value.dtype)
    # With two trees in each iteration, XLA writes the rows' changes once for both.
    last, (packed, accepted) = lax.scan(
        step, (*start, log_weight and log_weight(state.change)), trees, unroll=1 + recompute_cells
    )
    change, _, accept = apply_steps(numbers[-1], *last)
    move = jax.vmap(Move.unpacked)(packed, value)
    option, new_value = move.option, jax.vmap(in_slots)(plan, move.value)
    if log_weight is not None:
        accepted = jnp.append(accepted[1:], accept)
        option = jnp.where(accepted, option, option_of(seen.current))
        new_value = jnp.where(accepted[:, None], new_value, state.forest.value)

    inside = jnp.where(seen.rule(option).column().sends_right(cells - num_slots), right, left)
    rule = plan.rule(option if seen is plan else (option > 0) * option_of(plan.proposed))
    picked = jnp.arange(num_slots) == plan.node[:, None]
    rules = rules.put(picked, rule.column())
    chance = jax.vmap(grow_acceptance, (None, 0, 0, 0))(leaves, plan, value, move)
    end = Backfit(
        forest=Forest(rules, jax.vmap(jnp.where, (0, 0, None))(rules.is_leaf, new_value, 0.0)),
        slots=jnp.where(cells >= num_slots, inside, cells.astype(state.slots.dtype)),
        acceptance=jnp.where(picked, chance[:, None], state.acceptance),
        change=change,
    )
    return end, 1 - rule.same_cut(plan.current).mean() if log_weight is None else accepted.mean()
