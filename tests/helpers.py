"""Shared test data. Tables of five columns and up to 128 rows share one compilation."""

import itertools
import signal
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import bayesnp as bnp
from bayesnp.driver.draw_store import DrawStore

ROOT = Path(__file__).parents[1]
QUICK = {"num_chains": 2, "num_warmup": 100, "num_samples": 100, "seed": 1, "progress_bar": False}

OPTIMISED = {"xla_backend_optimization_level": 1}
"""Compiler options for a program that runs thousands of problems. Others are not optimised."""


def mixed_table(num_rows=120, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "dose": rng.integers(0, 50, num_rows).astype(float),
            "site": rng.choice(["north", "south", "east"], num_rows),
            "smoker": rng.random(num_rows) < 0.5,
            "seen": pd.Timestamp("2020-01-01")
            + pd.to_timedelta(rng.integers(0, 900, num_rows), "D"),
            "noise": rng.normal(size=num_rows).round(3),
        }
    )
    return X, (truth(X) + rng.normal(0, 0.5, num_rows)).round(3).rename("score")


def truth(X):
    return X["dose"] / 10 + 3 * (X["site"] == "south") - 2 * X["smoker"]


def numbers(num_rows=100, seed=0):
    """Whole numbers, which every dtype holds exactly."""
    rng = np.random.default_rng(seed)
    X = rng.integers(0, 30, (num_rows, 5))
    return X, X[:, 0] + rng.integers(0, 5, num_rows)


def quick_fit(X, y, **options):
    return bnp.BART(num_trees=20).fit(X, y, **QUICK | options)


def assert_same_draws(one, other):
    for group in "posterior", "sample_stats":
        for name, draws in one.idata[group].data_vars.items():
            np.testing.assert_array_equal(draws, other.idata[group][name])


def rmse(estimate, target):
    return float(np.sqrt(np.mean((np.asarray(estimate) - np.asarray(target)) ** 2)))


def shared_table(name):
    path = ROOT.parent / "shared" / "data" / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"the reference table {name}.csv is not beside this checkout")
    return pd.read_csv(path)


@contextmanager
def compilations():
    """Collect the names of the programs that XLA compiles, in any thread."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextmanager
def stopped_after(rounds):
    """Press Ctrl-C once the driver has taken in this many rounds."""
    add, count = DrawStore.add, itertools.count(1)

    def add_and_stop(*args):
        add(*args)
        if next(count) == rounds:
            signal.raise_signal(signal.SIGINT)

    # A shell starts a background job with the signal ignored.
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with mock.patch.object(DrawStore, "add", add_and_stop):
            yield
    finally:
        assert signal.signal(signal.SIGINT, usual) is signal.default_int_handler


def partitions(size):
    labelings = [[0]]
    for _ in range(size - 1):
        labelings = [[*start, label] for start in labelings for label in range(max(start) + 2)]
    return np.array(labelings)
