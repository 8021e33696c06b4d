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
    """A normal prior, by its mean and standard deviation."""

    mean: Array
    scale: Array


class Wishart(NamedTuple):
    """A Wishart prior, whose scale matrix is the inverse of `rate`."""

    df: Array
    rate: Array


class Prior(NamedTuple):
    """The concentration α, and the base measure's m, λ, Ψ and ν, in that order.

    Each of the first four is either a fixed value or its prior. The length of `slots` is the
    truncation level K, and its values are unused. A slot is a cluster that may or may not hold
    rows.
    """

    concentration: Gamma | Array
    base_mean: Normal | Array
    base_weight: Gamma | Array
    base_scale: Wishart | Array
    base_df: Array
    slots: Array


def mixture(present: Array, rounding: Array, prior: Prior, y: Array | None = None) -> None:
    """A Dirichlet process mixture of multivariate normals, truncated at K clusters.

    Each line ends with the name of its site::

        α ~ Gamma, or fixed                            `concentration`
        v_k ~ Beta(1, α) for k < K, and v_K = 1
        w_k = v_k Π_{l<k} (1 − v_l)                    `log_weights`, as logs
        Σ_k ~ InverseWishart(ν, Ψ)
        μ_k ~ N(m, Σ_k / λ)                            `atoms`, with Σ_k
        z_i ~ Categorical(w)                           `labels`
        y_i ~ N(μ_{z_i}, Σ_{z_i})                      `y`

    `sample_base` declares m, λ and Ψ, and ν is fixed. `present` is 1 for an observed row, and 0 for
    one that the likelihood leaves out, such as a row of padding.

    `rounding` holds the variance of each column's rounding error. A row's log density is averaged
    over that error, so that ties cannot shrink a cluster to a point. That adds −trace(Σ⁻¹ R) / 2 to
    it, where R = diag(`rounding`).
    """
    concentration = gamma_or_fixed("concentration", prior.concentration)
    log_weights = numpyro.sample("log_weights", LogStickBreaking(concentration, len(prior.slots)))
    base = NormalInverseWishart(sample_base(prior))
    atoms = numpyro.sample("atoms", base, sample_shape=prior.slots.shape)
    with numpyro.plate("row", len(present)):
        labels = numpyro.sample("labels", dist.Categorical(jnp.exp(log_weights)).mask(present > 0))
        numpyro.sample("y", NormalRows(atoms.at(labels)).mask(present > 0), obs=y)
        numpyro.factor("rounding", -present * atoms.rounding_penalty(rounding)[labels])


def sample_base(prior: Prior) -> Base:
    """Declare the base measure's parameters, each of which may instead be fixed by `prior`.

    Their priors and sites are::

        m ~ Normal      `base_mean`, independently for each column
        Ψ ~ Wishart     `base_scale`
        λ ~ Gamma       `base_weight`
    """
    if isinstance(prior.base_mean, Normal):
        mean = numpyro.sample("base_mean", dist.Normal(*prior.base_mean).to_event(1))
    else:
        mean = numpyro.deterministic("base_mean", prior.base_mean)
    if isinstance(prior.base_scale, Wishart):
        scale = numpyro.sample("base_scale", QuickWishart(*prior.base_scale))
    else:
        scale = numpyro.deterministic("base_scale", prior.base_scale)
    return Base(mean, gamma_or_fixed("base_weight", prior.base_weight), prior.base_df, scale)
