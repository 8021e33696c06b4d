"""The sampler of the probit stick-breaking mixture of regressions."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from bayesnp.kernels import dense
from bayesnp.kernels.arrays import histogram, prepend
from bayesnp.kernels.block import Block, Context, Data, Gibbs, Info, Sites, State
from bayesnp.kernels.clusters.labels import pick_each
from bayesnp.kernels.clusters.sticks import count
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.standard import log_gamma, open_uniform
from bayesnp.models.mixtures import cluster_noise, probit_stick_moves, probit_stick_terms
from bayesnp.models.mixtures.probit_stick import Sticks, probit_stick, weights_of
from bayesnp.models.mixtures.probit_stick_terms import Regressions

_ANCHOR = 1e-5
"""Relative to the diagonal, the ridge that lets float32 factor the products of collinear terms."""


def draw_labels(key: Array, sites: Sites, data: Data) -> Sites:
    """After the moves that sum them out."""
    move_key, key = jax.random.split(key)
    precision = sites["precision"][:, None]
    squares = (data["y"] - Sticks.of(sites).means(data["x"])) ** 2 + data["rounding"]
    logs = (jnp.log(precision) - precision * squares) / 2
    moved, rows = probit_stick_moves.move_sticks(move_key, sites, jnp.exp(logs - logs.max(0)), data)
    chances = (weights_of(rows.kept, rows.passed) + 1e-37) * rows.fit
    uniform = open_uniform(key, data["y"].shape, logs.dtype)
    return moved | {"labels": pick_each(jnp.log(chances), uniform)}


@dataclass(frozen=True)
class LabelsBlock(Block):
    """It also says whether every stick is well used."""

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites = state.sites | draw_labels(key, state.sites, context.data)
        counts = count(sites["labels"], context.data["present"], len(sites["height"]))
        return State(sites, {}), {"at_capacity": counts.min() > counts.mean() / 10}


def residuals(sites: Sites, data: Data) -> Array:
    labels = sites["labels"]
    return (
        data["y"] - sites["intercept"][labels] - jnp.sum(sites["slopes"][labels] * data["x"].T, 1)
    )


def regressions(sites: Sites, data: Data) -> Regressions:
    terms = prepend(1.0, data["x"])
    own = data["present"] * (sites["labels"] == jnp.arange(len(sites["precision"]))[:, None])
    both = jnp.concatenate([terms, residuals(sites, data)[None]])
    products = jnp.einsum("kin,jn->kij", own[:, None] * terms, both, precision="highest")
    products *= sites["precision"][:, None, None]
    return Regressions(products[..., :-1], products[..., -1])


def draw_coefficients(key: Array, sites: Sites, fits: Regressions) -> Sites:
    """Those in use, jointly. The ridge is exact: it is that of an auxiliary noisy copy of them."""
    old = jnp.column_stack([sites["intercept"], sites["slopes"]])
    on, tightness = prepend(True, sites["slopes"] != 0, axis=1), sites["tightness"][:, None]
    ridge = _ANCHOR * jnp.diagonal(fits.gram, axis1=1, axis2=2)
    prior = (tightness + ridge)[..., None] * jnp.eye(old.shape[1])
    factor = dense.factor(fits.gram * on[:, None] * on[..., None] + prior)
    copy, noise = jax.random.normal(key, (2, *old.shape), old.dtype)
    pull = on * (fits.pull - tightness * old + jnp.sqrt(ridge) * copy)
    white = dense.solve(factor, pull[..., None]) + noise[..., None]
    new = jnp.where(on, old + dense.solve(factor, white, transpose_a=True)[..., 0], 0.0)
    return {"intercept": new[:, 0], "slopes": new[:, 1:]}


def draw_regressions(key: Array, sites: Sites, data: Data) -> Sites:
    term_key, key = jax.random.split(key)
    sites, fits = probit_stick_terms.draw_terms(term_key, sites, regressions(sites, data), data)
    return sites | draw_coefficients(key, sites, fits)


def draw_scales(key: Array, sites: Sites, data: Data) -> Sites:
    """The precisions, and the share of terms. One call makes all the gamma variates."""
    prior, present, included = data["prior"], data["present"], sites["included"].sum()
    squares = present * (residuals(sites, data) ** 2 + data["rounding"])
    counts, squares = histogram((present, squares), sites["labels"], len(prior.slots))
    used = 1 + jnp.sum(sites["slopes"] != 0, axis=1)
    of_share = jnp.stack([1.0 + included, 1.0 + len(data["x"]) - included])
    shapes = prior.tightness.shape + used / 2, of_share, cluster_noise.shapes(counts, prior)
    tight, share, own = jnp.split(
        log_gamma(key, jnp.concatenate(shapes)), [len(used), len(used) + 2]
    )
    sizes = sites["intercept"] ** 2 + jnp.sum(sites["slopes"] ** 2, axis=1)
    return cluster_noise.draw(own, counts, squares, sites, prior) | {
        "tightness": jnp.exp(tight) / (prior.tightness.rate + sizes / 2),
        "share": jax.nn.softmax(share)[0] if prior.share is None else prior.share,
    }


def start(key: Array, data: Data) -> Sites:
    """Flat regressions through random rows, of equal weights, with every term free to enter."""
    prior, terms = data["prior"], len(data["x"])
    size = len(prior.slots)
    zero, uniform = jnp.zeros((size, terms)), open_uniform(key, (size,), data["x"].dtype)
    level = data["y"][(uniform * data["present"].sum()).astype(jnp.int32)]  # padding comes last
    height = ndtri(1 / (size + 1.0 - jnp.arange(size)))
    return Sticks(height, zero, zero, level, zero, jnp.full(size, 4.0))._asdict() | {
        "share": jnp.float32(0.5) if prior.share is None else prior.share,
        "included": jnp.ones(terms, jnp.int32),
        "noise_rate": jnp.float32(0.5),
        "tightness": jnp.ones(size),
        "labels": jnp.zeros(len(data["y"]), jnp.int32),
    }


def record(sites: Sites, data: Data) -> Sites:
    sticks = Sticks.of(sites)
    counts = count(sites["labels"], data["present"], len(sticks.height))
    acts = (sticks.slopes != 0) | (sticks.decay > 0).at[-1].set(False)
    densities = sticks.curves(data["x"]).log_pdf(data["y"])
    return sticks._asdict() | {
        "counts": counts,
        "in_use": jnp.any(acts & (counts > 0)[:, None], axis=0),
        "log_likelihood": jnp.sum(jnp.where(data["present"] > 0, densities, 0.0)),
    }


def sampler() -> Sampler:
    blocks = (
        LabelsBlock("labels"),
        Gibbs("regressions", draw_regressions),
        Gibbs("scales", draw_scales),
    )
    return Sampler(probit_stick, blocks, start, record, light=True)
