"""The sites that a forest declares in a model."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.sparse import DENSITY_PRIOR, dirichlet_weights
from bayesnp.kernels.forest.trees import Forest
from bayesnp.models.distributions.forests import ForestPrior, LogDirichlet


def sample(
    name: str, trees: TreePrior, leaf: dist.Distribution, batch: tuple[int, ...] = ()
) -> Forest:
    """Declare a forest site and, if it is sparse, the sites of its split probabilities."""
    if trees.sparse:
        density = numpyro.sample(f"{name}_density", dist.Beta(*DENSITY_PRIOR))
        weights = dirichlet_weights(trees, density)
        log_prob = numpyro.sample(f"{name}_log_split_prob", LogDirichlet(weights))
        trees = replace(trees, variable_prob=jnp.exp(log_prob))
    return numpyro.sample(name, ForestPrior(trees, leaf), sample_shape=batch)


def sample_normal(prior: Any, batch: tuple[int, ...] = ()) -> Forest:
    """Declare `forest` with normal leaves and, if their scale is learned, the site `tightness`."""
    scale = prior.leaf_scale
    if prior.tightness_rate is not None:
        scale /= jnp.sqrt(1 + numpyro.sample("tightness", dist.Exponential(prior.tightness_rate)))
    return sample("forest", prior.trees, dist.Normal(0.0, scale), batch)
