"""Where the chains of a user's model begin."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.custom.bound import Bound
from bayesnp.kernels.arrays import select
from bayesnp.kernels.block import Block, Context, Data, Sites, State
from bayesnp.models.custom.rescaling import forest_scales

_TRIES = 100


@dataclass(frozen=True)
class Start:
    """Draws a chain's starting point. `labels` are the model's blocks of discrete labels."""

    bound: Bound
    labels: tuple[Block, ...]

    def __call__(self, key: Array, data: Data) -> Sites:
        """Draw a start, in which each forest's trees have one leaf and sum to 0.

        The leaves are random, since leaves that were all 0 would lead to a scale of 0.
        """
        sites = self.possible(key, data)
        for number, (name, scale) in enumerate(forest_scales(self.bound, sites, data).items()):
            forest, forest_key = sites[name].forest, jax.random.fold_in(key, 2 * _TRIES + number)
            noise = jax.random.normal(forest_key, forest.value.shape[:1]) / len(forest.value) ** 0.5
            value = forest.value.at[:, 0].set(scale * (noise - noise.mean()))
            sites[name] = replace(sites[name], forest=replace(forest, value=value))
        return sites

    def possible(self, key: Array, data: Data) -> Sites:
        """The first trial value of the sites at which the density is finite.

        Random labels may never agree with the data, as under zero inflation, so later trials draw
        them from their full conditionals.
        """
        context = Context(self.bound, data, jnp.int32(0), jnp.int32(0))

        def attempt(carry: tuple[Array, Sites, Array]) -> tuple[Array, Sites, Array]:
            number = carry[0]
            sites = self.bound.trial(trial_key := jax.random.fold_in(key, number), data)
            for block in self.labels:
                relabelled = block.step(trial_key, State(sites, {}), context)[0].sites
                sites = select(number >= _TRIES, relabelled, sites)
            totals = jnp.stack(list(self.bound.totals(sites, data).values()))
            return number + 1, sites, jnp.isfinite(totals).all()

        shapes = jax.eval_shape(self.bound.trial, key, data)
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        first = jnp.int32(0), blank, jnp.bool(False)
        return lax.while_loop(lambda c: ~c[2] & (c[0] < 2 * _TRIES), attempt, first)[1]
