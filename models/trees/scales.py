"""The two priors of a forest's learned scale, in the form that the native joint move needs.

That move multiplies the leaves' precision by a ratio r. `prior` gives the prior of r at the present
state, and `moved` gives the site's value after the move.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.forest.level_and_scale import PriorScales
from bayesnp.kernels.forest.native.calls import RatioPrior


@dataclass(frozen=True)
class ExponentialPrecision:
    """The leaves' precision is proportional to 1 + the site `tightness`, which is exponential."""

    needs_stretch = True

    def prior(self, sites: Sites, data: Data) -> RatioPrior:
        multiple = 1 + sites["tightness"]
        return RatioPrior(1.0, rate=data["prior"].tightness_rate * multiple, least=1 / multiple)

    def moved(self, sites: Sites, ratio: Array) -> Sites:
        old = sites["tightness"]
        return {"tightness": jnp.maximum(old * ratio + (ratio - 1), 0)}


@dataclass(frozen=True)
class HalfNormalScale:
    """The leaves' standard deviation is proportional to the site `name`, which is half-normal."""

    name: str
    spreads: Callable[[Data], PriorScales]
    needs_stretch = False

    def prior(self, sites: Sites, data: Data) -> RatioPrior:
        return RatioPrior(-0.5, inverse_rate=(sites[self.name] / self.spreads(data).scale) ** 2 / 2)

    def moved(self, sites: Sites, ratio: Array) -> Sites:
        return {self.name: sites[self.name] / jnp.sqrt(ratio)}
