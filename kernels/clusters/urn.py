"""Algorithm 8 of Neal, Markov chain sampling methods for Dirichlet process mixture models."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.arrays import pick
from bayesnp.kernels.clusters.normals import Normals, Points
from bayesnp.kernels.clusters.sticks import count


def reseat(
    labels: Array,
    atoms: Normals,
    offers: Normals,
    points: Points,
    present: Array,
    uniform: Array,
    concentration: Array,
    rounding: Array,
) -> tuple[Array, Normals]:
    """Draw each row's label in turn, given the others. With the counts n of the other rows::

        P(cluster k) ∝ nₖ N(y; atom k)
        P(a new cluster) ∝ α N(y; the row's auxiliary atom)

    `offers` holds one auxiliary atom for each row, so Neal's m is 1. A row that is alone in its
    cluster uses that cluster's atom instead. While every slot is taken, no cluster can open. This
    suits a CPU: on a GPU, every row costs several kernel launches.
    """
    size, width = atoms.mean.shape
    slots = jnp.arange(size, dtype=jnp.int32)

    # The atoms are packed into one array, since the loop's cost is its number of operations.
    def pack(normals: Normals) -> Array:
        constant = normals.log_constant - normals.rounding_penalty(rounding)
        return jnp.column_stack([constant, normals.mean, normals.root.reshape(-1, width**2)])

    def unpack(table: Array) -> Normals:
        return Normals(table[:, 1 : 1 + width], table[:, 1 + width :].reshape(-1, width, width))

    def seat(carry: tuple[Array, Array], row: tuple) -> tuple[Any, Array]:
        counts, table = carry
        label, offer, point, is_present, uniform = row
        others = counts - is_present * (slots == label)
        alone_first = jnp.where(counts > 0, -1, slots)
        new = jnp.where(others > 0, size, alone_first).min()
        is_new = jnp.where(new < 0, slots == label, slots == new)
        table = jnp.where((slots == new)[:, None], offer, table)
        log_weights = table[:, 0] - unpack(table).squares(point[:, None])[:, 0] / 2
        log_weights += jnp.log(jnp.where(is_new, concentration, others))
        label = pick(jnp.exp(log_weights - log_weights.max()), uniform).clip(max=size - 1)
        return (others + is_present * (slots == label), table), label

    start = count(labels, present, size), pack(atoms)
    rows = labels, pack(offers), points.T, present, uniform * (1 - jnp.finfo(uniform.dtype).eps)
    (_, table), labels = lax.scan(seat, start, rows)
    return labels, unpack(table)
