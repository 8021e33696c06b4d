"""The score's density in each ordered class, and the subjects' likelihood, over many draws."""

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
from bayesnp.runtime.jax_settings import own_jax_settings
from bayesnp.runtime.jit import Jit
from bayesnp.runtime.model_arrays import single

_EDGES = np.linspace(-6, 6, 161)
"""The edges of the cells over which a factor model's score is integrated, in its sds."""


def on_grid(sites: Sites, grids: np.ndarray) -> np.ndarray:
    """The densities by (chain, draw, class, point), on a grid by (chain, draw, point)."""
    return _each_draw(_heights, sites, single(grids), None)


def log_likelihood(sites: Sites, data: Data, center: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The log likelihood by (chain, draw, subject), given the groups' classes."""
    edges = single((_EDGES - center[..., None]) / scale[..., None])
    return _each_draw(
        _of_factor if data["prior"].rounding is None else _of_score, sites, edges, data
    )


def _curves(sites: Sites, rounding: Any = 0.0) -> Curves:
    """A curve for each class, with a component for each atom and kernel."""
    weights = jnp.exp(sites["atom_log_weights"][:, None] + sites["kernel_log_weights"])
    parts = (
        weights[..., None],
        sites["atoms"].T[:, None],
        lax.rsqrt(1 / sites["kernels"] + rounding)[:, None],
    )
    return Curves(*(part.reshape(weights.size, -1) for part in jnp.broadcast_arrays(*parts)))


def _heights(sites: Sites, grid: Array, data: None) -> Array:
    return lax.map(_curves(sites).pdf, grid).T


def _of_score(sites: Sites, edges: Array, data: Data) -> Array:
    """Each subject's log likelihood, if the score is observed directly."""
    curves = _curves(sites, data["prior"].rounding)
    shared = curves._replace(weights=curves.weights[:, :1], inv_sd=curves.inv_sd[:, :1])

    def of_rows(y: Array, classes: Array) -> Array:
        return shared._replace(mean=curves.mean[:, classes]).log_pdf(y)

    return data["seen"][:, 0] * by_rows(of_rows, data["y"][:, 0], sites["classes"][data["group"]])


def _of_factor(sites: Sites, edges: Array, data: Data) -> Array:
    """Each subject's log likelihood under the factor model, with the score integrated out."""
    below = lax.map(_curves(sites).cdf, edges[1:-1])
    log_masses = jnp.log(jnp.diff(below, axis=0, prepend=0.0, append=1.0).clip(1e-30))
    means = sites["intercepts"] + sites["loadings"] * (edges[1:] + edges[:-1])[:, None] / 2

    def of_rows(y: Array, seen: Array, group: Array) -> Array:
        binary = seen * data["binary"][:, None]
        total = log_ndtr(means) @ (binary * y) + log_ndtr(-means) @ (binary * (1 - y))
        precision = sites["outcome_sharpness"][:, None] * sites["group_sharpness"][group]
        weights = precision * (seen & ~binary)
        normal = means @ (weights * y) - means**2 @ weights / 2
        normal += jnp.sum((seen & ~binary) * norm.logpdf(y, 0, lax.rsqrt(precision)), axis=0)
        return jax.nn.logsumexp(total + normal + log_masses[:, sites["classes"][group]], axis=0)

    return by_rows(of_rows, data["y"].T, data["seen"].T, data["group"])


def _each_draw(
    read: Callable[..., Array], sites: Sites, grids: np.ndarray, data: Any
) -> np.ndarray:
    with own_jax_settings():
        return np.asarray(_mapped(read, sites, grids, data), float)


@partial(Jit, num_static=1)
def _mapped(read: Callable[..., Array], sites: Sites, grids: Array, data: Any) -> Array:
    return lax.map(partial(lax.map, lambda draw: read(*draw, data)), (sites, grids))
