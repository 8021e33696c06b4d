"""Where in a tree a grow, prune or informed move acts, and the prior odds of a split there.

Each tree picks a node that is a leaf or a twig (a split with two leaves), and a predictor. For a
twig that is the predictor that it splits on, and for a leaf it is a draw from the prior. Given the
node and the predictor, the node is either unsplit or split by one of the predictor's rules. The
probability of picking the node differs between those states, so their ratio enters the odds.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bayesnp.kernels.arrays import pick
from bayesnp.kernels.forest.prior import TreePrior, exists
from bayesnp.kernels.forest.trees import Rules, depth, has_split_child, parent, reach

TWIG_WEIGHT = 3.0
"""How much likelier a twig is to be picked than a leaf. Most leaves have nothing to gain."""


class Plan(NamedTuple):
    """The part of one tree's move that needs no residuals.

    `current` is the `node`'s rule. `proposed` is the same rule for a twig, and a draw from the
    prior for a leaf. The node's ancestors allow the cuts from `first_cut` to `last_cut`. `log_odds`
    are the prior log odds of a split by any of those rules, plus `log_pick_odds`.
    """

    node: Array
    left_slot: Array
    current: Rules
    proposed: Rules
    first_cut: Array
    last_cut: Array
    unordered: Array
    log_odds: Array
    log_num_rules: Array
    uniform: Array
    log_uniform: Array
    key: Array

    def rule(self, option: Array) -> Rules:
        """The rule that an option stands for. Option 0 is no split.

        Option 2c + s is cut c, with missing values sent left if s is 0 and right if s is 1. On a
        predictor that is split by sets, the only other option is the `proposed` set.
        """
        cut, proposed = option >> 1, self.proposed
        low = jnp.where(self.unordered, cut, option & 1)
        if proposed.levels is None:
            return Rules(proposed.variable * (cut > 0), low, cut)
        low = jnp.where(proposed.is_set & (cut > 0), proposed.low, low)
        return Rules(
            proposed.variable * (cut > 0), low, cut, proposed.levels * (cut > 0)[..., None]
        )

    def on_two_bins(self) -> "Plan":
        """The plan for rows that have bin 1 on the left of `proposed`, and bin 2 on its right."""
        zero, was_split = jnp.zeros_like(self.node), self.current.is_split.astype(self.node.dtype)
        current, proposed = Rules(zero, zero, was_split), Rules(zero, zero, zero + 1)
        return self._replace(current=current, proposed=proposed, unordered=zero > 0)


def option_of(rule: Rules) -> Array:
    """The inverse of `Plan.rule`."""
    return 2 * rule.high + (rule.low > 0)


def pick_weights(rules: Rules) -> Float[Array, " slots"]:
    """The weight with which each node is picked: 0 unless it is a leaf or a twig."""
    edge = exists(rules) & ~has_split_child(rules)
    return edge * jnp.where(rules.is_split, TWIG_WEIGHT, 1.0)


def log_pick_odds(rules: Rules, node: Array, total_weight: Array) -> Array:
    """Log of the chance of picking `node` if it is split, over the chance if it is not."""
    num_slots = rules.high.shape[-1]
    sibling = (2 * parent(node) - node) % num_slots
    parent_is_twig = (node != num_slots // 2) & ~rules.at(sibling).is_split
    weight_gain = TWIG_WEIGHT - 1 + 2 * (reach(node) > 1) - TWIG_WEIGHT * parent_is_twig
    unsplit = total_weight - weight_gain * rules.at(node).is_split
    return jnp.log(TWIG_WEIGHT * unsplit / (unsplit + weight_gain))


def log_split_odds(prior: TreePrior, node: Array) -> Array:
    """The prior log odds that `node` is a twig and not a leaf, whatever its rule."""
    level = depth(node, prior.num_slots)
    here, below = prior.split_prob_at(level), prior.split_prob_at(level + 1)
    return jnp.log(here) - jnp.log1p(-here) + 2 * jnp.log1p(-below)


def make_plan(
    prior: TreePrior,
    rules: Rules,
    variable: Array,
    uniform: Array,
    levels: Array | None,
    key: Array,
) -> Plan:
    weights = pick_weights(rules)
    node = pick(weights, uniform[0], jnp.cumsum)
    current = rules.at(node)
    variable = jnp.where(current.is_split, current.variable, variable)
    drawn = prior.draw_rule(rules, node, variable, uniform[1], levels)
    log_odds = log_split_odds(prior, node) + log_pick_odds(rules, node, weights.sum())
    first, last = prior.open_cuts(rules, node, variable)
    return Plan(
        node=node,
        left_slot=node - reach(node),
        current=current,
        proposed=drawn.put(current.is_split, current),
        first_cut=first,
        last_cut=last,
        unordered=jnp.asarray(prior.unordered)[variable],
        log_odds=log_odds,
        log_num_rules=jnp.log(2 * (last - first + 1)),
        uniform=uniform[2],
        log_uniform=jnp.log(uniform[2]),
        key=key,
    )


def make_plans(key: Array, prior: TreePrior, rules: Rules) -> Plan:
    """A plan for each tree of `rules`."""
    count = len(rules.high)
    uniform = jax.random.uniform(jax.random.split(key)[0], (count, 4))
    variables = prior.draw_variables(uniform[:, 3])
    set_keys = jax.random.split(jax.random.fold_in(key, 3), count)
    levels = jax.vmap(prior.draw_set)(set_keys, variables)
    keys = jax.random.split(jax.random.fold_in(key, 4), count)
    return jax.vmap(partial(make_plan, prior))(rules, variables, uniform, levels, keys)
