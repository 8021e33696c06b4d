"""Array operations in the form that XLA runs fastest inside a tight loop."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Integer

from bayesnp.kernels.devices import runs_on_cpu

T = TypeVar("T")

AS_ON_GPU = jax.make_user_context(False)
"""While set, a CPU traces the forms that are meant for a GPU, so that they can be tested."""

HAS_QUICK_EMITTERS = jax.__version_info__ < (0, 11)
"""Whether XLA still has its older code generator for a CPU, which compiles in half the time."""

_MOST_MASKED = 512
"""The longest running sum that a GPU takes as one masked sum for each element."""

_MOST_FUSED, _MANY_ROWS = 32, 1 << 16

_PADDED_WIDTHS = range(25, 256)
"""A CPU's scatter adds rows of these widths five times as fast if they fill whole vectors."""

_ROWS_PER_COPY, _MOST_COPIES, _MOST_CELLS = 2048, 128, 1 << 16
"""A GPU's additions to one cell wait for each other, so a long table fills several histograms."""


def by_device(*args: Any, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    """Call `cpu` on a CPU and `default` elsewhere. They may differ only in speed and rounding."""
    if AS_ON_GPU.value:
        return default(*args)
    return lax.platform_dependent(*args, cpu=cpu, default=default)


def for_cpu() -> bool:
    """Whether to trace the CPU's form. Use it where `by_device`, which traces both, is too slow."""
    return not AS_ON_GPU.value and runs_on_cpu()


def saves_bytes(num_rows: int) -> bool:
    """Whether to move fewer bytes at the price of a longer compile: on a GPU, with many rows."""
    return AS_ON_GPU.value or (num_rows >= _MANY_ROWS and not for_cpu())


def fold(step: Callable[[T, Any], T], start: T, inputs: Any) -> T:
    """A loop of element-wise steps. On a GPU it is unrolled, so that many share a kernel launch."""

    def loop(start: T, inputs: Any) -> T:
        unroll = 1 if for_cpu() else _MOST_FUSED
        return lax.scan(lambda *args: (step(*args), None), start, inputs, unroll=unroll)[0]

    if not (for_cpu() and HAS_QUICK_EMITTERS):
        return loop(start, inputs)
    # The older code generator vectorises an update in place only if the whole loop is one kernel.
    from jax.experimental.scheduling_groups import xla_metadata_call

    return xla_metadata_call(loop, xla_cpu_small_call="true", inlineable="false")(start, inputs)


def map_each(function: Callable[[Any], T], inputs: Any) -> T:
    """Map over the first axis: in turn on a CPU, and all in the same launches on a GPU."""
    return lax.map(function, inputs) if for_cpu() else jax.vmap(function)(inputs)


def running_sum(arrays: T) -> T:
    """The cumulative sum of a vector, or of each in a tuple.

    On a CPU a short scan compiles to one native loop, where `cumsum` takes several calls.
    On a GPU masked sums take one launch, and a term of 0 leaves the sum exactly as it was.
    """

    def scanned(arrays: T) -> T:
        zero = jax.tree.map(lambda x: jnp.zeros((), x.dtype), arrays)
        return lax.scan(lambda sums, x: (jax.tree.map(jnp.add, sums, x),) * 2, zero, arrays)[1]

    def masked(x: Array) -> Array:
        if len(x) > _MOST_MASKED:
            return jnp.cumsum(x)
        return jnp.where(jnp.tri(len(x), dtype=bool), x, 0).sum(-1, dtype=x.dtype)

    return by_device(arrays, cpu=scanned, default=partial(jax.tree.map, masked))


def reduce_together(
    combine: Callable[[Array, Array], Array], start: float, vectors: list[Array]
) -> tuple[Array, ...]:
    """Reduce several vectors in one loop. Each by itself would take two calls."""
    starts = tuple(jnp.full((), start, vector.dtype) for vector in vectors)
    return lax.reduce(tuple(vectors), starts, lambda a, b: tuple(map(combine, a, b)), (0,))


def pick(
    weights: Float[Array, " options"],
    uniform: Float[Array, "*draws"],
    accumulate: Callable[[Array], Array] = running_sum,
) -> Array:
    """Turn each uniform number into an index, with probability proportional to `weights`.

    Under `vmap`, `jnp.cumsum` accumulates faster.
    """
    totals = accumulate(weights)
    return jnp.sum(totals <= (uniform * totals[-1])[..., None], axis=-1, dtype=jnp.int32)


def pick_of_pairs(first: Array, second: Array, uniform: Array, key: Array) -> Array:
    """Draw an index: 2i has the log weight `first[i]`, and 2i + 1 has the log weight `second[i]`.

    A CPU inverts the cumulative sum at `uniform`. A GPU uses the Gumbel-max trick with `key`, which
    takes one kernel launch where inversion takes five.
    """
    return by_device(first, second, uniform, key, cpu=_by_inversion, default=_by_race)


def _by_inversion(first: Array, second: Array, uniform: Array, key: Array) -> Array:
    top = jnp.maximum(*reduce_together(lax.max, -jnp.inf, [first, second]))
    odd = jnp.exp(second - top)
    totals = running_sum(jnp.exp(first - top) + odd)
    threshold = uniform * totals[-1]
    pair = lax.argmax(totals > threshold, 0, jnp.int32)
    return 2 * pair + (totals[pair] - threshold < odd[pair])


def _by_race(first: Array, second: Array, uniform: Array, key: Array) -> Array:
    def winner(a: tuple, b: tuple) -> tuple:
        # Differences are compared, since noise added to a large log weight would be rounded away.
        ahead = a[0] - b[0] > b[1] - a[1]
        return tuple(jnp.where(ahead, *both) for both in zip(a, b, strict=True))

    places = jnp.arange(2 * len(first), dtype=jnp.int32).reshape(-1, 2)
    logs = jnp.where(places % 2 == 0, first[:, None], second[:, None])
    runners = logs, jax.random.gumbel(key, logs.shape, logs.dtype), places
    nobody = jnp.full((), -jnp.inf, logs.dtype), jnp.zeros((), logs.dtype), jnp.int32(0)
    return lax.reduce(runners, nobody, winner, (0, 1))[2]


def select(condition: Array, yes: T, no: T) -> T:
    """`yes` if `condition` holds and else `no`, for whole pytrees. A shared array is not copied."""
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(condition, a, b), yes, no)


@jax.custom_batching.custom_vmap
def largest_in_batch(index: Array) -> Array:
    """The index or, under `vmap`, the largest of all chains' indices.

    A `lax.switch` on the result runs one branch. On an index that differs by chain, it would run
    every branch.
    """
    return index


largest_in_batch.def_vmap(lambda _, __, index: (largest_in_batch(index.max(0)), False))


def lookup(table: Array, index: Array) -> Array:
    """`table[..., index]` for indices known to be in range."""
    return table.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put_rows(table: Array, index: Array | tuple[Array, ...], rows: Array) -> Array:
    """Set `table[index]`, declaring the indices distinct, so a GPU need not compare and swap."""
    return table.at[index].set(rows, unique_indices=True)


def prepend(first: Array | float, rest: Array, axis: int = 0) -> Array:
    """`jnp.insert` at 0, without its scatter, which in float64 makes a GPU compare and swap."""
    moved = jnp.moveaxis(rest, axis, 0)
    head = jnp.full((1, *moved.shape[1:]), first, rest.dtype)
    return jnp.moveaxis(jnp.concatenate([head, moved]), 0, axis)


def histogram(
    columns: tuple[Float[Array, " rows"], ...], index: Integer[Array, " rows"], size: int
) -> tuple[Float[Array, " size"], ...]:
    """Sum each column by `index`."""
    forms = {"cpu": partial(_in_pairs, size), "default": partial(_side_by_side, size)}
    return by_device(columns, index, **forms)


def sum_rows(
    table: Float[Array, "rows columns"], index: Integer[Array, " rows"], size: int
) -> Float[Array, "size columns"]:
    """Sum a table's rows by `index`."""
    width = table.shape[1]
    if for_cpu() and width in _PADDED_WIDTHS:
        table = jnp.pad(table, ((0, 0), (0, -width % 8)))
    return jax.ops.segment_sum(table, index, size)[:, :width]


def _add_at(cells: Array, index: Any, values: Array) -> Array:
    return cells.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _in_pairs(size: int, columns: tuple[Array, ...], index: Array) -> tuple[Array, ...]:
    """Sum two columns at a time as complex numbers, which costs a CPU little more than one."""
    if len(columns) < 2:
        return tuple(_add_at(jnp.zeros(size, column.dtype), index, column) for column in columns)
    values = lax.complex(*columns[:2])
    pair = _add_at(jnp.zeros(size, values.dtype), index, values)
    return (pair.real, pair.imag, *_in_pairs(size, columns[2:], index))


def _side_by_side(size: int, columns: tuple[Array, ...], index: Array) -> tuple[Array, ...]:
    """One launch for all columns. A GPU would add complex numbers by compare and swap."""
    values = jnp.stack(columns, axis=-1)
    copies = max(min(len(index) // _ROWS_PER_COPY, _MOST_COPIES, _MOST_CELLS // size), 1)
    places = jnp.arange(len(index), dtype=jnp.int32) % copies * size + index.astype(jnp.int32)
    cells = _add_at(jnp.zeros((copies * size, len(columns)), values.dtype), places, values)
    sums = cells.reshape(copies, size, -1).sum(0)
    return tuple(sums[:, k].astype(column.dtype) for k, column in enumerate(columns))
