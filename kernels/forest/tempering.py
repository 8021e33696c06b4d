"""Parallel tempering of one tree, which cannot change its upper splits without losing its lower.

Copies of the tree see the likelihood to ever lower powers, where it grows and sheds splits freely.
Even and odd neighbours offer to trade trees by turns, as in Syed and others, "Non-reversible
parallel tempering". The leaves are integrated out of a trade, so few copies are needed.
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

TRADE_RATE, WIDEST_GAP = 0.3, 1.0
"""Warm-up tunes the gaps between the powers' logs to this rate of trades, up to this width."""

COLD_PASSES = "change", "swap"
"""They cost three times as much as all else, and a hot copy regrows its splits anyway."""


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
    """A copy's target. All but the first ignore learned split probabilities, which are a site."""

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
    """Of the tree's rules on a rung, less what all rungs or all trees share."""
    rules, value = copy.tree.forest.rules, copy.tree.forest.value[0]
    by_leaf = leaves.log_marginal(Tempered(leaves, rung.power).scaled(copy.stats), value)
    by_split = jnp.where(rules.is_split, jnp.log(rung.variable_prob[rules.variable]), 0)
    marginal = jnp.where(rules.is_leaf, by_leaf, 0).sum()
    return rung.power * copy.log_likelihood + marginal + by_split.sum()


def trade(key: Array, copies: Copy, rungs: Rung, leaves: Leaves, turn: Array) -> tuple[Copy, Array]:
    """The copies after the trades, and each pair's chance of one, whether or not it is its turn."""

    def densities(of: slice, on: slice) -> Array:
        own = jax.tree.map(lambda x: x[of], copies), jax.tree.map(lambda x: x[on], rungs)
        return jax.vmap(log_density, (0, 0, None))(*own, leaves)

    colder, hotter, every = slice(-1), slice(1, None), slice(None)
    staying = densities(every, every)
    log_ratio = densities(colder, hotter) + densities(hotter, colder) - staying[1:] - staying[:-1]
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))
    is_turn = (jnp.arange(len(chance)) + turn) % 2 == 0
    trades = jnp.pad(is_turn & (jax.random.uniform(key, chance.shape) < chance), 1).astype(int)
    source = jnp.arange(len(staying)) + jnp.diff(trades)
    return jax.tree.map(lambda x: x[source], copies), chance


def redraw_leaves(key: Array, copy: Copy, leaves: Tempered) -> Backfit:
    forest, slots = copy.tree.forest, copy.tree.slots[0]
    noise = leaves.noise(key, forest.rules.high.shape)[0]
    value = leaves.draw(noise, leaves.scaled(copy.stats), forest.value[0])
    value = jnp.where(forest.rules.is_leaf[0], value, 0)
    change = copy.tree.change + lookup(value - forest.value[0], slots)
    return copy.tree._replace(forest=Forest(forest.rules, value[None]), change=change)


@dataclass(frozen=True)
class TemperedTreeBlock(ForestBlock):
    """Updates a forest of one tree, whose site is the coldest of `count` copies."""

    count: int

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        own = super().init(sites, context)
        hot = jax.tree.map(
            lambda x: jnp.repeat(x[None], self.count - 1, 0), (sites[self.name], own["acceptance"])
        )
        gaps = jnp.full(self.count - 1, WIDEST_GAP / 2, own["acceptance"].dtype)
        return own | {"hot": hot[0], "hot_acceptance": hot[1], "gaps": gaps}

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, own, data = state.sites, state.private, context.data
        keys = jax.random.split(key, 3)
        prior, leaves = conditional = self.conditional(keys[0], sites, data)
        unlearned = jnp.tile(self.trees(data).variable_prob, (self.count, 1))
        powers = jnp.exp(-jnp.cumsum(jnp.pad(own["gaps"], (1, 0))))
        rungs = Rung(powers, unlearned.at[0].set(prior.variable_prob))
        trees = jax.tree.map(
            lambda cold, hot: jnp.concatenate([cold[None], hot]),
            (sites[self.name], own["acceptance"]),
            (own["hot"], own["hot_acceptance"]),
        )
        given = sites[self.output], data["bins"], leaves
        copies = map_each(lambda tree: describe(tree[0], tree[1], *given), trees)
        copies, chance = trade(keys[1], copies, rungs, leaves, context.sweep)
        cold, hot = self._move(keys[2], copies, rungs, data["bins"], conditional)
        pace = (context.sweep < context.num_warmup) / (10.0 + context.sweep) ** 0.6
        gaps = jnp.minimum(own["gaps"] * jnp.exp(pace * (chance - TRADE_RATE)), WIDEST_GAP)
        own = own | {"hot": hot.forest, "hot_acceptance": hot.acceptance, "gaps": gaps}
        state, info = self.settle(State(sites, own), cold, context)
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
