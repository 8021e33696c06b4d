"""A Dirichlet process mixture of normals: equations 9, 10 and 16 of Luo and Daniels, BNPqte."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.clusters.normals import Base
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.models.distributions.gamma_family import QuickWishart
from bayesnp.models.distributions.sticks import LogStickBreaking, gamma_or_fixed
from bayesnp.models.mixtures.atom_priors import NormalInverseWishart, NormalRows


class Normal(NamedTuple):
    mean: Array
    scale: Array


class Wishart(NamedTuple):
    df: Array
    rate: Array


class Prior(NamedTuple):
    """α, m, λ and Ψ, each a value or its prior, and ν. Only the length of `slots` matters."""

    concentration: Gamma | Array
    base_mean: Normal | Array
    base_weight: Gamma | Array
    base_scale: Wishart | Array
    base_df: Array
    slots: Array


def mixture(present: Array, rounding: Array, prior: Prior, y: Array | None = None) -> None:
    """`present` is 0 for a row that is left out. `rounding` is each column's variance of error.

    A row counts by its log density averaged over that error, so ties cannot shrink a cluster
    to a point.
    """
    concentration = gamma_or_fixed("concentration", prior.concentration)
    log_weights = numpyro.sample("log_weights", LogStickBreaking(concentration, len(prior.slots)))
    base = NormalInverseWishart(sample_base(prior))
    atoms = numpyro.sample("atoms", base, sample_shape=prior.slots.shape)
    with numpyro.plate("row", len(present)):
        labels = numpyro.sample("labels", dist.Categorical(jnp.exp(log_weights)).mask(present > 0))
        numpyro.sample("y", NormalRows(atoms.at(labels)).mask(present > 0), obs=y)
        numpyro.factor("rounding", -present * atoms.blur(rounding)[labels])


def sample_base(prior: Prior) -> Base:
    if isinstance(prior.base_mean, Normal):
        mean = numpyro.sample("base_mean", dist.Normal(*prior.base_mean).to_event(1))
    else:
        mean = numpyro.deterministic("base_mean", prior.base_mean)
    if isinstance(prior.base_scale, Wishart):
        scale = numpyro.sample("base_scale", QuickWishart(*prior.base_scale))
    else:
        scale = numpyro.deterministic("base_scale", prior.base_scale)
    return Base(mean, gamma_or_fixed("base_weight", prior.base_weight), prior.base_df, scale)
