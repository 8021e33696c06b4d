"""Factors and solves of batches of matrices.

On a CPU, jaxlib shares a large batch among XLA's threads, and one of those threads waits for
the others. If all wait at once, as two chains on two cores can, the program hangs. So a batch
goes in pieces that are too small to be shared.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_MOST_WORK = 50_000
_MOST_UNROLLED = 3
"""Up to this size, sums written out fuse into one loop, where LAPACK takes a call a matrix."""


def in_pieces(function: Callable[..., Any], *matrices: Array) -> Array:
    """Apply `function` to `matrices` of one batch shape, in small pieces on a CPU."""
    batch, sides = matrices[0].shape[:-2], matrices[-1].shape[-2:]
    size = max(_MOST_WORK // max(math.prod(matrices[0].shape[-2:]) * max(sides), 1), 1)
    if math.prod(batch) <= size:
        return function(*matrices)

    def mapped(*matrices: Array) -> Array:
        flat = [matrix.reshape(-1, *matrix.shape[-2:]) for matrix in matrices]
        results = lax.map(
            lambda piece: function(*piece), flat, batch_size=size if size > 1 else None
        )
        return results.reshape(*batch, *results.shape[1:])

    return lax.platform_dependent(*matrices, cpu=mapped, default=function)


def factor(matrix: Array) -> Array:
    """The lower Cholesky factor. Only the matrix's lower triangle is read."""
    if not 0 < (size := matrix.shape[-1]) <= _MOST_UNROLLED:
        return in_pieces(partial(jnp.linalg.cholesky, symmetrize_input=False), matrix)
    columns: list[Array] = []
    for j in range(size):
        rest = matrix[..., j] - sum(column * column[..., j, None] for column in columns)
        columns.append(jnp.where(jnp.arange(size) >= j, rest / jnp.sqrt(rest[..., j, None]), 0))
    return jnp.stack(columns, axis=-1)


def solve(lower: Array, right: Array, left_side: bool = True, transpose_a: bool = False) -> Array:
    """lower⁻¹ right if `left_side`, or else right lower⁻¹. `transpose_a` transposes `lower`."""
    if not 0 < (size := lower.shape[-1]) <= _MOST_UNROLLED:
        how = {"lower": True, "left_side": left_side, "transpose_a": transpose_a}
        return in_pieces(partial(jax.lax.linalg.triangular_solve, **how), lower, right)
    if not left_side:
        return solve(lower, right.mT, transpose_a=not transpose_a).mT
    matrix = lower.mT if transpose_a else lower
    rows: dict[int, Array] = {}
    for i in range(size)[:: -1 if transpose_a else 1]:
        known = sum(matrix[..., i, j, None] * row for j, row in rows.items())
        rows[i] = (right[..., i, :] - known) / matrix[..., i, i, None]
    return jnp.stack([rows[i] for i in range(size)], axis=-2)
