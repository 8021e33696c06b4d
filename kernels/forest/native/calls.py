"""The two calls into the native library. handlers.cc is their other side."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jaxtyping import UInt16

from bayesnp.kernels.forest.counts import CountLeaves
from bayesnp.kernels.forest.leaves import NormalLeaves
from bayesnp.kernels.forest.native import library
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Backfit, Bins, Forest, Rules

BLOCK_ROWS = 16384
"""`kBlockRows` in table.h."""


class SortedRows(NamedTuple):
    """Each block's rows in the order of each predictor's bins, and where every bin starts."""

    order: UInt16[Array, "predictors rows"]
    starts: UInt16[Array, "predictors blocks bins+1"]


class RatioPrior(NamedTuple):
    """The prior of a factor r ≥ `least` by which the leaves' precision is multiplied.

    The log density of log r is `power` log r − `rate` r − `inverse_rate` / r.
    """

    power: Array | float
    rate: Array | float = 0.0
    inverse_rate: Array | float = 0.0
    least: Array | float = 0.0


class Joint(NamedTuple):
    """A request for the joint move of joint.h, which may take about this `share` of the time."""

    share: float
    prior: RatioPrior


def sort_rows(bins: Bins, num_bins: int) -> SortedRows:
    sizes = bins.shape, (len(bins), -(-bins.shape[1] // BLOCK_ROWS), num_bins + 1)
    shapes = [ShapeDtypeStruct(size, jnp.uint16) for size in sizes]
    call = jax.ffi.ffi_call(library.target("sort"), shapes, vmap_method="sequential")
    arrays = library.on_cpu(lambda: list(call(bins)), lambda: [jnp.zeros_like(k) for k in shapes])
    return SortedRows(*arrays)


def sweep(
    key: Array,
    state: Backfit,
    bins: Bins,
    rows: SortedRows,
    prior: TreePrior,
    leaves: NormalLeaves | CountLeaves,
    passes: tuple[int, ...],
    joint: Joint | None = None,
) -> tuple[Backfit, Array, Array]:
    """Run the passes. Return the new state, the sums by predictor, and a vector of statistics.

    The statistics are each pass's rate, and then the trees' mean shape. With `joint`, they end with
    the factor by which the leaves' precision is to be multiplied.
    """
    rules, value = state.forest.rules, state.forest.value
    levels = jnp.zeros((*value.shape, 0), jnp.uint32) if rules.levels is None else rules.levels
    in_sets = jnp.zeros(len(bins), bool) if prior.in_sets is None else prior.in_sets
    if isinstance(leaves, CountLeaves):
        moved = leaves.moved(state.change)
        unit: Array | float = 1.0
        weighted_residual, precision, count_settings = (
            moved.y,
            moved.mean,
            jnp.stack([moved.dispersion, moved.searching]),
        )
        if leaves.multiplier is not None:
            count_settings = jnp.append(count_settings, leaves.multiplier)
    else:
        unit, count_settings = _unit(leaves, value), jnp.zeros(0)
        weighted_residual, precision = leaves.row_stats(state.change)
    forest = *rules[:3], levels, *_single(value / unit, state.acceptance)
    sizes = weighted_residual.shape, (2, len(bins)), (len(passes) + 3 + (joint is not None),)
    shapes = [ShapeDtypeStruct(part.shape, part.dtype) for part in forest]
    call = jax.ffi.ffi_call(
        library.target("sweep"),
        shapes + [ShapeDtypeStruct(size, jnp.float32) for size in sizes],
        vmap_method="sequential",
        input_output_aliases={k: k for k in range(len(forest))},
    )
    variable, low, high, levels, new, acceptance, change, by_variable, statistics = call(
        *forest,
        jax.random.key_data(key),
        bins,
        *rows,
        *_single(weighted_residual * unit, precision * unit**2, leaves.leaf_precision * unit**2),
        *_single(prior.split_prob, prior.variable_prob),
        prior.num_cuts,
        prior.unordered,
        in_sets,
        np.array(passes, np.int32),
        *_single(count_settings, jnp.array(jax.tree.leaves(joint))),
    )
    end = Backfit(
        Forest(Rules(variable, low, high, None if rules.levels is None else levels), new * unit),
        None,
        acceptance.astype(state.acceptance.dtype),
        state.change + change * unit,
    )
    return end, by_variable, statistics


def _unit(leaves: NormalLeaves, value: Array) -> Array | float:
    """A power of 2 that rescales a float64 model exactly, into the range of the loop's float32."""
    if value.dtype == jnp.float32:
        return 1.0
    exponent = jnp.frexp(jnp.asarray(leaves.leaf_precision, value.dtype))[1]
    return jnp.ldexp(jnp.ones((), value.dtype), -(exponent // 2))


def _single(*arrays: Array) -> list[Array]:
    return [jnp.asarray(array, jnp.float32) for array in arrays]
