"""Parallel tempering for a model of one tree.

A single tree mixes poorly, since it cannot change its upper splits without losing its lower ones.
So copies of the tree see the likelihood raised to ever lower powers, at which they grow and prune
freely. Even and odd pairs of neighbouring copies take turns in proposing to exchange trees, as in
Syed and others, "Non-reversible parallel tempering". The leaves are integrated out of an exchange,
so few copies are needed.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.arrays import histogram, lookup, map_each
from bayesnp.kernels.block import Context, Info, Sites, State
from bayesnp.kernels.forest.backfit import Backfitter, Conditional, Swept, find_slots
from bayesnp.kernels.forest.block import ForestBlock
from bayesnp.kernels.forest.leaves import Leaves, Stats
from bayesnp.kernels.forest.trees import Backfit, Bins, Forest

TARGET_EXCHANGE_RATE, WIDEST_SPACING = 0.3, 1.0
"""The target rate of exchanges, and the widest spacing of the log powers, for tuning in warm-up."""

COLD_PASSES = "change", "swap"
"""The passes that only the untempered copy makes.

They cost three times as much as all the rest, and a hot copy regrows its splits anyway.
"""


class Tempered(NamedTuple):
    """The likelihood of `leaves` to a `power`, which multiplies its statistics."""

    leaves: Leaves
    power: Array

    def row_stats(self, change: Array) -> Stats:
        return self.scaled(self.leaves.row_stats(change))

    def row_log_likelihood(self, change: Array) -> Array:
        return self.power * self.leaves.row_log_likelihood(change)

    def scaled(self, stats: Stats) -> Stats:
        return tuple(self.power * part for part in stats)

    def shift(self, stats: Stats, by: Array) -> Stats:
        return self.leaves.shift(stats, by)

    def log_marginal(self, stats: Stats, value: Array) -> Array:
        return self.leaves.log_marginal(stats, value)

    def noise(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.leaves.noise(key, shape)

    def draw(self, noise: Array, stats: Stats, value: Array) -> Array:
        return self.leaves.draw(noise, stats, value)


class Rung(NamedTuple):
    """The target of one copy: its power of the likelihood, and its split probabilities.

    Learned split probabilities are a site of the model, so only the untempered copy uses them.
    """

    power: Array
    variable_prob: Array


class Copy(NamedTuple):
    """A tree, with its leaves' statistics and its log likelihood, both untempered."""

    tree: Backfit
    stats: Stats
    log_likelihood: Array


def describe(forest: Forest, acceptance: Array, output: Array, bins: Bins, leaves: Leaves) -> Copy:
    slots = find_slots(forest, bins)
    change = lookup(forest.value[0], slots[0]) - output
    stats = histogram(leaves.row_stats(change), slots[0], forest.value.shape[-1])
    tree = Backfit(forest, slots, acceptance, change)
    return Copy(tree, stats, leaves.row_log_likelihood(change).sum())


def log_density(copy: Copy, rung: Rung, leaves: Leaves) -> Array:
    """The log density of a tree's rules under a rung's target, with the leaves integrated out.

    Terms that cancel in an exchange are left out: those that all rungs or all trees share.
    """
    rules, value = copy.tree.forest.rules, copy.tree.forest.value[0]
    by_leaf = leaves.log_marginal(Tempered(leaves, rung.power).scaled(copy.stats), value)
    by_split = jnp.where(rules.is_split, jnp.log(rung.variable_prob[rules.variable]), 0)
    marginal = jnp.where(rules.is_leaf, by_leaf, 0).sum()
    return rung.power * copy.log_likelihood + marginal + by_split.sum()


def trade(key: Array, copies: Copy, rungs: Rung, leaves: Leaves, turn: Array) -> tuple[Copy, Array]:
    """Propose to exchange the trees of neighbouring rungs j and k. With π from `log_density`::

        accept with probability min(1, πⱼ(Tₖ) πₖ(Tⱼ) / (πⱼ(Tⱼ) πₖ(Tₖ)))

    Returns the copies, and that probability for every pair, whether or not it was the pair's turn.
    """

    def densities(which_copies: slice, which_rungs: slice) -> Array:
        paired = (
            jax.tree.map(lambda x: x[which_copies], copies),
            jax.tree.map(lambda x: x[which_rungs], rungs),
        )
        return jax.vmap(log_density, (0, 0, None))(*paired, leaves)

    colder, hotter, every = slice(-1), slice(1, None), slice(None)
    staying = densities(every, every)
    log_ratio = densities(colder, hotter) + densities(hotter, colder) - staying[1:] - staying[:-1]
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))
    is_turn = (jnp.arange(len(chance)) + turn) % 2 == 0
    trades = jnp.pad(is_turn & (jax.random.uniform(key, chance.shape) < chance), 1).astype(int)
    source = jnp.arange(len(staying)) + jnp.diff(trades)
    return jax.tree.map(lambda x: x[source], copies), chance


def redraw_leaves(key: Array, copy: Copy, leaves: Tempered) -> Backfit:
    """Draw a copy's leaves from their tempered conditional, as is needed after an exchange."""
    forest, slots = copy.tree.forest, copy.tree.slots[0]
    noise = leaves.noise(key, forest.rules.high.shape)[0]
    value = leaves.draw(noise, leaves.scaled(copy.stats), forest.value[0])
    value = jnp.where(forest.rules.is_leaf[0], value, 0)
    change = copy.tree.change + lookup(value - forest.value[0], slots)
    return copy.tree._replace(forest=Forest(forest.rules, value[None]), change=change)


@dataclass(frozen=True)
class TemperedTreeBlock(ForestBlock):
    """Updates a forest of one tree, whose site is the untempered one of `count` copies.

    The private `gaps` are the spacings between the logs of the copies' powers.
    """

    count: int

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        private = super().init(sites, context)
        hot = jax.tree.map(
            lambda x: jnp.repeat(x[None], self.count - 1, 0),
            (sites[self.name], private["acceptance"]),
        )
        spacings = jnp.full(self.count - 1, WIDEST_SPACING / 2, private["acceptance"].dtype)
        return private | {"hot": hot[0], "hot_acceptance": hot[1], "gaps": spacings}

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, private, data = state.sites, state.private, context.data
        keys = jax.random.split(key, 3)
        prior, leaves = conditional = self.conditional(keys[0], sites, data)
        fixed_split_prob = jnp.tile(self.trees(data).variable_prob, (self.count, 1))
        powers = jnp.exp(-jnp.cumsum(jnp.pad(private["gaps"], (1, 0))))
        rungs = Rung(powers, fixed_split_prob.at[0].set(prior.variable_prob))
        trees = jax.tree.map(
            lambda cold, hot: jnp.concatenate([cold[None], hot]),
            (sites[self.name], private["acceptance"]),
            (private["hot"], private["hot_acceptance"]),
        )
        given = sites[self.output], data["bins"], leaves
        copies = map_each(lambda tree: describe(tree[0], tree[1], *given), trees)
        copies, chance = trade(keys[1], copies, rungs, leaves, context.sweep)
        cold, hot = self._move(keys[2], copies, rungs, data["bins"], conditional)
        learning_rate = (context.sweep < context.num_warmup) / (10.0 + context.sweep) ** 0.6
        spacings = jnp.minimum(
            private["gaps"] * jnp.exp(learning_rate * (chance - TARGET_EXCHANGE_RATE)),
            WIDEST_SPACING,
        )
        private = private | {"hot": hot.forest, "hot_acceptance": hot.acceptance, "gaps": spacings}
        state, info = self.settle(State(sites, private), cold, context)
        return state, info | {"trade_rate": chance.mean(), "least_power": powers[-1]}

    def _move(
        self, key: Array, copies: Copy, rungs: Rung, bins: Bins, conditional: Conditional
    ) -> tuple[Swept, Backfit]:
        """The cold copy and the hot ones, after each one's passes."""
        passes, (prior, leaves) = self.backfit.passes, conditional
        shared = Backfitter(tuple(name for name in passes if name not in COLD_PASSES))
        further = Backfitter(tuple(name for name in passes if name in COLD_PASSES))

        def move(inputs: tuple[Array, Copy, Rung]) -> Swept:
            keys, copy, rung = inputs
            tempered = Tempered(leaves, rung.power)
            target = Conditional(replace(prior, variable_prob=rung.variable_prob), tempered)
            return shared(keys[1:], redraw_leaves(keys[0], copy, tempered), bins, None, target)

        key, cold_key = jax.random.split(key)
        keys = jax.random.split(key, (self.count, 1 + len(shared.passes)))
        swept = map_each(move, (keys, copies, rungs))
        first, hot = jax.tree.map(lambda x: x[0], swept), jax.tree.map(lambda x: x[1:], swept.end)
        keys = jax.random.split(cold_key, len(further.passes))
        cold = further(keys, first.end, bins, None, conditional)
        return cold._replace(info=first.info | cold.info), hot
