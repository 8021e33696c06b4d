"""Where batches run: on this machine's cores and devices, or on the workers of a Dask cluster."""

import pickle
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from bayesnp.driver.budget import fitted_engine
from bayesnp.driver.engine import Engine
from bayesnp.driver.job import Batch, Job
from bayesnp.errors import InputError
from bayesnp.kernels.devices import runs_on_cpu
from bayesnp.runtime import memory
from bayesnp.runtime.cores import num_cores
from bayesnp.runtime.placement import Threads
from bayesnp.version import __version__

TASK_SECONDS = 3.0
"""How long a Dask task advances a batch. That much work is lost if its worker dies."""

_LIVE_PER_CORE = 8


class Pool(NamedTuple):
    """Runs batches of `width` chains, with at most `live` batches under way at once.

    `submit(batch)` returns a future of the result of `Engine.advance`.
    """

    submit: Callable[[Batch], Future]
    width: int
    live: int


@contextmanager
def local(job: Job, free_bytes: float, begin: str) -> Iterator[Pool]:
    """A pool of threads in this process."""
    engine = fitted_engine(job, len(job.streams), free_bytes, begin, num_cores())
    on_cpu = runs_on_cpu()
    fitting = free_bytes // max(engine.working_bytes * engine.num_devices, 1) if on_cpu else 1
    # Batches that take turns end together, so no core waits for the last one.
    live = int(max(min(fitting, _LIVE_PER_CORE * num_cores()), 1))
    threads = Threads(max(num_cores() // engine.num_devices, 1))
    try:
        # LAPACK's own threads would spin on the cores that the chains need.
        with threadpool_limits(1, "blas"):
            yield Pool(lambda batch: threads.submit(engine.advance, batch), engine.width, live)
        threads.shutdown()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


@contextmanager
def cluster(job: Job, free_bytes: float, begin: str) -> Iterator[Pool]:
    """A pool of Dask workers.

    A task is a pure function of a saved state, so Dask may run it again if a worker dies.
    """
    client, num_chains = job.run.executor, len(job.streams)
    sent = pickle.dumps(job)
    share = -(-num_chains // max(len(client.nthreads()), 1))
    with warnings.catch_warnings():
        # Scattered data would die with their worker; the scheduler can send these again.
        warnings.filterwarnings("ignore", "Sending large graph")
        engine = client.submit(_worker_engine, sent, share, begin, __version__, pure=False)
    tasks = client.get_executor(pure=False)
    try:
        width = client.submit(getattr, engine, "width").result()
        yield Pool(partial(tasks.submit, _worker_task, engine), width, num_chains)
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError):
            raise
        raise ConnectionError(
            "The Dask cluster was lost. Start it again and repeat the call, which resumes if it "
            "has a checkpoint."
        ) from error
    finally:
        with suppress(Exception):  # a lost cluster has nothing left to cancel
            tasks.shutdown(wait=False)
            engine.release()


def _worker_engine(sent: bytes, num_chains: int, begin: str, version: str) -> Engine:
    from distributed import get_worker

    if version != __version__:
        raise InputError(f"A worker has bayesnp {__version__}. Install {version} on all of them.")
    job, worker = pickle.loads(sent), get_worker()
    free_bytes = _thread_memory(worker, job.run.max_memory)
    return fitted_engine(job, num_chains, free_bytes, begin, worker.state.nthreads)


def _thread_memory(worker: Any, max_memory: float | None) -> float:
    """The bytes for one of a worker's threads, below the level at which Dask pauses the worker."""
    manager = worker.memory_manager
    usable = (manager.memory_limit or 0) * (manager.memory_pause_fraction or 1)
    free_bytes = usable if usable and max_memory is None else memory.limit(max_memory)
    return free_bytes / worker.state.nthreads


def _worker_task(engine: Engine, batch: Batch) -> tuple[Batch, Any]:
    later, drawn = engine.advance(batch, TASK_SECONDS)
    return later._replace(live=None), drawn
