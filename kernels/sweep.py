"""A sampler is a model and its blocks; a sweep runs the blocks in order."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.block import Block, Context, Data, Info, Model, Sites, State


@dataclass(frozen=True)
class Sampler:
    """Everything that the chain driver needs to know about a model.

    `start(key, data)` draws a starting point that agrees with the data. `record(sites, data)` picks
    what is kept of each draw. With `double`, the sampler runs in float64.

    `quick_codegen` chooses how a CPU compiles the sweep. Set it if the sweep is mostly library
    calls and small operations, which run as fast under XLA's older and quicker code generator. If
    it is None, that generator is used for small tables.
    """

    model: Model
    blocks: tuple[Block, ...]
    start: Callable[[Array, Data], Sites]
    record: Callable[[Sites, Data], Sites]
    double: bool = False
    quick_codegen: bool | None = None

    def __post_init__(self) -> None:
        names = [block.name for block in self.blocks]
        if len(set(names)) < len(names):
            raise ValueError(f"Blocks share a name: {names}. Give each its own.")


class Schedule(NamedTuple):
    """Sweeps `first` up to `stop` of a run. The numbers are traced, so new ones compile nothing."""

    first: Array
    stop: Array
    num_warmup: Array
    thinning: Array


class Draw(NamedTuple):
    """What is kept of a sweep: recorded sites, and statistics named `block_statistic`."""

    sites: Sites
    stats: Info


def init_state(sampler: Sampler, sites: Sites, data: Data) -> State:
    """Return a chain's state at `sites`, with private states keyed by block."""
    context = Context(sampler.model, data, jnp.int32(0), jnp.int32(0))
    return State(sites, {block.name: block.init(sites, context) for block in sampler.blocks})


def sweep(sampler: Sampler, key: Array, state: State, context: Context) -> tuple[State, Info]:
    """Run every block once."""
    sites, private, stats = state.sites, dict(state.private), {}
    keys = jax.random.split(key, len(sampler.blocks))
    for block, block_key in zip(sampler.blocks, keys, strict=True):
        block_state = State(sites, state.private[block.name])
        (sites, private[block.name]), info = block.step(block_key, block_state, context)
        stats.update({f"{block.name}_{name}": value for name, value in info.items()})
    return State(sites, private), stats


def advance(
    sampler: Sampler, capacity: int, key: Array, state: State, data: Data, schedule: Schedule
) -> tuple[State, Draw]:
    """Run the scheduled sweeps, and return their kept draws at the head of a buffer.

    Keys are folded from the sweep's number, so a run gives the same draws however it
    is cut into pieces. The schedule must hold at most `capacity` draws.
    """

    # `jit` traces this once for both the buffer's shape and the loop. With `inline`, the arrays
    # that it closes over stay visible to the outer trace.
    @partial(jax.jit, inline=True)
    def step(number: Array, state: State) -> tuple[State, Info]:
        context = Context(sampler.model, data, number, schedule.num_warmup)
        state, stats = sweep(sampler, jax.random.fold_in(key, number), state, context)
        return state, stats

    record = jax.jit(lambda sites: sampler.record(sites, data), inline=True)

    def draws_before(number: Array) -> Array:
        return jnp.maximum(number - schedule.num_warmup, 0) // schedule.thinning

    def body(number: Array, carry: tuple[State, Draw]) -> tuple[State, Draw]:
        # A sweep that is not kept is overwritten by the next one.
        state, stats = step(number, carry[0])
        is_kept = draws_before(number + 1) > draws_before(number)
        draw = Draw(lax.cond(is_kept, record, lambda _: zeros(kept), state.sites), stats)
        place = draws_before(number) - draws_before(schedule.first)
        put = partial(lax.dynamic_update_index_in_dim, index=place, axis=0)
        return state, jax.tree.map(put, carry[1], draw)

    def zeros(shapes: Any, *batch: int) -> Any:
        return jax.tree.map(lambda x: jnp.zeros((*batch, *x.shape), x.dtype), shapes)

    after, stats = jax.eval_shape(step, schedule.first, state)
    kept = jax.eval_shape(record, after.sites)
    buffer = zeros(Draw(kept, stats), capacity)
    return lax.fori_loop(schedule.first, schedule.stop, body, (state, buffer))
