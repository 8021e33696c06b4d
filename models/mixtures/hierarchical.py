"""Teh, Jordan, Beal and Blei's hierarchical Dirichlet process, as a mixture of normals."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.clusters import franchise
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.models.distributions.sticks import LogDirichlet, LogStickBreaking, gamma_or_fixed
from bayesnp.models.mixtures.atom_priors import NormalInverseWishart, NormalRows
from bayesnp.models.mixtures.mixture import Prior, sample_base


class Groups(NamedTuple):
    """Each row's group, and α or its prior. Only the length of `slots`, one a group, matters."""

    codes: Array
    slots: Array
    similarity: Gamma | Array


def hierarchical(
    present: Array, rounding: Array, prior: Prior, groups: Groups, y: Array | None = None
) -> None:
    """Each group weighs the same atoms in its own way. The other arguments are `mixture`'s."""
    own = sample_own_weights(prior, groups, len(groups.slots))
    sample_rows(present, rounding, prior, own[groups.codes], y)


def sample_own_weights(prior: Prior, groups: Groups, count: int) -> Array:
    """The logs of `count` sets of weights, which scatter about the shared ones."""
    concentration = gamma_or_fixed("concentration", prior.concentration)
    shared = numpyro.sample("log_weights", LogStickBreaking(concentration, len(prior.slots)))
    parameters = franchise.parameters(gamma_or_fixed("similarity", groups.similarity), shared)
    return jnp.asarray(numpyro.sample("own_log_weights", LogDirichlet(parameters).expand([count])))


def sample_rows(
    present: Array, rounding: Array, prior: Prior, log_weights: Array, y: Array | None
) -> None:
    """`log_weights` is rows by slots."""
    base = NormalInverseWishart(sample_base(prior))
    atoms = numpyro.sample("atoms", base, sample_shape=prior.slots.shape)
    with numpyro.plate("row", len(present)):
        labels = numpyro.sample("labels", dist.Categorical(logits=log_weights).mask(present > 0))
        numpyro.sample("y", NormalRows(atoms.at(labels)).mask(present > 0), obs=y)
        numpyro.factor("rounding", -present * atoms.blur(rounding)[labels])
