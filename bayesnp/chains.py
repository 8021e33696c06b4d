"""The one chain driver: starts, warm-up, thinning and progress, for every model."""

import secrets
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from threadpoolctl import threadpool_limits

from bayesnp.kernels.block import Block, Data, State
from bayesnp.kernels.sweep import Draw, Sampler, Schedule, advance, init_state
from bayesnp.machine import as_key, key_data, num_cores, own_jax_settings, quickly_compiled
from bayesnp.packed import PackedForests, join, pack
from bayesnp.settings import SWITCH, Settings, one_of, optional, setting, whole

with warnings.catch_warnings():
    # Without ipywidgets a notebook gets a text bar, which needs no warning.
    warnings.filterwarnings("ignore", "IProgress not found")
    from tqdm.auto import tqdm

BUFFER_BYTES = 4 << 20
"""How much of one chain's draws may gather on the device before they move to the host."""

ROUND_SECONDS = 0.5
"""How long the chains run between two looks at the progress bar and at Ctrl-C."""

START, SWEEPS, PREDICTIVE, STAGE = range(4)
"""The random streams of a seed. The last is for a fit that another builds on."""

SEED = optional(whole(0))


@dataclass(frozen=True, kw_only=True)
class Run(Settings):
    """The keywords of every `fit`."""

    num_chains: int = setting(4, whole(1), "Number of chains.")
    num_warmup: int = setting(1000, whole(0), "Sweeps discarded at the start of each chain.")
    num_samples: int = setting(1000, whole(1), "Draws kept from each chain.")
    thinning: int = setting(1, whole(1), "Sweeps for each kept draw.")
    seed: int = setting(None, SEED, "The same seed gives the same draws. Random if not given.")
    progress_bar: bool = setting(True, SWITCH, "Show progress.")
    chain_method: str = setting(
        "auto",
        one_of("auto", "threads", "vectorized"),
        "threads, vectorized (one vmap), or auto: threads on a CPU, vectorized elsewhere.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.seed is None:
            object.__setattr__(self, "seed", secrets.randbits(63))

    @property
    def num_sweeps(self) -> int:
        return self.num_warmup + self.num_samples * self.thinning

    def describe(self) -> str:
        return (
            f"{self.num_chains} × {self.num_samples} draws after {self.num_warmup} warm-up sweeps, "
            f"seed {self.seed}"
        )

    def draws_before(self, sweep: int) -> int:
        return max(sweep - self.num_warmup, 0) // self.thinning


@dataclass(frozen=True, eq=False)
class Chains:
    """A finished run. Arrays lead with the chain, and those of `sites` and `stats` then the draw.

    `state` is where the chains stopped, by the path of each array, caches left out.
    """

    run: Run
    sites: dict[str, np.ndarray | PackedForests]
    stats: dict[str, np.ndarray]
    state: dict[str, np.ndarray]


class _PerChain(NamedTuple):
    """Data whose arrays lead with a chain axis."""

    data: Data


def sample(sampler: Sampler, data: Data | list[Data], run: Run) -> Chains:
    """Run new chains, on common data or each on its own of one shape."""
    return _drive(sampler, data, run, None)


def extend(sampler: Sampler, data: Data | list[Data], chains: Chains, total: Run) -> Chains:
    """Go on to the very draws that the longer run `total` would have made."""
    return _drive(sampler, data, total, chains)


def _drive(sampler: Sampler, data: Data | list[Data], run: Run, earlier: Chains | None) -> Chains:
    first = earlier.run.num_sweeps if earlier else 0
    bar = tqdm(total=run.num_sweeps - first, unit="sweep", disable=not run.progress_bar)
    # LAPACK's own threads would spin on the cores that the chains need.
    with (
        own_jax_settings(sampler.double),
        threadpool_limits(1, "blas"),
        bar,
        ThreadPoolExecutor(num_cores()) as pool,
    ):
        bar.set_description("compiling")
        data = jax.device_put(data)
        batches = [
            _Batch(sampler, _share(data, numbers), run, numbers) for numbers in _batches(run)
        ]
        # NumPyro's handlers are global, so only one thread may trace at a time.
        if earlier:
            _resume.eval_shape(sampler, _saved_part(sampler, batches[0].shapes), batches[0].data)
        # The start and the sweeps compile side by side, each once and not in every thread.
        compiling = pool.submit(batches[0].compile)
        for batch in batches:
            batch.begin(earlier)
        compiling.result()
        bar.unpause()
        for start, stop in _rounds(run, first, batches[0].capacity):
            bar.set_description("warm-up" if start < run.num_warmup else "sampling", refresh=False)
            list(pool.map(partial(_Batch.advance, first=start, stop=stop), batches))
            bar.update(stop - start)
    draws = [_join(pieces, np.concatenate) for batch in batches for pieces in batch.pieces]
    states = [state for batch in batches for state in batch.saved_states()]
    state = {path: np.stack([own[path] for own in states]) for path in states[0]}
    sites, stats = _join(draws, np.stack)
    return Chains(run, sites, stats, state)


def _batches(run: Run) -> list[list[int]]:
    """The chains' numbers, grouped by the calls that advance them together."""
    on_cpu = jax.default_backend() == "cpu"
    if run.chain_method == "threads" or (run.chain_method == "auto" and on_cpu):
        return [[number] for number in range(run.num_chains)]
    return [list(range(run.num_chains))]


def _share(data: Data | list[Data], numbers: list[int]) -> Data | _PerChain:
    if not isinstance(data, list):
        return data
    own = [data[number] for number in numbers]
    return own[0] if len(own) == 1 else _PerChain(jax.tree.map(lambda *x: jnp.stack(x), *own))


def _rounds(run: Run, first: int, capacity: int) -> Iterator[tuple[int, int]]:
    """Cut the sweeps into rounds that fit the buffer, timing each to size the next."""
    length = 1
    while first < run.num_sweeps:
        buffer_full = run.num_warmup + (run.draws_before(first) + capacity) * run.thinning
        stop = min(first + length, buffer_full, run.num_sweeps)
        began = time.perf_counter()
        yield first, stop
        pace = (stop - first) / max(time.perf_counter() - began, 1e-6)
        first, length = stop, max(1, min(int(pace * ROUND_SECONDS), 8 * length))


class _Batch:
    """Chains that advance in one call. Their arrays lead with a chain axis."""

    def __init__(self, sampler: Sampler, data: Any, run: Run, numbers: list[int]) -> None:
        self.sampler, self.data, self.run, self.numbers = sampler, data, run, numbers
        self.keys = np.stack([key_data(run.seed, SWEEPS, number) for number in numbers])
        self.starts = np.stack([key_data(run.seed, START, number) for number in numbers])
        self.shapes = _start.eval_shape(sampler, self.starts, data)
        self.pieces: list[list[Draw]] = [[] for _ in numbers]
        recorded = jax.tree.leaves(_record.eval_shape(sampler, self.shapes, data))
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in recorded) // len(numbers)
        self.capacity = int(np.clip(BUFFER_BYTES // max(size, 1), 1, 1024))

    def compile(self) -> None:
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self.shapes)
        with own_jax_settings(self.sampler.double):
            self._sweeps(jax.device_put(blank), 0, 0)

    def begin(self, earlier: Chains | None) -> None:
        if earlier is None:
            self.state = _start(self.sampler, self.starts, self.data)
            return
        saved = jax.tree.map_with_path(
            lambda path, _: earlier.state[_path_name(path)][self.numbers],
            _saved_part(self.sampler, self.shapes),
        )
        self.state = _resume(self.sampler, saved, self.data)
        for pieces, number in zip(self.pieces, self.numbers, strict=True):
            sites = {name: draws[number] for name, draws in earlier.sites.items()}
            pieces.append(Draw(sites, {k: v[number] for k, v in earlier.stats.items()}))

    def _sweeps(self, state: State, first: int, stop: int) -> tuple[State, Draw]:
        numbers = np.array([first, stop, self.run.num_warmup, self.run.thinning], np.int32)
        with own_jax_settings(self.sampler.double):
            return jax.block_until_ready(
                _advance(
                    self.sampler, self.capacity, self.keys, state, self.data, Schedule(*numbers)
                )
            )

    def advance(self, first: int, stop: int) -> None:
        self.state, buffer = self._sweeps(self.state, first, stop)
        if count := self.run.draws_before(stop) - self.run.draws_before(first):
            buffer = jax.tree.map(np.asarray, buffer)
            for chain, pieces in enumerate(self.pieces):
                own = jax.tree.map(lambda x, chain=chain: x[chain, :count], buffer)
                pieces.append(Draw(*({k: pack(v) for k, v in part.items()} for part in own)))

    def saved_states(self) -> list[dict[str, np.ndarray]]:
        leaves = jax.tree.leaves_with_path(jax.device_get(_saved_part(self.sampler, self.state)))
        chains = range(len(self.pieces))
        return [{_path_name(path): leaf[chain] for path, leaf in leaves} for chain in chains]


def _each_chain(function: Callable[..., Any], data: Any, *batched: Any) -> Any:
    """`vmap`, except for one chain, where it would turn cheap slices into gathers."""
    if isinstance(data, _PerChain):
        return jax.vmap(function)(data.data, *batched)
    if len(jax.tree.leaves(batched)[0]) > 1:
        return jax.vmap(partial(function, data))(*batched)
    return jax.tree.map(lambda x: x[None], function(data, *jax.tree.map(lambda x: x[0], batched)))


_jit_once = partial(quickly_compiled, static_argnums=0)


@_jit_once
def _start(sampler: Sampler, keys: Array, data: Data) -> State:
    state = _each_chain(
        lambda data, key: init_state(sampler, sampler.start(as_key(key), data), data), data, keys
    )
    # A weakly typed array would make the sweeps compile a second time.
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state)


@_jit_once
def _resume(sampler: Sampler, saved: State, data: Data) -> State:
    def rebuild(data: Data, saved: State) -> State:
        fresh = init_state(sampler, saved.sites, data).private
        return State(saved.sites, {name: fresh[name] | own for name, own in saved.private.items()})

    return _each_chain(rebuild, data, saved)


@_jit_once
def _record(sampler: Sampler, state: State, data: Data) -> Any:
    return _each_chain(lambda data, sites: sampler.record(sites, data), data, state.sites)


@partial(jax.jit, static_argnums=(0, 1), donate_argnums=3)
def _advance(
    sampler: Sampler, capacity: int, keys: Array, state: State, data: Data, schedule: Schedule
) -> tuple[State, Draw]:
    def one(data: Data, key: Array, state: State) -> tuple[State, Draw]:
        return advance(sampler, capacity, as_key(key), state, data, schedule)

    return _each_chain(one, data, keys, state)


def _saved_part(sampler: Sampler, state: State) -> State:
    def own(block: Block) -> dict[str, Any]:
        return {k: v for k, v in state.private[block.name].items() if k not in block.caches}

    return State(state.sites, {block.name: own(block) for block in sampler.blocks})


def _path_name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _join(draws: list[Draw], how: Any) -> Any:
    parts = zip(*draws, strict=True)
    return Draw(*({k: join([d[k] for d in part], how) for k in part[0]} for part in parts))
