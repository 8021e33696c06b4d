"""The prior of a tree's shape and rules (Chipman, George and McCulloch, Bayesian CART)."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Integer

from bayesnp.kernels.arrays import pick
from bayesnp.kernels.forest import sets
from bayesnp.kernels.forest.trees import SET_SPAN, Rules, depth, parent, reach


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TreePrior:
    """A branching process over binned predictors.

    A node splits with the `split_prob` of its depth, and the length of `split_prob` is the depth
    limit. A split draws a predictor from `variable_prob`, a cut uniformly from `open_cuts`, and a
    side for missing values. On an `unordered` predictor it instead sends one level left or, if the
    predictor is `in_sets`, a set of levels. A set is stored in `set_words` 32-bit words.

    `num_cuts` counts each predictor's cuts or levels, and all bins are below `num_bins`. If
    `sparse`, `variable_prob` is only the mean of a Dirichlet prior.
    """

    split_prob: Float[Array, " depths"]
    variable_prob: Float[Array, " predictors"]
    num_cuts: Integer[Array, " predictors"]
    unordered: Bool[Array, " predictors"]
    num_trees: int = field(metadata={"static": True})
    num_bins: int = field(metadata={"static": True})
    sparse: bool = field(default=False, metadata={"static": True})
    in_sets: Bool[Array, " predictors"] | None = None
    set_words: int = field(default=0, metadata={"static": True})

    @property
    def max_depth(self) -> int:
        return self.split_prob.shape[-1]

    @property
    def num_slots(self) -> int:
        return 2**self.max_depth

    def split_prob_at(self, level: Array) -> Array:
        return jnp.append(self.split_prob, 0.0)[level]

    def open_cuts(self, rules: Rules, node: Array, variable: Array) -> tuple[Array, Array]:
        """The first and last cut of `variable` that a node's ancestors leave open.

        Where they leave none, all cuts count, and the split has an empty child. The choice
        of predictor is then the same at every node, which keeps a Dirichlet prior conjugate.
        """
        widths = 2 ** jnp.arange(self.max_depth)
        ancestors = (node & -(2 * widths)) | widths
        above = rules.at(ancestors)
        binds = (widths > reach(node)) & (above.variable == variable)
        count = jnp.asarray(self.num_cuts)[variable]
        first = jnp.max(jnp.where(binds & (node > ancestors), above.high + 1, 1))
        last = jnp.min(jnp.where(binds & (node < ancestors), above.high - 1, count))
        everything = (first > last) | jnp.asarray(self.unordered)[variable]
        return jnp.where(everything, 1, first), jnp.where(everything, jnp.maximum(count, 1), last)

    def rule(self, variable: Array, cut: Array, missing_right: Array) -> Rules:
        low = jnp.where(jnp.asarray(self.unordered)[variable], cut, missing_right)
        variable, low, cut = (part.astype(jnp.int32) for part in (variable, low, cut))
        return Rules(variable, low, cut, Rules.blank((), self.set_words).levels)

    def or_set(self, rule: Rules, levels: Array | None) -> Rules:
        """The rule of these `levels` if its predictor is split by sets, and otherwise `rule`."""
        if self.in_sets is None:
            return rule
        low, high = jnp.array(SET_SPAN, jnp.int32)
        set_rule = Rules(rule.variable, low, high, levels)
        return rule.put(jnp.asarray(self.in_sets)[rule.variable], set_rule)

    def draw_set(self, key: Array, variable: Array) -> Array | None:
        """Draw a set of the predictor's levels, for use if the predictor is split by sets."""
        count = jnp.asarray(self.num_cuts)[variable]
        return sets.draw(key, count, self.set_words) if self.set_words else None

    def draw_variables(self, uniform: Array) -> Array:
        return pick(self.variable_prob, uniform)

    def draw_rule(
        self, rules: Rules, node: Array, variable: Array, uniform: Array, levels: Array | None
    ) -> Rules:
        """Draw a rule on `variable` for one node of one tree. `levels` is from `draw_set`."""
        first, last = self.open_cuts(rules, node, variable)
        choice = (uniform * 2 * (last - first + 1)).astype(jnp.int32)
        return self.or_set(self.rule(variable, first + choice // 2, choice % 2), levels)

    def rule_log_prob(self, rules: Rules, node: Array) -> Array:
        """The log probability of a split node's rule, given its ancestors."""
        rule = rules.at(node)
        first, last = self.open_cuts(rules, node, rule.variable)
        sides = jnp.where(jnp.asarray(self.unordered)[rule.variable], 1, 2)
        variable_prob = jnp.asarray(self.variable_prob)[rule.variable]
        is_open = (first <= rule.high) & (rule.high <= last)
        cut_log_prob = jnp.where(
            is_open, jnp.log(variable_prob / (sides * (last - first + 1))), -jnp.inf
        )
        if rule.levels is None:
            return cut_log_prob
        return jnp.where(
            rule.is_set, jnp.log(variable_prob) + sets.log_prob(rule.levels, last), cut_log_prob
        )

    def log_prob(self, rules: Rules) -> Array:
        """The log probability of one tree."""
        nodes = jnp.arange(self.num_slots)
        split_prob = self.split_prob_at(depth(nodes, self.num_slots))
        split = jnp.log(split_prob) + jax.vmap(self.rule_log_prob, (None, 0))(rules, nodes)
        terms = jnp.where(rules.is_split, split, jnp.log1p(-split_prob))
        return jnp.sum(jnp.where(exists(rules), terms, 0.0))

    def sample(self, key: Array) -> Rules:
        """Draw one tree, a level at a time."""
        nodes = jnp.arange(self.num_slots)
        depths = depth(nodes, self.num_slots)
        uniform = jax.random.uniform(key, (3, self.num_slots))
        splits = uniform[0] < self.split_prob_at(depths)
        variables = self.draw_variables(uniform[1])

        def grow(level: Array, rules: Rules) -> Rules:
            draw = jax.vmap(self.draw_rule, (None, 0, 0, 0, 0))
            drawn = draw(rules, nodes, variables, uniform[2], stump.levels)
            return rules.put(exists(rules) & splits & (depths == level), drawn)

        stump = Rules.blank((self.num_slots,), self.set_words)
        rules = lax.fori_loop(0, self.max_depth, grow, stump)
        return self._with_sets(jax.random.fold_in(key, 1), rules) if self.set_words else rules

    def _with_sets(self, key: Array, rules: Rules) -> Rules:
        """Fill in the set rules one by one, since few of a tree's slots have one."""

        def fill(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            pending, levels = carry
            node = jnp.argmax(pending)
            drawn = self.draw_set(jax.random.fold_in(key, node), rules.variable[node])
            return pending.at[node].set(False), levels.at[node].set(drawn)

        start: Any = rules.is_set, rules.levels
        return rules._replace(levels=lax.while_loop(lambda state: state[0].any(), fill, start)[1])


def exists(rules: Rules) -> Bool[Array, " slots"]:
    """Which nodes a tree has: the root, and the children of its splits."""
    num_slots = rules.high.shape[-1]
    nodes = jnp.arange(num_slots)
    return (nodes == num_slots // 2) | rules.at(parent(nodes) % num_slots).is_split
