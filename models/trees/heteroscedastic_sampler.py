"""The sampler of heteroscedastic BART: the mean's forest, then the variance's."""

import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.block import Data, Gibbs, Sites
from bayesnp.kernels.forest.backfit import Conditional
from bayesnp.kernels.forest.variance_leaves import VarianceLeaves
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import forest_blocks as forests
from bayesnp.models.trees.group_forest_blocks import group_forest_blocks
from bayesnp.models.trees.heteroscedastic import heteroscedastic
from bayesnp.models.trees.scales import ExponentialPrecision
from bayesnp.models.trees.student_sampler import latent_precisions, move_noise


def mean_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    """The conditional of f, under which row i has the precision wᵢ exp(−g(xᵢ))."""
    precision = data["weights"] * jnp.exp(-sites["log_variance"])
    residual = data["y"] - forests.fitted(sites)
    precision *= latent_precisions(key, precision * residual**2, sites)
    return forests.normal_conditional(residual, precision, sites, data)


def variance_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    """The conditional of g, given the standardised squares wᵢ (rᵢ² + δ²) exp(−g(xᵢ))."""
    prior = data["prior"]
    precision = data["weights"] * jnp.exp(-sites["log_variance"])
    errors = (data["y"] - forests.fitted(sites)) ** 2
    errors *= latent_precisions(key, precision * errors, sites)
    squares = precision * (errors + prior.resolution**2)
    leaves = VarianceLeaves(squares, data["weights"] > 0, prior.variance_leaf)
    return Conditional(forests.trees_at("variance_forest", sites, data), leaves)


def sampler(
    passes: tuple[str, ...],
    sparse: bool,
    learns_scale: bool = False,
    grouped: bool = False,
    student: bool = False,
    group_forest: bool = False,
) -> Sampler:
    blocks = (
        *group_forest_blocks(group_forest, mean_conditional, passes, sparse),
        forests.normal_block(
            mean_conditional, passes, ExponentialPrecision() if learns_scale else None
        ),
        forests.general_block("variance_forest", "log_variance", variance_conditional, passes),
        *[Gibbs("extra_df", move_noise)] * student,
        *forests.sparse_blocks(sparse),
        *forests.sparse_blocks(sparse, "variance_forest"),
        *forests.leaf_precision_blocks(learns_scale),
        *forests.group_blocks(grouped, mean_conditional),
    )
    return Sampler(heteroscedastic, blocks, forests.Start(heteroscedastic), forests.record)
