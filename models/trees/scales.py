"""The two priors of a forest's learned scale, as the native loop's joint move needs them."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.forest.level_and_scale import Spreads
from bayesnp.kernels.forest.native.calls import RatioPrior


@dataclass(frozen=True)
class Tightness:
    """The leaves' precision is in proportion to 1 + `tightness`, which is exponential."""

    def prior(self, sites: Sites, data: Data) -> RatioPrior:
        now = 1 + sites["tightness"]
        return RatioPrior(1.0, rate=data["prior"].tightness_rate * now, least=1 / now)

    def moved(self, sites: Sites, ratio: Array) -> Sites:
        old = sites["tightness"]
        return {"tightness": jnp.maximum(old * ratio + (ratio - 1), 0)}


@dataclass(frozen=True)
class HalfNormalScale:
    """The leaves' standard deviation is in proportion to the site `name`."""

    name: str
    spreads: Callable[[Data], Spreads]

    def prior(self, sites: Sites, data: Data) -> RatioPrior:
        return RatioPrior(-0.5, inverse_rate=(sites[self.name] / self.spreads(data).scale) ** 2 / 2)

    def moved(self, sites: Sites, ratio: Array) -> Sites:
        return {self.name: sites[self.name] / jnp.sqrt(ratio)}
