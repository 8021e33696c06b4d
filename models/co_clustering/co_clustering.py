"""Tensor co-clustering: equations 4.1 to 4.9 of Yang's thesis.

A cell's coefficients are a mean plus effects: one for each factor, and maybe an interaction.
An effect's units are the factor's levels, or the cells. Each unit is zero or has a cluster's
atom. Arrays by effect and unit are padded, and `present` marks the real units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtr

from bayesnp.kernels.block import Sites
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.models.co_clustering import probit_sticks
from bayesnp.models.distributions.gamma_family import LogGamma, QuickBeta, QuickGamma
from bayesnp.models.distributions.sticks import LogStickBreaking

NOISE_SHAPE, NOISE_RATE = 2.0, (0.5, 0.5)
LASSO_SHAPE = 3.0
"""The thesis's r. At its value of 1, an empty cell's prediction has infinite variance."""


class Prior(NamedTuple):
    """`zero` is the beta prior of π̃. Only the length of `slots` matters."""

    concentration: Gamma
    zero: Array
    mean_variance: Array
    slots: Array


class Layout(NamedTuple):
    """`units` is effects by cells. `pools` is cells by variances, each row a single 1.

    The effects `featured` have probit sticks, over `distances`.
    """

    cell: Array
    units: Array
    present: Array
    pools: Array
    featured: Array
    distances: Array


def gaussian(X: Array, layout: Layout, prior: Prior, y: Array | None = None) -> None:
    rate = numpyro.sample("noise_rate", QuickGamma(*NOISE_RATE))
    own = numpyro.sample("sharpness", QuickGamma(NOISE_SHAPE, rate).expand(layout.pools.shape[1:]))
    numpyro.sample(
        "y",
        dist.Normal(_scores(X, layout, prior), (layout.pools @ own)[layout.cell] ** -0.5),
        obs=y,
    )


def logit(X: Array, layout: Layout, prior: Prior, y: Array | None = None) -> None:
    numpyro.sample("y", dist.BernoulliLogits(_scores(X, layout, prior)), obs=y)


def probit(X: Array, layout: Layout, prior: Prior, y: Array | None = None) -> None:
    numpyro.sample("y", dist.BernoulliProbs(ndtr(_scores(X, layout, prior))), obs=y)


def _scores(X: Array, layout: Layout, prior: Prior) -> Array:
    count, _ = layout.present.shape
    size = len(prior.slots)
    width = X.shape[1]
    sites = {
        "mean": numpyro.sample("mean", dist.Normal(0.0, prior.mean_variance**0.5).expand([width]))
    }
    with numpyro.plate("effect", count):
        concentration = numpyro.sample("concentration", QuickGamma(*prior.concentration))
        sites["log_weights"] = numpyro.sample("log_weights", LogStickBreaking(concentration, size))
        zero_share = numpyro.sample("zero_share", QuickBeta(*prior.zero))
        rate = numpyro.sample(
            "lasso", QuickGamma(LASSO_SHAPE, numpyro.sample("lasso_rate", QuickGamma(1.0, 1.0)))
        )
    log_variances = numpyro.sample(
        "log_variances", LogGamma(jnp.ones(()), jnp.tile(rate[:, None] / 2, width))
    )
    atoms = dist.Normal(0.0, jnp.exp(log_variances / 2)[:, None]).expand([count, size, width])
    sites["atoms"] = numpyro.sample("atoms", atoms)
    if len(layout.featured):
        sites |= probit_sticks.sample(layout.distances, size)
    weights, real = jnp.exp(unit_log_weights(sites, layout)), layout.present > 0
    sites["labels"] = numpyro.sample("labels", dist.Categorical(weights).mask(real))
    sites["zero"] = numpyro.sample(
        "zero", dist.Bernoulli(zero_share[:, None]).expand(real.shape).mask(real)
    )
    return jnp.sum(X * coefficients(sites, layout)[layout.cell], axis=1)


def unit_log_weights(sites: Sites, layout: Layout) -> Array:
    """By effect, unit and slot."""
    found = jnp.repeat(sites["log_weights"][:, None], layout.present.shape[1], axis=1)
    if not len(layout.featured):
        return found
    own = probit_sticks.log_weights(sites, layout.distances)
    return found.at[layout.featured, : own.shape[1]].set(own, unique_indices=True)


def has_sticks(layout: Layout) -> Array:
    """By effect: whether its units share one set of weights."""
    return jnp.all(jnp.arange(len(layout.units))[:, None] != layout.featured, axis=1)


def effect(atoms: Array, labels: Array, zero: Array, units: Array) -> Array:
    """One effect's value in each cell."""
    return (atoms[labels] * (1 - zero[:, None]))[units]


def coefficients(sites: Sites, layout: Layout) -> Array:
    """Equation 4.2, by cell."""
    own = sites["atoms"], sites["labels"], sites["zero"]
    return sites["mean"] + jax.vmap(effect)(*own, layout.units).sum(0)
