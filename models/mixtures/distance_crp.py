"""Blei and Frazier's sequential distance dependent Chinese restaurant process, of normals."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.clusters.links import Neighbours
from bayesnp.models.distributions.sticks import gamma_or_fixed
from bayesnp.models.mixtures.atom_priors import NormalInverseWishart, NormalRows
from bayesnp.models.mixtures.mixture import Prior, sample_base


def distance_crp(
    present: Array, rounding: Array, prior: Prior, near: Neighbours, y: Array | None = None
) -> None:
    """A mixture of normals whose clusters are formed by links between nearby rows.

    Each row i has a link c_i, to itself or to an earlier row j. The decay function f falls with
    their distance d_ij. Rows that are connected by links form a cluster::

        α ~ Gamma, or fixed                  `concentration`
        P(c_i = j) ∝ f(d_ij)                 `links`; `near.log_decay` holds log f(d_ij)
        P(c_i = i) ∝ α
        z_i = the row at which the links from i end, by a link to itself      `labels`
        (μ_j, Σ_j) ~ NormalInverseWishart(m, λ, ν, Ψ), for every row j        `atoms`
        y_i ~ N(μ_{z_i}, Σ_{z_i})            `y`

    A value of `links` indexes the row's candidates in `near.rows`, where 0 is the row itself. The
    base measure and the other arguments are as in `mixture`.
    """
    concentration = gamma_or_fixed("concentration", prior.concentration)
    is_self = jnp.arange(near.rows.shape[1]) == 0
    logits = jnp.where(is_self, jnp.log(concentration), near.log_decay)
    base = NormalInverseWishart(sample_base(prior))
    atoms = numpyro.sample("atoms", base, sample_shape=prior.slots.shape)
    with numpyro.plate("row", len(present)):
        links = numpyro.sample("links", dist.Categorical(logits=logits, validate_args=False))
        labels = numpyro.deterministic("labels", near.roots(jnp.asarray(links)))
        numpyro.sample("y", NormalRows(atoms.at(labels)).mask(present > 0), obs=y)
        numpyro.factor("rounding", -present * atoms.rounding_penalty(rounding)[labels])
