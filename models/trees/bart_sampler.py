"""BART's sampler, which updates the forest and then the error variance."""

import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.block import Data, Gibbs, Sites
from bayesnp.kernels.forest.backfit import Conditional
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.trees import forest_blocks as forests
from bayesnp.models.trees.bart import bart
from bayesnp.models.trees.group_forest_blocks import group_forest_blocks
from bayesnp.models.trees.scales import ExponentialPrecision
from bayesnp.models.trees.student_sampler import latent_precisions, move_noise


def forest_conditional(key: Array, sites: Sites, data: Data) -> Conditional:
    """The forest's conditional: row i has the residual yᵢ − f(xᵢ) − bᵢ, of precision wᵢ / σ²."""
    residual, precision = data["y"] - forests.fitted(sites), data["weights"] / sites["variance"]
    precision *= latent_precisions(key, precision * residual**2, sites)
    return forests.normal_conditional(residual, precision, sites, data)


def draw_variance(key: Array, sites: Sites, data: Data) -> Sites:
    return variance_given(key, data["y"] - forests.fitted(sites), data)


def variance_given(key: Array, residual: Array, data: Data) -> Sites:
    """Draw the error variance given the residuals r, as in Parnell's equation 3::

        σ² | r ~ InverseGamma((ν + n) / 2, (νλ + Σᵢ wᵢ rᵢ²) / 2)

    n is the number of rows whose weight w is positive.
    """
    prior, weights = data["prior"].variance, data["weights"]
    squares = jnp.sum(weights * residual**2)
    return {"variance": jnp.exp(prior.draw(key, jnp.sum(weights > 0), squares, jnp.zeros(())))}


def record(sites: Sites, data: Data) -> Sites:
    return forests.record(sites, data) | {"variance": sites["variance"]}


def sampler(
    passes: tuple[str, ...],
    sparse: bool,
    learns_scale: bool = False,
    grouped: bool = False,
    student: bool = False,
    group_forest: bool = False,
) -> Sampler:
    blocks = (
        *group_forest_blocks(group_forest, forest_conditional, passes, sparse),
        forests.normal_block(
            forest_conditional, passes, ExponentialPrecision() if learns_scale else None
        ),
        Gibbs("variance", move_noise if student else draw_variance),
        *forests.sparse_blocks(sparse),
        *forests.leaf_precision_blocks(learns_scale),
        *forests.group_blocks(grouped, forest_conditional),
    )
    # Random intercepts add only scatters and gathers, which the slower code generator would not
    # speed up. It would only take more memory.
    return Sampler(bart, blocks, forests.Start(bart), record, quick_codegen=True)
