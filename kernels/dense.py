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


def in_pieces(function: Callable[..., Any], *matrices: Array) -> Array:
    """`function` of matrices that have one batch shape."""
    batch, sides = matrices[0].shape[:-2], matrices[-1].shape[-2:]
    size = max(_MOST_WORK // max(math.prod(matrices[0].shape[-2:]) * max(sides), 1), 1)
    if math.prod(batch) <= size:
        return function(*matrices)

    def mapped(*matrices: Array) -> Array:
        flat = [own.reshape(-1, *own.shape[-2:]) for own in matrices]
        found = lax.map(lambda own: function(*own), flat, batch_size=size if size > 1 else None)
        return found.reshape(*batch, *found.shape[1:])

    return lax.platform_dependent(*matrices, cpu=mapped, default=function)


def factor(matrix: Array) -> Array:
    """Cholesky's, from the lower triangle."""
    return in_pieces(partial(jnp.linalg.cholesky, symmetrize_input=False), matrix)


def solve(lower: Array, right: Array, **how: bool) -> Array:
    """lower⁻¹ right, unless `how` has other options of `triangular_solve`."""
    options = {"lower": True, "left_side": True} | how
    return in_pieces(partial(jax.lax.linalg.triangular_solve, **options), lower, right)
