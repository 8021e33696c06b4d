"""Running summaries of quantities that are too large to keep for every draw."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.block import Block, Context, Data, Info, Sites, State


@dataclass(frozen=True)
class Moments(Block):
    """The `mean` and `variance` of `values(sites, data)` over the sweeps after warm-up."""

    values: Callable[[Sites, Data], Array]

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        like = jax.eval_shape(self.values, sites, context.data)
        return {name: jnp.zeros(like.shape, like.dtype) for name in ("mean", "variance")}

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        share = 1 / jnp.maximum(context.sweep - context.num_warmup + 1, 1)
        deviation = self.values(state.sites, context.data) - state.private["mean"]
        variance = (1 - share) * (state.private["variance"] + share * deviation**2)
        moments = {"mean": state.private["mean"] + share * deviation, "variance": variance}
        return State(state.sites, moments), {}


@dataclass(frozen=True)
class Frequencies(Block):
    """The `counts` of how often each element takes each value, over the sweeps after warm-up.

    `values(sites, data)` returns an array of integers from 0, and the number of possible values.
    """

    values: Callable[[Sites, Data], tuple[Array, int]]

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        values, size = self.values(sites, context.data)
        return {"counts": jnp.zeros(values.size * size, jnp.int32)}

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        values, size = self.values(state.sites, context.data)
        # The counts restart at the end of warm-up, since a run may be resumed with a longer one.
        counts = state.private["counts"] * (context.sweep != context.num_warmup)
        cells = counts.at[jnp.arange(values.size) * size + values.ravel()]
        kept = (context.sweep >= context.num_warmup).astype(jnp.int32)
        return State(state.sites, {"counts": cells.add(kept, mode="promise_in_bounds")}), {}
