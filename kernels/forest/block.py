"""The forest block: Bayesian backfitting of one forest site."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.arrays import histogram
from bayesnp.kernels.block import Block, Context, Data, Info, Sites, State
from bayesnp.kernels.forest import local, recut, reroute
from bayesnp.kernels.forest.leaves import Leaves
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Backfit, Bins, Forest, Rules, route, tree_depths

PASSES: dict[str, Callable[..., tuple[Backfit, Array]]] = {
    "grow_prune": partial(local.local_pass, local.grow_or_prune),
    "informed": partial(local.local_pass, local.informed),
    "recut": recut.recut_pass,
    "change": partial(reroute.reroute_pass, reroute.change),
    "swap": partial(reroute.reroute_pass, reroute.swap),
}


class Conditional(NamedTuple):
    """A forest's full conditional, given the other sites."""

    prior: TreePrior
    leaves: Leaves


def find_slots(forest: Forest, bins: Bins) -> Array:
    """Each row's slot in each tree."""
    if forest.ndim:
        return lax.map(lambda one: find_slots(one, bins), forest)
    return lax.map(lambda rules: route(rules, bins), forest.rules)


def sum_by_variable(rules: Rules, num_variables: int, *values: Array) -> tuple[Array, ...]:
    """Count the splits on each predictor, and sum each of `values` over them."""
    # The other nodes go to spare cells, since additions to one cell wait for each other.
    spare = num_variables + jnp.arange(rules.high.shape[-1]) % 16
    cells = jnp.where(rules.is_split, rules.variable, spare).ravel()
    columns = jnp.ones(len(cells)), *(value.ravel() for value in values)
    return tuple(sums[:num_variables] for sums in histogram(columns, cells, num_variables + 16))


def metropolis_importance(end: Backfit, num_variables: int) -> Array:
    """The mean acceptance of each predictor's splits, scaled to sum to 1."""
    counts, totals = sum_by_variable(end.forest.rules, num_variables, end.acceptance)
    means = totals / counts.clip(1)
    return means / means.sum().clip(jnp.finfo(means.dtype).tiny)


def shape_statistics(rules: Rules) -> Info:
    depths, limit = tree_depths(rules), rules.high.shape[-1].bit_length() - 1
    return {
        "leaves": rules.is_leaf.sum(-1).mean(),
        "depth": depths.mean(),
        "at_depth_limit": jnp.mean(depths == limit),
    }


@dataclass(frozen=True)
class ForestBlock(Block):
    """Updates the forest site `name`, and the cached site `output` that holds its values.

    `conditional(key, sites, data)` may use its key to draw auxiliary variables. The private
    `importance` sums the Metropolis importance over the sweeps after warm-up.
    """

    output: str
    conditional: Callable[[Array, Sites, Data], Conditional]
    passes: tuple[str, ...]

    caches: ClassVar[tuple[str, ...]] = ("slots",)

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        forest, bins = sites[self.name], context.data["bins"]
        return {
            "slots": find_slots(forest, bins),
            "acceptance": jnp.ones(forest.rules.high.shape, forest.value.dtype),
            "importance": jnp.zeros(len(bins), forest.value.dtype),
        }

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, own, output = state.sites, state.private, state.sites[self.output]
        start = Backfit(sites[self.name], own["slots"], own["acceptance"], jnp.zeros_like(output))
        end, rates = self.update(key, start, sites, context.data)
        counted = context.sweep >= context.num_warmup
        importance = own["importance"]
        importance += counted * metropolis_importance(end, len(importance))
        own = {"slots": end.slots, "acceptance": end.acceptance, "importance": importance}
        sites = sites | {self.name: end.forest, self.output: output + end.change}
        return State(sites, own), rates | shape_statistics(end.forest.rules)

    def update(self, key: Array, start: Backfit, sites: Sites, data: Data) -> tuple[Backfit, Info]:
        keys = jax.random.split(key, 1 + len(self.passes))
        return self.backfit(keys[1:], start, data["bins"], self.conditional(keys[0], sites, data))

    def backfit(
        self, keys: Array, state: Backfit, bins: Bins, conditional: Conditional
    ) -> tuple[Backfit, Info]:
        rates = {}
        for name, key in zip(self.passes, keys, strict=True):
            state, rates[f"{name}_rate"] = PASSES[name](key, state, bins, *conditional)
        return state, rates


@dataclass(frozen=True)
class ForestsBlock(ForestBlock):
    """Updates a batch of forests in turn. `conditional` takes a forest's index for the key."""

    def update(self, key: Array, start: Backfit, sites: Sites, data: Data) -> tuple[Backfit, Info]:
        def one(output: Array, inputs: tuple) -> tuple[Array, tuple[Backfit, Info]]:
            index, keys, start = inputs
            conditional = self.conditional(index, sites | {self.output: output}, data)
            end, rates = self.backfit(keys, start, data["bins"], conditional)
            return output.at[index].add(end.change), (end, rates)

        count = len(start.change)
        inputs = jnp.arange(count), jax.random.split(key, (count, len(self.passes))), start
        end, rates = lax.scan(one, sites[self.output], inputs)[1]
        return end, {name: rate.mean() for name, rate in rates.items()}
