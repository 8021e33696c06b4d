"""A C × C covariance matrix whose trace is C, written as C(C + 1)/2 - 1 unconstrained numbers.

These free numbers fill the lower triangle of a Cholesky factor L row by row, with logs on the
diagonal. The first entry of L is fixed at 1. The matrix is Σ = C L Lᵀ / trace(L Lᵀ).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln, multigammaln

from bayesnp.kernels.variates.standard import inverse_wishart


def _unit_factor(free: Array, size: int) -> Array:
    places = np.zeros((size, size), int)
    places[np.tril_indices(size)] = np.arange(len(free) + 1)
    entries = jnp.append(0.0, free)[places]
    return jnp.tril(entries, -1) + jnp.diag(jnp.exp(jnp.diag(entries)))


def to_factor(free: Array, size: int) -> Array:
    """The Cholesky factor of the matrix."""
    factor = _unit_factor(free, size)
    return factor * jnp.sqrt(size / jnp.sum(factor**2))


def to_free(matrix: Array) -> Array:
    """The free numbers of a covariance matrix of any trace."""
    factor = jnp.linalg.cholesky(matrix / matrix[0, 0])
    entries = jnp.tril(factor, -1) + jnp.diag(jnp.log(jnp.diag(factor)))
    return entries[np.tril_indices(len(matrix))][1:]


def inverse_trace(factor: Array, matrix: Array) -> Array:
    """trace(matrix Σ⁻¹), for Σ = factor factorᵀ."""
    inverse = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    return jnp.sum(inverse @ matrix * inverse)


class TraceInverseWishart(dist.Distribution):
    """The distribution of the free numbers of Σ, under the prior of Imai and van Dyk::

    W ~ InverseWishart(`df`, `scale`),    Σ = C W / trace(W)
    """

    support = dist.constraints.real_vector
    pytree_data_fields = ("df", "scale")

    def __init__(self, df: Array, scale: Array) -> None:
        self.df, self.scale = df, scale
        size = len(scale)
        super().__init__((), (size * (size + 1) // 2 - 1,), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if sample_shape:
            keys = jax.random.split(key, sample_shape[0])
            return jax.vmap(lambda key: self.sample(key, sample_shape[1:]))(keys)
        return to_free(inverse_wishart(key, self.df, self.scale))

    def log_prob(self, value: Any) -> Array:
        if value.ndim > 1:
            return jax.vmap(self.log_prob)(value)
        df, size = self.df, len(self.scale)
        factor = _unit_factor(value, size)
        # A diagonal entry of L has the power -(df + size + 1) from the determinant, and the power
        # size + 1 - row from the Jacobian.
        diagonal = -jnp.sum((df + jnp.arange(size)) * jnp.log(jnp.diag(factor)))
        constant = df / 2 * jnp.linalg.slogdet(self.scale)[1] + (size - 1) * jnp.log(2.0)
        constant += gammaln(df * size / 2) - multigammaln(df / 2, size)
        return constant + diagonal - df * size / 2 * jnp.log(inverse_trace(factor, self.scale))
