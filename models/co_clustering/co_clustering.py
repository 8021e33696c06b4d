"""Tensor co-clustering: equations 4.1 to 4.9 of Yang's thesis.

A cell is a combination of the factors' levels. Its regression coefficients are an overall mean plus
effects: one for each factor, and optionally an interaction. An effect's units are the factor's
levels, or for the interaction the cells. Each unit's value is zero or its cluster's atom. Arrays by
effect and unit are padded, and `present` marks the real units.

`_scores` states the prior that the three likelihoods share.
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
"""The thesis's r. At the thesis's value of 1, an empty cell's prediction has infinite variance."""


class Prior(NamedTuple):
    """The hyperparameters of `_scores`.

    `zero` holds the beta shapes of π̃. The length of `slots` is the truncation level.
    """

    concentration: Gamma
    zero: Array
    mean_variance: Array
    slots: Array


class Layout(NamedTuple):
    """How rows, cells and units are related.

    `cell` holds each row's cell, and `units` each cell's unit of each effect, as effects by cells.
    `pools` is a one-hot matrix of cells by noise variances. The effects listed in `featured` have
    features, and take probit stick-breaking weights that depend on `distances`.
    """

    cell: Array
    units: Array
    present: Array
    pools: Array
    featured: Array
    distances: Array


def gaussian(X: Array, layout: Layout, prior: Prior, y: Array | None = None) -> None:
    """The model of a normal outcome, with the linear predictor f of `_scores`.

    With v(i) for the noise variance that `layout.pools` gives to row i's cell::

        b ~ Gamma(NOISE_RATE)              `noise_rate`
        φ_v ~ Gamma(NOISE_SHAPE, b)        `sharpness`, the noise precisions
        y_i ~ N(f_i, 1 / φ_v(i))           `y`
    """
    rate = numpyro.sample("noise_rate", QuickGamma(*NOISE_RATE))
    precision = numpyro.sample(
        "sharpness", QuickGamma(NOISE_SHAPE, rate).expand(layout.pools.shape[1:])
    )
    numpyro.sample(
        "y",
        dist.Normal(_scores(X, layout, prior), (layout.pools @ precision)[layout.cell] ** -0.5),
        obs=y,
    )


def logit(X: Array, layout: Layout, prior: Prior, y: Array | None = None) -> None:
    """The model of a binary outcome: P(y_i = 1) = 1 / (1 + exp(−f_i)), with f from `_scores`."""
    numpyro.sample("y", dist.BernoulliLogits(_scores(X, layout, prior)), obs=y)


def probit(X: Array, layout: Layout, prior: Prior, y: Array | None = None) -> None:
    """The model of a binary outcome: P(y_i = 1) = Φ(f_i), with f from `_scores`."""
    numpyro.sample("y", dist.BernoulliProbs(ndtr(_scores(X, layout, prior))), obs=y)


def _scores(X: Array, layout: Layout, prior: Prior) -> Array:
    """Declare the prior of the coefficients, and return each row's linear predictor f.

    For effects e, units u, clusters k and columns j of X::

        μ_j ~ N(0, mean_variance)                 `mean`
        α_e ~ Gamma                               `concentration`
        w_e ~ StickBreaking(α_e), truncated       `log_weights`, as logs
        π̃_e ~ Beta                                `zero_share`
        δ_e ~ Gamma(1, 1)                         `lasso_rate`
        τ_e ~ Gamma(LASSO_SHAPE, δ_e)             `lasso`
        γ_ej ~ Exponential(rate τ_e / 2)          `log_variances`, as logs
        θ_ekj ~ N(0, γ_ej)                        `atoms`
        z_eu ~ Categorical(w_e)                   `labels`
        o_eu ~ Bernoulli(π̃_e)                     `zero`

        β_c = μ + Σ_e (1 − o_eu) θ_{e, z_eu},  where u is cell c's unit of effect e
        f_i = x_iᵀ β_c,  where c is row i's cell

    For an effect with features, each unit has its own weights from `probit_sticks` in place of w_e.
    """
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
    """The log prior probabilities of the labels, by effect, unit and cluster."""
    shared = jnp.repeat(sites["log_weights"][:, None], layout.present.shape[1], axis=1)
    if not len(layout.featured):
        return shared
    by_level = probit_sticks.log_weights(sites, layout.distances)
    return shared.at[layout.featured, : by_level.shape[1]].set(by_level, unique_indices=True)


def has_sticks(layout: Layout) -> Array:
    """For each effect, whether its units share one set of weights, so that it has no features."""
    return jnp.all(jnp.arange(len(layout.units))[:, None] != layout.featured, axis=1)


def effect(atoms: Array, labels: Array, zero: Array, units: Array) -> Array:
    """One effect's value in each cell."""
    return (atoms[labels] * (1 - zero[:, None]))[units]


def coefficients(sites: Sites, layout: Layout) -> Array:
    """Each cell's coefficients β_c, by equation 4.2."""
    parts = sites["atoms"], sites["labels"], sites["zero"]
    return sites["mean"] + jax.vmap(effect)(*parts, layout.units).sum(0)
