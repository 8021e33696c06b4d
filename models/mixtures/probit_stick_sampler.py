"""The sampler of the probit stick-breaking mixture, in the notation of `probit_stick`."""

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

_RELATIVE_RIDGE = 1e-5
"""A ridge, relative to the diagonal, that lets float32 factor a Gram matrix of collinear terms."""

_SHARE_MARGIN = 1e-6
"""p and q stay this far from 0 and 1, to which float32 would otherwise round them."""


@dataclass(frozen=True)
class LabelsBlock(Block):
    """Runs the moves that sum the labels out, and then draws the labels.

    The statistic `at_capacity` says whether every stick up to the truncation level holds rows.
    """

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites = state.sites | probit_stick_labels.draw_labels(key, state.sites, context.data)
        counts = count(sites["labels"], context.data["present"], len(sites["height"]))
        return State(sites, {}), {"at_capacity": counts.min() > 0}


def residuals(sites: Sites, data: Data) -> Array:
    """Each row's residual under the regression of its own stick."""

    def subtract_term(rest: Array, term: tuple[Array, Array]) -> Array:
        return rest - lookup(term[0], sites["labels"]) * term[1]

    start = data["y"] - sites["intercept"][sites["labels"]]
    return fold(subtract_term, start, (sites["slopes"].T, data["x"]))


def regressions(sites: Sites, data: Data) -> Regressions:
    """Each stick's sufficient statistics, over the rows that have its label."""
    terms = prepend(1.0, data["x"])
    both = jnp.concatenate([terms, residuals(sites, data)[None]])

    def cross_products(stick: Array) -> Array:
        member_terms = data["present"] * (sites["labels"] == stick) * terms
        return jnp.einsum("in,jn->ij", member_terms, both, precision="highest")

    products = each_stick(cross_products, sites["breaks"] + 1, jnp.arange(len(sites["precision"])))
    products *= sites["precision"][:, None, None]
    return Regressions(products[..., :-1], products[..., -1])


def draw_coefficients(key: Array, sites: Sites, stats: Regressions) -> Sites:
    """Draw each stick's intercept and nonzero slopes jointly, from their normal conditional.

    With X for the stick's rows of (1, x), restricted to those coefficients, that is::

        β ~ N(V τ Xᵀy, V),  where V = (τ XᵀX + κ I)⁻¹

    A small ridge keeps the factorisation stable, and the step is still exact: it draws an auxiliary
    copy β̃ ~ N(β, 1 / ridge), and conditions on that as well.
    """
    old = jnp.column_stack([sites["intercept"], sites["slopes"]])
    on, prior_precision = prepend(True, sites["slopes"] != 0, axis=1), sites["tightness"]
    ridge = _RELATIVE_RIDGE * jnp.diagonal(stats.gram, axis1=1, axis2=2)
    prior = (prior_precision + ridge)[..., None] * jnp.eye(old.shape[1])
    factor = dense.factor(stats.gram * on[:, None] * on[..., None] + prior)
    copy_noise, noise = jax.random.normal(key, (2, *old.shape), old.dtype)
    gradient = on * (stats.linear_term - prior_precision * old + jnp.sqrt(ridge) * copy_noise)
    whitened = dense.solve(factor, gradient[..., None]) + noise[..., None]
    new = jnp.where(on, old + dense.solve(factor, whitened, transpose_a=True)[..., 0], 0.0)
    return {"intercept": new[:, 0], "slopes": new[:, 1:]}


def draw_regressions(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw which terms are included, with their parameters, and then all the coefficients."""
    term_key, key = jax.random.split(key)
    sites, stats = probit_stick_terms.draw_terms(term_key, sites, regressions(sites, data), data)
    return sites | draw_coefficients(key, sites, stats)


def share_shapes(sites: Sites) -> Array:
    """The two shapes of the beta conditional of p, and then the two of q.

    The prior shapes of p gain the numbers of included and excluded terms. Those of q gain the
    numbers of nonzero and zero values among the included terms' ψs and slopes, in the H sticks.
    """
    slot, included = jnp.arange(len(sites["height"]))[:, None], sites["included"].sum()
    on = jnp.sum((slot <= sites["breaks"]) & (sites["slopes"] != 0))
    on += jnp.sum((slot < sites["breaks"]) & (sites["decay"] > 0))
    off = included * (2 * sites["breaks"] + 1) - on
    counts = jnp.stack([included, len(sites["included"]) - included, on, off])
    return counts.astype(jnp.float32) + np.array([*SHARES.values()], np.float32).ravel()


def _unless_given(shares: Array, prior: Prior) -> Sites:
    """The sites of p and q: the values in `shares`, unless the prior fixes them."""
    given = {name: getattr(prior, name) for name in SHARES}
    return {
        name: shares[k] if fixed is None else fixed for k, (name, fixed) in enumerate(given.items())
    }


def draw_scales(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw κ, p, q and the noise precisions. One call makes all the gamma variates.

    With the prior Gamma(a, c) and M nonzero coefficients in the H sticks::

        κ ~ Gamma(a + M / 2, c + Σ β² / 2)

    `share_shapes` and `cluster_noise` give the other conditionals.
    """
    prior, present = data["prior"], data["present"]
    squares = present * (residuals(sites, data) ** 2 + data["rounding"])
    counts, squares = histogram((present, squares), sites["labels"], len(prior.log_sizes))
    exists = jnp.arange(len(counts)) <= sites["breaks"]
    coefficients = exists[:, None] * jnp.column_stack([sites["intercept"], sites["slopes"]])
    precision_shape = prior.tightness.shape + jnp.count_nonzero(coefficients)[None] / 2
    shapes = precision_shape, share_shapes(sites), cluster_noise.shapes(counts, prior)
    kappa_variate, shares, noise_variates = jnp.split(
        log_gamma(key, jnp.concatenate(shapes)), [1, 5]
    )
    shares = jax.nn.sigmoid(shares[::2] - shares[1::2]).clip(_SHARE_MARGIN, 1 - _SHARE_MARGIN)
    kappa = jnp.exp(kappa_variate[0]) / (prior.tightness.rate + jnp.sum(coefficients**2) / 2)
    noise = cluster_noise.draw(noise_variates, counts, squares, sites, prior)
    return noise | _unless_given(shares, prior) | {"tightness": kappa}


def start(key: Array, data: Data) -> Sites:
    """Start with the most sticks allowed, at about equal weights, and with every term included.

    Each regression is flat, at the y of a random row.
    """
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
    return Sampler(probit_stick, blocks, start, record, quick_codegen=False)
