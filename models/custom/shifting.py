"""A move that passes a constant between an intercept and a forest, whose sum alone the data fix."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.block import Block, Context, Info, Sites, State
from bayesnp.kernels.target import run_model
from bayesnp.models.custom import site_terms


@dataclass(frozen=True)
class ShiftBlock(Block):
    """Proposes the forest's level from the leaves' prior, and gives the rest to the `intercept`.

    `names` are the terms that either enters. It is exact whether or not they take the sum alone.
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
            site_terms.terms(context.model, self.names, own, context.data) for own in (sites, moved)
        )
        gain = sum(jnp.sum(after[name] - before[name]) for name in self.names)
        shift = jnp.where(jnp.log(jax.random.uniform(keys[1])) < gain, shift, 0)
        steps = shift * forest.rules.is_leaf * (shares / shares.sum())[:, None]
        trees = replace(sites[site], forest=replace(forest, value=forest.value + steps))
        return State(self.shifted(sites, shift) | {site: trees}, {}), {}


def new_level(key: Array, spread: Array) -> Array:
    return spread * jax.random.normal(key, dtype=spread.dtype)
