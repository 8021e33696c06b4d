"""The report of `bayesnp check-device`: what is installed, what passes, and timings."""

import os
import platform
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib.metadata import distributions, version
from importlib.util import find_spec

import jax

from bayesnp.cli import device_checks, device_models, device_timing
from bayesnp.cli.device_checks import Verdict
from bayesnp.cli.device_models import CPU_CHAINS, FEW_CHAINS
from bayesnp.core.joint_test import FALSE_ALARM
from bayesnp.driver.chains import SEED
from bayesnp.errors import BayesnpWarning, DeviceError
from bayesnp.inputs.settings import whole
from bayesnp.registry import MODELS
from bayesnp.runtime.cores import num_cores
from bayesnp.runtime.jit import device_options

_PACKAGES = "bayesnp", "jax", "numpyro", "blackjax", "bartz"

Checks = dict[str, Callable[[], Verdict]]


def report(seed: int, num_rows: int, num_chains: int | None, models: Sequence[str] = ()) -> None:
    """Print each line as soon as it is known, so that a crash leaves the lines before it.

    If `models` are named, each is compared with the CPU, and no others are tried.
    """
    SEED.check("--seed", seed)
    whole(10).check("--num-rows", num_rows)
    if num_chains is not None:
        whole(FEW_CHAINS if models else 1, 100_000).check("--num-chains", num_chains)
    if models:  # their processes need the device's memory too
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    for name, fact in _facts().items():
        _tell(name, fact)
    on_cpu = CPU_CHAINS if models else num_cores()
    chains = num_chains or (on_cpu if jax.default_backend() == "cpu" else 256)
    checks = _checks(seed, num_rows, chains, models)
    if failed := [name for name, check in checks.items() if not _passes(name, check)]:
        raise DeviceError(
            f"These failed: {'; '.join(failed)}. A right sampler fails a statistical test with a "
            f"chance of about {FALSE_ALARM}, so try another --seed. If it fails again, send us the "
            "report, and set JAX_PLATFORMS=cpu for your fits."
        )
    print("All passed. The report holds none of your data; please send it to us.")


def _checks(seed: int, num_rows: int, num_chains: int, models: Sequence[str]) -> Checks:
    chosen = {MODELS[name].estimator: name for name in models}
    checks: Checks = {"sums": partial(device_checks.sums, seed)}
    for name, fitter in device_checks.FITTERS.items():
        if name in chosen or not models:
            checks[f"joint test, {name}"] = partial(device_checks.joint, fitter, seed)
            checks[f"resuming, {name}"] = partial(device_checks.resume, fitter, seed)
    if not models:
        checks["timing, BART"] = partial(timing, seed, num_rows, num_chains)
    for name, model in chosen.items():
        checks[name] = partial(device_models.check, model, seed, num_chains)
    for count in (FEW_CHAINS, num_chains) if "BART" in chosen else ():
        checks[f"timing, BART × {count}"] = partial(timing, seed, num_rows, count)
        if find_spec("bartz"):
            checks[f"timing, bartz × {count}"] = partial(_bartz_timing, seed, num_rows, count)
    return checks


def timing(seed: int, num_rows: int, num_chains: int) -> Verdict:
    began = time.perf_counter()
    fit = device_timing.bart_fit(seed, num_rows, num_chains)
    first = time.perf_counter() - began
    speed = _timed(device_timing.sweep_seconds(fit), num_rows, num_chains)
    kernel = "C++" if fit._chains.stats["forest_native"].all() else "JAX"
    return Verdict(True, f"{speed}, in {kernel}; compiling and warm-up took {first:.0f} s")


def _bartz_timing(seed: int, num_rows: int, num_chains: int) -> Verdict:
    seconds = device_timing.bartz_sweep_seconds(seed, num_rows, num_chains)
    return Verdict(True, _timed(seconds, num_rows, num_chains))


def _timed(seconds: float, num_rows: int, num_chains: int) -> str:
    return f"{1e3 * seconds:.3g} ms a sweep of {num_chains} chains at {num_rows:,} rows"


def _facts() -> dict[str, str]:
    try:
        devices = jax.local_devices()
    except RuntimeError as error:
        raise DeviceError(
            f"JAX cannot start its device: {error} Check JAX_PLATFORMS and the driver."
        ) from error
    device, names = devices[0], {package.name for package in distributions()}
    limit = (device.memory_stats() or {}).get("bytes_limit")
    facts = {
        "device": f"{len(devices)} × {device.device_kind}"
        + (f", with {limit / 1e9:.0f} GB for JAX" if limit else ""),
        "backend": " ".join(device.client.platform_version.split()),
        "machine": f"{platform.system()} on {platform.machine()}, {num_cores()} cores, "
        f"Python {platform.python_version()}",
        "packages": ", ".join(
            f"{name} {version(name)}"  # of two installed copies, the one that is imported
            for name in sorted(filter(None, names))
            if name.startswith(_PACKAGES)
        ),
        "XLA_FLAGS": os.environ.get("XLA_FLAGS") or "none",
        "compile options": ", ".join(device_options(device)) or "none",
    }
    if device.platform == "cpu":
        facts["note"] = "JAX uses no GPU. For one of NVIDIA's, install the extra `cuda`."
    return facts


def _passes(name: str, check: Callable[[], Verdict]) -> bool:
    try:
        with warnings.catch_warnings():
            # Such short chains give many warnings.
            warnings.simplefilter("ignore", BayesnpWarning)
            passed, detail = check()
    except Exception as error:  # on an untried device, the error is the finding
        passed, detail = False, f"{type(error).__name__}: {error}"
    _tell(name, f"{'ok' if passed else 'FAILED'}: {detail}")
    return passed


def _tell(name: str, fact: str) -> None:
    print(f"{name:24}{fact}", flush=True)
