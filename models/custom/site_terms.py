"""The terms of any NumPyro model's density, and which of them a site enters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.ops.provenance import eval_provenance

from bayesnp.kernels.block import Data, Model, Sites
from bayesnp.kernels.target import run_model, site_log_prob


def terms(model: Model, names: tuple[str, ...], sites: Sites, data: Data) -> dict[str, Array]:
    """Log densities, element by element even under `to_event`."""
    trace = run_model(model, sites, data)

    def pointwise(site: dict[str, Any]) -> Array:
        fn = _by_element(site["fn"])
        scale = site["scale"] if site["scale"] is None else _padded(site["scale"], site["fn"], fn)
        return site_log_prob(site | {"fn": fn, "scale": scale})

    return {name: pointwise(trace[name]) for name in names}


def _by_element(fn: Any) -> Any:
    if fn.event_dim == unwrap(fn)[0].event_dim:
        return fn
    inner = _by_element(fn.base_dist)
    if isinstance(fn, dist.MaskedDistribution):
        return inner.mask(_padded(fn._mask, fn, inner))
    return inner.expand(fn.shape()[: len(fn.shape()) - inner.event_dim])


def _padded(values: Any, outer: Any, inner: Any) -> Array:
    """Reshape `values` from the batch shape of `outer`, to broadcast against that of `inner`."""
    return jnp.reshape(values, jnp.shape(values) + (1,) * (outer.event_dim - inner.event_dim))


def unwrap(fn: Any) -> tuple[Any, Array]:
    """The distribution inside masks, plates and `to_event`, with the combined mask."""
    mask = jnp.bool(True)
    while isinstance(fn, dist.MaskedDistribution | dist.ExpandedDistribution | dist.Independent):
        if isinstance(fn, dist.MaskedDistribution):
            mask &= jnp.reshape(fn._mask, jnp.shape(fn._mask) + (1,) * fn.event_dim)
        fn = fn.base_dist
    return fn, mask


def dependents(model: Model, name: str, sites: Sites, data: Data) -> tuple[str, ...]:
    """The sample sites whose density involves the site `name`."""

    def log_probs(value: Array) -> dict[str, Array]:
        trace = run_model(model, sites | {name: value}, data)
        return {key: site_log_prob(site) for key, site in trace.items() if site["type"] == "sample"}

    return tuple(
        key
        for key, dependencies in eval_provenance(log_probs, value=sites[name]).items()
        if dependencies
    )


def depends(function: Callable[[Array], Any], like: Array) -> bool:
    return any(jax.tree.leaves(eval_provenance(lambda x: jax.tree.leaves(function(x)), x=like)))
