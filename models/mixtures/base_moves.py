"""Metropolis steps on the base measure's m, λ and Ψ, with the clusters' atoms integrated out.

The notation is that of `mixture`: Σ ~ InverseWishart(ν, Ψ), and μ ~ N(m, Σ / λ).
"""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax

from bayesnp.kernels.arrays import select
from bayesnp.kernels.clusters import normals
from bayesnp.kernels.clusters.normals import Base, Moments, log_det_triangular
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.variates.normal_quantile import ndtri
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.mixtures.mixture import Normal, Prior, Wishart

MOST_ROWS = 50_000
"""With more rows, float32 cannot resolve the change in a cluster's log marginal likelihood."""


def log_terms(base: Base, stats: Moments, prior: Prior) -> Array:
    """The terms of the log target density: one for each cluster, and last the log prior.

    An occupied cluster's term is its log marginal likelihood, up to a constant. With d columns, and
    λ_k, ν_k and Ψ_k for the parameters of the cluster's posterior, it is::

        (ν log|Ψ| − ν_k log|Ψ_k| + d log(λ / λ_k)) / 2

    The caller subtracts two states' terms before it sums them, which avoids cancellation.
    """
    size, posterior = len(base.mean), normals.posterior(base, stats)
    log_roots = log_det_triangular(
        normals.cholesky(jnp.concatenate([posterior.scale, base.scale[None]]))
    )
    terms = (
        base.df * log_roots[-1]
        - posterior.df * log_roots[:-1]
        + size / 2 * jnp.log(base.weight / posterior.weight)
    )
    return jnp.append(jnp.where(stats.counts > 0, terms, 0), log_prior(base, log_roots[-1], prior))


def log_prior(base: Base, half_log_determinant: Array, prior: Prior) -> Array:
    """The log prior of those of m, λ and Ψ that are learned, up to a constant.

    It includes the Jacobians of the multiplicative steps that `move` takes in λ and Ψ.
    """
    total = 0 * base.weight
    if isinstance(prior.base_mean, Normal):
        total += dist.Normal(*prior.base_mean).log_prob(base.mean).sum()
    if isinstance(prior.base_weight, Gamma):
        total += prior.base_weight.shape * jnp.log(base.weight)
        total -= prior.base_weight.rate * base.weight
    if isinstance(prior.base_scale, Wishart):
        total += prior.base_scale.df * half_log_determinant
        total -= jnp.sum(prior.base_scale.rate * base.scale) / 2
    return total


def move(key: Array, base: Base, stats: Moments, prior: Prior) -> Base:
    """One random-walk Metropolis step on each of m, λ and Ψ that is learned.

    The steps add a normal vector to m, multiply λ by a log-normal factor, and replace Ψ by D Ψ D
    for a diagonal D of log-normal factors. Their sizes shrink as more clusters are occupied. The
    atoms are integrated out, so they must be drawn next.
    """
    kinds = zip(prior[1:4], (Normal, Gamma, Wishart), strict=True)
    learned = [number for number, (given, kind) in enumerate(kinds) if isinstance(given, kind)]
    if not learned:
        return base
    size, num_occupied = len(base.mean), jnp.sum(stats.counts > 0, dtype=base.mean.dtype)
    uniform = open_uniform(key, (len(learned), size + 1), base.mean.dtype)
    noise = 2.4 * ndtri(uniform[:, 1:]) * lax.rsqrt(num_occupied * size)

    def step(
        carry: tuple[Base, Array], inputs: tuple[Array, ...]
    ) -> tuple[tuple[Base, Array], None]:
        (old, before), (kind, z, threshold) = carry, inputs
        shift = normals.cholesky(old.scale) @ z * lax.rsqrt(old.weight * old.df)
        stretch = jnp.exp((kind == 2) * z * lax.rsqrt(old.df))
        weight = old.weight * jnp.exp((kind == 1) * 2 * z[0])
        scale = old.scale * jnp.outer(stretch, stretch)
        new = Base(old.mean + (kind == 0) * shift, weight, old.df, scale)
        after = log_terms(new, stats, prior)
        return select(threshold < jnp.sum(after - before), (new, after), carry), None

    steps = jnp.array(learned), noise, jnp.log(uniform[:, 0])
    return lax.scan(step, (base, log_terms(base, stats, prior)), steps)[0][0]
