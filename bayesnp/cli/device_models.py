"""Compares every estimator on JAX's default device with the CPU: `bayesnp check-device --all`.

Each fit runs in a separate process, so that a crash or a hang costs one line of the report.
"""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import stats

from bayesnp.cli import device_problems, device_timing
from bayesnp.cli.device_checks import Verdict
from bayesnp.core.joint_test import FALSE_ALARM
from bayesnp.errors import BayesnpWarning, DeviceError
from bayesnp.registry import MODELS
from bayesnp.summaries.diagnostics import scalars

NUM_ROWS, FEW_CHAINS, CPU_CHAINS = 200, 4, 16
MOST_SECONDS = 1800

_RUN = {"num_warmup": 1000, "num_samples": 50, "thinning": 10}
_SECONDS = "seconds of a sweep"

Draws = dict[str, np.ndarray]
"""The posterior's scalars, each by (chain, draw)."""


def check(name: str, seed: int, num_chains: int) -> Verdict:
    """Fit a model on the device and on the CPU, compare the posteriors, and time the device."""
    jobs = ("device", seed, num_chains), ("cpu", seed + 1, CPU_CHAINS)
    # Run both at once, unless the CPU's fit would slow the one that is timed.
    with ThreadPoolExecutor(1 if jax.default_backend() == "cpu" else 2) as pool:
        device, cpu = pool.map(lambda job: _in_new_process(name, *job), jobs)
    few, many = 1e3 * device.pop(_SECONDS)
    passed, detail = agreement(device, cpu)
    times = f"{few:.3g} ms a sweep of {FEW_CHAINS} chains, and {many:.3g} of {num_chains}"
    return Verdict(passed, f"{detail}; {times}")


def agreement(device: Draws, cpu: Draws) -> Verdict:
    """Welch's tests of the chains' mean ranks, and of the ranks' spread, for each scalar.

    Chains are independent, so their spread gives the Monte Carlo error however slowly they mix. By
    Bonferroni's bound, a correct device fails with probability about FALSE_ALARM.
    """
    if broken := [name for name in cpu if not np.isfinite(device.get(name, np.nan)).all()]:
        return Verdict(False, f"{broken[0]} is missing or not finite")
    p_values = {name: min(_p_values(device[name], cpu[name]), default=1.0) for name in cpu}
    worst = min(p_values, key=p_values.__getitem__)
    adjusted = min(2 * len(cpu) * p_values[worst], 1.0)
    means = f"{worst} has mean {device[worst].mean():.4g}, and {cpu[worst].mean():.4g} on the CPU"
    detail = f"of {len(cpu)} scalars, {means} (adjusted p = {adjusted:.2g})"
    return Verdict(adjusted >= FALSE_ALARM, detail)


def _p_values(one: np.ndarray, other: np.ndarray) -> Iterator[float]:
    both = np.float32(np.concatenate([one, other]))  # so that constants tie
    ranks = stats.rankdata(both).reshape(both.shape) / both.size - 0.5
    for means in ranks.mean(1), (ranks**2).mean(1):
        if np.ptp(means) > 0:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                yield stats.ttest_ind(*np.split(means, [len(one)]), equal_var=False).pvalue


def _in_new_process(name: str, where: str, seed: int, num_chains: int) -> Draws:
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "draws.npz"))
        command = [sys.executable, "-m", __name__, name, where, f"{seed}", f"{num_chains}", path]
        done = subprocess.run(command, capture_output=True, errors="replace", timeout=MOST_SECONDS)
        if done.returncode:
            last = " ".join(done.stderr.strip().splitlines()[-3:])
            raise DeviceError(f"the fit on the {where} ended with code {done.returncode}: {last}")
        with np.load(path) as saved:
            return dict(saved)


def _draws(name: str, where: str, seed: int, num_chains: int) -> Draws:
    if where == "cpu":
        jax.config.update("jax_platforms", "cpu")
    estimator = MODELS[name].resolve()()
    given = device_problems.arguments(estimator, NUM_ROWS)
    given |= device_problems.known_propensity(estimator)

    def fitted(count: int, run: dict[str, Any]) -> Any:
        return estimator.fit(**given, **run, num_chains=count, seed=seed, progress_bar=False)

    fit = fitted(num_chains, _RUN)
    fit._simulated(None)  # so that a program that predicts also runs on the device
    draws: Draws = {}
    for variable in fit._groups["posterior"].values():  # `idata` would need ArviZ
        draws |= scalars(variable)
    if where == "device":
        fits = fitted(FEW_CHAINS, device_timing.SHORT_RUN), fit
        draws[_SECONDS] = np.array([device_timing.sweep_seconds(one) for one in fits])
    return draws


if __name__ == "__main__":
    warnings.simplefilter("ignore", BayesnpWarning)
    model, place, *numbers, out = sys.argv[1:]
    np.savez(out, **_draws(model, place, *map(int, numbers)))  # type: ignore[arg-type]
