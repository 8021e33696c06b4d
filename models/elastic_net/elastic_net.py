"""The multiple Bayesian elastic net: equations 2.5 to 2.7 of Yang's thesis.

Cluster 0 is the null one. Tasks share the labels and the clusters, and each has its own
coefficients and noise. X is tasks by predictors by rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.block import Sites
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.linear.clustered import WIDE
from bayesnp.kernels.linear.links import Links
from bayesnp.models.distributions.gamma_family import LogGamma, QuickGamma
from bayesnp.models.distributions.sticks import LogStickBreaking
from bayesnp.models.elastic_net.linked_labels import LinkedLabels
from bayesnp.models.elastic_net.precision_priors import LogPrecision


class Prior(NamedTuple):
    """`penalties` is of λ, γ₀ and γ₁, and `noise` of 1 / τ², or None for a logistic outcome.

    `mean_variance` is d₁. Only the length of `slots` matters. `links` join near copies.
    """

    penalties: Gamma
    noise: Gamma | None
    mean_variance: Array
    concentration: Array
    slots: Array
    links: Links | None = None


def elastic_net(X: Array, ones: Array, rows: Array, prior: Prior, y: Array | None = None) -> None:
    """`ones` is the intercept's column, which is 0 for padding, and `rows` each task's count.

    Normal rows may have been rotated, and those that then held only zeros left out.
    """
    size = len(prior.slots)
    concentration = numpyro.deterministic("concentration", prior.concentration)
    log_weights = numpyro.sample("log_weights", LogStickBreaking(concentration, size))
    log_penalties, log_precisions = sample_precisions(prior, jnp.ones(size, bool))
    free = numpyro.sample("means", dist.Normal(0.0, prior.mean_variance**0.5).expand([size - 1]))
    apart = dist.Categorical(jnp.exp(log_weights)).expand([X.shape[1]])
    labels = numpyro.sample(
        "labels", LinkedLabels(log_weights, prior.links) if prior.links else apart
    )
    own = {"means": free, "log_penalties": log_penalties, "log_precisions": log_precisions}

    if prior.noise is None:
        sharpness = numpyro.deterministic("sharpness", jnp.ones(len(X)))
    else:
        sharpness = numpyro.sample("sharpness", QuickGamma(*prior.noise).expand([len(X)]))
    scale = sharpness[:, None] ** -0.5
    about = dist.Normal(means_at(own)[labels], scale * spreads_at(own)[labels] ** 0.5)
    coefficients = numpyro.sample("coefficients", about)
    intercept = numpyro.sample("intercept", dist.Normal(0.0, WIDE**0.5 * scale[:, 0]))
    f = intercept[:, None] * ones + (coefficients[:, None] @ X)[:, 0]
    if prior.noise is None:
        numpyro.sample("y", dist.BernoulliLogits(f).mask(ones > 0), obs=y)
    else:
        numpyro.sample("y", dist.Normal(f, scale), obs=y)
        numpyro.factor("rows", (rows - X.shape[2]) * jnp.log(sharpness) / 2)


def sample_precisions(prior: Prior, occupied: Array) -> tuple[Array, Array]:
    """The logs of λ, γ₀ and γ₁, and of each α. Clusters not `occupied` are integrated out."""
    log_penalties = numpyro.sample("log_penalties", LogGamma(*prior.penalties))
    precisions = precision_prior(log_penalties, jnp.arange(len(occupied)))
    return log_penalties, numpyro.sample("log_precisions", precisions.mask(occupied))


def precision_prior(log_penalties: Array, slot: Array) -> LogPrecision:
    return LogPrecision(log_penalties[0], log_penalties[1 + (slot > 0)])


def means_at(sites: Sites) -> Array:
    return jnp.append(0.0, sites["means"])


def spreads_at(sites: Sites) -> Array:
    return spread_of(sites["log_precisions"], sites["log_penalties"][0])


def spread_of(log_precision: Array, log_ridge: Array) -> Array:
    """1 / (α + λ)."""
    return jnp.exp(-jnp.logaddexp(log_precision, log_ridge).clip(-200, 200))
