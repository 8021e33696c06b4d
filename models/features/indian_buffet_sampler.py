"""The sampler of the linear-normal Indian buffet."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp

from bayesnp.kernels.arrays import select
from bayesnp.kernels.block import Block, Context, Data, Info, Sites, State
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.standard import log_gamma, open_uniform
from bayesnp.models.features import assignments, feature_moves, rare_features, search
from bayesnp.models.features.buffet_prior import Buffet, log_counts, novelty
from bayesnp.models.features.feature_moves import Products
from bayesnp.models.features.indian_buffet import indian_buffet, with_baseline

_PASSES = 5
"""In which a jolted state may recover, before it is compared with the one that it left."""


def fitted(sites: Sites, data: Data) -> Array:
    return with_baseline(sites["assignments"], data["present"]).T @ sites["weights"]


def filled(key: Array, sites: Sites, data: Data) -> Data:
    """The data with its gaps drawn, and 0 in its padding."""
    y = data["y"]
    if data["seen"] is not None:
        noise = jax.random.normal(key, y.shape, jnp.float32) / jnp.sqrt(sites["precision"])
        y = jnp.where(data["seen"] > 0, y, fitted(sites, data) + noise)
    return data | {"y": y * data["present"][:, None]}


def draw_concentration(gamma: Array, uniform: Array, old: Array, data: Data) -> Array:
    """That of endless slots is a proposal, to be weighed by the chance that the features fit."""
    prior, harmonic = data["prior"], novelty(data["present"]).sum()
    if not isinstance(prior.concentration, Gamma):
        return old
    new = gamma / (prior.concentration.rate + harmonic)
    was, now = (logsumexp(log_counts(own * harmonic, len(prior.slots))) for own in (old, new))
    return jnp.where(jnp.log(uniform) < was - now, new, old)


def draw_parameters(key: Array, held: Array, products: Products, sites: Sites, data: Data) -> Sites:
    """The noise and the weights, then the tightness given the weights in use, then the rest."""
    keys, prior, used = jax.random.split(key, 3), data["prior"], held.any(1)[:, None]
    factor, white, shape, rates = products.posterior(sites["tightness"], data)
    own = (p.shape if isinstance(p, Gamma) else 1 for p in (prior.tightness, prior.concentration))
    shapes = jnp.array(list(own)) + jnp.stack([used.sum() * len(rates) / 2, used.sum() - 1])
    gammas = jnp.exp(log_gamma(keys[0], jnp.append(jnp.full(len(rates), shape), shapes)))
    precision, noise = gammas[:-2] / rates, jax.random.normal(keys[1], white.shape)
    scores = solve_triangular(factor, white * jnp.sqrt(precision) + noise, lower=True, trans=1)
    tightness = sites["tightness"]
    if isinstance(prior.tightness, Gamma):
        tightness = gammas[-2] / (prior.tightness.rate + jnp.sum(used * scores**2) / 2)
    uniform = open_uniform(keys[2], (), held.dtype)
    return {
        "assignments": held[1:],
        "precision": precision,
        "weights": jnp.where(used, scores, noise / jnp.sqrt(tightness)) / jnp.sqrt(precision),
        "tightness": tightness,
        "concentration": draw_concentration(gammas[-1], uniform, sites["concentration"], data),
    }


def log_likelihood(sites: Sites, data: Data) -> Array:
    """Of the cells that were seen."""
    counted = data["present"][:, None] if data["seen"] is None else data["seen"]
    squares = jnp.sum(counted * (data["y"] - fitted(sites, data)) ** 2, axis=0)
    terms = (
        counted.sum(0) * jnp.log(sites["precision"] / (2 * jnp.pi)) - sites["precision"] * squares
    )
    return terms.sum() / 2


def merit(sites: Sites, data: Data) -> Array:
    """About the log density of the data and the assignments, with the weights integrated out."""
    own, present = sites["assignments"], data["present"]
    prior = Buffet(sites["concentration"], present, len(own)).log_prob(own)
    cost = len(data["rounding"]) * jnp.log1p(own.sum(1) / sites["tightness"]).sum() / 2
    return log_likelihood(sites, data) - sites["precision"] @ data["rounding"] / 2 + prior - cost


def move_assignments(key: Array, held: Array, sites: Sites, data: Data) -> tuple[Array, Products]:
    """Each step integrates out more of the weights than the one before."""
    keys = jax.random.split(key, 3)
    held = assignments.draw_assignments(keys[0], held, sites, data)
    held = rare_features.move_rare_feature(keys[1], held, sites, data)
    return feature_moves.move_features(keys[2], held, sites, data)


def one_pass(key: Array, jolts: Array, sites: Sites, data: Data) -> Sites:
    keys = jax.random.split(key, 3)
    data, held = filled(keys[0], sites, data), with_baseline(sites["assignments"], data["present"])
    held, products = lax.cond(jolts, search.jolt, move_assignments, keys[1], held, sites, data)
    return draw_parameters(keys[2], held, products, sites, data)


@dataclass(frozen=True)
class BuffetBlock(Block):
    """A pass over all sites. In the first half of warm-up, every fourth sweep is a search.

    That jolts whole features, lets the rest adapt, and keeps the outcome if it is better.
    """

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        old, data = state.sites, context.data
        searches = (context.sweep < context.num_warmup // 2) & (context.sweep % 4 == 0)

        def visit(turn: Array, sites: Sites) -> Sites:
            return one_pass(jax.random.fold_in(key, turn), searches & (turn == 0), sites, data)

        new = lax.fori_loop(0, jnp.where(searches, _PASSES, 1), visit, old)
        is_worse = lax.cond(searches, lambda: merit(new, data) < merit(old, data), lambda: False)
        new = select(is_worse, old, new)
        return State(new, {}), {"at_capacity": new["assignments"].any(1).all()}


def start(key: Array, data: Data) -> Sites:
    """With no features."""
    prior, size, columns = data["prior"], len(data["prior"].slots), len(data["rounding"])
    given = {"concentration": prior.concentration, "tightness": prior.tightness}
    return {k: v.shape / v.rate if isinstance(v, Gamma) else v for k, v in given.items()} | {
        "assignments": jnp.zeros((size, len(data["present"]))),
        "weights": jnp.zeros((size + 1, columns)),
        "precision": jnp.ones(columns),
    }


def record(sites: Sites, data: Data) -> Sites:
    """Assignments are kept as bits."""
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
    return Sampler(indian_buffet, blocks, start, record, double=True, light=True)
