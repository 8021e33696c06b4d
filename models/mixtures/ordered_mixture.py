"""Mixtures of normals that are stochastically ordered over groups: section 1.3.2 of Yang's thesis.

The model is from Dunson and Peddada, Bayesian nonparametric inference on stochastic ordering. All
groups have the same clusters at the same weights. From one group to the next, a cluster's mean
either stays or steps in one fixed direction.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import expit

from bayesnp.kernels.arrays import lookup, prepend, running_sum
from bayesnp.kernels.block import Sites
from bayesnp.kernels.clusters.curves import Curves
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.models.distributions.gamma_family import QuickGamma
from bayesnp.models.distributions.sticks import LogStickBreaking, gamma_or_fixed
from bayesnp.models.mixtures.sparse_priors import SpikeAndSlab

SIZE_SCALE = 0.35
"""The scale of the logistic prior of log s_g. Its tail lets a shift be far above the median."""


class StepPrior(NamedTuple):
    """With probability `chance` a step is N(`location`, `spread`²) given that it is positive."""

    chance: Array
    location: Array
    spread: Array


class Learned(NamedTuple):
    """The hyperpriors that the paper's model lacks. `size` has a value for each later group."""

    level_precision: Gamma
    size: Array
    most_spread: Array

    def of_steps(self, pattern: Array, least_chance: Array) -> StepPrior:
        """The last two axes of `pattern` are the group, and its u_g and v_g."""
        size = self.size * jnp.exp(SIZE_SCALE * pattern[..., 1])
        spread = jnp.minimum(size, self.most_spread)
        chance = 1 - (1 - least_chance) * expit(-4 * pattern[..., 0])
        return StepPrior(chance, size - spread, spread)


class Prior(NamedTuple):
    """The hyperparameters of `ordered_mixture`, whose equations say where each one enters.

    `differ` holds the probability that each group after the first may differ from the one before.
    `direction` is 1 or -1. The length of `slots` is the truncation level. Without `learned`, this
    is the paper's prior.
    """

    concentration: Gamma | Array
    differ: Array
    local_chance: Array
    direction: Array
    level_scale: Array
    step_scale: Array
    noise_shape: Array
    noise_rate: Gamma
    slots: Array
    learned: Learned | None = None

    def of_levels(self, sites: Sites) -> tuple[Array | float, Array]:
        """The mean and the standard deviation of the levels' prior."""
        if self.learned is None:
            return 0.0, self.level_scale
        return sites["level_mean"], sites["level_precision"] ** -0.5

    def of_steps(self, sites: Sites) -> StepPrior:
        """The prior of the steps into each group after the first, given `differs` and `pattern`."""
        if self.learned is None:
            parts = self.local_chance, 0.0, self.step_scale
            chance, location, spread = (jnp.full(len(self.differ), part) for part in parts)
        else:
            chance, location, spread = self.learned.of_steps(sites["pattern"], self.local_chance)
        return StepPrior(chance * sites["differs"], location, spread)


class Mixtures(NamedTuple):
    """The groups' mixtures in one draw. `means` is by cluster and group."""

    log_weights: Array
    means: Array
    precision: Array

    @classmethod
    def of(cls, sites: Sites, prior: Prior) -> "Mixtures":
        rises = jax.vmap(running_sum)(prepend(0.0, sites["steps"], axis=1))
        means = sites["level"][:, None] + prior.direction * rises
        return cls(sites["log_weights"], means, sites["precision"])

    def log_fits(self, y: Array, group: Array, rounding: Array) -> Array:
        """log(w_k N(y_i | μ_{k, g_i}, 1 / τ_k)) up to a constant, by cluster k and row i.

        The log density is averaged over a rounding error of variance `rounding`.
        """
        constant = self.log_weights + (jnp.log(self.precision) - self.precision * rounding) / 2
        return (
            constant[:, None] - self.precision[:, None] * (y - lookup(self.means, group)) ** 2 / 2
        )

    def curves(self, x: Array) -> Curves:
        """Each row's mixture distribution. `x[0]` holds the rows' groups."""
        weights, root_precision = (
            jnp.exp(self.log_weights)[:, None],
            jnp.sqrt(self.precision)[:, None],
        )
        return Curves(
            *jnp.broadcast_arrays(weights, self.means[:, x[0].astype(int)], root_precision)
        )


def ordered_mixture(
    group: Array, present: Array, rounding: Array, prior: Prior, y: Array | None = None
) -> None:
    """A Dirichlet process mixture whose cluster means are monotone in the group.

    D_g says whether group g may differ from the one before. A cluster's level θ_k is its mean in
    group 0, and its step δ_kg is the size of that mean's change from group g − 1 to group g. For
    clusters k, groups g and rows i, with the fields of `prior` by name::

        α ~ Gamma, or fixed                               `concentration`
        w ~ StickBreaking(α), truncated                   `log_weights`, as logs
        D_g ~ Bernoulli(differ_g), for g ≥ 1              `differs`
        θ_k ~ N(0, level_scale²)                          `level`
        δ_kg ~ HalfNormal(step_scale) with probability
               D_g × local_chance, and otherwise 0        `steps`
        μ_kg = θ_k + direction × (δ_k1 + … + δ_kg)
        b ~ Gamma                                         `noise_rate`
        τ_k ~ Gamma(noise_shape, b)                       `precision`
        z_i ~ Categorical(w)                              `labels`
        y_i ~ N(μ_{z_i, g_i}, 1 / τ_{z_i})                `y`

    With `learned`, the clusters share priors that are themselves unknown. Its fields are by name::

        m ~ N(0, level_scale²)                            `level_mean`
        λ ~ Gamma                                         `level_precision`
        θ_k ~ N(m, 1 / λ)
        u_g, v_g ~ Logistic                               `pattern`
        q_g = 1 − (1 − local_chance) expit(−4 u_g)
        s_g = size_g exp(SIZE_SCALE v_g), and r_g = min(s_g, most_spread)
        δ_kg ~ N(s_g − r_g, r_g²) given δ_kg > 0, with
               probability D_g q_g, and otherwise 0

    So q_g is mostly near `local_chance` or 1. Small steps are half-normal, and large ones lie close
    together.

    `group` holds g_i, which counts from 0. `present` and `rounding` are as in `mixture`.
    """
    concentration = gamma_or_fixed("concentration", prior.concentration)
    rate = numpyro.sample("noise_rate", QuickGamma(*prior.noise_rate))
    shared = {"differs": numpyro.sample("differs", dist.Bernoulli(prior.differ))}
    if prior.learned is not None:
        shared["pattern"] = numpyro.sample(
            "pattern", dist.Logistic().expand((len(prior.differ), 2))
        )
        shared["level_mean"] = numpyro.sample("level_mean", dist.Normal(0.0, prior.level_scale))
        shared["level_precision"] = numpyro.sample(
            "level_precision", QuickGamma(*prior.learned.level_precision)
        )
    (chance, location, spread), slots = prior.of_steps(shared), prior.slots.shape
    slab = (
        dist.HalfNormal(prior.step_scale)
        if prior.learned is None
        else dist.TruncatedNormal(location, spread, low=0.0)
    )
    priors = {
        "log_weights": LogStickBreaking(concentration, *slots),
        "level": dist.Normal(*prior.of_levels(shared)).expand(slots),
        "steps": SpikeAndSlab(chance, slab.expand(slots + chance.shape)),
        "precision": QuickGamma(prior.noise_shape, rate).expand(slots),
    }
    mixtures = Mixtures.of({name: numpyro.sample(name, fn) for name, fn in priors.items()}, prior)
    with numpyro.plate("row", len(present)):
        labels = numpyro.sample(
            "labels", dist.Categorical(jnp.exp(mixtures.log_weights)).mask(present > 0)
        )
        mean, precision = mixtures.means[labels, group], mixtures.precision[labels]
        numpyro.sample("y", dist.Normal(mean, precision**-0.5).mask(present > 0), obs=y)
        numpyro.factor("rounding", -present * precision * rounding / 2)
