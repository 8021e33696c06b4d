"""The report of `bayesnp check-device`: what is installed, what passes, and a timing."""

import os
import platform
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import distributions

import jax

from bayesnp import datasets
from bayesnp.cli import device_checks
from bayesnp.cli.device_checks import Verdict
from bayesnp.core.joint_test import FALSE_ALARM
from bayesnp.driver.chains import SEED
from bayesnp.errors import BayesnpWarning, DeviceError
from bayesnp.inputs.settings import whole
from bayesnp.runtime.cores import num_cores
from bayesnp.runtime.jit import device_options
from bayesnp.trees.bart import BART

TIMED_SECONDS = 2.0
_THINNING = 10
_PACKAGES = "bayesnp", "jax", "numpyro", "blackjax"


def report(seed: int, num_rows: int, num_chains: int | None) -> None:
    """Print each line as it is found, so that a crash leaves the lines before it."""
    SEED.check("--seed", seed)
    whole(10).check("--num-rows", num_rows)
    if num_chains is not None:
        whole(1, 100_000).check("--num-chains", num_chains)
    for name, fact in _facts().items():
        _tell(name, fact)
    chains = num_chains or (num_cores() if jax.default_backend() == "cpu" else 256)
    checks = {"sums": partial(device_checks.sums, seed)}
    for name, fitter in device_checks.FITTERS.items():
        checks[f"joint test, {name}"] = partial(device_checks.joint, fitter, seed)
        checks[f"resuming, {name}"] = partial(device_checks.resume, fitter, seed)
    checks["timing, BART"] = partial(timing, seed, num_rows, chains)
    if failed := [name for name, check in checks.items() if not _passes(name, check)]:
        raise DeviceError(
            f"These failed: {'; '.join(failed)}. A right sampler fails a joint test with chance "
            f"{FALSE_ALARM} at most, so try another --seed. If it fails again, send us the "
            "report, and set JAX_PLATFORMS=cpu for your fits."
        )
    print("All passed. The report holds none of your data; please send it to us.")


def timing(seed: int, num_rows: int, num_chains: int) -> Verdict:
    """The run doubles until it is long beside the cost of taking it up."""
    table = datasets.friedman(num_rows)
    run = {"num_chains": num_chains, "num_warmup": 50, "num_samples": 1, "thinning": _THINNING}
    began = time.perf_counter()
    fit = BART().fit(table.filter(like="x"), table["y"], seed=seed, progress_bar=False, **run)  # type: ignore[arg-type]
    fit.extend(1)
    first, count, elapsed = time.perf_counter() - began, 1, 0.0
    while elapsed < TIMED_SECONDS:
        count, began = 2 * count, time.perf_counter()
        fit.extend(count)
        elapsed = time.perf_counter() - began
    kernel = "C++" if fit.idata.sample_stats["forest_native"].all() else "JAX"
    return Verdict(
        True,
        f"{1e3 * elapsed / count / _THINNING:.3g} ms a sweep of {num_chains} chains at "
        f"{num_rows:,} rows, in {kernel}; compiling and warm-up took {first:.0f} s",
    )


def _facts() -> dict[str, str]:
    try:
        devices = jax.local_devices()
    except RuntimeError as error:
        raise DeviceError(
            f"JAX cannot start its device: {error} Check JAX_PLATFORMS and the driver."
        ) from error
    device, names = devices[0], {own.name: own.version for own in distributions()}
    limit = (device.memory_stats() or {}).get("bytes_limit")
    facts = {
        "device": f"{len(devices)} × {device.device_kind}"
        + (f", with {limit / 1e9:.0f} GB for JAX" if limit else ""),
        "backend": " ".join(device.client.platform_version.split()),
        "machine": f"{platform.system()} on {platform.machine()}, {num_cores()} cores, "
        f"Python {platform.python_version()}",
        "packages": ", ".join(
            f"{name} {names[name]}"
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
            warnings.simplefilter("ignore", BayesnpWarning)  # such short chains warn of anything
            passed, detail = check()
    except Exception as error:  # on an untried device, the error is the finding
        passed, detail = False, f"{type(error).__name__}: {error}"
    _tell(name, f"{'ok' if passed else 'FAILED'}: {detail}")
    return passed


def _tell(name: str, fact: str) -> None:
    print(f"{name:24}{fact}", flush=True)
