"""The sites that a forest declares in a model."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.forest.intercepts import Factors
from bayesnp.kernels.forest.level_and_scale import Spreads
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.sparse import DENSITY_PRIOR, dirichlet_weights
from bayesnp.kernels.forest.trees import Bins, Forest
from bayesnp.models.distributions.forests import ForestPrior, LogDirichlet
from bayesnp.models.distributions.gamma_family import QuickBeta


def sample(
    name: str,
    trees: TreePrior,
    leaf: dist.Distribution,
    batch: tuple[int, ...] = (),
    density: Array | None = None,
) -> Forest:
    """Declare a forest site and, if it is sparse, the sites of its split probabilities.

    Their `density` is learned unless it is given.
    """
    if trees.sparse:
        if density is None:
            density = numpyro.sample(f"{name}_density", QuickBeta(*DENSITY_PRIOR))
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


def sample_scaled(
    name: str,
    output: str,
    trees: TreePrior,
    spreads: Spreads,
    bins: Bins,
    density: Array | None = None,
) -> Array:
    """Declare a forest with a level and a scale of its own. Returns the level plus its output."""
    level = numpyro.sample(f"{name}_level", dist.Normal(0.0, spreads.level))
    scale = numpyro.sample(f"{name}_scale", dist.HalfNormal(spreads.scale))
    forest = sample(name, trees, dist.Normal(0.0, scale / trees.num_trees**0.5), density=density)
    return level + numpyro.deterministic(output, forest(bins))


def with_intercepts(score: Array, groups: Factors | None) -> Array:
    """Add each row's random intercepts, if there are groups. Each factor has its own scale."""
    if groups is None:
        return score
    count = len(groups.codes)
    scale = numpyro.sample("group_scale", dist.HalfNormal(groups.scale).expand([count]).to_event())
    effect = numpyro.sample("group_effect", dist.Normal(0.0, scale[groups.factor]).to_event())
    return score + numpyro.deterministic("intercept", effect[groups.codes].sum(0))
