"""Run a function in a new process on a set number of cores, and print tables."""

import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

REPEATS, ROOT = 3, Path(__file__).parents[1]


def default_figures(fit: Callable[[], Any]) -> dict[str, float]:
    """The time that a default fit takes, its sweeps, and its worst R-hat and ESS."""
    began = time.perf_counter(), time.process_time()
    result = fit()
    return {
        "seconds": time.perf_counter() - began[0],
        "cpu_seconds": time.process_time() - began[1],
        "sweeps": result._chains.run.num_sweeps,
        "rhat": max(verdict.rhat for verdict in result._verdicts),
        "ess": min(verdict.ess for verdict in result._verdicts),
    }


def isolated(
    function: Callable[..., dict],
    cores: int,
    *args: Any,
    cache: str | None = None,
    cwd: str | None = None,
    env: dict[str, str] | None = None,
) -> dict[str, float]:
    """The function's figures, with the process's `peak_gb` and the time at which it `began`.

    The process finds no compiled program, unless it is given the folder of a `cache`.
    """
    command = ["-m", __name__, function.__module__, function.__name__, json.dumps([cores, *args])]
    env = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"} | (env or {})
    with tempfile.TemporaryDirectory() as empty:
        env["BAYESNP_CACHE_DIR"], began = cache or empty, time.time()
        done = subprocess.run(
            [sys.executable, *command], env=env, cwd=cwd, stdout=subprocess.PIPE, check=True
        )
    return json.loads(done.stdout.splitlines()[-1]) | {"began": began}


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A folder with the package as it was at a commit, and the current benchmarks."""
    command = ["git", "-C", str(ROOT), "archive", commit, "bayesnp", "models", "kernels"]
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
            archive.extractall(folder, filter="data")
        Path(folder, "benchmarks").symlink_to(ROOT / "benchmarks")
        yield Path(folder)


def seconds(action: Callable[[], Any]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def sweep_seconds(fit: Any, count: int) -> float:
    """The seconds per sweep, timed by extending a one-chain fit by `count` sweeps."""
    fixed = min(seconds(lambda: fit.extend(1)) for _ in range(REPEATS))
    return (min(seconds(lambda: fit.extend(1 + count)) for _ in range(REPEATS)) - fixed) / count


def show(title: str, rows: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(rows).drop(columns="began", errors="ignore")
    text = table.to_string(index=False, float_format="{:.3g}".format, na_rep="")
    print(f"\n{title}\n{text}", flush=True)


if __name__ == "__main__":
    module, name, encoded = sys.argv[1:]
    cores, *args = json.loads(encoded)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    figures = getattr(import_module(module), name)(*args)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print("\n" + json.dumps(figures | {"peak_gb": peak / 1e9}))
