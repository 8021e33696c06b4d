"""The conditional distribution of a normal mixture's last column y, given the others x.

These are equations 21 and 22 of Luo and Daniels, BNPqte::

    p(y | x) = Σₖ wₖ(x) N(y; the regression of y on x in cluster k, its residual variance)
    wₖ(x) ∝ wₖ N(x; the mean and covariance of x in cluster k)
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc, log_ndtr, logsumexp
from jaxtyping import Float

from bayesnp.kernels.clusters.labels import pick_each
from bayesnp.kernels.clusters.normals import Normals, Points
from bayesnp.kernels.variates.normal_quantile import ndtri
from bayesnp.kernels.variates.standard import open_uniform

ByRow = Float[Array, " rows"]
_ROOT_TWO_PI = (2 * jnp.pi) ** 0.5


class Curves(NamedTuple):
    """A univariate mixture of normals for each row. Arrays are slots by rows.

    `inv_sd` is 1 / a component's standard deviation.
    """

    weights: Array
    mean: Array
    inv_sd: Array

    @classmethod
    def given(cls, log_weights: Array, atoms: Normals, x: Points) -> "Curves":
        """Condition the mixture on `x`.

        The leading block of an atom's `root` gives the distribution of x. Its last row gives the
        regression of y on x.
        """
        inv_sd, slopes = atoms.root[:, -1, -1:], atoms.root[:, -1, :-1]
        marginals = Normals(atoms.mean[:, :-1], atoms.root[:, :-1, :-1])
        linear_term = sum(
            slopes[:, j, None] * (x[j] - marginals.mean[:, j, None]) for j in range(len(x))
        )
        log_joint = log_weights[:, None] + marginals.log_density(x)
        weights = jax.nn.softmax(jnp.broadcast_to(log_joint, (len(log_joint), x.shape[1])), axis=0)
        mean = jnp.broadcast_to(atoms.mean[:, -1:] - linear_term / inv_sd, weights.shape)
        return cls(weights, mean, jnp.broadcast_to(inv_sd, weights.shape))

    def pooled(self, shares: ByRow) -> "Curves":
        """One mixture, which is the average of the rows' mixtures with the weights `shares`."""
        whole = self._replace(weights=self.weights * shares)
        return Curves(*(part.reshape(-1, 1) for part in whole))

    def expectation(self) -> ByRow:
        return jnp.sum(self.weights * self.mean, axis=0)

    def mean_distance(self, given: Array) -> ByRow:
        """The mean of a uniform or an exponential variable whose normal score is a + b y.

        `given` is (a, b, whether it is uniform). The uniform has a closed form, and the exponential
        takes Gauss-Hermite quadrature.
        """
        mean, sd = given[0] + given[1] * self.mean, given[1] / self.inv_sd

        def add(total: Array, node: Array) -> tuple[Array, None]:
            return total - node[1] * log_ndtr(-mean - sd * node[0]), None

        nodes, weights = np.polynomial.hermite_e.hermegauss(8)
        table = jnp.asarray(np.c_[nodes, weights / weights.sum()], mean.dtype)
        means = lax.cond(
            given[2] > 0,
            lambda: erfc(-mean / jnp.sqrt(2 + 2 * sd**2)) / 2,
            lambda: lax.scan(add, jnp.zeros_like(mean), table)[0],
        )
        return jnp.sum(self.weights * means, axis=0)

    def pdf(self, y: Array) -> ByRow:
        heights = self.inv_sd * jnp.exp(-(self._scores(y) ** 2) / 2)
        return jnp.sum(self.weights * heights, axis=0) / _ROOT_TWO_PI

    def log_pdf(self, y: Array) -> ByRow:
        log_heights = jnp.log(self.weights * self.inv_sd / _ROOT_TWO_PI)
        return logsumexp(log_heights - self._scores(y) ** 2 / 2, axis=0)

    def cdf(self, y: Array) -> ByRow:
        return jnp.minimum(jnp.sum(self.weights * erfc(-self._scores(y) / 2**0.5), axis=0) / 2, 1)

    def sample(self, key: Array) -> ByRow:
        which, where = open_uniform(key, (2, self.mean.shape[1]), self.mean.dtype)
        values = self.mean + ndtri(where) / self.inv_sd
        return jnp.take_along_axis(values, pick_each(jnp.log(self.weights), which)[None], 0)[0]

    def quantile(self, prob: Array) -> ByRow:
        """Each row's quantile.

        An upper quantile is found as a lower one of the mirrored mixture, since floats resolve
        probabilities near 0 more finely than those near 1.
        """
        sign = jnp.where(prob > 0.5, -1, 1)
        return sign * self._replace(mean=sign * self.mean)._solve(jnp.minimum(prob, 1 - prob))

    def _solve(self, prob: Array) -> ByRow:
        """Newton's method, with a bisection wherever it leaves the bracket or is slow."""
        score = ndtri(prob)
        component_quantiles = self.mean + score / self.inv_sd

        def step(carry: Any) -> Any:
            count, _, y, low, high = carry
            cdf_error = self.cdf(y) - prob
            low, high = jnp.where(cdf_error < 0, y, low), jnp.where(cdf_error < 0, high, y)
            newton = y - cdf_error / self.pdf(y)
            trusted = (low < newton) & (newton < high) & ((count < 8) | (count % 2 == 1))
            close = (abs(cdf_error) < 1e-4 * prob) | (high - low < 1e-6 * abs(y))
            y = jnp.where(trusted, newton, jnp.where(close, y, low / 2 + high / 2))
            return count + 1, close.all(), y, low, high

        center = self.expectation()
        variance = jnp.sum(self.weights * ((self.mean - center) ** 2 + self.inv_sd**-2), axis=0)
        low, high = component_quantiles.min(0), component_quantiles.max(0)
        start = jnp.int32(0), jnp.bool(False), (center + score * variance**0.5).clip(low, high)
        return lax.while_loop(lambda c: ~c[1] & (c[0] < 100), step, (*start, low, high))[2]

    def _scores(self, y: Array) -> Array:
        return (y - self.mean) * self.inv_sd
