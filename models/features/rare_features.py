"""A random walk over the rows of one rare or new feature, with its weights integrated out.

Given its weights, a feature of a few rows fits them so well that it would stay for hundreds of
sweeps. Each step flips one row, which is picked by how much that would raise the posterior, as in
Zanella, Informed proposals for local MCMC in discrete spaces.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.arrays import pick, select
from bayesnp.kernels.block import Data, Sites
from bayesnp.models.features import split_mix
from bayesnp.models.features.buffet_prior import log_feature
from bayesnp.models.features.feature_moves import any_of

MOST_ROWS, STEPS = 30, 8
"""A feature is rare if it has at most `MOST_ROWS` rows. A walk takes `STEPS` steps."""


def log_sizes(others: Array, sites: Sites, data: Data) -> Array:
    """The terms of the log target that depend only on the feature's size m, from m = 0 up.

    They are its prior, the marginal likelihood's −D log(1 + m / κ) / 2 for D columns, and the
    probability that the walk picked it. That choice is among this feature, the `others` that are
    rare, and one empty slot.
    """
    sizes, num_rows = jnp.arange(MOST_ROWS + 2.0), data["present"].sum()
    prior = jnp.log(sites["concentration"]) + log_feature(sizes.clip(1, num_rows), num_rows)
    occam_penalty = len(data["rounding"]) * jnp.log1p(sizes / sites["tightness"]) / 2
    terms = jnp.where(sizes == 0, -jnp.log(others + 1), prior - occam_penalty - jnp.log(others + 2))
    return jnp.where(sizes > MOST_ROWS, -jnp.inf, terms)


class Walk(NamedTuple):
    """What stays fixed during a walk.

    `scores` holds the rows' residuals without the feature, in units of the noise. `squares` holds
    each row's sum of their squares, and `tightness` is κ.
    """

    scores: Array
    squares: Array
    log_sizes: Array
    tightness: Array
    present: Array

    def log_target(self, size: Array, square: Array) -> Array:
        """The log target, where `square` is |Σ scores|² over the feature's `size` rows."""
        return self.log_sizes[size.astype(int)] + square / (size + self.tightness) / 2

    def chances(self, rows: Array, total: Array) -> Array:
        """Barker's weight r / (1 + r) for flipping each row, where r is the ratio of the targets.

        `total` is the sum of `scores` over the feature's `rows`.
        """
        sign, size, square = 1 - 2 * rows, rows.sum(), total @ total
        flipped = self.log_target(
            size + sign, square + 2 * sign * (self.scores @ total) + self.squares
        )
        return self.present * jax.nn.sigmoid(flipped - self.log_target(size, square))

    def run(self, uniform: Array, rows: Array) -> Array:
        """Flip rows in proportion to their weights, whose sum is W. Accept by the ratio W / W′."""

        def step(state: tuple, uniform: Array) -> tuple:
            rows, total, chances = state
            row = pick(chances, uniform[0])
            total += (1 - 2 * rows[row]) * self.scores[row]
            rows = abs(rows - (jnp.arange(len(rows)) == row))
            after = self.chances(rows, total)
            accept = (uniform[1] * after.sum() < chances.sum()) & (rows.sum() <= MOST_ROWS)
            return select(accept, (rows, total, after), state), None

        total = rows @ self.scores
        return lax.scan(step, (rows, total, self.chances(rows, total)), uniform)[0][0]


def move_rare_feature(seed: Array, Z: Array, sites: Sites, data: Data) -> Array:
    """Walk one random rare feature or empty slot. The weights must be drawn afresh afterwards."""
    uniform = split_mix.uniform(seed, STEPS + 1, 2)
    index, sizes = jnp.arange(len(Z)), Z @ Z[0]
    is_rare = (index > 0) & (sizes > 0) & (sizes <= MOST_ROWS)
    eligible = jnp.where(uniform[0, 0] * (is_rare.sum() + 1) < 1, sizes == 0, is_rare)
    slot = any_of(eligible, uniform[0, 1])
    is_slot = (index == slot)[:, None]
    scores = (data["y"] - Z.T @ (~is_slot * sites["weights"])) * jnp.sqrt(sites["precision"])
    size_terms = log_sizes(is_rare.sum() - is_rare[slot], sites, data)
    walk = Walk(scores, jnp.sum(scores**2, axis=1), size_terms, sites["tightness"], data["present"])
    return jnp.where(eligible.any() & is_slot, walk.run(uniform[1:], Z[slot]), Z)
