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
    """A row links to an earlier one by their decay, or to itself by the concentration.

    Each row has a slot, whose atom serves the cluster that it is the root of. The other
    arguments are `mixture`'s.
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
        numpyro.factor("rounding", -present * atoms.blur(rounding)[labels])
