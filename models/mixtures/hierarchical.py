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
    """The rows' groups, and the concentration α of each group's Dirichlet process.

    `codes` holds each row's group. The length of `slots` is the number of groups, and its values
    are unused. `similarity` is α or its prior. A larger α keeps a group's weights closer to the
    shared ones.
    """

    codes: Array
    slots: Array
    similarity: Gamma | Array


def hierarchical(
    present: Array, rounding: Array, prior: Prior, groups: Groups, y: Array | None = None
) -> None:
    """A mixture in which all groups share the atoms, and each group has its own weights.

    With g_i for the group of row i, from `groups.codes`::

        γ ~ Gamma, or fixed                              `concentration`
        β ~ StickBreaking(γ), truncated at K             `log_weights`, as logs
        α ~ Gamma, or fixed                              `similarity`
        π_g ~ Dirichlet(α β), for each group g           `own_log_weights`, as logs
        (μ_k, Σ_k) ~ NormalInverseWishart(m, λ, ν, Ψ)    `atoms`
        z_i ~ Categorical(π_{g_i})                       `labels`
        y_i ~ N(μ_{z_i}, Σ_{z_i})                        `y`

    The base measure and the other arguments are as in `mixture`.
    """
    group_log_weights = sample_group_weights(prior, groups, len(groups.slots))
    sample_rows(present, rounding, prior, group_log_weights[groups.codes], y)


def sample_group_weights(prior: Prior, groups: Groups, count: int) -> Array:
    """Declare γ, β and α, and return the logs of `count` weight vectors π ~ Dirichlet(α β)."""
    concentration = gamma_or_fixed("concentration", prior.concentration)
    shared = numpyro.sample("log_weights", LogStickBreaking(concentration, len(prior.slots)))
    parameters = franchise.parameters(gamma_or_fixed("similarity", groups.similarity), shared)
    return jnp.asarray(numpyro.sample("own_log_weights", LogDirichlet(parameters).expand([count])))


def sample_rows(
    present: Array, rounding: Array, prior: Prior, log_weights: Array, y: Array | None
) -> None:
    """Declare the atoms, labels and rows, given each row's `log_weights` of the K clusters."""
    base = NormalInverseWishart(sample_base(prior))
    atoms = numpyro.sample("atoms", base, sample_shape=prior.slots.shape)
    with numpyro.plate("row", len(present)):
        labels = numpyro.sample("labels", dist.Categorical(logits=log_weights).mask(present > 0))
        numpyro.sample("y", NormalRows(atoms.at(labels)).mask(present > 0), obs=y)
        numpyro.factor("rounding", -present * atoms.rounding_penalty(rounding)[labels])
