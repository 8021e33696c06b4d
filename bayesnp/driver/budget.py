"""Batches that fit the memory, or an error that says what does not."""

from typing import Any

import jax

from bayesnp.driver.engine import Engine
from bayesnp.driver.job import Job
from bayesnp.driver.programs import saved_part
from bayesnp.errors import TooLargeError
from bayesnp.kernels.forest.trees import Forest
from bayesnp.runtime import memory
from bayesnp.runtime.memory import in_gb, size_of

CPU_WIDTH = 16
"""The widest vmap on a CPU, so that many chains form batches that take turns."""

_COPIES = 3
"""Forests are joined from pieces, and arrays put in the user's units, beside the first copy."""

_USUAL_LEAVES, _STATS_BYTES = 3, 64


def room_for_chains(job: Job) -> float:
    """The bytes of this machine that the draws leave. Nothing is compiled to find out."""
    run = job.run
    state, sites = Engine(job).shapes
    kept = sum(_kept_bytes(site) for name, site in sites.items() if name not in job.dropped)
    chain = run.num_samples * (kept + _STATS_BYTES) + size_of(saved_part(job.sampler, state))
    needed, limit = _COPIES * len(job.streams) * chain, memory.limit(run.max_memory)
    if _COPIES * size_of(state) > limit and size_of(state) > run.num_samples * kept:
        raise _too_large(job, _COPIES * size_of(state), limit)
    if needed > limit:
        whose = "max_memory, which can be raised," if run.max_memory else "this machine"
        raise TooLargeError(
            f"The draws need about {in_gb(needed)}, and {whose} allows {in_gb(limit)}. Lower "
            "num_chains, or lower num_samples and raise thinning, or name fewer sites in keep"
            + (f", or lower {' or '.join(job.sizes)}." if job.sizes else ".")
        )
    return limit - needed


def fitted_engine(job: Job, num_chains: int, room: float, begin: str, cores: int = 1) -> Engine:
    """The widest engine for `num_chains` that fits `room`, with `begin` and its sweeps compiled.

    On a CPU it is narrow enough to give each of the `cores` a batch.
    """
    on_cpu, method = jax.default_backend() == "cpu", job.run.chain_method
    vectorized = method == "vectorized" or (method == "auto" and not on_cpu)
    devices = min(jax.local_device_count(), num_chains) if vectorized else 1
    room = room / devices if on_cpu else _device_room(job)
    least = 2 * size_of(Engine(job).shapes[0])
    if least > room:
        raise _too_large(job, least, room)
    widest = min(-(-num_chains // max(cores, devices)), CPU_WIDTH) if on_cpu else num_chains
    most = int(min(room // least, widest)) if vectorized else 1
    while True:
        num_batches = -(-num_chains // (most * devices))
        each = -(-num_chains // (num_batches * devices))
        engine = Engine(job, each * devices, devices)
        engine.compile(begin, "advance")
        if (needed := engine.working_bytes) <= room:
            return engine
        if each == 1:
            raise _too_large(job, needed, room)
        most = max(int(each * room / needed), 1)


def _device_room(job: Job) -> float:
    """A device that reports no limit is taken to have this machine's."""
    own = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if not own:
        return memory.limit(job.run.max_memory)
    return min(0.9 * own, 1e9 * job.run.max_memory if job.run.max_memory else own)


def _kept_bytes(site: Any) -> float:
    if not isinstance(site, Forest):
        return size_of(site)
    slots = site.value.shape[-1]
    return (size_of(site) + site.rules.high.size) * min(_USUAL_LEAVES / slots, 1)


def _too_large(job: Job, needed: float, room: float) -> TooLargeError:
    lower = f"Lower {' or '.join(job.sizes)}, or use" if job.sizes else "Use"
    more = ", or raise max_memory" if job.run.max_memory else ""
    return TooLargeError(
        f"One chain needs about {in_gb(needed)}, and there is room for {in_gb(room)}. "
        f"{lower} fewer rows, columns or levels{more}."
    )
