"""The forest block: Bayesian backfitting of one forest site."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.block import Block, Context, Info, Sites, State
from bayesnp.kernels.forest import local, reroute
from bayesnp.kernels.forest.leaves import Leaves
from bayesnp.kernels.forest.local import Backfit
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Bins, Forest, route, tree_depths

PASSES = {
    "grow_prune": partial(local.local_pass, local.grow_or_prune),
    "informed": partial(local.local_pass, local.informed),
    "change": partial(reroute.reroute_pass, reroute.change),
    "swap": partial(reroute.reroute_pass, reroute.swap),
}


class Conditional(NamedTuple):
    """A forest's full conditional, given the other sites."""

    bins: Bins
    prior: TreePrior
    leaves: Leaves


def find_slots(forest: Forest, bins: Bins) -> Array:
    """Each row's slot in each tree."""
    return lax.map(lambda rules: route(rules, bins), forest.rules)


def backfit(
    passes: tuple[str, ...], key: Array, state: Backfit, conditional: Conditional
) -> tuple[Backfit, Info]:
    """Run each of the named passes over the trees."""
    info = {}
    for name, pass_key in zip(passes, jax.random.split(key, len(passes)), strict=True):
        state, info[f"{name}_rate"] = PASSES[name](pass_key, state, *conditional)
    rules = state.forest.rules
    depths = tree_depths(rules)
    info["leaves"] = rules.is_leaf.sum(-1).mean()
    info["depth"] = depths.mean()
    info["at_depth_limit"] = jnp.mean(depths == conditional.prior.max_depth)
    return state, info


@dataclass(frozen=True)
class ForestBlock(Block):
    """Updates the forest site `name`, and the cached site `output` that holds its values.

    The private state is each row's slot in each tree.
    """

    output: str
    conditional: Callable[[Sites, Context], Conditional]
    passes: tuple[str, ...]

    private_is_cache: ClassVar[bool] = True

    def init(self, sites: Sites, context: Context) -> Array:
        return find_slots(sites[self.name], self.conditional(sites, context).bins)

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, output = state.sites, state.sites[self.output]
        start = Backfit(sites[self.name], state.private, jnp.zeros_like(output))
        end, info = backfit(self.passes, key, start, self.conditional(sites, context))
        updates = {self.name: end.forest, self.output: output + end.change}
        return State(sites | updates, end.slots), info
