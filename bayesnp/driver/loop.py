"""Hand out batches until every chain is done."""

import warnings
from collections import deque
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack

from jax.errors import JaxRuntimeError

from bayesnp.driver import budget, checkpoint, pools, signals
from bayesnp.driver.chains import Chains, Run
from bayesnp.driver.checkpoint import Checkpoint
from bayesnp.driver.draw_store import DrawStore
from bayesnp.driver.job import Job
from bayesnp.driver.pools import Pool
from bayesnp.errors import InputError
from bayesnp.saving.fingerprints import Fingerprint

with warnings.catch_warnings():
    # Without ipywidgets a notebook gets a text bar, which needs no warning.
    warnings.filterwarnings("ignore", "IProgress not found")
    from tqdm.auto import tqdm

_LOOK_SECONDS, _GRACE_SECONDS = 0.2, 1.0


def drive(job: Job, earlier: Chains | None, fingerprint: Fingerprint, note: str = "") -> Chains:
    """Run new chains, or extend `earlier` ones so that they give the draws of one longer run.

    The progress bar shows the `note`.
    """
    run, free_bytes = job.run, budget.memory_for_chains(job)
    draw_store = DrawStore(len(job.streams), run.num_samples, earlier)
    first = earlier.run.num_sweeps if earlier else 0
    with ExitStack() as stack:
        store = None
        if run.checkpoint:
            store = stack.enter_context(
                checkpoint.opened(run.checkpoint, fingerprint, draw_store, job.forests)
            )
        if min(draw_store.sweeps) < run.num_sweeps:
            bar = stack.enter_context(_Bar(run, first, draw_store))
            bar.set_postfix_str(note, refresh=False)
            where = pools.local if run.executor is None else pools.cluster
            pool = stack.enter_context(
                where(job, free_bytes, "resume" if any(draw_store.sweeps) else "start")
            )
            bar.unpause()
            caught = stack.enter_context(signals.deferred()) if store else []
            try:
                _hand_out(pool, run, draw_store, bar, store, caught)
            except JaxRuntimeError as error:
                if "The forest is damaged" in str(error):
                    raise InputError(
                        "The chains' saved state is damaged. Copy its file again, or fit afresh."
                    ) from error
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                raise MemoryError("The chains ran out of memory. Give a low max_memory.") from error
            finally:
                if store:
                    store.write()
    return draw_store.finished(run, earlier.combined if earlier else ())


def _hand_out(
    pool: Pool,
    run: Run,
    draw_store: DrawStore,
    bar: "_Bar",
    store: Checkpoint | None,
    caught: list[int],
) -> None:
    """Submit batches until all are done or a signal is `caught`, and store what they return."""
    waiting = deque(draw_store.batches(pool.width, run.num_sweeps))
    live = -(-len(waiting) // -(-len(waiting) // pool.live))  # waves of one size
    running: set[Future] = set()
    while (waiting or running) and not caught:
        while waiting and len(running) < live:
            running.add(pool.submit(waiting.popleft()))
        if store:
            store.write_if_due()
        done, running = wait(running, _LOOK_SECONDS, FIRST_COMPLETED)
        for future in done:
            batch, drawn = future.result()
            draw_store.add(batch, drawn)
            if batch.sweep < run.num_sweeps:
                waiting.appendleft(batch)
        bar.follow()
    for future in wait(
        [pending for pending in running if not pending.cancel()], _GRACE_SECONDS
    ).done:
        draw_store.add(*future.result())


class _Bar(tqdm):
    """A progress bar of the chains' average number of sweeps."""

    def __init__(self, run: Run, first: int, draw_store: DrawStore) -> None:
        self._run, self._first, self._draw_store = run, first, draw_store
        options = {"unit": "sweep", "desc": "compiling", "disable": not run.progress_bar}
        super().__init__(total=run.num_sweeps - first, initial=self._sweep - first, **options)

    @property
    def _sweep(self) -> int:
        return sum(self._draw_store.sweeps) // len(self._draw_store.sweeps)

    def follow(self) -> None:
        sweep = self._sweep
        self.set_description("warm-up" if sweep < self._run.num_warmup else "sampling", False)
        self.update(sweep - self._first - self.n)
