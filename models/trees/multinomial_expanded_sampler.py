"""Algorithms KD, P1 and P2, as in section 2.4 of Xu and others. All three are approximate.

Their last step rescales the utilities, which may then contradict the observed classes.
KD's trees live on the expanded scale α₁. Here they are held divided by α₁, so that a new
α₁ rescales them and their prior.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from bayesnp.kernels.block import Data, Gibbs, Sites
from bayesnp.kernels.forest.backfit import Conditional
from bayesnp.kernels.forest.leaves import NormalLeaves
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.standard import inverse_wishart, log_gamma
from bayesnp.models.trees import forest_blocks as forests
from bayesnp.models.trees import multinomial_sampler
from bayesnp.models.trees.covariance_prior import to_free
from bayesnp.models.trees.multinomial_expanded import expanded, expansion_prior


def p1_expansion(key: Array, sites: Sites, data: Data) -> Sites:
    """Step 1(a): draw α₁² from its prior given Σ."""
    shape, rate = expansion_prior(multinomial_sampler.factor_at(sites), data["prior"])
    return {"expansion": rate / jnp.exp(log_gamma(key, shape))}


def p2_expansion(key: Array, sites: Sites, data: Data) -> Sites:
    """P2 has no working parameter, so α₁² is 1."""
    return {"expansion": jnp.ones_like(sites["expansion"])}


def kd_expansion(key: Array, sites: Sites, data: Data) -> Sites:
    """Steps 1(a) and 1(c): the utilities are expanded, and the trees stay as they were."""
    new = p1_expansion(key, sites, data)
    ratio, forest = jnp.sqrt(sites["expansion"] / new["expansion"]), sites["forest"]
    return new | {"forest": replace(forest, value=forest.value * ratio), "f": sites["f"] * ratio}


def kd_conditional(index: Array, sites: Sites, data: Data) -> Conditional:
    """A forest's conditional under KD, whose leaf prior applies on the expanded scale."""
    trees, leaves = multinomial_sampler.forest_conditional(index, sites, data)
    assert isinstance(leaves, NormalLeaves)
    expanded_prior = leaves.leaf_precision * sites["expansion"]
    return Conditional(trees, leaves._replace(leaf_precision=expanded_prior))


def draw_covariance(key: Array, sites: Sites, data: Data) -> Sites:
    """Step 3: draw an unconstrained covariance, and rescale it and the errors e = W − mean::

    S ~ InverseWishart(ν + n, Ψ + α₁² Σᵢ eᵢ eᵢᵀ)
    Σ = S / a²,  eᵢ → α₁ eᵢ / a,  where a² = trace(S) / C
    """
    prior, errors = data["prior"], multinomial_sampler.errors(sites, data)
    scaled = jnp.sqrt(sites["expansion"]) * errors
    df = prior.covariance_df + data["weights"].sum()
    matrix = inverse_wishart(key, df, prior.covariance_scale + scaled @ scaled.T)
    rescaled = scaled / jnp.sqrt(jnp.trace(matrix) / len(matrix))
    return {"covariance": to_free(matrix), "utility": sites["utility"] + (rescaled - errors).T}


def start(key: Array, data: Data) -> Sites:
    return multinomial_sampler.start(key, data) | {"expansion": jnp.ones(())}


def sampler(algorithm: str, passes: tuple[str, ...], sparse: bool) -> Sampler:
    expansion = {"kd": kd_expansion, "p1": p1_expansion, "p2": p2_expansion}[algorithm]
    conditional = kd_conditional if algorithm == "kd" else multinomial_sampler.forest_conditional
    blocks = (
        Gibbs("utility", multinomial_sampler.draw_utilities),
        Gibbs("expansion", expansion),
        forests.batch_block(conditional, passes),
        *forests.sparse_blocks(sparse),
        Gibbs("covariance", draw_covariance),
    )
    return Sampler(expanded, blocks, start, multinomial_sampler.record)
