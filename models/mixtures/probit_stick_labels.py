"""The labels of probit sticks, after all the moves that sum them out.

Given the labels, a stick's weight is known to within a few rows, and neither its place in the
order nor the number of sticks can change.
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

OF_TABLE = (split, split, trade) * 4
OF_STICK = (refit,) * 2 + (walk, reshape, reshape) * 2
"""The last stick has no kernel, so it takes only the refits."""

_SOME_ROWS = 32


def metropolis(
    moves: tuple,
    count: Any,
    start: Any,
    noise: Noise,
    likelihood: Callable,
    rows: Rows,
    sites: Sites,
) -> Any:
    """The first `count` moves in turn. `noise` has a row of numbers for each."""
    kinds = list(dict.fromkeys(moves))
    turns = jnp.array([kinds.index(move) for move in moves])
    branches = [partial(kind, sites=sites, prior=rows.data["prior"]) for kind in kinds]

    def visit(turn: Array, state: tuple) -> tuple:
        own = noise._replace(uniform=noise.uniform[turn], normal=noise.normal[turn])
        new, gain = lax.switch(turns[turn], branches, state[0], own)
        bar = jnp.log(own.uniform[3]) - gain

        def judged() -> tuple:
            now = likelihood(new)
            return select(rows.log_gain(now, state[1]) > bar, (new, now), state)

        return lax.cond(bar < jnp.inf, judged, lambda: state)

    return lax.fori_loop(0, count, visit, (start, likelihood(start)))[0]


def move_each(table: Table, noise: Noise, rows: Rows, sites: Sites) -> tuple[Table, Array]:
    """Each stick in turn, at the cost of its own terms alone. Also the rows' likelihoods."""

    def move(slot: Array, carry: tuple) -> tuple:
        table, before, left = carry
        is_last, later = slot == table.last, rows.likelihood(table, slot + 1)

        def likelihood(stick: Array) -> Array:
            kept, passed, fit = rows.parts(stick, is_last)
            return before + left * (kept * fit + passed * later)

        own = noise._replace(uniform=noise.uniform[slot], normal=noise.normal[slot])
        count = jnp.where(is_last, OF_STICK.count(refit), len(OF_STICK))
        stick = metropolis(OF_STICK, count, table.cells[slot], own, likelihood, rows, sites)
        kept, passed, fit = rows.parts(stick, is_last)
        return table.holding(slot, stick), before + left * kept * fit, left * passed

    zero = jnp.zeros_like(rows.log_unit)
    return lax.fori_loop(0, table.last + 1, move, (table, zero, zero + 1))[:2]


def pick_labels(aim: Array, table: Table, rows: Rows) -> Array:
    """Where each row's running likelihood passes its `aim`. Rounding never picks a term of 0."""

    def visit(slot: Array, carry: tuple) -> tuple:
        aim, left, labels = carry
        kept, passed, fit = rows.parts(table.cells[slot], slot == table.last)
        own = (left * kept + 1e-37) * fit
        return aim - own, left * passed, jnp.where((aim > 0) & (own > 0), slot, labels)

    start = aim + 1e-37, jnp.ones_like(aim), jnp.zeros(aim.shape, jnp.int32)
    return lax.fori_loop(0, table.last + 1, visit, start)[2]


def _uniforms(key: Array, dtype: Any, *shapes: tuple[int, ...]) -> list[Array]:
    """From one call, since each costs as much as a few moves."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    parts = jnp.split(open_uniform(key, (int(ends[-1]),), dtype), ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def draw_labels(key: Array, sites: Sites, data: Data) -> Sites:
    table, width = Table.of(sites), num_uniforms(len(data["x"]))
    rows = Rows.of(table, sites["included"], data)
    shapes = (BIRTHS, TRIES, width), (len(OF_TABLE), width), (len(table.cells), len(OF_STICK), 9)
    of_births, of_table, of_each, some, of_labels = _uniforms(
        key, table.cells.dtype, *shapes, (_SOME_ROWS,), data["y"].shape
    )
    x = data["x"][:, below(some, data["present"].sum())]  # padding comes last
    table = lax.scan(lambda old, own: (birth(old, own, rows, sites), None), table, of_births)[0]
    noise = Noise(of_table, ndtri(of_table), x, rows.terms)
    table = metropolis(OF_TABLE, len(OF_TABLE), table, noise, rows.likelihood, rows, sites)
    noise = Noise(of_each, ndtri(of_each[..., 6:]), x, rows.terms)
    table, likelihood = move_each(table, noise, rows, sites)
    return table.sites() | {"labels": pick_labels(of_labels * likelihood, table, rows)}
