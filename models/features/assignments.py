"""The update of the assignments Z given the weights: all rows at once, two features at a time.

Moving features in pairs lets a row trade one for another that overlaps it. The work on rows is in
float32. The notation is that of `indian_buffet`.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.block import Data, Sites
from bayesnp.models.features import split_mix


def opposite_pair(
    uniform: Array, old: tuple, log_odds: tuple, overlap: Array
) -> tuple[Array, Array]:
    """Update whether each row has each of two features, leaving their conditional invariant.

    With l₁ and l₂ for the `log_odds` of each feature without the other, a row's four states
    (neither, first, both, second) have probabilities in proportion to::

        1,  exp(l₁),  exp(l₁ + l₂ − overlap),  exp(l₂)

    They are laid out as arcs of a circle. The row goes from a random point of its own arc to the
    opposite point, so it changes more often than by a Gibbs draw. See Suwa, Reducing rejection
    exponentially improves Markov chain Monte Carlo sampling.
    """
    log_both = log_odds[0] + log_odds[1] - overlap
    largest = jnp.maximum(jnp.maximum(*log_odds), log_both.clip(0))
    none, first, both, second = (
        jnp.exp(x - largest) for x in (0, log_odds[0], log_both, log_odds[1])
    )
    total = first + both + second + none
    with_first = jnp.where(old[1] > 0, first + uniform * both, uniform * first)
    without = jnp.where(old[1] > 0, first + both + uniform * second, total - uniform * none)
    point = jnp.where(old[0] > 0, with_first, without) + total / 2
    point -= jnp.where(point >= total, total, 0)  # so rounding never lands on an empty arc
    return point < first + both, (point >= first) & (point < first + both + second)


def pairs_of(seed: Array, used: Array) -> Array:
    """Pairs of indices, which begin with each feature in use and a random other one.

    If only one feature is in use, its partner is the baseline, which never moves.
    """
    ranks, count = jnp.arange(len(used)), used.sum()
    offset = 1 + (split_mix.uniform(seed, len(used)) * (count - 1)).astype(int)
    ranks = jnp.stack([ranks, jnp.where(count > 1, (ranks + offset) % count, count)], axis=1)
    cumulative = jnp.sum(jnp.tri(len(used), dtype=bool) & used, axis=1)
    return jnp.sum(cumulative <= ranks[..., None], axis=-1) % len(used)


def move_assignments(
    seed: Array, Z: Array, prior_log_odds: Array, sites: Sites, data: Data
) -> Array:
    """Apply `opposite_pair` to each feature in use and its partner, in turn.

    With π_k for the feature's probability, and r_i for the row's residual without the pair, the log
    odds that row i has feature k alone are::

        logit π_k + Σ_d τ_d (r_id A_kd − A_kd² / 2)

    A step that would leave a feature without rows is refused, since only a death may remove one.
    """
    scaled, index = sites["weights"] * sites["precision"], jnp.arange(len(Z))
    overlaps, seeds = scaled @ sites["weights"].T, split_mix.split(seed, len(Z))
    used = Z.any(1) & (index > 0)
    pairs = pairs_of(seeds[-1], used)
    constant = jnp.where(index > 0, prior_log_odds - jnp.diagonal(overlaps) / 2, -1e30)[pairs, None]
    others = (index != pairs[:, :1]) & (index != pairs[:, 1:]) | (index == 0)
    slopes = (index == 0) * constant - others[:, None] * overlaps[pairs]
    per_pair = slopes, scaled[pairs], overlaps[pairs[:, 0], pairs[:, 1]]
    y, rows, per_pair = jax.tree.map(lambda x: x.astype(jnp.float32), (data["y"].T, Z, per_pair))
    present = rows[0]

    def redraw(uniform: Array, old: tuple, log_odds: tuple, overlap: Array) -> tuple:
        return tuple(present * new for new in opposite_pair(uniform, old, log_odds, overlap))

    def visit(turn: Array, rows: Array) -> Array:
        (on_rows, on_y, overlap), pair = (part[turn] for part in per_pair), pairs[turn]
        old = rows[pair[0]], rows[pair[1]] * (pair[1] > 0)
        log_odds = tuple(on_rows[k] @ rows + on_y[k] @ y for k in (0, 1))
        uniform = split_mix.uniform(seeds[turn], len(present), dtype=jnp.float32)
        # The condition always holds. A branch is compiled apart, and a CPU then vectorises it.
        new = lax.cond(pair[0] > 0, redraw, lambda *_: old, uniform, old, log_odds, overlap)
        none_empty = new[0].any() & (new[1].any() | (pair[1] == 0))
        for k in 0, 1:
            kept = jnp.where(pair[k] > 0, jnp.where(none_empty, new[k], old[k]), present)
            rows = lax.dynamic_update_index_in_dim(rows, kept, pair[k], 0)
        return rows

    return lax.fori_loop(0, used.sum(), visit, rows).astype(Z.dtype)
