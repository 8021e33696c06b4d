"""Mixtures of normals that are stochastically ordered over groups: section 1.3.2 of Yang's thesis.

Dunson and Peddada, Bayesian nonparametric inference on stochastic ordering. All groups have the
same clusters at the same weights, and a cluster's mean either stays or moves on at each next one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.arrays import lookup, prepend, running_sum
from bayesnp.kernels.block import Sites
from bayesnp.kernels.clusters.curves import Curves
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.models.distributions.gamma_family import QuickGamma
from bayesnp.models.distributions.sticks import LogStickBreaking, gamma_or_fixed
from bayesnp.models.mixtures.sparse_priors import SpikeAndSlab


class Prior(NamedTuple):
    """`differ` is each later group's chance to differ at all. `direction` is 1 or -1."""

    concentration: Gamma | Array
    differ: Array
    local_chance: Array
    direction: Array
    level_scale: Array
    step_scale: Array
    noise_shape: Array
    noise_rate: Gamma
    slots: Array


class Mixtures(NamedTuple):
    """`means` is by slot and group."""

    log_weights: Array
    means: Array
    precision: Array

    @classmethod
    def of(cls, sites: Sites, prior: Prior) -> "Mixtures":
        rises = jax.vmap(running_sum)(prepend(0.0, sites["steps"], axis=1))
        means = sites["level"][:, None] + prior.direction * rises
        return cls(sites["log_weights"], means, sites["precision"])

    def log_fits(self, y: Array, group: Array, rounding: Array) -> Array:
        """Each cluster's weight times its density, by slot and row, up to a constant."""
        constant = self.log_weights + (jnp.log(self.precision) - self.precision * rounding) / 2
        return (
            constant[:, None] - self.precision[:, None] * (y - lookup(self.means, group)) ** 2 / 2
        )

    def curves(self, x: Array) -> Curves:
        """`x[0]` holds the rows' groups."""
        weights, sharpness = jnp.exp(self.log_weights)[:, None], jnp.sqrt(self.precision)[:, None]
        return Curves(*jnp.broadcast_arrays(weights, self.means[:, x[0].astype(int)], sharpness))


def ordered_mixture(
    group: Array, present: Array, rounding: Array, prior: Prior, y: Array | None = None
) -> None:
    """`group` counts from 0. `present` and `rounding` are those of `mixture`."""
    concentration = gamma_or_fixed("concentration", prior.concentration)
    rate = numpyro.sample("noise_rate", QuickGamma(*prior.noise_rate))
    chance = prior.local_chance * numpyro.sample("differs", dist.Bernoulli(prior.differ))
    slots = prior.slots.shape
    priors = {
        "log_weights": LogStickBreaking(concentration, *slots),
        "level": dist.Normal(0.0, prior.level_scale).expand(slots),
        "steps": SpikeAndSlab(
            chance, dist.HalfNormal(prior.step_scale).expand(slots + chance.shape)
        ),
        "precision": QuickGamma(prior.noise_shape, rate).expand(slots),
    }
    own = Mixtures.of({name: numpyro.sample(name, fn) for name, fn in priors.items()}, prior)
    with numpyro.plate("row", len(present)):
        labels = numpyro.sample(
            "labels", dist.Categorical(jnp.exp(own.log_weights)).mask(present > 0)
        )
        mean, precision = own.means[labels, group], own.precision[labels]
        numpyro.sample("y", dist.Normal(mean, precision**-0.5).mask(present > 0), obs=y)
        numpyro.factor("rounding", -present * precision * rounding / 2)
