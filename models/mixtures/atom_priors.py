"""The distributions of a normal mixture's atoms, and of the rows given their atoms.

An atom is one cluster's mean and covariance, (μ, Σ).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import multigammaln
from numpyro.distributions import constraints

from bayesnp.kernels.clusters import normals
from bayesnp.kernels.clusters.normals import Base, Normals, log_det_triangular
from bayesnp.models.distributions.gamma_family import wishart_noise


class _Atoms(constraints.ParameterFreeConstraint):
    """The support of a site of atoms. It is marked discrete so that gradient samplers skip it."""

    is_discrete = True

    def __call__(self, value: Normals) -> Array:
        return jnp.ones(value.shape, bool)


class NormalInverseWishart(dist.Distribution):
    """The base measure of the atoms, whose values are `Normals`.

    With m, λ, ν and Ψ for the `mean`, `weight`, `df` and `scale` of `base`::

        Σ ~ InverseWishart(ν, Ψ)
        μ | Σ ~ N(m, Σ / λ)

    `log_prob` is the density of (μ, Σ), although a value holds Σ as a triangular root of Σ⁻¹.
    """

    support = _Atoms()
    pytree_data_fields = ("base",)

    def __init__(self, base: Base) -> None:
        self.base = base
        super().__init__(validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return normals.draw(
            self.base, wishart_noise(key, self.base.df, len(self.base.mean), sample_shape)
        )

    def log_prob(self, value: Any) -> Array:
        mean, weight, df, scale = self.base
        size, factor = len(mean), jnp.linalg.cholesky(scale)
        mean_term = Normals(value.mean, value.root * jnp.sqrt(weight)).log_density(mean[:, None])
        constant = df * (log_det_triangular(factor) - size / 2 * jnp.log(2)) - multigammaln(
            df / 2, size
        )
        trace = jnp.sum((value.root @ factor) ** 2, axis=(-2, -1))
        return (
            mean_term[..., 0]
            + constant
            + (df + size + 1) * log_det_triangular(value.root)
            - trace / 2
        )


class NormalRows(dist.Distribution):
    """Independent multivariate normal rows: row i has the mean and covariance of `atoms` at i."""

    support = constraints.real_vector
    pytree_data_fields = ("atoms",)

    def __init__(self, atoms: Normals) -> None:
        self.atoms = atoms
        super().__init__(atoms.shape, atoms.mean.shape[-1:], validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        mean, root = self.atoms.mean, self.atoms.root
        noise = jax.random.normal(key, self.shape(sample_shape), mean.dtype)
        root = jnp.broadcast_to(root, (*sample_shape, *root.shape))
        return mean + solve_triangular(root, noise[..., None], lower=True)[..., 0]

    def log_prob(self, value: Any) -> Array:
        scores = jnp.sum(self.atoms.root * (value - self.atoms.mean)[..., None, :], axis=-1)
        return self.atoms.log_constant - jnp.sum(scores**2, axis=-1) / 2
