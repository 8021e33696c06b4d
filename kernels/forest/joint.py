"""A forest whose scale the native loop also updates, with all the leaves integrated out.

This is the "joint move" of native/joint.h. The scale's usual block still runs. Under the JAX kernel
and in short tables, the move of stretch.py may take the joint move's place.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.block import Context, Data, Info, Sites, State
from bayesnp.kernels.forest.block import ForestBlock
from bayesnp.kernels.forest.leaves import NormalLeaves
from bayesnp.kernels.forest.level_and_scale import stretched
from bayesnp.kernels.forest.native.calls import Joint, RatioPrior
from bayesnp.kernels.forest.stretch import draw_stretch
from bayesnp.kernels.forest.trees import Backfit

LEAST_ROWS = 2000
"""With fewer rows the leaves mix well anyway, and the joint move is not worth its cost."""

SHARE = 0.2
"""The time that the joint move may take, as a share of the time of the trees' moves."""


class Scale(Protocol):
    """The site that sets the precision of a forest's leaves."""

    @property
    def needs_stretch(self) -> bool:
        """Whether no other block updates it with leaves / scale held fixed."""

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
        is_joint = bins.shape[1] >= self.least_rows and self.backfit.runs_natively(bins)
        if not (is_joint or self.scale.needs_stretch):
            return super().step(key, state, context)
        keys = jax.random.split(key, 1 + len(self.backfit.passes) + (not is_joint))
        no_change = jnp.zeros_like(sites[self.output])
        start = Backfit(sites[self.name], private["slots"], private["acceptance"], no_change)
        conditional = self.conditional(keys[0], sites, data)
        if is_joint:
            joint = Joint(self.share, self.scale.prior(sites, data))
            swept = self.backfit(keys[1:], start, bins, private["sorted"], conditional, joint)
            moved = State(sites | self.scale.moved(sites, swept.ratio), private)
            return self.settle(moved, swept, context)
        swept = self.backfit(keys[2:], start, bins, private["sorted"], conditional)
        (sites, private), info = self.settle(state, swept, context)
        leaves = conditional.leaves
        assert isinstance(leaves, NormalLeaves)
        leaves = leaves._replace(residual=leaves.residual - swept.end.change)
        return State(sites | self._stretched(keys[1], sites, leaves, context), private), info

    def _stretched(self, key: Array, sites: Sites, leaves: NormalLeaves, context: Context) -> Sites:
        given = sites[self.name], sites[self.output], leaves, self.scale.prior(sites, context.data)
        c, shifts = draw_stretch(key, *given)
        moved = stretched(sites, self.name, self.output, c, context)
        forest = moved[self.name]
        forest = replace(forest, value=forest.value + shifts[:, None] * forest.rules.is_leaf)
        moved = {self.name: forest, self.output: moved[self.output] + shifts.sum()}
        return moved | self.scale.moved(sites, c**-2)
