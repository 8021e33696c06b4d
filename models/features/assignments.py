"""Which features each row has, given their weights: all rows at once, two features at a time.

In pairs, a row can trade a feature for one that overlaps it.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.variates.standard import log_gamma, open_uniform
from bayesnp.models.features.feature_moves import any_of


def draw_log_odds(key: Array, sizes: Array, num_rows: Array) -> Array:
    """A feature that m of n rows have has a Beta(m, n − m + 1) chance."""
    have, lack = log_gamma(key, jnp.stack([sizes.clip(1), num_rows - sizes + 1]))
    return have - lack


def draw_pair(uniform: Array, gains: Array, overlap: Array) -> Array:
    """Two features' rows, from the log odds that each has without the other."""
    logs = jnp.stack([jnp.zeros_like(uniform), gains[0], gains[1], gains[0] + gains[1] - overlap])
    none, first, second, both = jnp.exp(logs - logs.max(0))
    aim = uniform * (none + first + second + both) - none
    return jnp.stack([(aim > 0) & (aim < first + both), aim > first])


def draw_assignments(key: Array, held: Array, sites: Sites, data: Data) -> Array:
    """A draw that would empty a feature is refused, since only a death may do that."""
    (odds_key, key), scaled = jax.random.split(key), sites["weights"] * sites["precision"]
    overlaps, sizes, place = scaled @ sites["weights"].T, held.sum(1), jnp.arange(len(held))
    used = (sizes > 0) & (place > 0)
    odds = draw_log_odds(odds_key, sizes, sizes[0]) - jnp.diagonal(overlaps) / 2

    def visit(turn: Array, held: Array) -> Array:
        uniform = open_uniform(jax.random.fold_in(key, turn), (held.shape[1] + 1,), held.dtype)
        slot = jnp.argmax(jnp.cumsum(used) > turn)
        pair = jnp.stack([slot, any_of(used & (place != slot), uniform[-1])])
        others = (place != pair[0]) & (place != pair[1])
        gains = odds[pair, None] + scaled[pair] @ data["y"].T - (overlaps[pair] * others) @ held
        is_real = jnp.stack([True, used.sum() > 1])
        gains = jnp.where(is_real[:, None], gains, -jnp.inf)
        new = held[0] * draw_pair(uniform[:-1], gains, overlaps[pair[0], pair[1]])
        new = jnp.where(jnp.all(new.any(1) | ~is_real), new, held[pair])
        for k in 1, 0:  # a lone feature's partner is an empty slot, or itself
            held = lax.dynamic_update_index_in_dim(held, new[k], pair[k], 0)
        return held

    return lax.fori_loop(0, used.sum(), visit, held)
