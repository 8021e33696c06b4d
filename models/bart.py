"""BART regression (Chipman, George and McCulloch, BART: Bayesian additive regression trees)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.block import Data, Gibbs, Sites
from bayesnp.kernels.forest.block import Conditional, ForestBlock
from bayesnp.kernels.forest.leaves import NormalLeaves
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Bins
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.target import draw_sites
from bayesnp.kernels.variates import log_gamma
from bayesnp.models.forest import ForestPrior, probe


class Prior(NamedTuple):
    """`leaf_scale` is σ_μ. The variance is inverse gamma with ν `noise_df` and λ `noise_scale`²."""

    trees: TreePrior
    leaf_scale: Array
    noise_df: Array
    noise_scale: Array


def bart(bins: Bins, weights: Array, prior: Prior, y: Array | None = None) -> None:
    """y ~ N(f(x), σ² / weight), where f is a sum of trees. A row of weight 0 is left out."""
    forest = numpyro.sample("forest", ForestPrior(prior.trees, dist.Normal(0.0, prior.leaf_scale)))
    shape = prior.noise_df / 2
    variance = numpyro.sample("variance", dist.InverseGamma(shape, shape * prior.noise_scale**2))
    f = numpyro.deterministic("f", forest(bins))
    scale = jnp.sqrt(variance / jnp.where(weights > 0, weights, 1.0))
    with numpyro.plate("row", len(weights)):
        numpyro.sample("y", dist.Normal(f, scale).mask(weights > 0), obs=y)


def forest_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    residual, precision = data["y"] - sites["f"], data["weights"] / sites["variance"]
    prior = data["prior"]
    return Conditional(prior.trees, NormalLeaves(residual, precision, prior.leaf_scale**-2))


def draw_variance(key: Array, sites: Sites, data: Data) -> Sites:
    """Parnell's equation 3."""
    prior, weights = data["prior"], data["weights"]
    squares = jnp.sum(weights * (data["y"] - sites["f"]) ** 2)
    shape = (prior.noise_df + jnp.sum(weights > 0)) / 2
    rate = (prior.noise_df * prior.noise_scale**2 + squares) / 2
    return {"variance": rate / jnp.exp(log_gamma(key, shape))}


def start(key: Array, data: Data) -> Sites:
    return draw_sites(bart, key, data)


def record(sites: Sites, data: Data) -> Sites:
    f = probe(sites["f"], data["weights"])
    return {"forest": sites["forest"], "variance": sites["variance"], "f": f}


def sampler(passes: tuple[str, ...]) -> Sampler:
    blocks = (
        ForestBlock("forest", "f", forest_conditional, passes),
        Gibbs("variance", draw_variance),
    )
    return Sampler(bart, blocks, start, record)
