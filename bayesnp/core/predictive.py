"""Predictive draws and pointwise likelihoods, read from a NumPyro model's site `y`.

The leading axes of `sites` are (chain, draw). Latent sites that `y` does not need may be left out:
they are drawn in the trace, and the compiler then removes them.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from bayesnp.kernels.block import Data, Model, Sites
from bayesnp.kernels.forest.trees import Forest
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.target import draw_sites, run_model, site_log_prob
from bayesnp.runtime.jax_settings import own_jax_settings
from bayesnp.runtime.jit import Jit
from bayesnp.runtime.keys import as_key

_CELLS_AT_ONCE = 1 << 22


def simulate(model: Model, key: np.ndarray, sites: Sites, data: Data) -> np.ndarray:
    """Draw `y` afresh for each draw of the sites."""
    with own_jax_settings():
        return np.asarray(_each_draw(_value, model, key, sites, data | {"y": None}))


def simulate_in_parts(
    model: Model, key_at: Callable[[int], np.ndarray], sites: Sites, data: Data, cells: int
) -> Iterator[np.ndarray]:
    """Draw `y` for a few draws at a time. The model holds about `cells` numbers per draw."""
    num_chains, count = jax.tree.leaves(sites)[0].shape[:2]
    size = int(np.clip(_CELLS_AT_ONCE // (num_chains * cells), 1, count))
    for start in range(0, count, size):
        # The last part is padded, so that all parts share one compiled program.
        draws = np.arange(start, start + size).clip(max=count - 1)
        part = {name: values[:, draws] for name, values in sites.items()}
        yield simulate(model, key_at(start), part, data)[:, : count - start]


def log_likelihood(model: Model, sites: Sites, data: Data) -> np.ndarray:
    """The log density of each observed `y` in each draw."""
    with own_jax_settings():
        return np.asarray(_each_draw(site_log_prob, model, np.zeros(2, np.uint32), sites, data))


def prior(sampler: Sampler, key: np.ndarray, count: int, data: Data) -> Sites:
    """One chain of prior draws of `y` and of what the sampler records, forests aside."""
    with own_jax_settings(sampler.double):
        return {name: np.asarray(v)[None] for name, v in _prior(sampler, count, key, data).items()}


def _value(site: dict[str, Any]) -> Array:
    return site["value"]


@partial(Jit, num_static=2)
def _each_draw(read: Callable, model: Model, key: Array, sites: Sites, data: Data) -> Array:
    def one(key: Array, sites: Sites) -> Array:
        return read(run_model(model, sites, data, key)["y"])

    keys = jax.random.split(as_key(key), jax.tree.leaves(sites)[0].shape[:2])
    return jax.vmap(jax.vmap(one))(keys, sites)


@partial(Jit, num_static=2)
def _prior(sampler: Sampler, count: int, key: Array, data: Data) -> Sites:
    def one(key: Array) -> Sites:
        sites = draw_sites(sampler.model, key, data | {"y": None})
        kept = {k: v for k, v in sampler.record(sites, data).items() if not isinstance(v, Forest)}
        return kept | {"y": sites["y"]}

    return lax.map(one, jax.random.split(as_key(key), count))
