"""A move that shifts a constant between an intercept and a forest.

The data usually identify only their sum, so updates of one given the other mix slowly.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.block import Block, Context, Info, Sites, State
from bayesnp.kernels.target import run_model
from bayesnp.models.custom import site_terms


@dataclass(frozen=True)
class ShiftBlock(Block):
    """A Metropolis step that adds δ to the forest's output and subtracts δ from the `intercept`.

    The forest's level is the sum over its trees of the mean leaf value. A new level is proposed
    from its normal distribution under the leaves' prior, and δ is the change. That prior cancels,
    so the acceptance ratio is that of the terms `names`, which are all those that the forest or the
    intercept enters. The step is exact even if they depend on more than the sum.
    """

    forest: str
    intercept: str
    names: tuple[str, ...]

    def shifted(self, sites: Sites, shift: Array | float) -> Sites:
        changed = {self.forest: sites[self.forest] + shift}
        return sites | changed | {self.intercept: sites[self.intercept] - shift}

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, site, keys = state.sites, f"{self.forest}_trees", jax.random.split(key)
        forest = sites[site].forest
        scale = run_model(context.model, sites, context.data)[site]["fn"].scale
        shares = 1 / forest.rules.is_leaf.sum(-1, dtype=forest.value.dtype)
        level = shares @ forest.value.sum(-1)
        spread = scale * jnp.sqrt(shares.mean())
        shift = new_level(keys[0], spread) - level

        moved = self.shifted(sites, shift)
        before, after = (
            site_terms.terms(context.model, self.names, values, context.data)
            for values in (sites, moved)
        )
        gain = sum(jnp.sum(after[name] - before[name]) for name in self.names)
        shift = jnp.where(jnp.log(jax.random.uniform(keys[1])) < gain, shift, 0)
        steps = shift * forest.rules.is_leaf * (shares / shares.sum())[:, None]
        trees = replace(sites[site], forest=replace(forest, value=forest.value + steps))
        return State(self.shifted(sites, shift) | {site: trees}, {}), {}


def new_level(key: Array, spread: Array) -> Array:
    return spread * jax.random.normal(key, dtype=spread.dtype)
