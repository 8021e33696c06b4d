"""One iteration of the elastic net's Monte Carlo EM: section 2.4 of Yang's thesis.

The labels, the weights and the clusters' means are the missing data. The precisions α are held at
their starting values, since the density is unbounded as a cluster's coefficients meet and its
precision grows. A spread is 1 / (α + λ), as in `elastic_net`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from bayesnp.kernels.arrays import histogram
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.clusters.labels import pick_each
from bayesnp.kernels.linear import clustered
from bayesnp.kernels.linear.clustered import WIDE, System
from bayesnp.kernels.variates.standard import log_dirichlet, open_uniform
from bayesnp.models.elastic_net import elastic_net as model
from bayesnp.models.elastic_net.marginal import noise_posterior
from bayesnp.models.elastic_net.start_and_record import counts_at

BATCH = 10
"""Draws are averaged in batches, whose spread gives the Monte Carlo error."""


class Expectation(NamedTuple):
    """The E-step's averages for each predictor, over the draws of its cluster.

    `precision` is the average of 1 / spread, `linear_term` that of mean / spread, and `shares` the
    frequency of each label. `error` is the Monte Carlo variance of the average gradient of EM's
    objective Q, by task and predictor.
    """

    precision: Array
    linear_term: Array
    shares: Array
    error: Array


def _draw_labels(key: Array, sites: Sites, data: Data) -> tuple[Sites, Array]:
    """Step 2: draw finite Dirichlet weights, the labels and the means, given the coefficients.

    It also returns the means' expectation given the new labels.
    """
    keys = jax.random.split(key, 3)
    prior = data["prior"]
    spreads = model.spreads_at(sites)
    log_weights = log_dirichlet(keys[0], counts_at(sites) + prior.concentration / len(spreads))
    total, means = sites["sharpness"].sum(), model.means_at(sites)[:, None]
    average = sites["sharpness"] @ sites["coefficients"] / total
    squares = (
        sites["sharpness"] @ (sites["coefficients"] - average) ** 2 + total * (average - means) ** 2
    )
    log_weights -= len(sites["sharpness"]) * jnp.log(spreads) / 2
    logits = log_weights[:, None] - squares / spreads[:, None] / 2
    labels = pick_each(logits, open_uniform(keys[1], average.shape, float))
    counts, sums = histogram((jnp.ones_like(average), average), labels, len(spreads))
    precision = total * counts / spreads + 1 / prior.mean_variance
    expected = (total * sums / spreads / precision).at[0].set(0)
    drawn = expected + jax.random.normal(keys[2], expected.shape) / jnp.sqrt(precision)
    return sites | {"labels": labels, "means": drawn[1:]}, expected


def expect(key: Array, sites: Sites, data: Data, batches: Array) -> tuple[Sites, Expectation]:
    """The E-step, from `batches` batches of Gibbs draws. It also returns the chain's last state."""
    spreads, coefficients = model.spreads_at(sites), sites["coefficients"]

    def draw(sites: Sites, key: Array) -> tuple[Sites, tuple]:
        sites, means = _draw_labels(key, sites, data)
        return sites, (sites["labels"], means[sites["labels"]])

    def add(number: Array, carry: tuple[Sites, Expectation]) -> tuple[Sites, Expectation]:
        keys = jax.random.split(jax.random.fold_in(key, number), BATCH)
        sites, (labels, means) = lax.scan(draw, carry[0], keys)
        precision = jnp.mean(1 / spreads[labels], 0)
        weighted_mean = jnp.mean(means / spreads[labels], 0)
        shares = jax.nn.one_hot(labels, len(spreads)).mean(0)
        batch = Expectation(
            precision, weighted_mean, shares, (weighted_mean - precision * coefficients) ** 2
        )
        return sites, jax.tree.map(lambda total, x: total + x / batches, carry[1], batch)

    zero = jnp.zeros(coefficients.shape[1])
    start = Expectation(zero, zero, jnp.zeros((len(zero), len(spreads))), 0 * coefficients)
    sites, average = lax.fori_loop(0, batches, add, (sites, start))
    variance = average.error - (average.linear_term - average.precision * coefficients) ** 2
    error = jnp.where(variance > 1e-9 * average.error, variance, 0) / (batches - 1)
    return sites, average._replace(error=error)


def maximize(means: Array, spreads: Array, sites: Sites, data: Data) -> Sites:
    """The M-step: the coefficients' mode under normal priors with these `means` and `spreads`.

    For a normal outcome it also gives the mode of τ², with the coefficients integrated out.
    """
    X, tasks = data["X"], len(data["X"])
    if data["prior"].noise is None:
        return _logistic_mode(means, spreads, data)
    system = System(X, data["ones"], data["y"], (X.mT * spreads) @ X)
    covariance = system.covariance(jnp.ones_like(spreads), jnp.ones(()))
    inverse, prior = clustered.invert(covariance), jnp.tile(means, (tasks, 1))
    coefficients, intercept = clustered.condition(prior, jnp.zeros(tasks), spreads, system, inverse)
    residual = system.y - system.times(prior)
    shape, rate = noise_posterior(jnp.sum(residual * clustered.apply(inverse, residual), 1), data)
    return {"coefficients": coefficients, "intercept": intercept, "sharpness": (shape + 1) / rate}


def _logistic_mode(means: Array, spreads: Array, data: Data) -> Sites:
    """The logistic regression's mode, by L-BFGS in coordinates that make the prior N(0, I)."""
    X, optimizer = data["X"], optax.lbfgs()

    def values(point: Array) -> Sites:
        coefficients = means + jnp.sqrt(spreads) * point[:, 1:]
        return {"coefficients": coefficients, "intercept": WIDE**0.5 * point[:, 0]}

    def loss(point: Array) -> Array:
        parameters = values(point)
        scores = parameters["intercept"][:, None] + (parameters["coefficients"][:, None] @ X)[:, 0]
        losses = optax.sigmoid_binary_cross_entropy(scores, data["y"]) * data["ones"]
        return losses.sum() + jnp.sum(point**2) / 2

    def step(carry: tuple) -> tuple:
        point, state, _, number = carry
        value, gradient = optax.value_and_grad_from_state(loss)(point, state=state)
        change, state = optimizer.update(
            gradient, state, point, value=value, grad=gradient, value_fn=loss
        )
        return point + change, state, abs(gradient).max(), number + 1

    first = jnp.zeros((len(X), len(means) + 1))
    start = first, optimizer.init(first), jnp.inf, 0
    return values(lax.while_loop(lambda c: (c[2] > 1e-5) & (c[3] < 1000), step, start)[0])
