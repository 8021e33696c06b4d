"""The multiple Bayesian elastic net: equations 2.5 to 2.7 of Yang's thesis.

Cluster 0 is the null cluster, whose mean is 0. Tasks share the labels and the clusters, and each
has its own coefficients and noise. X is tasks by predictors by rows.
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
    """The hyperparameters of `elastic_net`.

    `penalties` holds the gamma priors of λ, γ₀ and γ₁. `noise` is that of 1 / τ², or None for a
    logistic outcome. `mean_variance` is d₁, and `concentration` is α₀. The length of `slots` is the
    truncation level. `links` joins predictors that are near copies.
    `least_spread` is v, or None for 0.
    """

    penalties: Gamma
    noise: Gamma | None
    mean_variance: Array
    concentration: Array
    slots: Array
    links: Links | None = None
    least_spread: Array | None = None


def elastic_net(X: Array, ones: Array, rows: Array, prior: Prior, y: Array | None = None) -> None:
    """A regression whose coefficients cluster about shared means, one of which is 0.

    For clusters t, predictors j, tasks s and rows i::

        w ~ StickBreaking(α₀), truncated              `log_weights`, as logs
        λ, γ₀, γ₁ ~ Gamma                             `log_penalties`, as logs
        α_t ~ `LogPrecision`'s prior, with λ and with
              γ₀ if t = 0 and otherwise γ₁            `log_precisions`, as logs
        μ_0 = 0,  μ_t ~ N(0, d₁)                      `means`, without μ_0
        z_j ~ Categorical(w), or `LinkedLabels`       `labels`
        1 / τ_s² ~ Gamma, or 1 if y is binary         `sharpness`
        β_sj ~ N(μ_t, τ_s² (v + 1 / (α_t + λ))),
              t = z_j                                 `coefficients`
        b_s ~ N(0, WIDE τ_s²)                         `intercept`
        f_si = b_s + x_siᵀ β_s
        y_si ~ N(f_si, τ_s²), or Bernoulli with the log odds f_si      `y`

    `ones` is the intercept's column, which is 0 for padding. For a normal outcome, the rows may
    have been rotated, and those that then held only zeros left out. `rows` holds each task's true
    number of rows, from which a factor restores the likelihood's power of τ.
    """
    size = len(prior.slots)
    concentration = numpyro.deterministic("concentration", prior.concentration)
    log_weights = numpyro.sample("log_weights", LogStickBreaking(concentration, size))
    log_penalties, log_precisions = sample_precisions(prior, jnp.ones(size, bool))
    free = numpyro.sample("means", dist.Normal(0.0, prior.mean_variance**0.5).expand([size - 1]))
    independent = dist.Categorical(jnp.exp(log_weights)).expand([X.shape[1]])
    labels = numpyro.sample(
        "labels", LinkedLabels(log_weights, prior.links) if prior.links else independent
    )
    cluster_sites = {
        "means": free,
        "log_penalties": log_penalties,
        "log_precisions": log_precisions,
    }
    if prior.least_spread is not None:
        cluster_sites["least_spread"] = numpyro.deterministic("least_spread", prior.least_spread)

    if prior.noise is None:
        precision = numpyro.deterministic("sharpness", jnp.ones(len(X)))
    else:
        precision = numpyro.sample("sharpness", QuickGamma(*prior.noise).expand([len(X)]))
    scale = precision[:, None] ** -0.5
    coefficient_prior = dist.Normal(
        means_at(cluster_sites)[labels], scale * spreads_at(cluster_sites)[labels] ** 0.5
    )
    coefficients = numpyro.sample("coefficients", coefficient_prior)
    intercept = numpyro.sample("intercept", dist.Normal(0.0, WIDE**0.5 * scale[:, 0]))
    f = intercept[:, None] * ones + (coefficients[:, None] @ X)[:, 0]
    if prior.noise is None:
        numpyro.sample("y", dist.BernoulliLogits(f).mask(ones > 0), obs=y)
    else:
        numpyro.sample("y", dist.Normal(f, scale), obs=y)
        numpyro.factor("rows", (rows - X.shape[2]) * jnp.log(precision) / 2)


def sample_precisions(prior: Prior, occupied: Array) -> tuple[Array, Array]:
    """Declare the logs of λ, γ₀ and γ₁, and of each α_t.

    The α of a cluster that is not `occupied` is integrated out.
    """
    log_penalties = numpyro.sample("log_penalties", LogGamma(*prior.penalties))
    precisions = precision_prior(log_penalties, jnp.arange(len(occupied)))
    return log_penalties, numpyro.sample("log_precisions", precisions.mask(occupied))


def precision_prior(log_penalties: Array, slot: Array) -> LogPrecision:
    """The prior of log α in cluster `slot`, which has γ₀ for the null cluster and otherwise γ₁."""
    return LogPrecision(log_penalties[0], log_penalties[1 + (slot > 0)])


def means_at(sites: Sites) -> Array:
    """Every cluster's mean, beginning with the null cluster's 0."""
    return jnp.append(0.0, sites["means"])


def spreads_at(sites: Sites) -> Array:
    """Every cluster's spread, as `spread_of` defines it."""
    return spread_of(sites["log_precisions"], sites["log_penalties"][0], sites.get("least_spread"))


def spread_of(log_precision: Array, log_ridge: Array, least: Array | None) -> Array:
    """A cluster's spread v + 1 / (α + λ): the prior variance of its coefficients, over τ²."""
    spread = jnp.exp(-jnp.logaddexp(log_precision, log_ridge).clip(-200, 200))
    return spread if least is None else least + spread
