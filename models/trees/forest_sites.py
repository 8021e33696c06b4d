"""The sites that a forest declares in a model."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesnp.kernels.forest import slopes
from bayesnp.kernels.forest.intercepts import Factors
from bayesnp.kernels.forest.level_and_scale import PriorScales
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
    """Declare the site `name`: trees from `trees`, with independent leaf values from `leaf`.

    A sparse forest also has Linero's prior on the probabilities s of splitting on each of the p
    usable predictors::

        s ~ Dirichlet(θ/p, …, θ/p)      site `{name}_log_split_prob`, which holds log s
        θ / (θ + p) ~ Beta(1/2, 1)      site `{name}_density`, unless `density` is given
    """
    if trees.sparse:
        if density is None:
            density = numpyro.sample(f"{name}_density", QuickBeta(*DENSITY_PRIOR))
        weights = dirichlet_weights(trees, density)
        log_prob = numpyro.sample(f"{name}_log_split_prob", LogDirichlet(weights))
        trees = replace(trees, variable_prob=jnp.exp(log_prob))
    return numpyro.sample(name, ForestPrior(trees, leaf), sample_shape=batch)


def sample_normal(prior: Any, batch: tuple[int, ...] = ()) -> Forest:
    """Declare the site `forest`, with normal leaves::

        each leaf ~ N(0, `prior.leaf_scale`² / (1 + t))
        t ~ Exponential(`prior.tightness_rate`)         site `tightness`

    So the "tightness" t is the share by which the leaf precision exceeds its lower bound. Without a
    `tightness_rate` there is no such site, and t is 0.
    """
    scale = prior.leaf_scale
    if prior.tightness_rate is not None:
        scale /= jnp.sqrt(1 + numpyro.sample("tightness", dist.Exponential(prior.tightness_rate)))
    return sample("forest", prior.trees, dist.Normal(0.0, scale), batch)


def with_group_trees(f: Array, prior: Any, bins: Bins, groups: Factors | None) -> Array:
    """Add a second sum of trees to f, if there are `groups` and `prior.group_trees`::

    each leaf ~ N(0, `prior.group_leaf_scale`²)      site `group_forest`
    the sum of the trees                            site `group_f`

    These trees split only on predictors that are constant within each group of the first factor.
    """
    if groups is None or prior.group_trees is None:
        return f
    forest = sample("group_forest", prior.group_trees, dist.Normal(0.0, prior.group_leaf_scale))
    return f + numpyro.deterministic("group_f", forest(bins))


def sample_scaled(
    name: str,
    output: str,
    trees: TreePrior,
    spreads: PriorScales,
    bins: Bins,
    density: Array | None = None,
) -> Array:
    """Declare a forest of m trees with a learned level and scale, and return a + f(x)::

    a ~ N(0, `spreads.level`²)          site `{name}_level`
    s ~ HalfNormal(`spreads.scale`)     site `{name}_scale`
    each leaf ~ N(0, s² / m)            site `name`
    f(x) = the sum of the trees         site `output`
    """
    level = numpyro.sample(f"{name}_level", dist.Normal(0.0, spreads.level))
    scale = numpyro.sample(f"{name}_scale", dist.HalfNormal(spreads.scale))
    forest = sample(name, trees, dist.Normal(0.0, scale / trees.num_trees**0.5), density=density)
    return level + numpyro.deterministic(output, forest(bins))


def with_intercepts(score: Array, groups: Factors | None) -> Array:
    """Add each row's random intercepts bᵢ to `score`, if there are `groups`::

    σₖ ~ HalfNormal(`groups.scale`)     site `group_scale`, for each grouping factor k
    uₖⱼ ~ N(0, σₖ²)                     site `group_effect`, for each level j of factor k
    bᵢ = Σₖ uₖⱼ at row i's levels       site `intercept`

    With q `groups.slopes` x, each level also has correlated terms B ξ, so that the covariance of a
    group's intercept and slopes is B Bᵀ + diag(σ², 0)::

        each entry of Bₖ ~ N(0, `loading_spreads`²)     site `group_loadings`, (1 + q) × q
        ξₖⱼ ~ N(0, I)                                   site `group_scores`
        each mean slope β ~ N(0, `groups.scale`²)       site `mean_slopes`
        xᵢ β + Σₖ (1, xᵢ) Bₖ ξₖⱼ is added to bᵢ         site `group_trend`
    """
    if groups is None:
        return score
    count = len(groups.codes)
    scale = numpyro.sample("group_scale", dist.HalfNormal(groups.scale).expand([count]).to_event())
    effect = numpyro.sample("group_effect", dist.Normal(0.0, scale[groups.factor]).to_event())
    score += numpyro.deterministic("intercept", effect[groups.codes].sum(0))
    if groups.slopes is None:
        return score
    spreads = jnp.tile(slopes.loading_spreads(groups), (count, 1, 1))
    loadings = numpyro.sample("group_loadings", dist.Normal(0.0, spreads).to_event())
    standard = dist.Normal().expand([len(effect), len(groups.slopes)]).to_event()
    scores = numpyro.sample("group_scores", standard)
    wide = dist.Normal(0.0, groups.scale).expand([len(groups.slopes)]).to_event()
    terms = slopes.row_terms(loadings, scores, numpyro.sample("mean_slopes", wide), groups)
    return score + numpyro.deterministic("group_trend", terms)
