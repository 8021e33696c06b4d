"""A Metropolis-Hastings grow and prune for any likelihood, even one that couples rows.

The picked node's rows form two groups, left and right of its rule or, for a leaf, of a rule from
the prior. The log likelihood is expanded to second order in the two groups' values, about their
present values. The proposal is the posterior under that expansion: no split or a split, together
with the leaf values. Under a normal likelihood it is a Gibbs step.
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

LONGEST_STEP = 3.0
"""The longest Newton step, in prior standard deviations of a leaf. It floors the curvature."""

SURE_GAIN = 10.0
"""While `searching`, a move that gains this much log likelihood is always taken."""


class Expansion(NamedTuple):
    """The log likelihood to second order about the two groups' values `at`.

    `slope` is the gradient. `curvature` is the diagonal of the negative Hessian, and `cross` is its
    off-diagonal entry. `precision` is that of the leaves' prior.
    """

    at: Float[Array, "2"]
    slope: Float[Array, "2"]
    curvature: Float[Array, "2"]
    cross: Array
    precision: Array

    def gain(self, values: Array) -> Array:
        """The approximate log likelihood at `values`, less that at `at`."""
        step = values - self.at
        return jnp.sum(step * (self.slope - self.curvature * step / 2)) - self.cross * step.prod()

    def split(self, noise: Array) -> tuple[Array, Array]:
        """The log marginal likelihood of two leaves, and a draw of them."""
        p, gradient = self.precision, self.slope - self.precision * self.at
        first = jnp.sqrt(self.curvature[0] + p)
        off_diagonal = self.cross / first
        second = jnp.sqrt(jnp.maximum(self.curvature[1] - off_diagonal**2, 0) + p)
        whitened = jnp.stack(
            [
                gradient[0] / first,
                (gradient[1] - off_diagonal * gradient[0] / first) / second,
            ]
        )
        right = (whitened[1] + noise[1]) / second
        step = jnp.stack([(whitened[0] + noise[0] - off_diagonal * right) / first, right])
        fit = jnp.sum(whitened**2 - p * self.at**2) / 2
        return fit + jnp.log(p / (first * second)), self.at + step

    def joined(self, noise: Array) -> tuple[Array, Array]:
        """As `split`, for one leaf whose value both groups take."""
        p, base = self.precision, jnp.full(2, self.at[0])
        gradient = (
            self.slope.sum()
            - (self.curvature[1] + self.cross) * (base[1] - self.at[1])
            - p * base[0]
        )
        curvature = jnp.maximum(self.curvature.sum() + 2 * self.cross, 0) + p
        fit = self.gain(base) + (gradient**2 / curvature - p * base[0] ** 2) / 2
        return (
            fit + jnp.log(p / curvature) / 2,
            base + (gradient + noise[0] * jnp.sqrt(curvature)) / curvature,
        )

    def propose(self, plan: Plan, noise: Array) -> tuple[Array, Array, Array]:
        """Whether to split, the two values, and the log of the proposal's normaliser."""
        (if_split, two), (if_joined, one) = self.split(noise), self.joined(noise)
        if_split += jax.nn.log_sigmoid(plan.log_odds)
        total = jnp.logaddexp(if_split, if_joined + jax.nn.log_sigmoid(-plan.log_odds))
        splits = plan.log_uniform < if_split - total
        return splits, jnp.where(splits, two, one), total


def log_proposal_ratio(here: Expansion, there: Expansion, plan: Plan) -> Array:
    """The log of the reverse proposal's density over the forward one's, times the prior ratio.

    Both proposals contain the prior, so it cancels. Adding the gain in log likelihood gives the log
    acceptance ratio.
    """
    forward, reverse = (expansion.propose(plan, jnp.zeros(2))[2] for expansion in (here, there))
    return there.gain(here.at) - reverse - here.gain(there.at) + forward


def _expand(
    log_terms: LogTerms, change: Array, groups: Array, at: Array, precision: Array, limit: Array
) -> tuple[Array, Expansion]:
    """The terms of the log likelihood at `change`, and its `Expansion` in the `groups`' values."""

    def total(change: Array) -> tuple[Array, Array]:
        terms = log_terms(change)
        return terms.sum(), terms

    def along(direction: Array) -> Any:
        return jax.jvp(jax.grad(total, has_aux=True), (change,), (direction,), has_aux=True)

    slope, hessian_products, terms = jax.vmap(along, out_axes=(None, 0, None))(groups)
    by_row = jnp.stack([slope, -hessian_products[0], -hessian_products[1]])[:, None]
    slope, first, second = jnp.sum(jnp.where(jnp.isfinite(by_row), by_row, 0) * groups, axis=-1)
    diagonal = jnp.maximum(jnp.stack([first[0], second[1]]), abs(slope) / limit)
    largest_cross = jnp.sqrt(diagonal).prod()
    return (
        terms,
        Expansion(
            at, slope, diagonal, jnp.clip(first[1], -largest_cross, largest_cross), precision
        ),
    )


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
    """Move `count` consecutive trees in turn, from a random first one.

    While `searching`, a large gain in likelihood is always accepted, so the pass does not preserve
    the posterior.
    """
    keys = jax.random.split(key, 4)
    first = jax.random.randint(keys[0], (), 0, prior.num_trees)
    numbers = (first + jnp.arange(count)) % prior.num_trees
    forest, slots = jax.tree.map(lambda part: part[numbers], (state.forest, state.slots))
    plans = make_plans(keys[1], prior, forest.rules)
    uniform = jax.random.uniform(keys[2], (count, 2))
    # Far from the posterior, a good step may be much shorter than a wide prior's standard
    # deviation. So while searching, the limit is drawn from four orders of magnitude.
    limits = LONGEST_STEP * lax.rsqrt(precision) * 1e-4 ** (searching * uniform[:, 0])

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
        new_slots = jnp.where(
            inside, places[(right & splits).astype(int)].astype(slots.dtype), slots
        )
        proposal = moved, (splits, value.at[places].set(new * jnp.stack([True, splits])), new_slots)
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
