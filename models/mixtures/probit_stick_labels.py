"""The probit sticks' moves with the labels summed out, and the draw of the labels that follows.

Given the labels, a stick's weight is known to within a few rows, and neither its place in the order
nor the number of sticks can change.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesnp.kernels.arrays import select
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.variates.normal_quantile import ndtri
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.mixtures.probit_stick_jumps import birth, num_uniforms, split
from bayesnp.models.mixtures.probit_stick_moves import refit, reshape, trade, walk
from bayesnp.models.mixtures.probit_stick_table import Noise, Rows, Table, below

BIRTHS, TRIES = 4, 24
"""The number of birth-or-death proposals in a sweep, and of candidate sticks in each proposal."""

TABLE_MOVES = (split, split, trade) * 4
"""The proposals of a sweep that change several sticks at once."""

STICK_MOVES = (refit,) * 2 + (walk, reshape, reshape) * 2
"""The proposals for each single stick. The last stick has no kernel, so it takes only `refit`."""

_NUM_RANDOM_ROWS = 32
"""Proposals look at this many random rows of x."""


def metropolis(
    moves: tuple,
    count: Any,
    start: Any,
    noise: Noise,
    likelihood: Callable,
    rows: Rows,
    sites: Sites,
) -> Any:
    """Make the first `count` of the proposals `moves` in turn, each with a Metropolis test.

    `likelihood` maps a state to each row's likelihood. `noise` has a row of variates for each move.
    """
    kinds = list(dict.fromkeys(moves))
    kind_indices = jnp.array([kinds.index(move) for move in moves])
    branches = [partial(kind, sites=sites, prior=rows.data["prior"]) for kind in kinds]

    def visit(turn: Array, state: tuple) -> tuple:
        move_noise = noise._replace(uniform=noise.uniform[turn], normal=noise.normal[turn])
        new, log_ratio = lax.switch(kind_indices[turn], branches, state[0], move_noise)
        threshold = jnp.log(move_noise.uniform[3]) - log_ratio

        def accept_or_reject() -> tuple:
            new_likelihood = likelihood(new)
            return select(
                rows.log_gain(new_likelihood, state[1]) > threshold, (new, new_likelihood), state
            )

        return lax.cond(threshold < jnp.inf, accept_or_reject, lambda: state)

    return lax.fori_loop(0, count, visit, (start, likelihood(start)))[0]


def move_each(table: Table, noise: Noise, rows: Rows, sites: Sites) -> tuple[Table, Array]:
    """Run `STICK_MOVES` on each stick in turn. Return the new table and each row's likelihood.

    A row's likelihood is `before + remaining * (kept * density + passed * later)`. The earlier
    sticks contribute `before` and leave the weight `remaining`, and `later` is the likelihood under
    the later sticks. Only the shares `kept` and `passed` and the `density` depend on this stick, so
    a proposal evaluates it alone.
    """

    def move(slot: Array, carry: tuple) -> tuple:
        table, before, remaining = carry
        is_last, later = slot == table.last, rows.likelihood(table, slot + 1)

        def likelihood(stick: Array) -> Array:
            kept, passed, density = rows.parts(stick, is_last)
            return before + remaining * (kept * density + passed * later)

        stick_noise = noise._replace(uniform=noise.uniform[slot], normal=noise.normal[slot])
        count = jnp.where(is_last, STICK_MOVES.count(refit), len(STICK_MOVES))
        stick = metropolis(
            STICK_MOVES, count, table.cells[slot], stick_noise, likelihood, rows, sites
        )
        kept, passed, density = rows.parts(stick, is_last)
        return table.holding(slot, stick), before + remaining * kept * density, remaining * passed

    zero = jnp.zeros_like(rows.log_unit)
    return lax.fori_loop(0, table.last + 1, move, (table, zero, zero + 1))[:2]


def pick_labels(threshold: Array, table: Table, rows: Rows) -> Array:
    """Draw each label by inverting its conditional, P(z_i = h) ∝ w_h(x_i) × the stick's density.

    `threshold` is a uniform variate times the row's likelihood. Rounding error never picks a stick
    of density 0.
    """

    def visit(slot: Array, carry: tuple) -> tuple:
        threshold, remaining, labels = carry
        kept, passed, density = rows.parts(table.cells[slot], slot == table.last)
        joint = (remaining * kept + 1e-37) * density
        return (
            threshold - joint,
            remaining * passed,
            jnp.where((threshold > 0) & (joint > 0), slot, labels),
        )

    start = threshold + 1e-37, jnp.ones_like(threshold), jnp.zeros(threshold.shape, jnp.int32)
    return lax.fori_loop(0, table.last + 1, visit, start)[2]


def _uniforms(key: Array, dtype: Any, *shapes: tuple[int, ...]) -> list[Array]:
    """Draw uniform arrays of these shapes at once, since a call costs as much as a few moves."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    parts = jnp.split(open_uniform(key, (int(ends[-1]),), dtype), ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def draw_labels(key: Array, sites: Sites, data: Data) -> Sites:
    """Run the births, then the splits and swaps, then each stick's moves, and draw the labels."""
    table, width = Table.of(sites), num_uniforms(len(data["x"]))
    rows = Rows.of(table, sites["included"], data)
    shapes = (
        (BIRTHS, TRIES, width),
        (len(TABLE_MOVES), width),
        (len(table.cells), len(STICK_MOVES), 9),
    )
    birth_uniforms, table_uniforms, stick_uniforms, row_uniforms, label_uniforms = _uniforms(
        key, table.cells.dtype, *shapes, (_NUM_RANDOM_ROWS,), data["y"].shape
    )
    x = data["x"][:, below(row_uniforms, data["present"].sum())]  # padding comes last
    table = lax.scan(
        lambda old, uniform: (birth(old, uniform, rows, sites), None), table, birth_uniforms
    )[0]
    noise = Noise(table_uniforms, ndtri(table_uniforms), x, rows.terms)
    table = metropolis(TABLE_MOVES, len(TABLE_MOVES), table, noise, rows.likelihood, rows, sites)
    noise = Noise(stick_uniforms, ndtri(stick_uniforms[..., 6:]), x, rows.terms)
    table, likelihood = move_each(table, noise, rows, sites)
    return table.sites() | {"labels": pick_labels(label_uniforms * likelihood, table, rows)}
