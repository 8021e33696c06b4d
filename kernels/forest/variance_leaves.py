"""Leaves that hold a log variance, alone or beside a mean."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Bool, Float

from bayesnp.kernels.forest.leaves import Stats
from bayesnp.kernels.variates.standard import log_gamma


class InverseGamma(NamedTuple):
    """The inverse gamma prior of a leaf's variance.

    Both methods take the leaf's number of rows, `count`, and `squares`, which is the rows' sum of
    squared errors divided by the present variance, exp(`log_variance`).
    """

    shape: Float[Array, ""]
    rate: Float[Array, ""]

    def log_marginal(self, count: Array, squares: Array, log_variance: Array) -> Array:
        """The log of the leaf's marginal likelihood over its likelihood at `log_variance`."""
        # Stirling's formula lets the terms of order count × log(count) cancel exactly.
        relative_rate = self.rate * jnp.exp(-log_variance)
        shape = self.shape + count / 2
        ratio = (relative_rate + squares / 2) / shape
        deviance = shape * (ratio - 1 - jnp.log(ratio))
        prior = (
            self.shape * (jnp.log(self.rate) - log_variance) - relative_rate - gammaln(self.shape)
        )
        return deviance + prior + _gammaln_remainder(shape)

    def draw(self, key: Array, count: Array, squares: Array, log_variance: Array) -> Array:
        """Draw log σ², for σ² ~ InverseGamma(shape + count / 2, rate + sum of squares / 2)."""
        rate = self.rate + squares * jnp.exp(log_variance) / 2
        return jnp.log(rate) - log_gamma(key, self.shape + count / 2)


def _gammaln_remainder(x: Array) -> Array:
    """log Γ(x) - x log x + x, by the series at x + 3, which is good to 1e-6."""
    z = x + 3
    series = (1 / 12 - 1 / (360 * z**2)) / z + jnp.log(2 * jnp.pi / z) / 2
    return series + x * jnp.log1p(3 / x) - 3 - jnp.log(x / z * (x + 1) / z * (x + 2) / z)


class VarianceLeaves(NamedTuple):
    """Leaves of a forest whose output is the log variance of normal errors.

    `squares` has each row's squared error divided by its present variance.
    """

    squares: Float[Array, " rows"]
    present: Bool[Array, " rows"]
    prior: InverseGamma

    def row_stats(self, change: Array) -> Stats:
        return self.present.astype(change.dtype), self.squares * jnp.exp(-change)

    def row_log_likelihood(self, change: Array) -> Array:
        return -(self.present * change + self.squares * jnp.expm1(-change)) / 2

    def shift(self, stats: Stats, by: Array) -> Stats:
        return stats[0], stats[1] * jnp.exp(-by)

    def log_marginal(self, stats: Stats, value: Array) -> Array:
        return self.prior.log_marginal(stats[0], stats[1].clip(0), value)

    def noise(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.split(key, shape[0])

    def draw(self, noise: Array, stats: Stats, value: Array) -> Array:
        return self.prior.draw(noise, stats[0], stats[1].clip(0), value)


class MeanVarianceLeaves(NamedTuple):
    """One tree whose leaves hold a mean and a log variance, in that order on the first axis.

    The prior is conjugate: σ² ~ `prior`, and μ | σ² ~ N(0, σ² / `prior_rows`).
    """

    residual: Float[Array, " rows"]
    log_variance: Float[Array, " rows"]
    weights: Float[Array, " rows"]
    prior: InverseGamma
    prior_rows: Float[Array, ""]

    def row_stats(self, change: Array) -> Stats:
        residual, weights = self.residual - change[0], self.weights
        return (
            (weights > 0).astype(weights.dtype),
            weights,
            weights * residual,
            weights * residual**2,
        )

    def row_log_likelihood(self, change: Array) -> Array:
        present, _, _, squares = self.row_stats(change)
        return -(present * change[1] + squares * jnp.exp(-self.log_variance - change[1])) / 2

    def shift(self, stats: Stats, by: Array) -> Stats:
        count, weight, total, squares = stats
        moved = total - weight * by[0]
        return count, weight, moved, squares - by[0] * (total + moved)

    def log_marginal(self, stats: Stats, value: Array) -> Array:
        count, _, _, raw = stats
        _, weight, squares = self._posterior(stats, value)
        explained = raw * jnp.exp(-value[1]) - squares
        mean_part = (explained + jnp.log(self.prior_rows / weight)) / 2
        return mean_part + self.prior.log_marginal(count, squares, value[1])

    def noise(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.split(key, (shape[0], 2))

    def draw(self, noise: Array, stats: Stats, value: Array) -> Array:
        mean, weight, squares = self._posterior(stats, value)
        log_variance = self.prior.draw(noise[0], stats[0], squares, value[1])
        spread = jnp.sqrt(jnp.exp(log_variance) / weight)
        return jnp.stack([mean + spread * jax.random.normal(noise[1], mean.shape), log_variance])

    def _posterior(self, stats: Stats, value: Array) -> tuple[Array, Array, Array]:
        """The posterior mean of μ, its precision times σ², and the remaining sum of squares.

        The last is divided by the present variance.
        """
        _, weight, total, squares = stats
        slope, weight = total - self.prior_rows * value[0], weight + self.prior_rows
        unexplained = squares + self.prior_rows * value[0] ** 2 - slope**2 / weight
        return value[0] + slope / weight, weight, unexplained.clip(0) * jnp.exp(-value[1])
