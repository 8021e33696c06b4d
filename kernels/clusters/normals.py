"""Multivariate normal components and their normal-inverse-Wishart base measure.

Equation numbers are those of Luo and Daniels, BNPqte. A covariance Σ is held as the lower
triangular `root` with Σ⁻¹ = rootᵀ root, so that root (y - mean) is standard normal. Points
are arrays of columns by rows.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float, Integer

from bayesnp.kernels import dense
from bayesnp.kernels.arrays import lookup, sum_rows

Points = Float[Array, "columns rows"]

_MOST_UNROLLED = 4
"""Up to this many columns, sums written out fuse into one loop and beat a matrix product."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Normals:
    """A batch of normal distributions, and the value of a site of atoms."""

    mean: Float[Array, "*batch columns"]
    root: Float[Array, "*batch columns columns"]

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape, which NumPyro asks of every site's value."""
        return self.mean.shape[:-1]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def at(self, index: Array) -> "Normals":
        return Normals(self.mean[index], self.root[index])

    @property
    def log_constant(self) -> Array:
        return log_det_triangular(self.root) - self.mean.shape[-1] / 2 * math.log(2 * math.pi)

    def squares(self, points: Points) -> Float[Array, "*batch rows"]:
        """Squared Mahalanobis distances. The mean is subtracted first, to avoid cancellation."""
        size = len(points)
        if size > _MOST_UNROLLED:
            return jnp.sum((self.root @ (points - self.mean[..., None])) ** 2, axis=-2)
        deviations = [points[j] - self.mean[..., j, None] for j in range(size)]
        scores = (
            sum(self.root[..., i, j, None] * deviations[j] for j in range(i + 1))
            for i in range(size)
        )
        return jnp.asarray(sum(score**2 for score in scores))

    def log_density(self, points: Points) -> Float[Array, "*batch rows"]:
        return self.log_constant[..., None] - self.squares(points) / 2

    def log_fit(self, points: Points, rounding: Array) -> Float[Array, "slots rows"]:
        """The log density of points, averaged over rounding errors of variance `rounding`."""
        return self.log_density(points) - self.rounding_penalty(rounding)[:, None]

    def rounding_penalty(self, rounding: Float[Array, " columns"]) -> Array:
        """The expected fall in a row's log density from rounding errors: trace(Σ⁻¹ R) / 2.

        R is the diagonal matrix of the errors' variances, `rounding`.
        """
        return jnp.sum(self.root**2 * rounding, axis=(-2, -1)) / 2


class Base(NamedTuple):
    """The base measure of equation 9, or a batch of such measures.

    Σ ~ InverseWishart(`df`, `scale`), and μ | Σ ~ N(`mean`, Σ / `weight`).
    """

    mean: Array
    weight: Array
    df: Array
    scale: Array


class Moments(NamedTuple):
    """Each cluster's count, mean, and scatter about that mean."""

    counts: Float[Array, " slots"]
    mean: Float[Array, "slots columns"]
    scatter: Float[Array, "slots columns columns"]


class Noise(NamedTuple):
    """The random input of a draw from a base: a Bartlett factor, and standard normals."""

    bartlett: Array
    normal: Array

    @classmethod
    def of(cls, key: Array, log_gammas: Array) -> "Noise":
        """Build the noise from the logs of gamma variates, drawn with `bartlett_shapes`."""
        *batch, size = log_gammas.shape
        normal = jax.random.normal(key, (*batch, size, size), log_gammas.dtype)
        chi = jnp.sqrt(2 * jnp.exp(log_gammas))
        bartlett = jnp.tril(normal, -1) + chi[..., None] * jnp.eye(size)
        return cls(bartlett, jnp.sum(normal * jnp.eye(size), axis=-1))


def bartlett_shapes(df: Array, size: int) -> Array:
    """The gamma shape parameters for the diagonal of a lower triangular Bartlett factor B.

    Each B_jj² / 2 has one of these shapes, and BᵀB is then Wishart(`df`, I).
    """
    return (df[..., None] - jnp.arange(size)[::-1]) / 2


def log_det_triangular(matrix: Array) -> Array:
    """The sum of the logs of the diagonal, which is a triangular matrix's log determinant."""
    return jnp.log(jnp.sum(matrix * jnp.eye(matrix.shape[-1]), axis=-1)).sum(-1)


def cholesky(matrix: Array) -> Array:
    """The Cholesky factor, with a slightly inflated diagonal to allow for floating-point error."""
    size = matrix.shape[-1]
    nudge = 1 + 4 * size * jnp.finfo(matrix.dtype).eps * jnp.eye(size)
    return dense.factor(matrix * nudge)


def draw_given_precision(key: Array, precision: Array, linear_term: Array) -> tuple[Array, Array]:
    """Draw x ~ N(P⁻¹ b, P⁻¹), for the `precision` P and the `linear_term` b.

    Also returns the log integral of exp(bᵀx − xᵀ P x / 2), without its powers of 2π.
    """
    factor = dense.factor(precision)
    whitened = dense.solve(factor, linear_term[..., None])
    noise = jax.random.normal(key, whitened.shape, whitened.dtype)
    drawn = dense.solve(factor, whitened + noise, transpose_a=True)[..., 0]
    log_masses = whitened[..., 0] ** 2 / 2 - jnp.log(jnp.diagonal(factor, 0, -2, -1))
    return drawn, jnp.sum(log_masses, axis=-1)


def wishart_root(bartlett: Array, inverse_scale: Array) -> Array:
    """A lower triangular G whose GᵀG is Wishart, with the scale `inverse_scale`⁻¹."""
    factor = jnp.broadcast_to(cholesky(inverse_scale), bartlett.shape)
    return dense.solve(factor, bartlett, left_side=False)


def draw(base: Base, noise: Noise) -> Normals:
    """Turn `noise` into a draw of means and covariances from the normal-inverse-Wishart `base`."""
    root = wishart_root(noise.bartlett, base.scale)
    step = dense.solve(root, noise.normal[..., None])[..., 0]
    return Normals(base.mean + step * jax.lax.rsqrt(base.weight)[..., None], root)


def moments(
    points: Points, present: Array, labels: Integer[Array, " rows"], size: int, rounding: Array
) -> Moments:
    """Each cluster's moments. Every row adds the variance `rounding` to the scatter's diagonal.

    Two passes over the rows keep the scatter of a tight cluster accurate.
    """

    def total(*columns: Array) -> Array:
        return sum_rows(jnp.concatenate(columns).T * present[:, None], labels, size)

    width, first = len(points), total(jnp.ones_like(points[:1]), points)
    count, rough = first[:, 0], first[:, 1:] / first[:, :1].clip(1)
    deviations = points - lookup(rough.T, labels)
    second = total(deviations, (deviations[:, None] * deviations).reshape(width**2, -1))
    shift = second[:, :width] / count[:, None].clip(1)
    scatter = second[:, width:].reshape(size, width, width)
    scatter += count[:, None, None] * (jnp.diag(rounding) - shift[:, None] * shift[..., None])
    return Moments(count, rough + shift, scatter)


def posterior(base: Base, stats: Moments) -> Base:
    """The conjugate update of equation 30, for each cluster of n rows, mean ȳ and scatter S::

    weight′ = weight + n
    mean′ = (weight × mean + n ȳ) / weight′
    df′ = df + n
    scale′ = scale + S + (weight × n / weight′) (ȳ − mean)(ȳ − mean)ᵀ
    """
    weight, deviation = base.weight + stats.counts, stats.mean - base.mean
    prior_share = base.weight / weight
    between = (
        (prior_share * stats.counts)[:, None, None] * deviation[:, None] * deviation[..., None]
    )
    mean = stats.mean - prior_share[:, None] * deviation
    return Base(mean, weight, base.df + stats.counts, base.scale + stats.scatter + between)


def log_evidence(base: Base, stats: Moments) -> Array:
    """The log density of the rows given their clusters, with the atoms integrated out."""
    size = len(base.mean)

    def log_normalizer(base: Base) -> Array:
        gammas = gammaln(bartlett_shapes(base.df, size)).sum(-1)
        return (
            gammas
            - base.df * log_det_triangular(cholesky(base.scale))
            - size / 2 * jnp.log(base.weight)
        )

    # One call serves the prior too, as a cluster without rows.
    extended = jax.tree.map(lambda part: jnp.concatenate([part, 0 * part[:1]]), stats)
    terms = log_normalizer(posterior(base, extended))
    return jnp.sum(terms[:-1] - terms[-1]) - stats.counts.sum() * size / 2 * math.log(math.pi)


def log_likelihood(atoms: Normals, stats: Moments) -> Array:
    """The log density of the rows given their clusters and the atoms."""
    deviation = stats.mean - atoms.mean
    scatter = (
        stats.scatter + stats.counts[:, None, None] * deviation[:, None] * deviation[..., None]
    )
    return stats.counts @ atoms.log_constant - jnp.sum(atoms.root @ scatter * atoms.root) / 2
