"""The groups' densities and rates, and the subjects' likelihood, over many draws."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.clusters.curves import Curves
from bayesnp.kernels.clusters.labels import by_rows
from bayesnp.models.ranking.ordered_classes import case_mix, stretches
from bayesnp.runtime.jax_settings import own_jax_settings
from bayesnp.runtime.jit import Jit
from bayesnp.runtime.model_arrays import single

_EDGES = np.linspace(-6, 6, 161)
"""The edges of the cells over which a factor model's score is integrated, in its sds."""

_CASE_MIX_BINS = 16


def on_grid(sites: Sites, grids: np.ndarray) -> np.ndarray:
    """The densities by (chain, draw, curve, point), on a grid by (chain, draw, point)."""
    return _each_draw(_heights, sites, single(grids), None)


def log_likelihood(sites: Sites, data: Data, center: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The log likelihood by (chain, draw, subject), given the groups' classes."""
    edges = single((_EDGES - center[..., None]) / scale[..., None])
    return _each_draw(
        _of_factor if data["prior"].rounding is None else _of_score, sites, edges, data
    )


def rates(sites: Sites, data: Data, column: int) -> np.ndarray:
    """A binary outcome's rate over the whole case mix, by (chain, draw, group)."""
    by_curve = _each_draw(_rates, sites, np.full(sites["tie"].shape, column, np.int32), data)
    return np.take_along_axis(by_curve, curve_of_group(sites), axis=2)


def curve_of_group(sites: Sites) -> Any:
    """Each group has a curve of its own if it has an offset, and otherwise its class's."""
    classes = sites["classes"]
    return (
        np.broadcast_to(np.arange(classes.shape[-1]), classes.shape)
        if "offsets" in sites
        else classes
    )


def _curves(sites: Sites, rounding: Any = 0.0) -> Curves:
    """The curves at the average case mix, with a component for each atom and kernel."""
    weights = jnp.exp(sites["atom_log_weights"][:, None] + sites["kernel_log_weights"])
    means = sites["atoms"].T
    if "offsets" in sites:
        pivot = sites.get("pivot", 0)
        means = pivot + stretches(sites) * (means[:, sites["classes"]] - pivot) + sites["offsets"]
    precisions = sites["kernels"][:, None] * jnp.exp(-2 * sites.get("log_spreads", 0))
    parts = weights[..., None], means[:, None], lax.rsqrt(1 / precisions + rounding)
    return Curves(*(part.reshape(weights.size, -1) for part in jnp.broadcast_arrays(*parts)))


def _heights(sites: Sites, grid: Array, data: None) -> Array:
    return lax.map(_curves(sites).pdf, grid).T


def _rates(sites: Sites, column: Array, data: Data) -> Array:
    """The subjects are put in bins of like case mix, and the variance within those is added."""
    mix, count = jnp.sort(case_mix(sites, data)), len(data["group"])
    num_bins = min(count, _CASE_MIX_BINS) if "X" in data else 1
    bins = np.arange(count) * num_bins // count
    shares = single(np.bincount(bins) / count)
    means = jax.ops.segment_sum(mix, bins, num_bins) / count / shares
    variances = jax.ops.segment_sum((mix - means[bins]) ** 2, bins, num_bins) / count / shares
    if "loadings" in sites:
        loading = sites["loadings"][column]
        means, variances = means + sites["intercepts"][column] / loading, variances + loading**-2

    def of_bin(moments: tuple[Array, Array]) -> Array:
        curves = _curves(sites, moments[1])
        return curves._replace(mean=-curves.mean).cdf(moments[0])

    return shares @ lax.map(of_bin, (means, variances))


def _of_score(sites: Sites, edges: Array, data: Data) -> Array:
    """Each subject's log likelihood, if the only outcome is the score or its sign."""
    curves = _curves(sites, data["prior"].rounding)

    def of_rows(y: Array, mix: Array, curve: Array) -> Array:
        mean = curves.mean[:, curve] + mix
        if data["prior"].is_probit:
            return log_ndtr((2 * y - 1) * mean[0])
        inv_sd = curves.inv_sd[:, curve if "offsets" in sites else slice(1)]
        return Curves(curves.weights[:, :1], mean, inv_sd).log_pdf(y)

    curve = jnp.asarray(curve_of_group(sites))[data["group"]]
    return data["seen"][:, 0] * by_rows(of_rows, data["y"][:, 0], case_mix(sites, data), curve)


def _of_factor(sites: Sites, edges: Array, data: Data) -> Array:
    """Each subject's log likelihood under the factor model, with the score integrated out."""
    below = lax.map(_curves(sites).cdf, edges[1:-1])
    curves = jnp.asarray(curve_of_group(sites))

    def log_masses(below: Array) -> Array:
        return jnp.log(jnp.diff(below, axis=0, prepend=0.0, append=1.0).clip(1e-30))

    def of_subjects(group: Array, mix: Array) -> Array:
        if "X" not in data:
            return log_masses(below)[:, curves[group]]
        shifted = jax.vmap(
            lambda cdf, by: jnp.interp(edges[1:-1] - by, edges[1:-1], cdf), (1, 0), 1
        )
        return log_masses(shifted(below[:, curves[group]], mix))

    means = sites["intercepts"] + sites["loadings"] * (edges[1:] + edges[:-1])[:, None] / 2

    def of_rows(y: Array, seen: Array, group: Array, mix: Array) -> Array:
        binary = seen * data["binary"][:, None]
        total = log_ndtr(means) @ (binary * y) + log_ndtr(-means) @ (binary * (1 - y))
        precision = sites["outcome_sharpness"][:, None] * sites["group_sharpness"][group]
        weights = precision * (seen & ~binary)
        normal = means @ (weights * y) - means**2 @ weights / 2
        normal += jnp.sum((seen & ~binary) * norm.logpdf(y, 0, lax.rsqrt(precision)), axis=0)
        return jax.nn.logsumexp(total + normal + of_subjects(group, mix), axis=0)

    return by_rows(of_rows, data["y"].T, data["seen"].T, data["group"], case_mix(sites, data))


def _each_draw(
    read: Callable[..., Array], sites: Sites, grids: np.ndarray, data: Any
) -> np.ndarray:
    with own_jax_settings():
        return np.asarray(_mapped(read, sites, grids, data), float)


@partial(Jit, num_static=1)
def _mapped(read: Callable[..., Array], sites: Sites, grids: Array, data: Any) -> Array:
    return lax.map(partial(lax.map, lambda draw: read(*draw, data)), (sites, grids))
