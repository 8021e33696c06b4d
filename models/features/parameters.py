"""Updates of the features' probabilities, the weights, the noise and the hyperparameters.

These are strongly correlated with the assignments, so plain Gibbs draws mix slowly. The
probabilities and the weights are therefore over-relaxed: they move to the far side of their
conditional mean. The notation is that of `indian_buffet`.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.variates.standard import log_gamma
from bayesnp.models.features import split_mix
from bayesnp.models.features.buffet_prior import log_counts, new_feature_rates
from bayesnp.models.features.feature_moves import Products


def mirrored(score: Array, noise: Array, mirror: Array) -> Array:
    """The over-relaxed step z → √(1 − ρ²) ε − ρ z, which leaves N(0, 1) invariant.

    ρ is `mirror`. At 0 the step is a fresh draw.
    """
    return jnp.sqrt(1 - mirror**2) * noise - mirror * score


def beta_shapes(sizes: Array) -> Array:
    """A feature in m of n rows has the probability π ~ Beta(m, n − m + 1). `sizes[0]` is n."""
    return jnp.stack([sizes.clip(1), sizes[0] - sizes + 1])


def draw_log_odds(key: Array, sizes: Array) -> Array:
    """Draw logit π for each feature, from its beta conditional."""
    have, lack = log_gamma(key, beta_shapes(sizes))
    return have - lack


def log_excess(log_odds: Array, score: Array, shapes: Array) -> Array:
    """The log density of logit π over that of its normal approximation, up to a constant.

    `score` is the standard score of `log_odds` under that approximation.
    """
    return shapes[0] * log_odds - shapes.sum(0) * jnp.logaddexp(0, log_odds) + score**2 / 2


def move_log_odds(seed: Array, log_odds: Array, sizes: Array, mirror: Array) -> Array:
    """A Metropolis-Hastings step on logit π, over-relaxed under its normal approximation."""
    shapes, seeds = beta_shapes(sizes), split_mix.split(seed, 2)
    mode, scale = jnp.log(shapes[0] / shapes[1]), jnp.sqrt(jnp.sum(1 / shapes, axis=0))
    score = (log_odds - mode) / scale
    new_score = mirrored(score, split_mix.normal(seeds[0], len(log_odds)), mirror)
    new = mode + scale * new_score
    log_ratio = log_excess(new, new_score, shapes) - log_excess(log_odds, score, shapes)
    return jnp.where(jnp.log(split_mix.uniform(seeds[1], len(log_odds))) < log_ratio, new, log_odds)


def move_weights(
    seed: Array, gammas: Array, mirror: Array, products: Products, sites: Sites, data: Data
) -> Sites:
    """Draw the noise precisions with the weights integrated out, and over-relax the weights.

    `Products.posterior` gives both distributions. The weights move by their standard scores, which
    are independent of the noise. `gammas` holds a standard gamma variate for each column.
    """
    factor, whitened, rates = products.posterior(sites["tightness"], data)
    scores = (factor.T @ sites["weights"] - whitened) * jnp.sqrt(sites["precision"])
    scores = mirrored(scores, split_mix.normal(seed, *whitened.shape), mirror)
    precision = gammas / rates
    weights = solve_triangular(factor, whitened + scores / jnp.sqrt(precision), lower=True, trans=1)
    return sites | {"precision": precision, "weights": weights}


def draw_concentration(gamma: Array, uniform: Array, old: Array, data: Data) -> Array:
    """An independence Metropolis-Hastings step on α, if it is learned.

    The proposal is the conditional without truncation. With the prior Gamma(a, b), K₊ features in
    use, and F(α) for the probability that a Poisson(α Hₙ) count is within the truncation level::

        α′ ~ Gamma(a + K₊, b + Hₙ),  accepted with probability min(1, F(α) / F(α′))
    """
    prior, harmonic = data["prior"], new_feature_rates(data["present"]).sum()
    if not isinstance(prior.concentration, Gamma):
        return old
    new = gamma / (prior.concentration.rate + harmonic)
    log_old, log_new = (
        logsumexp(log_counts(alpha * harmonic, len(prior.slots))) for alpha in (old, new)
    )
    return jnp.where(jnp.log(uniform) < log_old - log_new, new, old)


def draw_priors(key: Array, seed: Array, sites: Sites, data: Data) -> Sites:
    """Update α, and draw κ given the weights of the K₊ features in use.

    With the prior Gamma(a, b) and D columns::

        κ ~ Gamma(a + K₊ D / 2, b + Σ_kd τ_d A_kd² / 2)

    The weights of empty slots are rescaled, so that they remain draws from their prior.
    """
    prior, used = data["prior"], sites["assignments"].any(1)[:, None]
    weights, ridge = sites["weights"][1:], sites["tightness"]
    prior_shapes = (
        p.shape if isinstance(p, Gamma) else 1 for p in (prior.tightness, prior.concentration)
    )
    shapes = jnp.array(list(prior_shapes)) + used.sum() * jnp.array([weights.shape[1] / 2, 1])
    gammas = jnp.exp(log_gamma(key, shapes))
    if isinstance(prior.tightness, Gamma):
        squares = jnp.sum(used * weights**2 * sites["precision"])
        ridge = gammas[0] / (prior.tightness.rate + squares / 2)
    weights = jnp.where(used, weights, weights * jnp.sqrt(sites["tightness"] / ridge))
    uniform = split_mix.uniform(seed)
    return sites | {
        "weights": jnp.concatenate([sites["weights"][:1], weights]),
        "tightness": ridge,
        "concentration": draw_concentration(gammas[1], uniform, sites["concentration"], data),
    }
