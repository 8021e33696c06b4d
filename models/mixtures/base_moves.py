"""Metropolis steps on the mixture's base, with every cluster's atom integrated out."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax

from bayesnp.kernels.arrays import select
from bayesnp.kernels.clusters import normals
from bayesnp.kernels.clusters.normals import Base, Moments, log_diagonal
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.variates.normal_quantile import ndtri
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.mixtures.mixture import Normal, Prior, Wishart

MOST_ROWS = 50_000
"""Beyond these, float32 cannot tell two bases apart by a cluster's evidence."""


def log_terms(base: Base, stats: Moments, prior: Prior) -> Array:
    """The base's log density on the scales of its steps, as a term a slot and then the prior's."""
    size, own = len(base.mean), normals.posterior(base, stats)
    halves = log_diagonal(normals.cholesky(jnp.concatenate([own.scale, base.scale[None]])))
    each = (
        base.df * halves[-1] - own.df * halves[:-1] + size / 2 * jnp.log(base.weight / own.weight)
    )
    return jnp.append(jnp.where(stats.counts > 0, each, 0), log_prior(base, halves[-1], prior))


def log_prior(base: Base, half_log_determinant: Array, prior: Prior) -> Array:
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
    """A shift of m, a factor on λ and one on each axis of Ψ. The atoms must be drawn next."""
    kinds = zip(prior[1:4], (Normal, Gamma, Wishart), strict=True)
    learned = [number for number, (own, kind) in enumerate(kinds) if isinstance(own, kind)]
    if not learned:
        return base
    size, used = len(base.mean), jnp.sum(stats.counts > 0, dtype=base.mean.dtype)
    uniform = open_uniform(key, (len(learned), size + 1), base.mean.dtype)
    noise = 2.4 * ndtri(uniform[:, 1:]) * lax.rsqrt(used * size)

    def step(carry: tuple[Base, Array], own: tuple[Array, ...]) -> tuple[tuple[Base, Array], None]:
        (old, before), (kind, z, threshold) = carry, own
        shift = normals.cholesky(old.scale) @ z * lax.rsqrt(old.weight * old.df)
        stretch = jnp.exp((kind == 2) * z * lax.rsqrt(old.df))
        weight = old.weight * jnp.exp((kind == 1) * 2 * z[0])
        scale = old.scale * jnp.outer(stretch, stretch)
        new = Base(old.mean + (kind == 0) * shift, weight, old.df, scale)
        after = log_terms(new, stats, prior)
        return select(threshold < jnp.sum(after - before), (new, after), carry), None

    steps = jnp.array(learned), noise, jnp.log(uniform[:, 0])
    return lax.scan(step, (base, log_terms(base, stats, prior)), steps)[0][0]
