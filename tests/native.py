"""Other builds of the native loop for the tests: each variant, and one with injected faults."""

import ctypes
import os
import shutil
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest.mock import patch

import pytest
from filelock import FileLock

from bayesnp.kernels.forest.native import build, library

needs_native = pytest.mark.skipif(
    not library.is_wanted() or bool(library.fault()), reason="the native loop is off or missing"
)

# A file, an expression in it, and the wrong one.
FAULTS = {
    "no proposal ratio": ("pick.h", "kTwigWeight * unsplit / (unsplit + gain)", "1.0"),
    "no leaf normaliser": ("leaves.h", "std::sqrt(precision * c / (a * b))", "1.0"),
    "window summed and not averaged": ("local.h", "total / weights_.size()", "total"),
    "window centred": ("problem.h", "random.below(width)", "width / 2"),
    "fair coins for the sides": ("problem.h", "random.gamma(1 + before)", "random.gamma(2)"),
    "gains halved": ("recut.h", "(0.5 - rule.sends_right(bin)) * of_bin[1]", "-of_bin[0] / 2"),
    "cuts below ignored": (
        "recut.h",
        "p_.prior.cuts_log_prob(tree) - before",
        "std::min(p_.prior.cuts_log_prob(tree) + 1e9, 0.0)",
    ),
    "reroute's gain halved": ("reroute.h", "log_gain(tree)", "log_gain(tree) / 2"),
    "twins counted once": (
        "reroute.h",
        "p_.prior.rest_log_prob(upper) - p_.prior.rest_log_prob(lower)",
        "0.0",
    ),
    "root steps forget their sum": ("across_trees.h", "later_[k].without(-height)", "later_[k]"),
    "level shared without noise": (
        "across_trees.h",
        "prior.value_at(problem.random.normal())",
        "prior.weighted_residual / prior.weight",
    ),
    "a coefficient too few": (
        "joint.h",
        "factor.size * std::log(ratio)",
        "(factor.size - 1) * std::log(ratio)",
    ),
    "imagined rows without noise": ("joint.h", "std::sqrt(lack)", "0.0"),
    "the constant has no share of the steps": (
        "columns.h",
        "shares[i] * shares[j] / variance",
        "!i / variance",
    ),
    "counts' proposal has no width": ("count_moves.h", "std::log(narrowing) / 2", "0.0"),
    "counts' recut is blind": ("count_moves.h", "std::isfinite(gain) ? gain : -1e30", "0.0"),
}


@contextmanager
def using(path):
    """Programs that are traced meanwhile call this library."""
    with patch.object(library, "target", lambda function: f"{path.stem}_{function}"):
        _register(path)
        with library.LOCAL_TRACE(True):
            yield


@cache
def _register(path):
    library.register(path)


@cache
def faulty_library():
    """One build holds every fault, and `injected` turns one on. All workers share it."""
    folder = Path(os.environ["BAYESNP_CACHE_DIR"], "faulty")
    with FileLock(f"{folder}.lock"):
        if not folder.exists():
            shutil.copytree(build.FOLDER, folder, ignore=shutil.ignore_patterns("*.so"))
            for number, (name, right, wrong) in enumerate(FAULTS.values()):
                text = (folder / name).read_text()
                assert text.count(right) == 1, (name, right)
                either = f"(bayesnp_fault == {number} ? {wrong} : {right})"
                (folder / name).write_text(text.replace(right, either))
            switch = 'extern "C" { __attribute__((visibility("default"))) int bayesnp_fault = -1; }'
            entry = folder / "handlers.cc"
            entry.write_text(f"{switch}\n{entry.read_text()}")
            build.compile_library(folder / "faulty.so", ["-O1"], folder)
    return folder / "faulty.so"


@contextmanager
def injected(fault):
    switch = ctypes.c_int.in_dll(ctypes.CDLL(str(faulty_library())), "bayesnp_fault")
    switch.value = list(FAULTS).index(fault)
    try:
        yield
    finally:
        switch.value = -1


def variants():
    """The libraries that this processor runs, as test parameters."""
    paths = [] if library.fault() else library.runnable()
    return [pytest.param(path, id=path.name.split("-")[1]) for path in paths]
