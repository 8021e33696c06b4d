"""A Metropolis move at the edge of a tree, for any likelihood, whether or not it couples rows.

The picked node's rows are two groups, left and right of its rule or of one from the prior. The
log likelihood is expanded to second order in their two values, about where they are. That gives a
proposal of no split or a split, with its leaves. Under a normal likelihood it is a Gibbs step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bayesnp.kernels.arrays import put_rows, select
from bayesnp.kernels.forest.plan import Plan, make_plans
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Backfit, Bins, Forest

LogTerms = Callable[[Array], Array]
"""For a change of the forest's output, the terms of the log likelihood."""

MOST_STEP = 3.0
"""In a leaf's prior standard deviations, how far the slope alone may carry it."""

SURE_GAIN = 10.0
"""While `searching`, a move that gains this much log likelihood is always taken."""


class Expansion(NamedTuple):
    """The log likelihood about the two values `at`, beside the leaves' prior `precision`."""

    at: Float[Array, "2"]
    slope: Float[Array, "2"]
    own: Float[Array, "2"]
    cross: Array
    precision: Array

    def gain(self, values: Array) -> Array:
        step = values - self.at
        return jnp.sum(step * (self.slope - self.own * step / 2)) - self.cross * step.prod()

    def split(self, noise: Array) -> tuple[Array, Array]:
        """The log marginal likelihood of two leaves, and a draw of them."""
        p, pull = self.precision, self.slope - self.precision * self.at
        first = jnp.sqrt(self.own[0] + p)
        lean = self.cross / first
        second = jnp.sqrt(jnp.maximum(self.own[1] - lean**2, 0) + p)
        white = jnp.stack([pull[0] / first, (pull[1] - lean * pull[0] / first) / second])
        right = (white[1] + noise[1]) / second
        step = jnp.stack([(white[0] + noise[0] - lean * right) / first, right])
        fit = jnp.sum(white**2 - p * self.at**2) / 2
        return fit + jnp.log(p / (first * second)), self.at + step

    def joined(self, noise: Array) -> tuple[Array, Array]:
        """The same for one leaf, whose value both groups take."""
        p, base = self.precision, jnp.full(2, self.at[0])
        pull = self.slope.sum() - (self.own[1] + self.cross) * (base[1] - self.at[1]) - p * base[0]
        total = jnp.maximum(self.own.sum() + 2 * self.cross, 0) + p
        fit = self.gain(base) + (pull**2 / total - p * base[0] ** 2) / 2
        return fit + jnp.log(p / total) / 2, base + (pull + noise[0] * jnp.sqrt(total)) / total

    def propose(self, plan: Plan, noise: Array) -> tuple[Array, Array, Array]:
        """Whether to split, the two values, and the log of the proposal's normaliser."""
        (if_split, two), (if_joined, one) = self.split(noise), self.joined(noise)
        if_split += jax.nn.log_sigmoid(plan.log_odds)
        total = jnp.logaddexp(if_split, if_joined + jax.nn.log_sigmoid(-plan.log_odds))
        splits = plan.log_uniform < if_split - total
        return splits, jnp.where(splits, two, one), total


def log_proposal_ratio(here: Expansion, there: Expansion, plan: Plan) -> Array:
    """Back over forth. Both proposals hold the prior, which cancels against the target's."""
    forth, back = (own.propose(plan, jnp.zeros(2))[2] for own in (here, there))
    return there.gain(here.at) - back - here.gain(there.at) + forth


def _expand(
    log_terms: LogTerms, change: Array, groups: Array, at: Array, precision: Array, limit: Array
) -> tuple[Array, Expansion]:
    def total(change: Array) -> tuple[Array, Array]:
        terms = log_terms(change)
        return terms.sum(), terms

    def along(direction: Array) -> Any:
        return jax.jvp(jax.grad(total, has_aux=True), (change,), (direction,), has_aux=True)

    slope, bends, terms = jax.vmap(along, out_axes=(None, 0, None))(groups)
    by_row = jnp.stack([slope, -bends[0], -bends[1]])[:, None]
    slope, first, second = jnp.sum(jnp.where(jnp.isfinite(by_row), by_row, 0) * groups, axis=-1)
    own = jnp.maximum(jnp.stack([first[0], second[1]]), abs(slope) / limit)
    most = jnp.sqrt(own).prod()
    return terms, Expansion(at, slope, own, jnp.clip(first[1], -most, most), precision)


def newton_pass(
    key: Array,
    state: Backfit,
    bins: Bins,
    prior: TreePrior,
    precision: Array,
    log_terms: LogTerms,
    count: int,
    searching: Array,
) -> Backfit:
    """Move `count` trees in turn. While `searching`, it also climbs, and is no Markov step."""
    keys = jax.random.split(key, 4)
    first = jax.random.randint(keys[0], (), 0, prior.num_trees)
    numbers = (first + jnp.arange(count)) % prior.num_trees
    forest, slots = jax.tree.map(lambda part: part[numbers], (state.forest, state.slots))
    plans = make_plans(keys[1], prior, forest.rules)
    uniform = jax.random.uniform(keys[2], (count, 2))
    # Far from the posterior, a good step may be any share of a wide prior's spread.
    limits = MOST_STEP * lax.rsqrt(precision) * 1e-4 ** (searching * uniform[:, 0])

    def step(change: Array, tree: tuple) -> tuple[Array, tuple]:
        plan, value, slots, noise, limit, threshold = tree
        places = jnp.stack([plan.left_slot, plan.node])
        inside = (slots == places[:, None]).any(0)
        right = inside & plan.proposed.sends_right(bins[plan.proposed.variable])
        groups = jnp.stack([inside & ~right, right]).astype(change.dtype)
        old = value[jnp.where(plan.current.is_split, places, plan.left_slot)]
        before, here = _expand(log_terms, change, groups, old, precision, limit)
        splits, new, _ = here.propose(plan, noise)
        moved = change + jnp.sum((new - old)[:, None] * groups, axis=0)
        after, there = _expand(log_terms, moved, groups, new, precision, limit)
        gain = jnp.sum(after - before)
        accept = threshold < gain + log_proposal_ratio(here, there, plan)
        accept |= searching & (gain > SURE_GAIN)
        own = jnp.where(inside, places[(right & splits).astype(int)].astype(slots.dtype), slots)
        proposal = moved, (splits, value.at[places].set(new * jnp.stack([True, splits])), own)
        return select(accept, proposal, (change, (plan.current.is_split, value, slots)))

    noise = jax.random.normal(keys[3], (count, 2), state.change.dtype)
    trees = plans, forest.value, slots, noise, limits, jnp.log(uniform[:, 1])
    change, (splits, value, slots) = lax.scan(step, state.change, trees)
    rule = plans.rule(splits * (2 * plans.proposed.high + (plans.proposed.low > 0)))
    rules = forest.rules.put(jnp.arange(prior.num_slots) == plans.node[:, None], rule.column())
    forest, slots = jax.tree.map(
        lambda whole, part: put_rows(whole, numbers, part),
        (state.forest, state.slots),
        (Forest(rules, value), slots),
    )
    return state._replace(forest=forest, slots=slots, change=change)
