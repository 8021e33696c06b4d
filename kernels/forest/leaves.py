"""What tree moves need to know of a likelihood and its conjugate leaf prior."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

Stats = tuple[Array, ...]
"""Sufficient statistics, which add up over rows."""


class Leaves(Protocol):
    """A row-wise likelihood for the forest's output, with a conjugate prior on each leaf.

    All statistics and likelihoods are relative to the current fit. Raw sums would cancel badly in
    float32 when a leaf's value is large compared with its standard error.
    """

    def row_stats(self, change: Array) -> Stats:
        """Each row's statistics once the forest's output has moved by `change`."""

    def row_log_likelihood(self, change: Array) -> Array:
        """Each row's log likelihood after that `change`, up to a constant."""

    def shift(self, stats: Stats, by: Array) -> Stats:
        """The statistics after the rows' output moves by a further `by`."""

    def log_marginal(self, stats: Stats, value: Array) -> Array:
        """Log of a leaf's marginal likelihood over its likelihood at its present `value`."""

    def noise(self, key: Array, shape: tuple[int, ...]) -> Array:
        """The random input of `draw`, for (trees, slots) at once."""

    def draw(self, noise: Array, stats: Stats, value: Array) -> Array:
        """Draw one tree's leaves from their posterior, given statistics taken at `value`."""


class NormalLeaves(NamedTuple):
    """Normal errors of known `precision`, and leaves that are N(0, 1 / `leaf_precision`).

    A leaf's statistics are S = Σ precision × residual and W = Σ precision, over its rows. With τ
    for `leaf_precision`, a leaf whose present value is v has the conditional::

        μ ~ N(v + (S − τ v) / (W + τ), 1 / (W + τ))
    """

    residual: Float[Array, " rows"]
    precision: Float[Array, " rows"]
    leaf_precision: Float[Array, ""]

    @property
    def searching(self) -> bool:
        """Newton proposals are exact here, so warm-up never has to force one. See `CountLeaves`."""
        return False

    def moved(self, change: Array) -> "NormalLeaves":
        return self._replace(residual=self.residual - change)

    def approximation(self) -> Stats:
        """Each row's slope and curvature of the log likelihood."""
        return self.precision * self.residual, self.precision

    def row_stats(self, change: Array) -> Stats:
        return self.precision * (self.residual - change), self.precision

    def row_log_likelihood(self, change: Array) -> Array:
        return self.precision * change * (self.residual - change / 2)

    def shift(self, stats: Stats, by: Array) -> Stats:
        total, precision = stats
        return total - precision * by, precision

    def log_marginal(self, stats: Stats, value: Array) -> Array:
        """Parnell's equation 1, with the residuals taken about `value`."""
        slope, curvature = self._posterior(stats, value)
        fit = slope**2 / curvature - self.leaf_precision * value**2
        return (fit - jnp.log(curvature / self.leaf_precision)) / 2

    def noise(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.normal(key, shape, self.residual.dtype)

    def draw(self, noise: Array, stats: Stats, value: Array) -> Array:
        """Parnell's equation 2."""
        slope, curvature = self._posterior(stats, value)
        return value + (slope + noise * jnp.sqrt(curvature)) / curvature

    def _posterior(self, stats: Stats, value: Array) -> tuple[Array, Array]:
        """The slope and curvature of a leaf's log posterior at `value`."""
        total, precision = stats
        return total - self.leaf_precision * value, precision + self.leaf_precision
