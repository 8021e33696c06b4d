"""A forest whose scale the native loop also draws, with all the leaves integrated out.

The scale's own block goes on beside it, and is all that moves it in JAX and in short tables.
"""

from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.block import Context, Data, Info, Sites, State
from bayesnp.kernels.forest.block import ForestBlock
from bayesnp.kernels.forest.native.calls import Joint, RatioPrior
from bayesnp.kernels.forest.trees import Backfit

LEAST_ROWS = 2000
"""In shorter tables the leaves move freely, and the joint move gains no more than it costs."""

SHARE = 0.2
"""Of the time of the trees' moves."""


class Scale(Protocol):
    """The site that sets the precision of a forest's leaves."""

    def prior(self, sites: Sites, data: Data) -> RatioPrior: ...

    def moved(self, sites: Sites, ratio: Array) -> Sites:
        """Its value once the precision is multiplied by `ratio`."""


@dataclass(frozen=True)
class ScaledForestBlock(ForestBlock):
    scale: Scale
    least_rows: int = LEAST_ROWS
    share: float = SHARE

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        (sites, own), data, bins = state, context.data, context.data["bins"]
        if bins.shape[1] < self.least_rows or not self.backfit.runs_natively(bins):
            return super().step(key, state, context)
        keys = jax.random.split(key, 1 + len(self.backfit.passes))
        still = jnp.zeros_like(sites[self.output])
        start = Backfit(sites[self.name], own["slots"], own["acceptance"], still)
        conditional = self.conditional(keys[0], sites, data)
        joint = Joint(self.share, self.scale.prior(sites, data))
        swept = self.backfit(keys[1:], start, bins, own["sorted"], conditional, joint)
        moved = State(sites | self.scale.moved(sites, swept.ratio), own)
        return self.settle(moved, swept, context)
