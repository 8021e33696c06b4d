"""Student's t noise, whose degrees of freedom are learned."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.forest.variance_leaves import _gammaln_remainder as remainder
from bayesnp.kernels.variates.standard import many_log_gammas
from bayesnp.models.distributions.gamma_family import QuickGamma


class Tails(NamedTuple):
    """The shape and rate of the gamma prior on the degrees of freedom, less 1."""

    shape: Array
    rate: Array


def sample_df(tails: Tails | None) -> Array | None:
    """Declare the degrees of freedom d, if the noise has `tails`. It then always has a mean::

    d − 1 ~ Gamma(`tails`)      site `extra_df`
    """
    return None if tails is None else 1 + numpyro.sample("extra_df", QuickGamma(*tails))


def log_density(squares: Array, df: Array) -> Array:
    """The log density of the standard t at values with these `squares`.

    Its constant is written so that no large terms cancel, since a sum over many rows magnifies its
    rounding error.
    """
    half = df / 2
    upper, lower = remainder(jnp.stack([half + 0.5, half]))
    constant = upper - lower + (half + 0.5) * jnp.log1p(1 / df) - (1 + jnp.log(2 * jnp.pi)) / 2
    return constant - (half + 0.5) * jnp.log1p(squares / df)


class QuickStudent(dist.StudentT):
    """Student's t of one `df`, whose draws are much quicker than NumPyro's."""

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        keys, half = jax.random.split(key), jnp.broadcast_to(self.df / 2, self.shape(sample_shape))
        spread = jnp.sqrt(half * jnp.exp(-many_log_gammas(keys[0], half)))
        return self.loc + self.scale * spread * jax.random.normal(keys[1], half.shape, half.dtype)
