"""The forest block: Bayesian backfitting of one forest site."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.block import Block, Context, Data, Info, Sites, State
from bayesnp.kernels.forest.backfit import CACHES, Backfitter, Conditional, Swept
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Backfit


def metropolis_importance(counts: Array, totals: Array) -> Array:
    """Each predictor's mean acceptance probability over its splits, scaled to sum to 1."""
    means = totals / counts.clip(1)
    return means / means.sum().clip(jnp.finfo(means.dtype).tiny)


@dataclass(frozen=True)
class ForestBlock(Block):
    """Updates the forest site `name`, and the cached site `output` that holds its values.

    Each tree is updated given the others, under the likelihood and leaf prior that
    `conditional(key, sites, data)` returns. That function may use its key to draw auxiliary
    variables. The private `importance` sums the Metropolis importance over the sweeps after
    warm-up.
    """

    output: str
    trees: Callable[[Data], TreePrior]
    conditional: Callable[[Array, Sites, Data], Conditional]
    backfit: Backfitter

    caches: ClassVar[tuple[str, ...]] = CACHES

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        forest, bins = sites[self.name], context.data["bins"]
        return self.backfit.caches(forest, bins, self.trees(context.data)) | {
            "acceptance": jnp.ones(forest.rules.high.shape, forest.value.dtype),
            "importance": jnp.zeros(len(bins), forest.value.dtype),
        }

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, private, output = state.sites, state.private, state.sites[self.output]
        start = Backfit(
            sites[self.name], private["slots"], private["acceptance"], jnp.zeros_like(output)
        )
        swept = self.update(key, start, private["sorted"], sites, context.data)
        return self.settle(state, swept, context)

    def settle(self, state: State, swept: Swept, context: Context) -> tuple[State, Info]:
        """Write a sweep's result into the sites and the private state."""
        (sites, private), (end, by_variable, info, _) = state, swept
        after_warmup = context.sweep >= context.num_warmup
        # The sum restarts at the end of warm-up, since a run may be resumed with a longer one.
        so_far = private["importance"] * (context.sweep != context.num_warmup)
        importance = so_far + after_warmup * metropolis_importance(*by_variable)
        private = private | {
            "slots": end.slots,
            "acceptance": end.acceptance,
            "importance": importance,
        }
        sites = sites | {self.name: end.forest, self.output: sites[self.output] + end.change}
        return State(sites, private), info

    def update(self, key: Array, start: Backfit, rows: Any, sites: Sites, data: Data) -> Swept:
        keys = jax.random.split(key, 1 + len(self.backfit.passes))
        conditional = self.conditional(keys[0], sites, data)
        return self.backfit(keys[1:], start, data["bins"], rows, conditional)


@dataclass(frozen=True)
class ForestsBlock(ForestBlock):
    """Updates a batch of forests in turn. `conditional` gets a forest's index in place of a key."""

    def update(self, key: Array, start: Backfit, rows: Any, sites: Sites, data: Data) -> Swept:
        def update_forest(output: Array, inputs: tuple) -> tuple[Array, Swept]:
            index, keys, start = inputs
            conditional = self.conditional(index, sites | {self.output: output}, data)
            swept = self.backfit(keys, start, data["bins"], rows, conditional)
            return output.at[index].add(swept.end.change), swept

        count = len(start.change)
        inputs = jnp.arange(count), jax.random.split(key, (count, len(self.backfit.passes))), start
        end, by_variable, info, ratio = lax.scan(update_forest, sites[self.output], inputs)[1]
        means = {name: by_forest.mean().astype(by_forest.dtype) for name, by_forest in info.items()}
        return Swept(end, by_variable.sum(0), means, ratio.prod())
