"""The compiled programs. Their arrays lead with a chain axis, which a `mesh` spreads over devices.

NumPyro's handlers are global, so trace these only while holding `TRACING`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from bayesnp.kernels import sweep
from bayesnp.kernels.block import Block, Data, State
from bayesnp.kernels.sweep import Draw, Sampler, Schedule, init_state
from bayesnp.runtime.jit import UNOPTIMISED_CODEGEN, Jit
from bayesnp.runtime.keys import as_key

BY_CHAIN, SHARED = PartitionSpec("chain"), PartitionSpec()


class PerChain(NamedTuple):
    """Data whose arrays lead with a chain axis."""

    data: Data


def _each_chain(
    function: Callable[..., Any], mesh: Mesh | None, data: Any, shared: Any, *batched: Any
) -> Any:
    """Apply `function` to each chain, across the devices of `mesh` if there is one.

    It uses `vmap`, except for a single chain, where that would turn cheap slices into gathers.
    """
    if mesh is not None:
        specs = BY_CHAIN if isinstance(data, PerChain) else SHARED, SHARED
        return jax.shard_map(
            partial(_each_chain, function, None),
            mesh=mesh,
            in_specs=specs + (BY_CHAIN,) * len(batched),
            out_specs=BY_CHAIN,
            check_vma=False,
        )(data, shared, *batched)
    if isinstance(data, PerChain):
        one, batched = partial(function, shared), (data.data, *batched)
    else:
        one = partial(function, shared, data)
    if len(jax.tree.leaves(batched)[0]) > 1:
        return jax.vmap(one)(*batched)
    return jax.tree.map(lambda x: x[None], one(*jax.tree.map(lambda x: x[0], batched)))


def _strongly_typed(state: State) -> State:
    """Drop JAX's weak types, which would make the sweeps compile a second time."""
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state)


@partial(Jit, num_static=2, options=UNOPTIMISED_CODEGEN)
def start(sampler: Sampler, mesh: Mesh | None, keys: Array, data: Any) -> State:
    def one(_: None, data: Data, key: Array) -> State:
        return init_state(sampler, sampler.start(as_key(key), data), data)

    return _strongly_typed(_each_chain(one, mesh, data, None, keys))


@partial(Jit, num_static=2, options=UNOPTIMISED_CODEGEN)
def resume(sampler: Sampler, mesh: Mesh | None, saved: State, data: Any) -> State:
    """Rebuild the chains' states from their saved parts, with fresh caches."""

    def one(_: None, data: Data, saved: State) -> State:
        fresh = init_state(sampler, saved.sites, data).private
        return State(
            saved.sites, {name: fresh[name] | private for name, private in saved.private.items()}
        )

    return _strongly_typed(_each_chain(one, mesh, data, None, saved))


@partial(Jit, num_static=1)
def record(sampler: Sampler, state: State, data: Any) -> Any:
    def one(_: None, data: Data, sites: Any) -> Any:
        return sampler.record(sites, data)

    return _each_chain(one, None, data, None, state.sites)


@partial(Jit, num_static=3, donate=(4,))
def advance(
    sampler: Sampler,
    mesh: Mesh | None,
    capacity: int,
    keys: Array,
    state: State,
    data: Any,
    schedule: Schedule,
) -> tuple[State, Draw]:
    def one(schedule: Schedule, data: Data, key: Array, state: State) -> tuple[State, Draw]:
        return sweep.advance(sampler, capacity, as_key(key), state, data, schedule)

    return _each_chain(one, mesh, data, schedule, keys, state)


def saved_part(sampler: Sampler, state: State) -> State:
    """The state without the blocks' caches, which is what files hold."""

    def without_caches(block: Block) -> dict[str, Any]:
        return {k: v for k, v in state.private[block.name].items() if k not in block.caches}

    return State(state.sites, {block.name: without_caches(block) for block in sampler.blocks})


def path_name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
