"""The sampler of the probit stick-breaking mixture of regressions."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesnp.kernels import dense
from bayesnp.kernels.arrays import fold, histogram, lookup, prepend
from bayesnp.kernels.block import Block, Context, Data, Gibbs, Info, Sites, State
from bayesnp.kernels.clusters.sticks import count
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.normal_quantile import ndtri
from bayesnp.kernels.variates.standard import log_gamma, open_uniform
from bayesnp.models.mixtures import cluster_noise, probit_stick_labels, probit_stick_terms
from bayesnp.models.mixtures.probit_stick import SHARES, Prior, Sticks, each_stick, probit_stick
from bayesnp.models.mixtures.probit_stick_terms import Regressions

_ANCHOR = 1e-5
"""Relative to the diagonal, the ridge that lets float32 factor the products of collinear terms."""

_RAREST = 1e-6
"""A share stays so far from 0 and 1, to which float32 would round it."""


@dataclass(frozen=True)
class LabelsBlock(Block):
    """It also says whether every slot holds rows."""

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites = state.sites | probit_stick_labels.draw_labels(key, state.sites, context.data)
        counts = count(sites["labels"], context.data["present"], len(sites["height"]))
        return State(sites, {}), {"at_capacity": counts.min() > 0}


def residuals(sites: Sites, data: Data) -> Array:
    def less(rest: Array, term: tuple[Array, Array]) -> Array:
        return rest - lookup(term[0], sites["labels"]) * term[1]

    start = data["y"] - sites["intercept"][sites["labels"]]
    return fold(less, start, (sites["slopes"].T, data["x"]))


def regressions(sites: Sites, data: Data) -> Regressions:
    terms = prepend(1.0, data["x"])
    both = jnp.concatenate([terms, residuals(sites, data)[None]])

    def of_stick(stick: Array) -> Array:
        own = data["present"] * (sites["labels"] == stick) * terms
        return jnp.einsum("in,jn->ij", own, both, precision="highest")

    products = each_stick(of_stick, sites["breaks"] + 1, jnp.arange(len(sites["precision"])))
    products *= sites["precision"][:, None, None]
    return Regressions(products[..., :-1], products[..., -1])


def draw_coefficients(key: Array, sites: Sites, fits: Regressions) -> Sites:
    """Those in use, jointly. The ridge is exact: it is that of an auxiliary noisy copy of them."""
    old = jnp.column_stack([sites["intercept"], sites["slopes"]])
    on, tightness = prepend(True, sites["slopes"] != 0, axis=1), sites["tightness"]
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


def share_shapes(sites: Sites) -> Array:
    """Those of the two shares' beta conditionals, given the sticks that exist."""
    slot, included = jnp.arange(len(sites["height"]))[:, None], sites["included"].sum()
    on = jnp.sum((slot <= sites["breaks"]) & (sites["slopes"] != 0))
    on += jnp.sum((slot < sites["breaks"]) & (sites["decay"] > 0))
    off = included * (2 * sites["breaks"] + 1) - on
    counts = jnp.stack([included, len(sites["included"]) - included, on, off])
    return counts.astype(jnp.float32) + np.array([*SHARES.values()], np.float32).ravel()


def _unless_given(shares: Array, prior: Prior) -> Sites:
    given = {name: getattr(prior, name) for name in SHARES}
    return {name: shares[k] if own is None else own for k, (name, own) in enumerate(given.items())}


def draw_scales(key: Array, sites: Sites, data: Data) -> Sites:
    """The precisions, and the shares of terms. One call makes all the gamma variates."""
    prior, present = data["prior"], data["present"]
    squares = present * (residuals(sites, data) ** 2 + data["rounding"])
    counts, squares = histogram((present, squares), sites["labels"], len(prior.log_sizes))
    exists = jnp.arange(len(counts)) <= sites["breaks"]
    coefficients = exists[:, None] * jnp.column_stack([sites["intercept"], sites["slopes"]])
    of_tightness = prior.tightness.shape + jnp.count_nonzero(coefficients)[None] / 2
    shapes = of_tightness, share_shapes(sites), cluster_noise.shapes(counts, prior)
    tight, shares, own = jnp.split(log_gamma(key, jnp.concatenate(shapes)), [1, 5])
    shares = jax.nn.sigmoid(shares[::2] - shares[1::2]).clip(_RAREST, 1 - _RAREST)
    tightness = jnp.exp(tight[0]) / (prior.tightness.rate + jnp.sum(coefficients**2) / 2)
    noise = cluster_noise.draw(own, counts, squares, sites, prior)
    return noise | _unless_given(shares, prior) | {"tightness": tightness}


def start(key: Array, data: Data) -> Sites:
    """All the sticks, flat, through random rows and of equal weights, with every term included."""
    prior, terms = data["prior"], len(data["x"])
    size = len(prior.log_sizes)
    zero, uniform = jnp.zeros((size, terms)), open_uniform(key, (size,), data["x"].dtype)
    level = data["y"][(uniform * data["present"].sum()).astype(jnp.int32)]  # padding comes last
    height = ndtri(1 / (size + 1.0 - jnp.arange(size)))
    return Sticks(height, zero, zero, level, zero, jnp.full(size, 4.0))._asdict() | {
        **_unless_given(jnp.full(2, 0.5, jnp.float32), prior),
        "included": jnp.ones(terms, jnp.int32),
        "noise_rate": jnp.float32(0.5),
        "tightness": jnp.float32(1),
        "breaks": jnp.int32(size - 1),
        "labels": jnp.zeros(len(data["y"]), jnp.int32),
    }


def record(sites: Sites, data: Data) -> Sites:
    sticks = Sticks.of(sites).ending_at(sites["breaks"] + 1)
    counts = count(sites["labels"], data["present"], len(sticks.height))
    acts = (sticks.slopes != 0) | (sticks.decay > 0)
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
    return Sampler(probit_stick, blocks, start, record, light=False)
