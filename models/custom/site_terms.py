"""Which terms of any NumPyro model a site enters, and in what form."""

import re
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
    """Pointwise log densities."""
    trace = run_model(model, sites, data)
    return {name: site_log_prob(trace[name]) for name in names}


def unwrap(fn: Any) -> tuple[Any, Array]:
    """The distribution inside masks, plates and `to_event`, and where it counts."""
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
        key for key, found in eval_provenance(log_probs, value=sites[name]).items() if found
    )


def depends(function: Callable[[Array], Any], like: Array) -> bool:
    return any(jax.tree.leaves(eval_provenance(lambda x: jax.tree.leaves(function(x)), x=like)))


def has_fixed_slope(function: Callable[[Array], Array], like: Array) -> bool:
    """By the form of its derivative, so a kink far from any trial point counts too."""
    return not depends(lambda x: jax.jvp(function, (x,), (jnp.ones(x.shape),))[1], like)


def normal_score(function: Callable[[Array], Array], x: Array) -> Array | None:
    """The s in a probability Φ(s), which rounding would keep Φ⁻¹ from giving back in a tail."""
    traced = jax.make_jaxpr(function)(x)
    return _score_in(traced.jaxpr, traced.consts, [x])


def _score_in(jaxpr: Any, consts: list, args: list) -> Array | None:
    """JAX writes Φ as a call named ndtr or, up to version 0.10, inline with erf."""
    for equation in reversed(jaxpr.eqns):
        inner = equation.params.get("jaxpr") if equation.primitive.name == "jit" else None
        if equation.primitive.name == "erf" or (inner and re.search(r" erf |ndtr", str(equation))):
            inputs = jax.core.eval_jaxpr(jaxpr.replace(outvars=equation.invars), consts, *args)
            if not inner:
                return inputs[0] * 2**0.5
            is_ndtr = equation.params["name"] == "ndtr"
            return inputs[0] if is_ndtr else _score_in(inner.jaxpr, inner.consts, inputs)
    return None


def close(one: Array, other: Array) -> Array:
    scale = 1e-3 * (abs(other) + jnp.mean(jnp.nan_to_num(abs(other), posinf=0)))
    return jnp.all((abs(one - other) <= scale) | (one == other))
