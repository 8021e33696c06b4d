"""Advances batches of one width on this process's devices."""

import threading
import time
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from bayesnp.driver import programs
from bayesnp.driver.chains import START, SWEEPS
from bayesnp.driver.job import Batch, Job, SavedState
from bayesnp.driver.programs import BY_CHAIN, SHARED, PerChain, path_name, saved_part
from bayesnp.kernels.block import State
from bayesnp.kernels.devices import chosen_devices
from bayesnp.kernels.sweep import Draw, Schedule
from bayesnp.runtime import memory
from bayesnp.runtime.jax_settings import own_jax_settings
from bayesnp.runtime.jit import QUICK_CODEGEN, TRACING, Program
from bayesnp.runtime.keys import key_data
from bayesnp.runtime.memory import size_of
from bayesnp.runtime.placement import Threads
from bayesnp.saving.kept_draws import pack, unstack

BUFFER_BYTES, BATCH_BUFFER_BYTES = 4 << 20, 128 << 20
"""The most bytes of draws, per chain and per device, that gather before moving to the host."""

FEW_ROWS = 256
"""Up to so many rows in a batch, a sweep's time is mostly that of calling its kernels."""

ROUND_SECONDS = 0.5
"""How long a batch runs between updates of the progress bar and checks for Ctrl-C."""


class Engine:
    """Runs batches of `width` chains.

    A smaller batch is padded with copies of its last chain, so that all share one compiled program.
    """

    def __init__(self, job: Job, width: int = 1, num_devices: int = 1) -> None:
        self.job, self.width, self.num_devices = job, width, num_devices
        devices = np.array(chosen_devices()[:num_devices])
        self._mesh = Mesh(devices, BY_CHAIN[:]) if len(devices) > 1 else None
        self._compiled: dict[str, Program] = {}
        self._compiling = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.job, self.width, self.num_devices)

    @cached_property
    def shapes(self) -> tuple[State, dict[str, Any]]:
        """The shapes of a batch's state, and of the sites that it records in a sweep."""
        sampler = self.job.sampler
        with TRACING, own_jax_settings(sampler.double):
            data = self._host_data([0] * self.width)
            state = programs.start.eval_shape(sampler, self._mesh, self._keys([0], START), data)
            return state, programs.record.eval_shape(sampler, state, data)

    @property
    def capacity(self) -> int:
        """The number of draws per chain that the buffer on the device holds."""
        buffer_bytes = min(BUFFER_BYTES * self.width, BATCH_BUFFER_BYTES * self.num_devices)
        return int(np.clip(buffer_bytes // max(size_of(self.shapes[1]), 1), 1, 1024))

    def compile(self, *names: str) -> None:
        """Compile some of "start", "resume" and "advance", each while the next is traced."""
        with self._compiling:
            pool, lowered, futures = Threads(), {}, []
            for name in names:
                if name not in self._compiled:
                    lowered[name] = self._lower(name)
                    futures.append(pool.submit(self._compile, lowered[name]))
            pool.shutdown(wait=False)  # Ctrl-C must not wait for the compiler
            for future in futures:
                future.result()
            self._compiled |= lowered
            pool.shutdown()
            if lowered:
                memory.release()

    @cached_property
    def working_bytes(self) -> int:
        """The peak memory of the compiled programs on each device, as the compiler counts it."""
        return max((program.working_bytes for program in self._compiled.values()), default=0)

    def advance(self, batch: Batch, seconds: float = 0) -> tuple[Batch, list[list[Draw]]]:
        """Run one round, and more until `seconds` have passed. Returns each chain's new draws."""
        run, chains, sweep, length = self.job.run, batch.chains, batch.sweep, batch.length
        with own_jax_settings(self.job.sampler.double):
            state, data, keys = batch.live or self._begin(batch)
            draws: list[list[Draw]] = [[] for _ in chains]
            deadline = time.perf_counter() + seconds
            while True:
                began, before = time.perf_counter(), run.draws_before(sweep)
                buffer_full = run.num_warmup + (before + self.capacity) * run.thinning
                # Rounds shorten toward the end, so that batches which take turns end together.
                tapered = min(length, max((run.num_sweeps - sweep) // 2, length // 8, 1))
                stop = min(sweep + tapered, buffer_full, run.num_sweeps)
                state, buffer = jax.block_until_ready(
                    self._compiled["advance"](keys, state, data, self._schedule(sweep, stop))
                )
                if count := run.draws_before(stop) - before:
                    for chain_draws, new in zip(draws, self._draws(buffer, count), strict=False):
                        chain_draws.append(new)
                sweeps_per_second = (stop - sweep) / max(time.perf_counter() - began, 1e-6)
                sweep = stop
                length = max(1, min(int(sweeps_per_second * ROUND_SECONDS), 8 * length))
                state = self._placed(state)
                if sweep == run.num_sweeps or time.perf_counter() > deadline:
                    break
        live = (state, data, keys) if sweep < run.num_sweeps else None
        return Batch(chains, sweep, self._saved(state)[: len(chains)], length, live), draws

    def _begin(self, batch: Batch) -> tuple[State, Any, np.ndarray]:
        """Start or resume a batch, and return its state, data and keys on the devices."""
        name = "resume" if batch.saved else "start"
        self.compile(name, "advance")
        data = self._data(self._filled(batch.chains))
        seed = self._stacked(batch.saved) if batch.saved else self._keys(batch.chains, START)
        state = self._compiled[name](self._placed(seed), data)
        return self._placed(state), data, self._placed(self._keys(batch.chains, SWEEPS))

    def _lower(self, name: str) -> Program:
        sampler = self.job.sampler
        place = self._mesh and NamedSharding(self._mesh, BY_CHAIN)
        state = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), self.shapes[0]
        )
        with TRACING, own_jax_settings(sampler.double):
            keys = self._placed(self._keys([0], START))
            data = self._data([0] * self.width)
            if name == "advance":
                args = self.capacity, keys, state, data, self._schedule(0, 0)
                options = QUICK_CODEGEN if self._uses_quick_codegen else None
                return programs.advance.lower(sampler, self._mesh, *args, options=options)
            seed = keys if name == "start" else saved_part(sampler, state)
            return getattr(programs, name).lower(sampler, self._mesh, seed, data)

    @property
    def _uses_quick_codegen(self) -> bool:
        if self.job.sampler.quick_codegen is not None:
            return self.job.sampler.quick_codegen
        sides = (max(np.shape(leaf), default=1) for leaf in jax.tree.leaves(self._host_data([0])))
        return self.width * max(sides, default=1) <= FEW_ROWS

    def _compile(self, program: Program) -> None:
        with own_jax_settings(self.job.sampler.double):
            program.compile()

    def _filled(self, items: Sequence[Any]) -> list[Any]:
        return [*items, *[items[-1]] * (self.width - len(items))]

    def _placed(self, tree: Any, spec: Any = BY_CHAIN) -> Any:
        return jax.device_put(tree, NamedSharding(self._mesh, spec)) if self._mesh else tree

    def _keys(self, chains: Sequence[int], purpose: int) -> np.ndarray:
        streams = (self.job.streams[chain] for chain in self._filled(chains))
        return np.stack(
            [key_data(s.seed, purpose, s.start if purpose == START else s.number) for s in streams]
        )

    def _schedule(self, first: int, stop: int) -> Schedule:
        run = self.job.run
        return Schedule(*np.array([first, stop, run.num_warmup, run.thinning], np.int32))

    def _host_data(self, chains: Sequence[int]) -> Any:
        data = self.job.data
        if not isinstance(data, list):
            return data
        if self.width == 1:
            return data[chains[0]]
        return PerChain(jax.tree.map(lambda *x: np.stack(x), *(data[chain] for chain in chains)))

    @cached_property
    def _common_data(self) -> Any:
        return self._placed(jax.device_put(self.job.data), SHARED)

    def _data(self, chains: Sequence[int]) -> Any:
        if isinstance(self.job.data, list):
            return self._placed(jax.device_put(self._host_data(chains)))
        return self._common_data

    def _stacked(self, saved: list[SavedState]) -> State:
        return jax.tree.map_with_path(
            lambda path, _: np.stack([chain[path_name(path)] for chain in self._filled(saved)]),
            saved_part(self.job.sampler, self.shapes[0]),
        )

    def _saved(self, state: State) -> list[SavedState]:
        """Copy the part of the state that is saved to the host, as one entry for each chain."""
        leaves = jax.tree.leaves_with_path(saved_part(self.job.sampler, state))
        # Copies, since the next round writes over the state's buffers.
        arrays = {path_name(path): np.array(leaf) for path, leaf in leaves}
        return [{name: array[k] for name, array in arrays.items()} for k in range(self.width)]

    def _draws(self, buffer: Draw, count: int) -> list[Draw]:
        """Move the buffer's first `count` draws to the host, as one `Draw` for each chain."""
        sites = {k: v for k, v in buffer.sites.items() if k not in self.job.dropped}
        filled = jax.tree.map(lambda x: np.asarray(x)[:, :count], Draw(sites, buffer.stats))
        parts = [{name: unstack(pack(v)) for name, v in part.items()} for part in filled]
        return [
            Draw(*({name: each[k] for name, each in part.items()} for part in parts))
            for k in range(self.width)
        ]
