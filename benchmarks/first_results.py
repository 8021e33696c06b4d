"""Each estimator's time to a first result, and its time per sweep, against a release.

Each runs in a new process with an empty cache. Both processes then stay, and time their sweeps in
turns, so that a drift in the machine's speed touches both alike.
"""

import compileall
import os
import pickle
import runpy
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

from bayesnp.registry import MODELS

RELEASE = "7b7766c"
_RUN = {"num_chains": 2, "num_warmup": 100, "num_samples": 100, "seed": 0, "progress_bar": False}
_TURNS, _TURN_SECONDS = 9, 0.15
_MAIN_METHODS = {
    "bart": "predict",
    "binary-bart": "predict_proba",
    "multinomial-bart": "predict_proba",
    "ordinal-bart": "predict_proba",
    "count-bart": "predict",
    "survival-bart": "survival",
    "mean-variance-tree": "predict",
    "dp-mixture": "density",
    "density-regression": "quantile",
    "probit-stick-regression": "quantile",
    "ordered-dp-mixture": "shifts",
    "polya-tree": "density",
    "indian-buffet": "features",
    "hierarchical-dp-mixture": "density",
    "nested-dp-mixture": "group_partition",
    "distance-crp-mixture": "partition",
    "quantile-effects": "effects",
    "causal-bart": "average_effect",
    "scale-usage": "means",
    "multiple-elastic-net": "predict",
    "ordered-classes": "ranking",
    "co-clustering": "predict",
}
"""The method of each model's result that a user would call first."""


def beside_the_release(num_rows: int = 200, names: Sequence[str] = tuple(MODELS)) -> None:
    from benchmarks.harness import ROOT, checked_out, show

    with checked_out(RELEASE) as old:
        shutil.copy(ROOT / "bayesnp/inputs/roles.py", old / "bayesnp/inputs")
        native = old / "kernels/forest/native"
        runpy.run_path(str(native / "build.py"))["compile_all"](native)
        for folder in (old, ROOT):
            for package in ("bayesnp", "models", "kernels"):
                compileall.compile_dir(folder / package, quiet=1)  # as an install does
        rows = [{"model": name} | _compared(name, num_rows, (old, ROOT)) for name in names]
    means = {k: geometric_mean(row[k] for row in rows) for k in rows[0] if k != "model"}
    title = f"Seconds to a first result on {num_rows:,} rows, and the ratio of a sweep's time"
    show(title, [*rows, {"model": "geometric mean"} | means])


def _compared(name: str, num_rows: int, folders: tuple[Path, Path]) -> dict[str, float]:
    from bayesnp.cli.device_problems import arguments

    with ExitStack() as stack:
        data = Path(stack.enter_context(tempfile.TemporaryDirectory()), "arguments")
        data.write_bytes(pickle.dumps(arguments(MODELS[name].resolve()(), num_rows)))
        workers, waits = [], []
        for folder in folders:
            cache = stack.enter_context(tempfile.TemporaryDirectory())
            command = [sys.executable, "-B", "-m", __name__, name, str(data)]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
            env, began = os.environ | {"BAYESNP_CACHE_DIR": cache}, time.time()
            worker = stack.enter_context(subprocess.Popen(command, cwd=folder, env=env, **pipes))
            waits.append(float(worker.stdout.readline()) - began)
            workers.append(worker)

        def timed(count: int) -> Iterator[float]:
            for worker in workers:
                worker.stdin.write(b"%d\n" % count)
                yield float(worker.stdout.readline())

        count = max(round(50 * _TURN_SECONDS / min(timed(50))), 50)
        ratios = [new / old for old, new in (timed(count) for _ in range(_TURNS))]
    return {
        RELEASE: waits[0],
        "now": waits[1],
        "ratio": waits[1] / waits[0],
        "sweep": median(ratios),
    }


def _main_answer(name: str, fit: Any, given: dict[str, Any]) -> Any:
    """Call the result's main method, at the first twenty of the `given` rows if it takes rows."""
    from bayesnp.inputs.roles import required

    method = getattr(fit, _MAIN_METHODS[name])
    rows: dict[str, Any] = given | {"points": given.get("Z", given.get("y"))}
    roles = ["X"] if name == "survival-bart" else required(method)
    return method(**{role: rows[role][:20] for role in roles})


def _serve(name: str, data: str) -> None:
    """Print the time of the first result. Then time each number of sweeps read from stdin."""
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", ".*native forest loop is missing")
    estimator = MODELS[name].resolve()()
    from bayesnp.driver import loop

    given = pickle.loads(Path(data).read_bytes())
    fit = estimator.fit(**given, **_RUN)
    fit.summary()
    _main_answer(name, fit, given)
    print(time.time(), flush=True)

    hand_out = loop._hand_out

    def timed(*args: object) -> None:
        began = time.perf_counter()
        hand_out(*args)
        elapsed.append(time.perf_counter() - began)

    loop._hand_out, elapsed = timed, []
    for line in sys.stdin:
        fit.extend(int(line))
        print(elapsed.pop(), flush=True)


if __name__ == "__main__":
    _serve(sys.argv[1], sys.argv[2])
