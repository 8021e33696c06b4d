"""The sampler of the linear-normal latent feature model, in the notation of `indian_buffet`.

A local `Z` is the assignments with the baseline as a first feature.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.arrays import select
from bayesnp.kernels.block import Block, Context, Data, Info, Sites, State
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.standard import log_gamma
from bayesnp.models.features import (
    assignments,
    feature_moves,
    parameters,
    rare_features,
    search,
    split_mix,
)
from bayesnp.models.features.buffet_prior import Buffet
from bayesnp.models.features.feature_moves import Products
from bayesnp.models.features.indian_buffet import indian_buffet, with_baseline

PASSES = 5
"""The passes over weights and assignments in a sweep. Only the first moves whole features."""

OVER_RELAXATION = 0.95
"""The over-relaxation: 0 gives a fresh draw, and 1 a reflection about the conditional mean."""


def fitted(sites: Sites, data: Data) -> Array:
    return with_baseline(sites["assignments"], data["present"]).T @ sites["weights"]


def filled(seed: Array, Z: Array, sites: Sites, data: Data) -> Data:
    """The data with missing values drawn from the model, 0 for padding, and columns' `squares`."""
    y = data["y"]
    if data["seen"] is not None:
        noise = split_mix.normal(seed, *y.shape) / jnp.sqrt(sites["precision"])
        y = jnp.where(data["seen"] > 0, y, Z.T @ sites["weights"] + noise)
    y *= data["present"][:, None]
    return data | {"y": y, "squares": data["present"] @ y**2}


def log_likelihood(sites: Sites, data: Data) -> Array:
    """The log likelihood of the observed cells."""
    counted = data["present"][:, None] if data["seen"] is None else data["seen"]
    squares = jnp.sum(counted * (data["y"] - fitted(sites, data)) ** 2, axis=0)
    terms = (
        counted.sum(0) * jnp.log(sites["precision"] / (2 * jnp.pi)) - sites["precision"] * squares
    )
    return terms.sum() / 2


def merit(sites: Sites, data: Data) -> Array:
    """The search's objective: roughly log p(y, Z), with the weights integrated out."""
    Z, present = sites["assignments"], data["present"]
    prior = Buffet(sites["concentration"], present, len(Z)).log_prob(Z)
    penalty = len(data["rounding"]) * jnp.log1p(Z.sum(1) / sites["tightness"]).sum() / 2
    return log_likelihood(sites, data) - sites["precision"] @ data["rounding"] / 2 + prior - penalty


def move_features(seed: Array, Z: Array, sites: Sites, data: Data) -> tuple[Array, Products]:
    """Move one rare feature, and then propose births, deaths and flips.

    This order is valid because the second step integrates out more of the weights than the first.
    """
    seeds = split_mix.split(seed, 2)
    Z = rare_features.move_rare_feature(seeds[0], Z, sites, data)
    return feature_moves.move_features(seeds[1], Z, sites, data)


def run_passes(key: Array, searches: Array, sites: Sites, data: Data) -> Sites:
    """One sweep: `PASSES` passes, and then the draws of α and κ.

    A pass imputes the missing values, and then updates the features' probabilities, the noise, the
    weights and the assignments. The first pass also moves whole features. It must therefore draw
    afresh what those moves integrate out, where later passes over-relax.
    """
    keys, shape = jax.random.split(key, 4), feature_moves.precision_shape(data)
    seeds = split_mix.split(jax.random.bits(keys[0], (), jnp.uint64), PASSES + 1, 4)
    gammas = jnp.exp(log_gamma(keys[1], jnp.full((PASSES, len(data["rounding"])), shape)))

    def one_pass(turn: Array, state: tuple) -> tuple:
        (Z, logits, sites), seed = state, seeds[turn]
        imputed = filled(seed[0], Z, sites, data)
        mirror = jnp.where(searches | (turn == 0), 0, OVER_RELAXATION)

        def first() -> tuple:
            new, products = lax.cond(
                searches, search.perturb_features, move_features, seed[1], Z, sites, imputed
            )
            return new, products, parameters.draw_log_odds(keys[2], products.gram[0])

        def later() -> tuple:
            products = Products.of(Z, imputed)
            return (
                Z,
                products,
                parameters.move_log_odds(seed[1], logits, products.gram[0], mirror),
            )

        new, products, new_logits = lax.cond(turn == 0, first, later)
        sites = parameters.move_weights(seed[2], gammas[turn], mirror, products, sites, imputed)
        return (
            assignments.move_assignments(seed[3], new, new_logits, sites, imputed),
            new_logits,
            sites,
        )

    Z = with_baseline(sites["assignments"], data["present"])
    Z, _, sites = lax.fori_loop(0, PASSES, one_pass, (Z, jnp.zeros(len(Z)), sites))
    return parameters.draw_priors(keys[3], seeds[-1, 0], sites | {"assignments": Z[1:]}, data)


@dataclass(frozen=True)
class BuffetBlock(Block):
    """Updates all the sites. In the first half of warm-up, every fourth sweep is a search.

    A search perturbs whole features, lets the other sites adapt, and keeps the outcome unless its
    `merit` is lower.
    """

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        old, data = state.sites, context.data
        searches = (context.sweep < context.num_warmup // 2) & (context.sweep % 4 == 0)
        new = run_passes(key, searches, old, data)
        is_worse = lax.cond(searches, lambda: merit(new, data) < merit(old, data), lambda: False)
        new = select(is_worse, old, new)
        return State(new, {}), {"at_capacity": new["assignments"].any(1).all()}


def start(key: Array, data: Data) -> Sites:
    """Start with no features."""
    prior, size, columns = data["prior"], len(data["prior"].slots), len(data["rounding"])
    given = {"concentration": prior.concentration, "tightness": prior.tightness}
    return {k: v.shape / v.rate if isinstance(v, Gamma) else v for k, v in given.items()} | {
        "assignments": jnp.zeros((size, len(data["present"]))),
        "weights": jnp.zeros((size + 1, columns)),
        "precision": jnp.ones(columns),
    }


def record(sites: Sites, data: Data) -> Sites:
    """Keep the parameters and two measures of fit. The assignments are packed as bits."""
    return {name: sites[name] for name in ("concentration", "tightness", "precision")} | {
        "assignments": jnp.packbits(sites["assignments"] > 0, axis=1),
        "weights": sites["weights"].astype(jnp.float32),
        "num_features": sites["assignments"].any(1).sum(),
        "log_likelihood": log_likelihood(sites, data),
        "merit": merit(sites, data),
    }


def sampler() -> Sampler:
    """In float64, since the evidence is a small difference of large sums of squares."""
    blocks = (BuffetBlock("features"),)
    return Sampler(indian_buffet, blocks, start, record, double=True, quick_codegen=True)
