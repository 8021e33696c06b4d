"""A forest whose scale the native loop also updates, with all the leaves integrated out.

This is the "joint move" of native/joint.h. The scale's usual block still runs, and is its only
update under the JAX kernel and in short tables.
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
"""With fewer rows the leaves mix well anyway, and the joint move is not worth its cost."""

SHARE = 0.2
"""The time that the joint move may take, as a share of the time of the trees' moves."""


class Scale(Protocol):
    """The site that sets the precision of a forest's leaves."""

    def prior(self, sites: Sites, data: Data) -> RatioPrior: ...

    def moved(self, sites: Sites, ratio: Array) -> Sites:
        """The site's value once the leaves' precision has been multiplied by `ratio`."""


@dataclass(frozen=True)
class ScaledForestBlock(ForestBlock):
    """A forest block that asks the native loop for the joint move of the leaves and `scale`."""

    scale: Scale
    least_rows: int = LEAST_ROWS
    share: float = SHARE

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        (sites, private), data, bins = state, context.data, context.data["bins"]
        if bins.shape[1] < self.least_rows or not self.backfit.runs_natively(bins):
            return super().step(key, state, context)
        keys = jax.random.split(key, 1 + len(self.backfit.passes))
        no_change = jnp.zeros_like(sites[self.output])
        start = Backfit(sites[self.name], private["slots"], private["acceptance"], no_change)
        conditional = self.conditional(keys[0], sites, data)
        joint = Joint(self.share, self.scale.prior(sites, data))
        swept = self.backfit(keys[1:], start, bins, private["sorted"], conditional, joint)
        moved = State(sites | self.scale.moved(sites, swept.ratio), private)
        return self.settle(moved, swept, context)
